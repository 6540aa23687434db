"""What ML and Bayesian fits have in common."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from .._util.seeds import Seed
from ..analysis.prediction import cluster_effects, predicted
from ..errors import advising
from . import r_arguments
from .checking import Checking
from .reporting import Reporting
from .survival import Survival

if TYPE_CHECKING:
    from .bayes_fit import BayesFit
    from .ml_fit import MLFit


class Fit(Reporting, Checking, Survival):
    """The methods that `MLFit` and `BayesFit` share.

    Intervals carry the uncertainty of every parameter. They are quantiles over the posterior,
    or for an ML fit come from the delta method on the scale of the link.

    Attributes
    ----------
    model : Model
        What was fitted.
    diagnoses : tuple
        What is doubtful about the fit. Each has a `name`, a `message` and `parameters`.
    """

    @advising(r_arguments.PREDICT)
    def predict(
        self,
        data: Any = None,
        kind: str = "marginal",
        *,
        history: Any = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The probability of an event in each row.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict, by default those of the fit.
        kind : {"marginal", "cluster", "zero", "hazard"}
            The population average; the probability given the outcomes so far, in which the effects
            of any new or absent label are integrated out; or that with every effect at 0.
            For time-to-event data, `"hazard"` is the risk in the row's period among those who
            have survived so far, who are less frail than those who began.
        history : DataFrame, optional
            For `kind="cluster"`: outcomes so far, with their covariates and group labels. For
            a cluster that was in the fit, they take the place of its fitted outcomes.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` on the input's index, NaN where a row is incomplete.
        """
        draws = self._checked_draws(robust)
        return predicted.predict(self.model.design, draws, data, kind, history, level)

    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each level's effects given the outcomes: `estimate` (the mean), `sd` and an interval.

        An ML fit gives their conditional distribution at the estimate, and a Bayesian fit their
        posterior distribution.

        Parameters
        ----------
        group : str, optional
            The grouping, by default the cluster. One with slopes adds the index level `term`.
        level : float
            The interval's probability.
        """
        design, draws = self.model.design, self._checked_draws()
        return cluster_effects.random_effects(design, draws, group, level, self._sampled_effects)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data, to one netCDF file that `load` reads."""
        from ..storage.saved_fit import save

        save(cast("MLFit | BayesFit", self), path)

    def report(self, path: str | PathLike[str], *, random_seed: Seed = 0) -> None:
        """Write one self-contained HTML page with the estimates, effects, checks and plots."""
        from ..report import write

        write(self, path, random_seed)
