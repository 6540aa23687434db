"""The methods of any fit to time-to-event data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._util.seeds import Seed
from ..analysis.survival import curves, simulated_times, survival_tables
from ..analysis.survival.survival_tables import Curves
from ..design.survival.undeclared import as_times
from ..errors import DataError, check_count
from ..tables.frames import as_pandas
from .base import Estimates

Names = str | Sequence[str] | None


class Survival(Estimates):
    """Survival curves, their differences, medians and restricted means.

    Each serves given subjects (`data`), or averages over the fitted subjects with some columns set
    for everyone (`by` and `at`). Random effects are integrated out.
    """

    def _curves(
        self,
        data: Any,
        by: Names,
        at: Mapping[str, Any] | None,
        kind: str,
        robust: bool,
        interpolate: bool,
        period: str | None = None,
        periods: Sequence[Any] | None = None,
    ) -> Curves:
        design, draws = as_times(self.model.design), self._checked_draws(robust)
        if isinstance(data, str):
            raise DataError(
                f"The first argument is a table of subjects. For arms, use by={data!r}."
            )
        if data is None:
            follow_up = curves.follow_up_of(design, period, periods)
            found = curves.averaged(design, draws, follow_up, by, at, kind)
            return Curves(design, draws, follow_up.timeline, found, None, interpolate)
        if by is not None or at is not None:
            raise ValueError("by= and at= average over the fitted subjects, so leave out the data.")
        given = curves.of_table(design, draws, as_pandas(data), period, periods)
        return Curves(design, draws, given.line, given.curves(design, kind), given, interpolate)

    def survival(
        self,
        data: Any = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        times: Any = None,
        interpolate: bool = False,
        period: str | None = None,
        periods: Sequence[Any] | None = None,
        kind: str = "marginal",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The probability of no event so far, at the end of each period or at chosen times.

        Parameters
        ----------
        data : DataFrame, optional
            One row per subject. Or, for covariates that change with time, a row per subject and
            period, with the period's column. Without it, the fitted subjects' curves are averaged.
        by : str or list of str, optional
            Covariates to set for all the fitted subjects, with a curve for each value. Their
            default values are those of `effects`.
        at : dict, optional
            Values for those covariates or for others.
        times : float or list of float, optional
            Real times within the follow-up, in place of the periods' ends.
        interpolate : bool
            Let a curve fall linearly within each period. By default it steps down at the period's
            end, like the Kaplan-Meier curve of the grouped times.
        period : str, optional
            The column that counts periods, if it is not the design's.
        periods : list, optional
            The periods from the first on, by default all those of the fit. They may go past the
            last, if the formula says how the hazard continues.
        kind : {"marginal", "zero"}
            The population average, or the curve at random effects of 0.
        level : float
            The probability of the pointwise intervals.
        robust : bool
            For an ML fit, base the intervals on the cluster-robust covariance.

        Returns
        -------
        DataFrame
            The `by` and `at` columns, the period, its end `time`, `estimate`, `lower` and `upper`.
            With `times` it has no period. Given subjects keep their row labels, and under a model
            of undeclared rows they get `time` only with `times`.
        """
        found = self._curves(data, by, at, kind, robust, interpolate, period, periods)
        return survival_tables.survival(found, times, level)

    def median_survival(
        self,
        data: Any = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        interpolate: bool = False,
        kind: str = "marginal",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The time at which each curve of `survival` falls to a half, or inf if it never does.

        The limits are the times at which the curve's limits do. The arguments are as in `survival`.
        """
        return survival_tables.median(self._curves(data, by, at, kind, robust, interpolate), level)

    def restricted_mean(
        self,
        time: Any,
        data: Any = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        interpolate: bool = False,
        kind: str = "marginal",
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """The expected time without an event up to `time`: the area under each curve.

        `time` is one real time or several. The other arguments are as in `survival`.
        """
        found = self._curves(data, by, at, kind, robust, interpolate)
        return survival_tables.restricted_mean(found, time, level)

    def survival_differences(
        self,
        variable: str,
        measure: str = "survival",
        *,
        times: Any = None,
        at: Mapping[str, Any] | None = None,
        interpolate: bool = False,
        level: float = 0.95,
        robust: bool = False,
    ) -> pd.DataFrame:
        """Differences between the averaged curves of a covariate's values and that of its first.

        Parameters
        ----------
        variable : str
            The covariate, such as the arm of a trial.
        measure : {"survival", "median", "restricted mean"}
            What is compared.
        times : float or list of float, optional
            By default, survival is compared at each period's end, and restricted means at the last.
        at, interpolate, level, robust
            As in `survival`.

        Returns
        -------
        DataFrame
            `contrast`, the `at` columns, `time`, `estimate`, `lower`, `upper` and, for ML, `p`.
            Medians have no `time` or `p`. Intervals are not adjusted for one another.
        """
        if not isinstance(variable, str):
            raise ValueError(f"Name one covariate to compare, not {variable!r}. Others go in at=.")
        found = self._curves(None, variable, at, "marginal", robust, interpolate)
        return survival_tables.differences(found, variable, measure, times, level)

    def simulate_events(
        self, size: int = 1, *, data: Any = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """New event times, with new random effects, under the data's censoring.

        A censored subject keeps its censoring time. One with an observed event gets a censoring
        time from the data's censoring distribution, given that it is no earlier than that event.

        Parameters
        ----------
        size : int
            The number of replicates. Each uses the ML estimate, or one posterior draw.
        data : DataFrame, optional
            Other subjects, a row each, with covariates and the labels of each grouping. Their
            censoring times come from the fitted data's distribution.
        random_seed : int or Generator, optional
            Fixes the draws.

        Returns
        -------
        DataFrame
            A row per replicate and subject, on the label of the subject's (last) row: `replicate`,
            the last period at risk, its end `time`, and `event`, which is 0 for censoring.
        """
        design, draws = as_times(self.model.design), self._checked_draws()
        rng = np.random.default_rng(random_seed)
        return simulated_times.event_times(design, draws, check_count("size", size), data, rng)
