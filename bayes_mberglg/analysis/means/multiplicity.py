"""Intervals and p-values that hold for a family of comparisons at once."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ...inference.intervals.degrees import two_sided
from ..uncertainty.draws import Level

ADJUSTMENTS = ("tukey", "sidak", "holm", "bonferroni", "none")
# Below this p-value Bonferroni's bound is tight, and the range's integral has lost its digits.
_FAR_TAIL = 1e-9
_MOST_QUANTILES = 8


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values, which hold under any dependence. NaN is no test."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


@cache
def _tukey_level(level: float, means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(1 - two_sided(studentized_range.ppf(level, means, df) / np.sqrt(2), df))


def _tukey_levels(level: float, means: int, df: np.ndarray) -> np.ndarray:
    """Each quantile is slow, so many degrees of freedom share an interpolation in 1 / df."""
    from scipy.interpolate import CubicSpline

    nodes, kinds = np.unique(1 / df, return_inverse=True)
    if is_long := len(nodes) > _MOST_QUANTILES:
        nodes = np.linspace(nodes[0], nodes[-1] + 1e-4, _MOST_QUANTILES)
    levels = np.array([_tukey_level(level, means, 1 / x if x else np.inf) for x in nodes])
    return CubicSpline(nodes, levels)(1 / df) if is_long else levels[kinds]


@dataclass(frozen=True)
class Adjustment:
    """An adjustment for `size` comparisons, which are all the pairs of `means` means, if any.

    Tukey's method is for pairs. Other families get Šidák's, which holds under any correlation.
    """

    name: str
    size: int
    means: int | None = None

    @property
    def method(self) -> str:
        """Which of `ADJUSTMENTS` is done."""
        if self.size <= 1:
            return "none"
        return "sidak" if self.name == "tukey" and self.means is None else self.name

    def level(self, joint: float, df: np.ndarray) -> Level:
        """The level that each interval needs, if all are to hold with probability `joint`."""
        if self.method == "tukey" and self.means:
            return _tukey_levels(joint, self.means, df)
        if self.method == "sidak":
            return float(joint ** (1 / self.size))
        return joint if self.method == "none" else 1 - (1 - joint) / self.size

    def p_values(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Adjusted two-sided p-values of t statistics. NaN stays NaN."""
        p = two_sided(t, df)
        if self.method == "sidak":
            return -special.expm1(special.xlog1py(self.size, -p))
        if self.method == "holm":
            return holm(p)
        if self.method == "bonferroni":
            return np.minimum(p * self.size, 1.0)
        if self.method == "tukey":
            from scipy.stats import studentized_range

            p *= self.size
            near = p > _FAR_TAIL
            p[near] = studentized_range.sf(np.sqrt(2) * np.abs(t[near]), self.means, df[near])
        return p

    def note(self, tests: bool) -> str:
        """What was done, as a sentence."""
        if self.method == "none":
            return "There is no adjustment for multiple comparisons." if self.size > 1 else ""
        name = {"tukey": "Tukey's", "sidak": "Sidak's"}.get(self.method, "Bonferroni's")
        if tests and self.method == "holm":
            name += " and Holm's"
        subject = "Intervals and p-values" if tests else "Intervals"
        return f"{subject} are adjusted for {self.size} comparisons by {name} method."
