"""The MBerGLG distribution on NumPy arrays, without PyMC.

Every function takes the rates as `mu` or as `eta` = log mu, and the frailty as its precision `phi`
or its standard deviation `lam` = phi^(−1/2). Without `groups` the last axis is one cluster and
other axes are batches. With `groups` the arrays are flat, and clusters come in sorted label order.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._util.labels import group_codes
from .._util.seeds import Seed
from ..errors import DataError, quoted
from . import glg
from .links import LINKS


@dataclass(frozen=True, eq=False)
class Moments:
    """Each row's mean and variance, and the covariance and correlation matrices of the rows."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    correlation: np.ndarray


def _checked(name: str, values: ArrayLike, valid: str, low: float, high: float) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    bad = ~((array >= low) & (array <= high))
    if bad.any():
        raise DataError(f"{name} must be {valid}, but holds {quoted(np.unique(array[bad]))}.")
    return array


def eta_and_lam(
    mu: ArrayLike | None, eta: ArrayLike | None, phi: ArrayLike | None, lam: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return η and λ from either spelling of each."""
    largest = float(np.finfo(float).max)
    if mu is not None and eta is None:
        eta = np.log(_checked("mu", mu, "positive and finite", 5e-324, largest))
    elif eta is None or mu is not None:
        raise ValueError("Give exactly one of mu and eta.")
    if phi is not None and lam is None:
        lam = _checked("phi", phi, "positive", 5e-324, np.inf) ** -0.5
    elif lam is None or phi is not None:
        raise ValueError("Give exactly one of phi and lam.")
    eta = _checked("eta", eta, "finite", -largest, largest)
    return eta, _checked("lam", lam, "finite and at least 0", 0.0, largest)


def broadcast_clusters(
    eta: np.ndarray, lam: np.ndarray, groups: ArrayLike | None, rows: tuple[int, ...] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Broadcast to η[..., row] and λ[..., cluster], and return each row's cluster too."""
    if groups is None:
        lam = lam[..., None]
        n = 1
    else:
        codes = group_codes(groups)
        n = int(codes.max(initial=-1)) + 1
    try:
        shape = np.broadcast_shapes(eta.shape, rows, (1,) if groups is None else codes.shape)
        batch = np.broadcast_shapes(shape[:-1], lam.shape[:-1])
        eta, lam = np.broadcast_to(eta, (*batch, shape[-1])), np.broadcast_to(lam, (*batch, n))
        codes = np.broadcast_to(0 if groups is None else codes, shape[-1:])
    except ValueError:
        raise DataError(
            f"The shapes do not agree: the rates have {eta.shape}"
            + (f", y has {rows}" if rows else "")
            + ("" if groups is None else f", groups has {len(codes)} rows in {n} clusters")
            + ". Give one rate per row, and one lam or phi, or one for each cluster."
        ) from None
    return eta, lam, codes


def log_survival(eta: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """log q(e^η): the log-probability of no event at a total rate of e^η."""
    safe = np.clip(lam, 1e-100, 1e100)
    u = eta + 2 * np.log(safe)
    # np.logaddexp(0, u) is not vectorised.
    return np.maximum(np.log1p(np.exp(np.clip(u, -700.0, 700.0))), u) / -(safe**2)


def moments(
    mu: ArrayLike | None = None,
    phi: ArrayLike | None = None,
    *,
    eta: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Moments:
    """The mean, variance, covariance and correlation of the outcomes.

    The arguments are those of `logpmf`. The matrices are dense, with 0 between clusters.

    Examples
    --------
    >>> moments(mu=[1.0, 1.0], phi=1.0).correlation.round(3)
    array([[1.   , 0.333],
           [0.333, 1.   ]])
    """
    eta, lam, codes = broadcast_clusters(*eta_and_lam(mu, eta, phi, lam), groups)
    lam = np.clip(lam[..., codes], 1e-100, 1e100)
    log_q = log_survival(eta, lam)
    mean = -np.expm1(log_q)
    variance = mean * np.exp(log_q)
    # q(a + b) / (q(a) q(b)) = (1 − r_a r_b)^(−φ), with r = λ²μ / (1 + λ²μ): nothing cancels.
    odds = eta + 2 * np.log(lam)
    log_r, log_rest = -np.logaddexp(0.0, -odds), -np.logaddexp(0.0, odds)
    log_both = log_r[..., :, None] + log_r[..., None, :]
    near_one = np.logaddexp(log_rest[..., :, None], log_r[..., :, None] + log_rest[..., None, :])
    small = -np.log1p(-np.exp(np.clip(log_both, -700.0, -0.5))) * (log_both > -700.0)
    gain = np.where(log_both < -0.5, small, -near_one) / lam[..., None] ** 2
    joint = np.exp(np.minimum(log_q[..., :, None] + log_q[..., None, :] + gain, 0.0))
    covariance = -np.expm1(-gain) * joint * (codes[:, None] == codes)
    diagonal = np.arange(len(codes))
    covariance[..., diagonal, diagonal] = variance
    spread = np.sqrt(np.where(variance > 0, variance, np.nan))
    correlation = covariance / spread[..., :, None] / spread[..., None, :]
    return Moments(mean, variance, covariance, correlation)


def rvs(
    mu: ArrayLike | None = None,
    phi: ArrayLike | None = None,
    *,
    eta: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    size: int | tuple[int, ...] | None = None,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw outcomes, with one frailty shared by the rows of each cluster.

    The arguments are those of `logpmf`. As in PyMC, `size` is the shape of the batch, so the
    result has the shape `(*size, rows)`.

    Examples
    --------
    >>> rvs(eta=[0.0, -1.0, 0.5], lam=1.0, size=1000, random_seed=1).shape
    (1000, 3)
    """
    eta, lam, codes = broadcast_clusters(*eta_and_lam(mu, eta, phi, lam), groups)
    if size is not None:
        lam = np.broadcast_to(lam, (*np.atleast_1d(size).astype(int), lam.shape[-1]))
    rng = np.random.default_rng(random_seed)
    lam = np.minimum(lam, 1e30)
    p = LINKS["cloglog"].probability(eta + glg.rvs(rng, 0.0, lam, lam)[..., codes])
    return (rng.random(p.shape) < p).astype(np.int64)
