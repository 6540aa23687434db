"""The result of sampling with NUTS."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import compat
from .._util.limits import MAX_LOO_CLUSTERS
from ..analysis.uncertainty.draws import Draws, summarise
from ..core.packed import starts_of
from ..errors import DataError, Diagnosis, quoted, warn
from ..inference.bayes import pointwise
from ..inference.bayes.posterior import parameter_variables, read_effects, read_thetas
from ..likelihood.by_cluster import within_cluster
from .fit import Fit
from .summary import Summary, add_ratios, data_facts, law_note, model_name, random_terms
from .text import visible

if TYPE_CHECKING:
    from ..model import Model

_SAMPLER_PROBLEMS = ("divergences", "r_hat", "ess")


class BayesFit(Fit):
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
        self.latent, self.priors = latent, dict(priors)
        self.diagnoses = tuple(dict.fromkeys((*model.design.notes, *diagnoses)))
        pointwise.restore(idata, model.design, model.family)

    @property
    def _posterior(self) -> xr.Dataset:
        return compat.groups(self.idata)["posterior"]

    @cached_property
    def _draws(self) -> Draws:
        layout, posterior = self._layout, self._posterior
        thetas = read_thetas(layout, posterior)
        return Draws(layout, thetas, effects=read_effects(layout, posterior))

    @property
    def _sampled_effects(self) -> np.ndarray | None:
        return self._posterior["b"].values if "b" in self._posterior else None

    @property
    def params(self) -> pd.Series:
        """Posterior means of the coefficients, then of the random effects' parameters."""
        return pd.Series(self._draws.thetas.mean(axis=0), self._names)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return pd.Series(self._draws.thetas.std(axis=0, ddof=1), self._names)

    @property
    def converged(self) -> bool:
        """Whether the run is free of divergences, high R-hat and low effective sample size."""
        return not any(d.name in _SAMPLER_PROBLEMS for d in self.diagnoses)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed credible intervals, as the columns `lower` and `upper`."""
        limits = summarise(self._draws.thetas, None, level)[:, 1:]
        return pd.DataFrame(limits, self._names, ["lower", "upper"])

    def _ratios(self, level: float, robust: bool = False) -> np.ndarray:
        beta = self._draws.thetas[:, : len(self.model.design.terms)]
        with np.errstate(over="ignore"):
            return np.exp(summarise(beta, np.median(beta, axis=0), level))

    @cached_property
    def _loo(self) -> Any:
        design, groups = self.model.design, compat.groups(self.idata)
        if design.n_clusters > max(MAX_LOO_CLUSTERS, len(design.weights)):
            raise DataError(
                f"The weights stand for {design.n_clusters:,} clusters. LOO gives a value for "
                f"each, and its limit is {MAX_LOO_CLUSTERS:,}. With so many it would equal the AIC "
                "of fit(), so compare ML fits. For table(), pass criteria=False."
            )
        posterior = groups["posterior"][parameter_variables(self._layout)]
        parts = {"posterior": posterior, "log_likelihood": groups["log_likelihood"]}
        return compat.loo(compat.from_groups(parts), design.weights.astype(np.int64))

    def loo(self) -> Any:
        """ArviZ's PSIS-LOO, leaving out one cluster at a time.

        The cluster's own effects, and those of groupings nested in it, are integrated out, for
        latent fits too. Other effects are held at their sampled values, which the printed result
        says. So it measures prediction for a new patient in a known centre, and with
        `cluster="centre"` for a new centre. A cluster of weight w counts as w clusters.
        """
        fields, design = compat.loo_fields(self._loo), self.model.design
        firsts = starts_of(design.weights.astype(np.int64))[:-1]
        high = design.cluster_labels[fields.pareto_k[firsts] > fields.good_k]
        if len(high):
            warn(
                f"LOO is unreliable for {len(high)} of the clusters ({quoted(high)}): their Pareto "
                f"k is above {fields.good_k:.2f}. Look at them with influence()."
            )
        if len(self._layout.groupings) < 2:
            return self._loo
        names = [visible(grouping.name) for grouping in self._layout.groupings]
        cluster, *nested = (names[g] for g in within_cluster(self._layout.groupings))
        own = "its own effects" + "".join(f" and those of {name}" for name in nested)
        note = f"One level of {cluster} is left out at a time, with {own} integrated out."
        if others := [name for name in names if name not in (cluster, *nested)]:
            note += (
                f" The effects of {' and '.join(others)} are held at their sampled values, so a "
                "prediction uses what the remaining data say about them."
            )
        return compat.loo_with_note(self._loo, textwrap.fill(note, 96))

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return compat.convergence_table(self.idata, parameter_variables(self._layout))

    def summary(self, *, level: float = 0.95) -> Summary:
        """Posterior means and equal-tailed intervals, with diagnostics, priors and any warnings."""
        design, family, names = self.model.design, self.family, self._names
        thetas = self._draws.thetas
        columns = ["mean", f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"]
        table = pd.DataFrame(summarise(thetas, None, level), names, columns)
        table.insert(1, "sd", self.bse)
        notes = [
            add_ratios(table, design, family, self._ratios(level)[:, 0]),
            law_note(family, design),
        ]
        for column in ("ess_bulk", "ess_tail", "r_hat"):
            table[column] = self._convergence[column].to_numpy()
        if family.random_effect == "loggamma":  # phi has no posterior mean under the usual priors
            phi = np.median(thetas[:, len(design.terms)]) ** -2
            notes.append(f"The posterior median of phi is {phi:.3g}.")
        sizes, statistics = self._posterior.sizes, compat.groups(self.idata)["sample_stats"]
        facts = data_facts(design)
        facts["Draws"] = f"{sizes['chain']} x {sizes['draw']:,}"
        if "diverging" in statistics:
            facts["Draws"] += f", {int(statistics['diverging'].sum())} divergences"
        facts["Priors"] = "; ".join(f"{name} ~ {text}" for name, text in self.priors.items())
        title = f"{model_name(design, family)}, {self._method}"
        random = random_terms(design, family, thetas)
        return Summary(title, facts, table, tuple(filter(None, notes)), self.diagnoses, random)

    @property
    def _method(self) -> str:
        layout = self._layout
        if not layout.groupings:
            return "NUTS"
        if self.latent or not layout.has_g:
            return "NUTS with the effects sampled"
        what = f"intercepts of {layout.groupings[0].name}" if layout.entries else "effects"
        return f"NUTS with the {what} integrated out"
