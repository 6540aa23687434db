"""Quasi-random normal points, and a map that bends them toward a nearly normal posterior."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from ...core import glg
from .linear_model import LinearModel

_BITS, _MOST_DIMENSIONS = 30, 4096
_KNEE = 3.0  # beyond this many standard deviations the correction for skewness is linear


@lru_cache(maxsize=8)
def _sobol(dimensions: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random(count)
    return (points.T * 2**_BITS).astype(np.int32)


def standard_points(model: LinearModel, pairs: int, seed: int, run: slice) -> np.ndarray:
    """A run of one set of antithetic Sobol points, as standard normal columns.

    The seed shifts each coordinate's digits at random, so every point is exactly normal.
    """
    rank = np.empty(len(model.block), dtype=np.int64)
    sizes = np.diff(model.by_block.indptr)
    rank[model.by_block.indices] = np.arange(len(rank)) - np.repeat(
        model.by_block.indptr[:-1], sizes
    )
    digits = _sobol(min(int(sizes.max()), _MOST_DIMENSIONS), pairs)[rank % _MOST_DIMENSIONS, run]
    shifts = np.random.default_rng(seed).integers(2**_BITS, size=(len(rank), 1))
    half = special.ndtri(((digits ^ shifts) + 0.5) / 2**_BITS)
    return np.hstack([half, -half])


@dataclass(frozen=True, eq=False)
class Warp:
    """An increasing map of each standard coordinate. Every field is a column, or one number."""

    shift: Any = 0.0
    scale: Any = 1.0
    skew: Any = 0.0
    tails: Any = 0.0

    @classmethod
    def fitted(cls, model: LinearModel, points: np.ndarray, gradients: np.ndarray) -> "Warp":
        """Match the log density's gradients at antithetic standard points, to third order."""
        excess = np.clip(np.nan_to_num(gradients + points), -10.0, 10.0)
        squares = points**2 - np.mean(points**2, axis=1, keepdims=True)
        slope, bend = (
            np.sum(excess * x, axis=1, keepdims=True) / np.sum(x * x, axis=1, keepdims=True)
            for x in (points, squares)
        )
        scale = np.clip(1 - slope, 0.4, 2.5) ** -0.5
        shift = np.clip(excess.mean(axis=1, keepdims=True) * scale**2, -1.5, 1.5)
        # Wider tails guard against huge weights, at a cost that grows with a block's dimension.
        tails = 0.03 / np.diff(model.by_block.indptr)[model.block, None]
        return cls(shift, scale, np.clip(0.4 * bend * scale**3, -0.14, 0.14), tails)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mapped points, and each coordinate's log density there."""
        root = np.sqrt(1 + (points / _KNEE) ** 2)
        bent = 2 * _KNEE**2 * (root - 1) - 0.93  # about He₂, with a bounded slope
        mapped = points + self.skew * bent + self.tails * points**3
        slope = 1 + 2 * self.skew * points / root + 3 * self.tails * points**2
        log_density = -0.5 * points**2 - glg.LOG_SQRT_2PI - np.log(self.scale * slope)
        return self.shift + self.scale * mapped, log_density
