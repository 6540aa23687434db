"""The MBerGLG log-pmf on NumPy arrays, as `mb.logpmf`."""

import numpy as np
from numpy.typing import ArrayLike

from ...core.mberglg import broadcast_clusters, eta_and_lam
from ...core.packed import starts_of
from ...errors import DataError, quoted
from . import frailty


def logpmf(
    y: ArrayLike,
    mu: ArrayLike | None = None,
    phi: ArrayLike | None = None,
    *,
    eta: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> np.ndarray:
    """The exact log-probability of each cluster's outcomes.

    Parameters
    ----------
    y : array of 0 and 1
        The outcomes.
    mu, eta : array
        Each row's rate, or its logarithm. Give one of the two.
    phi, lam : float or array
        The frailty's precision or standard deviation, for all clusters or for each. Give one of
        the two. `lam=0` is the independent cloglog model.
    groups : array, optional
        One cluster label per row, in any order. Without it the last axis is one cluster.

    Returns
    -------
    ndarray
        One entry per cluster, in sorted label order. A pandas categorical keeps its own order.

    Examples
    --------
    >>> round(float(logpmf([1, 1, 1], eta=0.0, lam=0.05)), 4)
    -1.3757
    """
    y = np.asarray(y, dtype=float)
    bad = (y != 0) & (y != 1)
    if bad.any():
        raise DataError(f"y must be 0 or 1, but holds {quoted(np.unique(y[bad]))}.")
    eta, lam, codes = broadcast_clusters(*eta_and_lam(mu, eta, phi, lam), groups, y.shape)
    order = np.argsort(codes, kind="stable")
    ones = np.broadcast_to(y, eta.shape)[..., order].flatten()
    sizes = np.broadcast_to(np.bincount(codes, minlength=lam.shape[-1]), lam.shape)
    flat = eta[..., order].flatten(), ones, 1 - ones, starts_of(sizes.ravel()), lam.flatten()
    logp = frailty.loglik(*flat)[0].reshape(lam.shape)
    return logp[..., 0][()] if groups is None else logp
