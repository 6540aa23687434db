"""What a design knows about time-to-event data: the periods, and who was at risk in each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ..tables.periods import Cut

EMPTY_PERIODS = "empty_periods"  # a diagnosis that explains a fit, and casts no doubt on it
Origin = Literal["Surv", "declared", "recognised"]


@dataclass(frozen=True, eq=False)
class Timeline:
    """A study's K periods, and how its columns move through them."""

    # Whether the model made the rows, was told what they are, or found that out, as from the mark
    # that `person_period` leaves on its table.
    origin: Origin
    period: str  # the name of the column that holds the period
    periods: pd.Index  # that column's values, in order
    time: str  # the name of the real time, which is `period` if no other is known
    ends: np.ndarray  # The real time at the end of each period. The last may be infinite.
    cut: Cut  # how real time was cut into the periods
    subject: tuple[str, ...]  # the columns that tell subjects apart, if any are known to
    # A row per period, with the period and every column that is a function of it alone.
    clock: pd.DataFrame
    varying: tuple[str, ...]  # the model's other columns that change within a subject
    baseline: tuple[str, ...]  # the coefficients that give some period a free hazard

    def at(self, frame: pd.DataFrame, steps: np.ndarray) -> pd.DataFrame:
        """These rows, moved to the periods with these positions."""
        moved = frame.copy(deep=False)
        for name, values in self.clock.items():
            moved[name] = values.array.take(steps)
        return moved

    def when(self, step: int) -> str:
        """The end of a period, in words."""
        period = f"{self.period} {self.periods[step]}"
        if self.time == self.period or np.isinf(self.ends[step]):
            return f"the end of {period}"
        return f"{self.time} = {self.ends[step]:g} (the end of {period})"


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's `subject`, numbered from 0, and its period's position `step` in the timeline."""

    timeline: Timeline
    subject: np.ndarray
    step: np.ndarray

    @cached_property
    def order(self) -> np.ndarray:
        """The rows by subject, and then by period."""
        return np.lexsort((self.step, self.subject))

    @cached_property
    def last(self) -> np.ndarray:
        """Each subject's last row."""
        return self.order[np.cumsum(np.bincount(self.subject)) - 1]

    @cached_property
    def incomplete(self) -> np.ndarray:
        """Which subjects enter late or miss a period."""
        return np.bincount(self.subject) != self.step[self.last] + 1

    def take(self, rows: np.ndarray) -> "FollowUp":
        """The follow-up of some rows. Each repeat of a row belongs to a new copy of its subject."""
        rows = np.arange(len(self.step))[rows]
        subject = self.subject[rows]
        if len(rows) and np.bincount(rows).max() > 1:
            copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
            subject = subject * (copy.max() + 1) + copy
        return replace(
            self, subject=np.unique(subject, return_inverse=True)[1], step=self.step[rows]
        )

    def kaplan_meier(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The product-limit estimate at each period's end, NaN once nobody is at risk."""
        count = len(self.timeline.ends)
        events, at_risk = (np.bincount(self.step, w, count) for w in (weights * y, weights))
        return np.cumprod(1 - events / np.where(at_risk > 0, at_risk, np.nan))
