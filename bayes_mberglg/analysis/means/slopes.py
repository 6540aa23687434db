"""The slope of an adjusted risk, as a comparison of two settings a small step apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import DataError
from .. import settings
from .averages import Average

_STEP = 1e-4  # of the covariate's standard deviation
_JUMP = 0.2  # the share of its range that no smooth column of the design gains in one step


@dataclass(frozen=True, eq=False)
class Step:
    """A small step in a numeric covariate whose fitted values run from `low` to `high`."""

    average: Average
    variable: str
    low: float
    high: float
    size: float

    @classmethod
    def of(cls, average: Average, variable: str) -> "Step":
        """The step for a covariate, or a DataError if the risk has no slope in it."""
        design = average.design
        settings.check_covariates(design, [variable])
        column = settings.column(design, variable)
        if variable not in design.levels and column.dtype.kind in "iuf" and column.nunique() > 1:
            values = column.to_numpy(float, na_value=np.nan)
            low, high = np.nanmin(values), np.nanmax(values)
            size = _STEP * np.nanstd(values)
            step = cls(average, variable, low, high, size)
            if step._is_smooth(values):
                return step
        raise DataError(
            f"The risk has no slope in {variable!r}, which is not a number or enters the model "
            "in steps. Compare its values with method='consecutive'."
        )

    def _ends(self, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """Steps across these values. They do not leave the fitted range, where splines end."""
        inside = (self.low <= values) & (values <= self.high)
        start = np.asarray(values) - self.size / 2
        start = np.where(inside, np.clip(start, self.low, self.high - 1.001 * self.size), start)
        return start, start + self.size

    def _is_smooth(self, values: np.ndarray) -> bool:
        design = self.average.design
        ends = (
            design.encode(design.frame.assign(**{self.variable: v})) for v in self._ends(values)
        )
        before, after = (np.column_stack([rows.X, rows.offset, rows.Z]) for rows in ends)
        change = np.abs(after - before).max(axis=0)
        return bool(change.any() and (change <= _JUMP * np.abs(after).max(axis=0)).all())

    def across(
        self, cells: list[dict[str, Any]], weights: np.ndarray
    ) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Turn weights on the cells' slopes into weights on the means at the steps' ends."""
        name = self.variable
        usual = self.average.values(self.variable)
        ends = [
            cell | {name: end[()]} for cell in cells for end in self._ends(cell.get(name, usual))
        ]
        return ends, np.kron(weights, [-1 / self.size, 1 / self.size])
