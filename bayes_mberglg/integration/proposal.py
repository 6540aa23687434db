"""A distribution that is close to that of the outer coordinates given the data.

With the inner intercept integrated out, the log-likelihood is nearly quadratic in the rest.
That quadratic, taken at the mode, gives a normal distribution for any parameters nearby. A `Warp`
then corrects each coordinate's mean, spread and skewness.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..core import glg
from ..core.likelihood import predictor
from .arrangement import Arrangement
from .gaussian import LinearModel, Precision, compact

_BITS, _MOST_DIMENSIONS = 30, 4096
_KNEE = 3.0  # beyond this many standard deviations the correction for skewness is linear


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood's gradient in the effects u, near the parameters `origin`.

    It is `pull + drift @ (free - origin) - information @ u`.
    """

    origin: np.ndarray
    pull: np.ndarray
    drift: np.ndarray
    information: Any

    def normal(self, free: np.ndarray, loading: Any) -> tuple[np.ndarray, Precision]:
        """The coordinates' mean and precision at these parameters."""
        precision = Precision(self.information, loading)
        pull = self.pull + self.drift @ (free - self.origin)
        return precision.solve(loading.T @ pull), precision


class _Expansion(NamedTuple):
    """The log-likelihood by block, and by row its slope and its bend under a common shift."""

    value: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray


def _expand(data: Arrangement, eta: np.ndarray, law: np.ndarray) -> _Expansion:
    packed, step = data.packed, 1e-3 * max(1.0, np.abs(law).max(initial=0.0))
    etas = eta + step * np.array([[0.0], [-1.0], [1.0]])
    logp, d_eta, _ = data.kernel(etas, packed.ones, packed.zeros, np.diff(packed.starts), law)
    bends = np.maximum(np.nan_to_num(d_eta[1] - d_eta[2]) / (2 * step), 0.0)
    return _Expansion(np.add.reduceat(logp[0], data.block_clusters[:-1]), d_eta[0], bends)


def _curvature(data: Arrangement, found: _Expansion, law: np.ndarray) -> tuple[np.ndarray, Any]:
    """The curvature in η as diag(d) − V'V, where V has a row for each cluster.

    This form is exact if the inner intercept is normal given the data, and in any case for a shift
    of a whole cluster.
    """
    starts = data.packed.starts
    sigma, lam = data.inner_family.law_matrix @ law if len(law) else (0.0, 0.0)
    # By parts, the intercept's own density has the mean curvature 1 / softness.
    tilt = 1 + lam * sigma * np.add.reduceat(found.slopes, starts[:-1])
    total = np.add.reduceat(found.bends, starts[:-1])
    softness = np.minimum(sigma**2 / np.maximum(tilt, 1e-9), (1 - 1e-7) / np.maximum(total, 1e-99))
    left, sizes = 1 - softness * total, np.diff(starts)
    values = found.bends * np.repeat(np.sqrt(softness / left), sizes)
    V = sparse.csr_array((values, np.arange(len(values)), starts))
    return found.bends / np.repeat(left, sizes), V


def approximate(
    data: Arrangement, model: LinearModel, free: np.ndarray, start: np.ndarray, tolerance: float
) -> tuple[Quadratic, np.ndarray]:
    """Find the mode of the coordinates by Newton's method. Returns the quadratic and the mode."""
    packed, law, loading = data.packed, free[data.law_positions], model.loading(data.factors(free))
    base, point = predictor(packed.X, free, packed.offset), start
    best, step = np.full(len(data.block_weights), -np.inf), start
    for attempt in range(200):
        effects = loading @ point
        found = _expand(data, base + model.Z @ effects, law)
        value = found.value - 0.5 * (model.by_block @ point**2)
        worse = ~(value > best - 1e-6)
        if worse.any() and 0 < attempt < 199:
            step = np.where(worse[model.block], step / 2, step)
            point = point - worse[model.block] * step
            continue
        diagonal, V = _curvature(data, found, law)
        VZ, pull = V @ model.Z, model.Zt @ found.slopes
        information = compact(model.crossed(diagonal) - VZ.T @ VZ)
        gradient = loading.T @ pull - point
        step, best = Precision(information, loading).solve(gradient), value
        point = point + step
        if not (model.by_block @ (step * gradient)).max() > tolerance:
            break

    drift = np.zeros((len(effects), len(free)))
    drift[:, : packed.X.shape[1]] = VZ.T @ (V @ packed.X) - model.Zt @ (
        diagonal[:, None] * packed.X
    )
    rows = (base + model.Z @ effects)[None], packed.ones, packed.zeros, np.diff(packed.starts)
    for k, position in enumerate(data.law_positions):
        moved = data.kernel(*rows, law + 1e-4 * (np.arange(len(law)) == k))[1][0]
        drift[:, position] = model.Zt @ (moved - found.slopes) / 1e-4
    return Quadratic(free.copy(), pull + information @ effects, drift, information), point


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
