"""The methods that turn any fit into the quantities that a paper reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import correlation, heterogeneity
from ..analysis.means import contrasts
from ..analysis.means.cumulative import averaging
from ..analysis.table_notes import noted
from ..analysis.uncertainty.draws import COLUMNS
from ..design.followup import EMPTY_PERIODS
from ..errors import DataError
from .base import Estimates
from .summary import RATIO_NAMES, baseline_note


class Reporting(Estimates):
    """Ratios, adjusted risks and their contrasts, correlations and measures of heterogeneity.

    Each table shows a note that says what it holds, and keeps it in `attrs["note"]`.
    """

    def _ratio_table(self, link: str, level: float, robust: bool) -> pd.DataFrame:
        name, actual = RATIO_NAMES[link], self.family.link
        if actual != link:
            meaning = {
                "logit": "an odds ratio. Use odds_ratios()",
                "cloglog": "a hazard ratio. Use hazard_ratios()",
                "probit": "no ratio. Use summary()",
            }[actual]
            raise DataError(
                f"{name.capitalize()}s need link={link!r}. Under {actual!r} exp(coefficient) is "
                f"{meaning}, or contrasts() with measure={name!r}."
            )
        draws, terms = self._checked_draws(robust), list(self.model.design.terms)
        table = pd.DataFrame(self._ratios(level, robust), terms, COLUMNS)
        infinite = ("separation", EMPTY_PERIODS)
        separated = [n for d in self.diagnoses if d.name in infinite for n in d.parameters]
        if draws.point is not None:
            table.loc[table.index.isin(separated)] = np.nan
        scope = "in the population, since the model has no random effect"
        if draws.layout.groupings:
            scope = "within a cluster, between rows that have the same random effects"
        summary = "Estimates are posterior medians." * (draws.point is None)
        table = table.drop(index="Intercept", errors="ignore")
        baselines = baseline_note(self.model.design, link)
        return noted(table, f"These {name}s hold {scope}.", baselines, summary)

    def odds_ratios(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """exp(β) with its interval: under the logit link, the odds ratio within a cluster.

        A posterior's estimate is its median. `level` and `robust` are as in `predict`.
        """
        return self._ratio_table("logit", level, robust)

    def hazard_ratios(self, *, level: float = 0.95, robust: bool = False) -> pd.DataFrame:
        """exp(β) with its interval: under the cloglog link, the hazard ratio within a cluster.

        A posterior's estimate is its median. `level` and `robust` are as in `predict`.
        """
        return self._ratio_table("cloglog", level, robust)

    def effects(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        time: float | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Population-average risk differences, risk ratios and odds ratios.

        The covariate is set to each value for everyone, and the risks are averaged over the rows
        of the fit. A posterior's estimate of a ratio is its median.

        Parameters
        ----------
        variable : str or list of str, optional
            The columns to compare. By default all of them, followed by the correlation of two
            outcomes in one level of each grouping, at the average covariates.
        values : list, optional
            A reference value, then those to compare with it. By default a factor's levels, a
            number's lower and upper quartile, or a value from each class that a term such as
            `I(month > 9)` makes.
        at : dict, optional
            Values at which to hold other columns, such as `{"month": [0, 6, 12]}`.
        time : float, optional
            For time-to-event data, whose risks are cumulative: by when. The default is the end of
            the last period that a tenth of the subjects came through, as the table's note says.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `variable`, `contrast`, the `at` columns, `measure`, `estimate`, `lower`, `upper`.
        """
        average = averaging(self.model.design, self._checked_draws(robust), "rows", time)
        return contrasts.effects(average, variable, values, at, level)

    def means(
        self,
        variable: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        average: str = "rows",
        *,
        time: float | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Adjusted risks at each value of a covariate.

        Parameters
        ----------
        variable, by : str or list of str
            The columns to vary. Their default values are those of `effects`.
        at : dict, optional
            Values for those columns or for others. Each combination gets its own row.
        average : {"rows", "grid"}
            The population's risk, averaged over the fitted rows as in `effects`. Or, as in R's
            emmeans, the risk at random effects of 0, with other numbers at their means and other
            factors (and numbers with two values) weighted equally on the scale of the link.
        time : float, optional
            As in `effects`.
        level : float
            The interval's probability.
        robust : bool
            For an ML fit, use the cluster-robust covariance.

        Returns
        -------
        DataFrame
            A column for each variable, then `estimate`, `se`, `lower` and `upper`.
        """
        averaged = averaging(self.model.design, self._checked_draws(robust), average, time)
        return contrasts.means(averaged, variable, by, at, level)

    def contrasts(
        self,
        variable: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        average: str = "rows",
        method: str = "pairwise",
        measure: str = "risk difference",
        adjust: str = "tukey",
        *,
        time: float | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Comparisons of the risks that `means` gives. "a vs b" is a minus b, or a over b.

        Parameters
        ----------
        variable, by, at, average
            As in `means`. The values of `variable` are compared within each combination of the
            other columns, which is also the family that `adjust` covers.
        method : {"pairwise", "reference", "consecutive", "interaction", "slope"}
            Every pair; each value against the first; each against the one before; differences of
            differences between two or more variables; or the change per unit of a number. With
            a list such as `["month", "arm"]`, "slope" compares the first's slopes between the
            values of the others.
        measure : {"risk difference", "risk ratio", "odds ratio", "hazard ratio", "link difference"}
            The last two compare −log(1 − risk), and the risks on the scale of the fit's link.
        adjust : {"tukey", "sidak", "holm", "bonferroni", "none"}
            Tukey's method gives way to Šidák's where the comparisons are not all the pairs.
            Holm's p-values come with Bonferroni's intervals. A posterior's intervals are
            widened to the same levels, so that they hold jointly.
        time : float, optional
            As in `effects`.
        level : float
            The probability that all the intervals of a family hold, or each if `adjust="none"`.
        robust : bool
            For an ML fit, use the cluster-robust covariance.

        Returns
        -------
        DataFrame
            `contrast`, the `by` and `at` columns, `estimate`, `lower`, `upper` and, for ML, `p`.
        """
        averaged = averaging(self.model.design, self._checked_draws(robust), average, time)
        return contrasts.contrasts(averaged, variable, by, at, method, measure, adjust, level)

    def correlation(
        self,
        data: Any,
        *,
        shared: str | Sequence[str] | None = None,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The correlation of the outcomes in each pair of these rows, were they one cluster's.

        Parameters
        ----------
        data : DataFrame
            From 2 to 100 rows of covariates.
        shared : str or list of str, optional
            The groupings that the two rows share, along with any in which those are nested. By
            default they share the cluster, and any other grouping in which their labels agree.
        level, robust
            As in `predict`.
        """
        draws = self._checked_draws(robust)
        return correlation.correlation(self.model.design, draws, data, shared, level)

    def heterogeneity(
        self, *, combined: bool = False, level: float = 0.95, robust: bool = False
    ) -> pd.DataFrame:
        """How much the levels of each grouping differ.

        The measures are the `"sd"` of a level's effect on the linear predictor, its share `"icc"`
        of the whole latent variance, and the `"median odds ratio"` or `"median hazard ratio"`
        between two levels. With slopes, the variance is averaged over the fitted rows.

        Parameters
        ----------
        combined : bool
            Measure all the groupings together.
        level, robust
            As in `predict`.

        Returns
        -------
        DataFrame
            `group`, `measure`, `estimate`, `lower` and `upper`.
        """
        draws = self._checked_draws(robust)
        return heterogeneity.heterogeneity(self.model.design, draws, combined, level)

    def r2(self) -> pd.Series:
        """Nakagawa's R² on the latent scale, or its posterior mean.

        `marginal` is the share of the variance that the fixed terms explain, and `conditional`
        the share that they and the random effects explain together.
        """
        return heterogeneity.r2(self.model.design, self._checked_draws())
