"""From the Hessian where a search ended to the covariance of the estimate."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .objective import Objective

_FLAT = 2e-3  # a curvature below this means a standard error above 20 on the scale of η


class Inverse(NamedTuple):
    """The covariance of u, NaN if there is none, and as columns the flat directions it omits."""

    cov: np.ndarray
    flat: np.ndarray


def invert(
    objective: Objective, u: np.ndarray, hessian: np.ndarray, unbounded: np.ndarray
) -> Inverse:
    """Invert the information over the directions that are bounded.

    With several random terms the factors may have flat directions, which are left out too.
    """
    size, p = objective.size, objective.terms
    invalid = Inverse(np.full((size, size), np.nan), np.empty((size, 0)))
    if not np.isfinite(hessian).all():
        return invalid
    basis = np.eye(size)
    if unbounded.shape[1]:
        basis = linalg.block_diag(linalg.null_space(unbounded.T), np.eye(size - p))
    if not objective.layout.is_multilevel:
        information = basis.T @ hessian @ basis
        if np.linalg.eigvalsh(information).min(initial=1.0) < 1e-5:
            return invalid
        return Inverse(basis @ np.linalg.solve(information, basis.T), invalid.flat)

    # An entry at 0 is uncorrelated with the rest, and the likelihood may be flat to fourth order.
    hessian = hessian.copy()
    at_zero = p + np.flatnonzero(u[p:] == 0)
    own = np.maximum(hessian[at_zero, at_zero], 4.0)
    hessian[at_zero], hessian[:, at_zero] = 0.0, 0.0
    hessian[at_zero, at_zero] = own
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    curved = values > _FLAT
    vectors = basis @ vectors
    kept = vectors[:, curved]
    return Inverse(kept / values[curved] @ kept.T, vectors[:, ~curved])
