"""The methods that turn any fit into the quantities that a paper reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..analysis import contrasts
from ..errors import DataError
from .base import Estimates
from .summary import RATIO_NAMES


class Reporting(Estimates):
    """Ratios, population-average effects and correlations."""

    def hazard_ratios(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """exp(β) with its interval: under the cloglog link, the hazard ratio within a cluster.

        `level` and `robust` are as in `predict`.
        """
        if self.family.link != "cloglog":
            meaning = RATIO_NAMES.get(self.family.link, "no ratio")
            raise DataError(
                f"Hazard ratios need link='cloglog'. Under {self.family.link!r} exp(coefficient) "
                f"is {'an ' * (meaning != 'no ratio')}{meaning}. Use summary() or effects()."
            )
        self._checked_draws(robust)
        terms, columns = list(self.model.design.terms), ["estimate", "lower", "upper"]
        table = pd.DataFrame(self._ratios(level, robust), index=terms, columns=columns)
        return table.drop(index="Intercept", errors="ignore")

    def effects(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Population-average risk differences, risk ratios and odds ratios.

        The covariate is set to each value for everyone, and the risks are averaged over the rows
        of the fit.

        Parameters
        ----------
        variable : str or list of str, optional
            The columns to compare. By default all of them, followed by the correlation of two
            outcomes in one cluster at the average covariates.
        values : list, optional
            A reference value, then those to compare with it. By default a factor's levels, or a
            number's lower and upper quartile.
        at : dict, optional
            Values at which to hold other columns, such as `{"month": [0, 6, 12]}`.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `variable`, `contrast`, the `at` columns, `measure`, `estimate`, `lower`, `upper`.
        """
        draws = self._checked_draws(robust)
        return contrasts.effects(self.model.design, draws, variable, values, at, level)

    def correlation(self, data: Any, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """The correlation of the outcomes in each pair of these rows, were they one cluster's.

        `level` and `robust` are as in `predict`.
        """
        return contrasts.correlation(self.model.design, self._checked_draws(robust), data, level)
