"""Gauss rules for an intercept that is too narrow for a lattice, with the limits of their use."""

import math
from functools import lru_cache

import numpy as np

from ...core import glg

MOST_ORDER = 8
POINT, LOG_WEIGHT, D_POINT, D_LOG_WEIGHT, BOUND = range(5)  # the rows of a rule

_MOST_SHAPE = 4.0
_MOVE = 1e-5


def _recurrence(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobi matrices of GLG(0, 1, λ), and the squared norms of its monic polynomials."""
    lam = shapes[1]
    step = 0.4 / (1 + 2 * abs(lam))
    z = np.arange(-14 - 70 * max(lam, 0), 14 - 70 * min(lam, 0), step)
    with np.errstate(all="ignore"):
        current = np.sqrt(step * np.exp([glg.logpdf(z, 0.0, 1.0, shape) for shape in shapes]))
    matrices = np.zeros((len(shapes), MOST_ORDER + 1, MOST_ORDER + 1))
    behind = np.zeros_like(current)
    for k in range(MOST_ORDER):
        matrices[:, k, k] = np.square(current) @ z
        following = (z - matrices[:, k, k, None]) * current - behind
        norm = np.linalg.norm(following, axis=1, keepdims=True)
        matrices[:, k + 1, k] = norm[:, 0]
        behind = norm * current
        current = following / norm
    return matrices, np.cumprod(np.square(np.diag(matrices[1], -1)))


@lru_cache(maxsize=8)
def gauss_rules(lam: float, digits: float) -> np.ndarray:
    """The rules for z ~ GLG(0, 1, λ), by order, row and point. Derivatives are in λ.

    A rule of order n errs by the squared norm of the n-th polynomial times f^(2n)/(2n)!. If log f
    has the slope s and the curvature c, then |f^(2n)/f| is about (s² + κc)^n at most, where κ^n is
    the normal moment of order 2n. The row `BOUND` holds κ, and the largest s² + κc for which the
    error is below e^−digits.
    """
    rules = np.zeros((MOST_ORDER + 1, BOUND + 1, MOST_ORDER))
    is_usable = abs(lam) <= _MOST_SHAPE
    matrices, norms = _recurrence(lam * is_usable + _MOVE * np.array([-1.0, 0.0, 1.0]))
    for n in range(2, MOST_ORDER + 1):
        points, vectors = np.linalg.eigh(matrices[:, :n, :n])
        low, middle, high = np.stack([points, np.log(np.square(vectors[:, 0]))], axis=1)
        rules[n, :BOUND, :n] = np.vstack([middle, (high - low) / (2 * _MOVE)])
        limit = (math.exp(-digits) * math.factorial(2 * n) / norms[n - 1]) ** (1 / n)
        limit /= 1 + min(abs(lam), 1.0)  # a long tail reaches where the derivatives are larger
        rules[n, BOUND, :2] = math.prod(range(1, 2 * n, 2)) ** (1 / n), limit * is_usable
    return rules
