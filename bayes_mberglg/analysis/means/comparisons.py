"""Weighted sums of adjusted risks on some scale, with their intervals and tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.links import LINKS
from ...errors import quoted, warn
from ..uncertainty.draws import Level
from ..uncertainty.marginal import Marginal
from .averages import NOBODY, Average, Mean

# Each measure is a difference on a scale: that of the risk, of its logarithm, or of a link.
_SCALES = {
    "risk difference": "risk",
    "risk ratio": "log",
    "odds ratio": "logit",
    "hazard ratio": "cloglog",
    "link difference": "link",
}
MEASURES = tuple(_SCALES)


def risks(means: Sequence[Mean], at: Marginal) -> np.ndarray:
    """The means at each θ, with shape (θs, means)."""
    return np.column_stack([mean.risk(at) for mean in means])


def known_means(average: Average, means: Sequence[Mean]) -> np.ndarray:
    """Which means are estimable, and determined by the data in spite of any separation."""
    determined = average.draws.determined(lambda at: risks(means, at), "probability")
    return determined & np.array([mean.estimable for mean in means], dtype=bool)


def warn_unknown(average: Average, labels: Sequence[str]) -> None:
    """Say why these results are NaN."""
    causes = []
    if average.design.aliased:
        causes.append(f"the aliased columns {quoted(average.design.aliased)}")
    if len(average.draws.unbounded):
        causes.append("coefficients that have no finite estimate")
    if labels:
        warn(
            f"Not estimable, and so NaN: {quoted(dict.fromkeys(labels))}. These depend on "
            f"{' or on '.join(causes)}. Use at= to keep to values at which the data have both "
            "outcomes, or simplify the model."
        )


@dataclass(frozen=True, eq=False)
class Comparisons:
    """Comparisons of some means by one measure. `weights` has a row for each."""

    average: Average
    means: Sequence[Mean]
    weights: np.ndarray
    measure: str

    @property
    def _scale(self) -> str:
        scale = _SCALES[self.measure]
        return self.average.draws.family.link_name if scale == "link" else scale

    @property
    def _is_linear(self) -> bool:
        """Whether the comparisons are linear in the coefficients."""
        return self._scale == self.average.draws.family.link_name and self.means[0].row is not None

    def _differences(self, at: Marginal) -> np.ndarray:
        if self._is_linear:
            values = np.column_stack([mean.row.predictor(at) for mean in self.means if mean.row])
        else:
            values = risks(self.means, at)
            if self._scale != "risk":
                log = self._scale == "log"
                values = np.log(values) if log else LINKS[self._scale].predictor(values)
        if np.isfinite(values).all():
            return values @ self.weights.T
        # An infinite value must not spoil the comparisons that give it no weight.
        return np.column_stack([values[:, row != 0] @ row[row != 0] for row in self.weights])

    @property
    def present(self) -> np.ndarray:
        """Which comparisons are of subgroups that all have rows."""
        return ~self.weights[:, [mean is NOBODY for mean in self.means]].any(axis=1)

    @cached_property
    def known(self) -> np.ndarray:
        """Which comparisons the data determine.

        One of risks needs each of them. In a linear one, what is unknown may cancel.
        """
        if not self._is_linear:
            return ~(self.weights[:, ~known_means(self.average, self.means)] != 0).any(axis=1)
        rows = np.array([np.atleast_2d(mean.row.full_X)[0] for mean in self.means if mean.row])
        sums, sizes = self.weights @ rows, np.abs(self.weights) @ np.abs(rows)
        estimable = self.average.design.is_estimable(np.where(abs(sums) > 1e-13 * sizes, sums, 0))
        return estimable & self.average.draws.determined(self._differences, "difference")

    def table(self, level: Level) -> np.ndarray:
        """Rows of estimate, lower and upper. A posterior's ratio is its median."""
        is_ratio = self.measure.endswith("ratio")
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            table = self.average.draws.summarise(
                self._differences, level, "difference", median=is_ratio
            )
            return np.where(self.known[:, None], np.exp(table) if is_ratio else table, np.nan)

    @cached_property
    def df(self) -> np.ndarray:
        """Each comparison's degrees of freedom."""
        return np.broadcast_to(self.average.draws.df(self._differences), len(self.weights))

    def statistics(self) -> np.ndarray:
        """An ML fit's Wald statistics, on the scale on which the measure is a difference."""
        draws = self.average.draws
        with np.errstate(divide="ignore", invalid="ignore"):
            estimates = draws.estimates(self._differences)
            return np.where(self.known, estimates / draws.errors(self._differences), np.nan)
