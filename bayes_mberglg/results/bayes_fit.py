"""The result of sampling with NUTS."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import compat
from .._util.seeds import Seed
from ..analysis import cross_validation
from ..analysis.checks.predictive import add_predictive
from ..analysis.uncertainty.draws import summarise
from ..analysis.uncertainty.posterior_draws import PosteriorDraws
from ..errors import Diagnosis
from ..inference.bayes import pointwise
from ..inference.bayes.posterior import (
    parameter_variables,
    read_effects,
    read_intercepts,
    read_thetas,
)
from .bayes_summary import bayes_summary
from .fit import Fit
from .summary import Summary

if TYPE_CHECKING:
    from ..model import Model

_SAMPLER_PROBLEMS = ("divergences", "r_hat", "ess")


class BayesFit(Fit[PosteriorDraws]):
    """What `Model.sample` returns.

    Attributes
    ----------
    idata : DataTree or InferenceData
        ArviZ's container. Its log-likelihood has one entry per cluster, with the cluster's own
        effects integrated out. For a large fit, or with several random terms, that array is
        computed when it is read.
    latent : bool
        Whether the clusters' intercepts were sampled.
    priors : dict of str
        The priors, in words.
    """

    def __init__(
        self,
        model: Model,
        idata: Any,
        latent: bool,
        priors: Mapping[str, str],
        diagnoses: tuple[Diagnosis, ...],
    ) -> None:
        self.model, self.family, self.idata = model, model.family, idata
        self.latent = latent
        self.priors = dict(priors)
        self.diagnoses = tuple(dict.fromkeys((*model.design.notes, *diagnoses)))
        self._read: PosteriorDraws | None = None
        pointwise.restore(idata, model.design, model.family)

    def _draws(self, robust: bool = False) -> PosteriorDraws:
        if robust:
            raise ValueError("robust=True needs an ML fit. A posterior has no sandwich covariance.")
        if self._read is None or self._read.idata is not self.idata:
            layout = self._layout
            posterior = compat.groups(self.idata)["posterior"]
            self._read = PosteriorDraws(
                layout,
                read_thetas(layout, posterior),
                read_effects(layout, posterior),
                read_intercepts(layout, posterior),
                idata=self.idata,
            )
        return self._read

    @property
    def params(self) -> pd.Series:
        """Posterior means of the coefficients, then of the random effects' parameters."""
        return pd.Series(self._draws().thetas.mean(axis=0), self._names)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return pd.Series(self._draws().thetas.std(axis=0, ddof=1), self._names)

    @property
    def converged(self) -> bool:
        """Whether the run is free of divergences, high R-hat and low effective sample size."""
        return not any(d.name in _SAMPLER_PROBLEMS for d in self.diagnoses)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed credible intervals, as the columns `lower` and `upper`."""
        limits = summarise(self._draws().thetas, None, level)[:, 1:]
        return pd.DataFrame(limits, self._names, ["lower", "upper"])

    @cached_property
    def _loo(self) -> Any:
        return cross_validation.leave_one_out(self.model.design, self._draws())

    def loo(self) -> Any:
        """ArviZ's PSIS-LOO, leaving out one cluster at a time.

        The cluster's own effects, and those of groupings nested in it, are integrated out, for
        latent fits too. Other effects are held at their sampled values, which the printed result
        says. So it measures prediction for a new patient in a known centre, and with
        `cluster="centre"` for a new centre. A cluster of weight w counts as w clusters.
        """
        return cross_validation.explained(self.model.design, self._layout, self._loo)

    def posterior_predictive(self, *, rows: bool | None = None, random_seed: Seed = None) -> Any:
        """Add a replicate of the data for each draw to a Bayesian fit's `idata`, for ArviZ.

        For a response `y`, the groups `posterior_predictive` and `observed_data` get `y` by row and
        `y_total` by cluster. Every replicate has new random effects. The log-likelihood is renamed
        `y_total`, so that ArviZ's LOO-PIT finds it. For time-to-event data, `y` and `y_time` are
        each subject's event and the end of its last period, drawn as in `simulate_events`.

        Parameters
        ----------
        rows : bool, optional
            Whether to keep the rows as well as the totals. By default, up to 256 MB.
        random_seed : int or Generator, optional
            Fixes the draws.

        Returns
        -------
        DataTree or InferenceData
            `idata` itself. With weights it is a new container in which each cluster is written
            out as often as its weight says, since ArviZ knows no weights.
        """
        rng = np.random.default_rng(random_seed)
        return add_predictive(self.idata, *self._inputs(), rows, rng)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return compat.convergence_table(self.idata, parameter_variables(self._layout))

    def summary(self, *, level: float = 0.95) -> Summary:
        """Posterior means and equal-tailed intervals, with diagnostics, priors and any warnings."""
        return bayes_summary(
            self.model.design,
            self._draws(),
            convergence=self._convergence,
            level=level,
            latent=self.latent,
            priors=self.priors,
            diagnoses=self.diagnoses,
        )
