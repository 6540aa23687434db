"""Quasi-random points: lattices for the head's levels, and Sobol points for many coordinates."""

from functools import lru_cache

import numpy as np
from scipy import sparse, special

_BITS, _MOST_DIMENSIONS = 30, 4096
_CANDIDATES = 48


@lru_cache(maxsize=64)
def lattice(count: int, dimensions: int) -> np.ndarray:
    """A rank-one lattice of a power of two points, built one component at a time."""
    index = np.arange(count)
    candidates = np.random.default_rng(0).permutation(np.arange(1, max(count // 2, 2), 2))
    options = np.outer(np.r_[1, candidates[:_CANDIDATES]], index) % count / count
    kernels = 1 + 0.3 * 2 * np.pi**2 * (options**2 - options + 1 / 6)
    chosen, product = [0], kernels[0]
    for _ in range(1, dimensions):
        chosen.append(int(np.argmin(np.round(kernels @ product, 9))))
        product = product * kernels[chosen[-1]]
    return options[chosen].T.copy()


@lru_cache(maxsize=4)
def _sobol(dimensions: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False, bits=_BITS).random(count)
    return (points.T * 2**_BITS).astype(np.int32)


def normal_points(
    block: np.ndarray, positions: np.ndarray, blocks: int, run: slice, sets: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A run of antithetic pairs from each of some sets, and each block's log weight for them.

    Each coordinate (row) has a block and a position in it. The columns are by pair, then sign,
    then set. Each set shifts the digits of the same Sobol points at random. The points are standard
    normal but for slightly wider tails, which guard against huge weights at a cost that grows with
    a block's dimension.
    """
    size, pairs = len(block), run.stop - run.start
    if not size:
        return np.empty((0, 2 * sets * pairs)), np.zeros((blocks, 2 * sets * pairs))
    dimensions = min(int(positions.max()) + 1, _MOST_DIMENSIONS)
    digits = _sobol(dimensions, max(1 << (run.stop - 1).bit_length(), 64))[:, run]
    shifts = np.random.default_rng(seed).integers(2**_BITS, size=(size, 1, sets))
    z = special.ndtri(((digits[positions % dimensions, :, None] ^ shifts) + 0.5) / 2**_BITS)
    widening = 0.03 / np.bincount(block)[block, None, None] * z * z
    points = z + widening * z
    each = (z * z - points * points) / 2 + np.log1p(3 * widening)
    summing = sparse.csc_array((np.ones(size), block, np.arange(size + 1)), shape=(blocks, size))
    logs = (summing @ each.reshape(size, -1)).reshape(blocks, pairs, sets)
    both = np.stack([points, -points], axis=2), np.stack([logs, logs], axis=2)
    return both[0].reshape(size, -1), both[1].reshape(blocks, -1)
