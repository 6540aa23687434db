"""Statistics of whole clusters, in the data and in replicates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .replicates import Replicator

_PILOT = 100

Statistic = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """A statistic, and what too small and too large a value mean.

    `statistic` returns the value, followed by any controls: replicates are compared at the data's
    values of these. With no `low`, only large values count. `worst` is the cluster behind it.
    """

    statistic: Statistic
    low: str | None
    high: str
    worst: int | None = None


def at_observed_controls(observed: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """The replicates' first column, moved by regression to the observed values of the others."""
    values, controls = replicated[:, 0], replicated[:, 1:]
    if not controls.shape[1]:
        return values
    slopes = np.linalg.lstsq(controls - controls.mean(axis=0), values - values.mean(), 1e-9)[0]
    return values - (controls - observed[1:]) @ slopes


def _spread(source: Replicator) -> Discrepancy | None:
    """The standard deviation of the totals about their expected values, for a mean cluster size.

    What a change of the coefficients could explain is projected out, since the fit has already
    removed it from the data and not from the replicates.
    """
    design, risk = source.design, source.risk
    scale = np.sqrt(source.sizes / source.sizes.mean())
    slopes = source.totals(design.X * (design.trials * risk * (1 - risk))[:, None]) / scale[:, None]
    basis = linalg.orth(slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300))
    expected, free = source.totals(design.trials * risk), len(scale) - basis.shape[1]

    def statistic(y: np.ndarray) -> np.ndarray:
        gaps = (source.totals(y) - expected) / scale
        squares = np.sum(gaps**2) - np.sum(np.einsum("i,ij->j", gaps, basis) ** 2)
        return np.sqrt([max(squares, 0.0) / free])

    readings = (
        "clusters differ less than the model says",
        "clusters differ more than the model says",
    )
    return Discrepancy(statistic, *readings) if free else None


def _share(source: Replicator, target: np.ndarray | int, what: str) -> Discrepancy:
    def statistic(y: np.ndarray) -> np.ndarray:
        return np.array([np.mean(source.totals(y) == target)])

    return Discrepancy(statistic, f"too few clusters {what}", f"too many clusters {what}")


def _switches(source: Replicator) -> Discrepancy | None:
    """How often consecutive rows differ, given the clusters' totals and the trend within them.

    For counts it is the chance that a trial from one row differs from a trial from the next.
    """
    design, sizes, rows = source.design, source.sizes, np.diff(source.starts)
    if rows.max() < 3:
        return None
    joined = design.cluster[1:] == design.cluster[:-1]
    pairs = 2 * (rows - 1) / np.maximum(sizes * (sizes - 1), 1)
    level = source.totals(design.trials * source.risk) / sizes
    trend = np.round(source.risk - level[design.cluster], 12)

    def statistic(y: np.ndarray) -> np.ndarray:
        rate, totals = y / design.trials, source.totals(y)
        differ = rate[1:] + rate[:-1] - 2 * rate[1:] * rate[:-1]
        if_shuffled = np.sum(pairs * totals * (sizes - totals))
        return np.array([np.sum(differ * joined), if_shuffled, np.sum(y * trend)])

    return Discrepancy(
        statistic, "too few: outcomes persist from row to row", "too many: outcomes alternate"
    )


def _pattern(source: Replicator, rng: np.random.Generator) -> Discrepancy | None:
    """The largest surprise, −log P(a cluster's outcomes), in standard deviations above its mean."""
    design, counted = source.design, (source.design.trials > 1).any()
    if len(design.y) == len(source.sizes):
        return None

    def surprise(y: np.ndarray) -> np.ndarray:
        logp = source.log_probability(y)
        if counted:  # the binomial coefficients, up to a constant
            logp -= source.totals(special.gammaln(y + 1) + special.gammaln(design.trials - y + 1))
        return -logp

    pilot = source.statistics(surprise, _PILOT, rng)
    # Without the floor, any event in a cluster that nearly never has one would outweigh the rest.
    mean, deviation = pilot.mean(axis=0), np.maximum(pilot.std(axis=0), 1.0)

    def scores(y: np.ndarray) -> np.ndarray:
        return (surprise(y) - mean) / deviation

    worst = int(scores(design.y).argmax())
    return Discrepancy(lambda y: scores(y).max(keepdims=True), None, "unlikely outcomes", worst)


BUILDERS: dict[str, Callable[[Replicator, np.random.Generator], Discrepancy | None]] = {
    "spread of totals": lambda source, _: _spread(source),
    "all-zero clusters": lambda source, _: _share(source, 0, "with no event"),
    "all-one clusters": lambda source, _: _share(source, source.sizes, "with only events"),
    "switches": lambda source, _: _switches(source),
    "outlying pattern": _pattern,
}
