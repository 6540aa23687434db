"""Parameter draws, over which every analysis is written once for ML and Bayesian fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.family import Family
from ..errors import check_level

COLUMNS = ["estimate", "lower", "upper"]
_NORMAL_DRAWS = 2_000
_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of θ, a row each, that carry a fit's uncertainty.

    `point` is an ML fit's estimate. A posterior has none, and its estimates are means. A fit
    with no valid covariance has no draws, and its intervals are NaN.
    """

    family: Family
    thetas: np.ndarray
    point: np.ndarray | None = None

    @property
    def centre(self) -> np.ndarray:
        """The draws over which an estimate is averaged."""
        return self.thetas if self.point is None else self.point[None]

    def thinned(self, most: int) -> "Draws":
        """At most this many draws, evenly spaced."""
        if len(self.thetas) <= most:
            return self
        return replace(self, thetas=self.thetas[np.arange(most) * len(self.thetas) // most])

    def blocks(self, rows: int) -> list[slice]:
        """Runs of rows that are small enough to hold for every draw at once."""
        step = max(_BLOCK_CELLS // max(len(self.thetas), 1), 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    def summarise(self, quantity: Callable[[np.ndarray], np.ndarray], level: float) -> np.ndarray:
        """Rows of estimate, lower and upper for a function from θs to (draws, quantities)."""
        at_point = None if self.point is None else quantity(self.point[None])[0]
        return summarise(quantity(self.thetas), at_point, level)


def summarise(values: np.ndarray, estimate: np.ndarray | None, level: float) -> np.ndarray:
    """Rows of estimate (by default the mean) and equal-tailed limits, from (draws, quantities)."""
    check_level(level)
    out = np.full((values.shape[1], 3), np.nan)
    if len(values):
        ordered = np.array(values.T, order="C")
        out[:, 0] = ordered.mean(axis=1)
        ordered.sort(axis=1)  # vectorised, and so faster than the partition in np.quantile
        for column, p in (1, (1 - level) / 2), (2, (1 + level) / 2):
            place = p * (len(values) - 1)
            low, high = ordered[:, int(place)], ordered[:, int(np.ceil(place))]
            out[:, column] = np.where(low == high, low, low + (place % 1) * (high - low))
    if estimate is not None:
        out[:, 0] = estimate
    return out


def normal_draws(family: Family, theta: np.ndarray, cov: np.ndarray) -> Draws:
    """Fixed draws from Normal(θ, cov) with exactly that mean and covariance.

    The likelihood is even in the scale, so a draw with a negative one is reflected.
    """
    if not np.isfinite(cov).all():
        return Draws(family, np.empty((0, len(theta))), theta)
    z = np.random.default_rng(0).standard_normal((max(_NORMAL_DRAWS // 2, len(theta)), len(theta)))
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
    errors = np.sqrt(np.diag(cov))
    divisor = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    moves = z @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * errors
    thetas, p = theta + np.concatenate([moves, -moves]), len(theta) - len(family.law_names)
    thetas[:, p:] *= np.where(thetas[:, p : p + 1] < 0, -1.0, 1.0)
    return Draws(family, thetas, theta)


def on_index(values: np.ndarray, kept: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The kept rows' values on the input's whole index, with NaN in the other rows."""
    if kept.all():
        return pd.DataFrame(values, index=index)
    whole = np.full((len(kept), values.shape[1]), np.nan)
    whole[kept] = values
    return pd.DataFrame(whole, index=index)
