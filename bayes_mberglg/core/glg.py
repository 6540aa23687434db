"""The generalized log-gamma distribution on NumPy arrays.

With k = λ⁻² and G ~ Gamma(k, 1), b = mu + sigma log(G / k) / λ is GLG(mu, sigma, λ). Every
function here is smooth through λ = 0, where the distribution is Normal(mu, sigma).
"""

from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy import special

__all__ = ["cdf", "logpdf", "mean", "ppf", "rvs", "var"]

# Below these the closed forms cancel, and the series that follow are exact to rounding.
SERIES_SHAPE = 0.2
SERIES_EXPONENT = 0.25
# Below this shape a skewed normal draw is closer to the distribution than a rounded gamma draw.
NEARLY_NORMAL = 1e-6
_LEAST_LOG = -600.0

# (exp(u) - 1 - u) / u², in powers of u.
EXP_SERIES = tuple(1 / factorial(n) for n in range(2, 15))
# Stirling's remainder of log Γ(k) over λ², then the mean's and variance's tails, in powers of λ⁴.
STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
MEAN_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132)
VARIANCE_SERIES = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)
LOG_SQRT_2PI = 0.5 * float(np.log(2 * np.pi))


def _split(x: ArrayLike, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where |x| is under `limit`, and copies of x that are safe for the series and closed form."""
    x = np.asarray(x, dtype=float)
    small = np.abs(x) < limit
    return small, np.where(small, x, 0.0), np.where(small, 1.0, x)


def rvs(
    rng: np.random.Generator,
    mu: ArrayLike,
    sigma: ArrayLike,
    lam: ArrayLike,
    size: int | tuple[int, ...] | None = None,
) -> np.ndarray:
    """Draw from GLG(mu, sigma, lam). The parameters broadcast to `size`, or to one another."""
    if size is None:
        size = np.broadcast_shapes(np.shape(mu), np.shape(sigma), np.shape(lam))
    small, near, far = _split(lam, NEARLY_NORMAL)
    # Gamma(k) is Gamma(k + 1) U^(1/k), whose logarithm does not underflow for small k.
    log_ratio = np.log(rng.standard_gamma(far**-2 + 1, size)) + 2 * np.log(np.abs(far))
    z = log_ratio / far - far * rng.standard_exponential(size)
    if small.any():
        normal = rng.standard_normal(size)
        z = np.where(small, normal - near * (normal**2 + 2) / 6, z)
    return np.asarray(np.asarray(mu) + np.asarray(sigma) * z)


def logpdf(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
    """The log-density of GLG(mu, sigma, lam) at x."""
    z = (np.asarray(x, dtype=float) - mu) / sigma
    infinite = np.isinf(z)
    z = np.where(infinite, 0.0, z)
    small, near, far = _split(z * lam, SERIES_EXPONENT)
    with np.errstate(over="ignore"):
        fall = z**2 * np.where(small, polyval(near, EXP_SERIES), (np.expm1(far) - far) / far**2)
    small, near, far = _split(lam, SERIES_SHAPE)
    k = far**-2
    remainder = np.where(
        small,
        near**2 * polyval(near**4, STIRLING_SERIES),
        special.gammaln(k) - (k - 0.5) * np.log(k) + k - LOG_SQRT_2PI,
    )
    return np.where(infinite, -np.inf, -fall - remainder - LOG_SQRT_2PI - np.log(sigma))


def cdf(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
    """The distribution function of GLG(mu, sigma, lam)."""
    z = (np.asarray(x, dtype=float) - mu) / sigma
    small, near, far = _split(lam, NEARLY_NORMAL)
    k = far**-2
    log_g = far * z + np.log(k)
    g = np.exp(np.minimum(log_g, 700.0))
    # Where G underflows, its distribution function is the first term of the series.
    first = np.exp(k * np.minimum(log_g, _LEAST_LOG) - special.gammaln(k + 1))
    below = np.where(log_g < _LEAST_LOG, first, special.gammainc(k, g))
    above = np.where(log_g < _LEAST_LOG, 1 - first, special.gammaincc(k, g))
    return np.where(small, special.ndtr(z + near * (z**2 + 2) / 6), np.where(far > 0, below, above))


def ppf(p: ArrayLike, mu: ArrayLike, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
    """The quantile function of GLG(mu, sigma, lam), for p strictly between 0 and 1."""
    small, near, far = _split(lam, NEARLY_NORMAL)
    normal = special.ndtri(p)
    z = normal - near * (normal**2 + 2) / 6
    if not small.all():
        k, below = far**-2, np.where(far > 0, p, 1 - np.asarray(p))
        first = (np.log(below) + special.gammaln(k + 1)) / k
        exact = np.log(np.maximum(special.gammaincinv(k, below), 1e-300))
        z = np.where(small, z, (np.where(first < _LEAST_LOG, first, exact) - np.log(k)) / far)
    return np.asarray(np.asarray(mu) + np.asarray(sigma) * z)


def mean(mu: ArrayLike, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
    """The mean of GLG(mu, sigma, lam)."""
    small, near, far = _split(lam, SERIES_SHAPE)
    k = far**-2
    series = -near / 2 - near**3 * polyval(near**4, MEAN_SERIES)
    return mu + sigma * np.where(small, series, (special.digamma(k) - np.log(k)) / far)


def var(mu: ArrayLike, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
    """The variance of GLG(mu, sigma, lam)."""
    small, near, far = _split(lam, SERIES_SHAPE)
    k = far**-2
    series = 1 + near**2 / 2 + near**4 * polyval(near**4, VARIANCE_SERIES)
    standard = np.where(small, series, k * special.polygamma(1, k))
    return np.zeros(np.shape(mu)) + np.square(sigma) * standard
