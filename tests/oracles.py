"""Slow, independent versions of the package's mathematics."""

from itertools import combinations

import mpmath as mp
import numpy as np
from scipy import special, stats

LINKS = ("cloglog", "probit", "logit")


def error(got, true):
    """|got − true| / max(1, |true|), at its worst."""
    true = np.asarray(true, dtype=float)
    return np.max(np.abs(got - true) / np.maximum(1, np.abs(true)))


def subset_sum(y, eta, lam):
    """The paper's form of the log-pmf, in 150-digit arithmetic."""
    with mp.workdps(150):
        phi, mu = mp.mpf(lam) ** -2, [mp.exp(mp.mpf(float(e))) for e in eta]
        base = mp.fsum(m for m, v in zip(mu, y, strict=True) if not v)
        ones = [m for m, v in zip(mu, y, strict=True) if v]
        subsets = (a for k in range(len(ones) + 1) for a in combinations(ones, k))
        parts = ((-1) ** len(a) * (1 + (base + mp.fsum(a)) / phi) ** -phi for a in subsets)
        return float(mp.log(mp.fsum(parts)))


def log_chances(link, s):
    """The log-probabilities of an event and of none."""
    if link == "cloglog":
        rate = np.exp(np.clip(s, -700, 700))
        return np.where(s < -700, s, np.log(-np.expm1(-rate))), -rate
    log_cdf = special.log_ndtr if link == "probit" else special.log_expit
    return log_cdf(s), log_cdf(-s)


def dense_posterior(link, eta, ones, zeros, sigma, lam, points=40_001):
    """Effects on a very fine grid, their conditional probabilities, and the log-likelihood."""
    reach = 22 + 60 * abs(lam)
    z = np.linspace(-reach if lam >= 0 else -22, 22 if lam >= 0 else reach, points)
    if lam == 0:
        log_f = stats.norm.logpdf(z)
    else:
        log_f = stats.loggamma.logpdf(lam * z + np.log(lam**-2), lam**-2) + np.log(abs(lam))
    for e, a, b in zip(eta, ones, zeros, strict=True):
        hit, miss = log_chances(link, e + sigma * z)
        log_f = log_f + a * hit + b * miss
    total = special.logsumexp(log_f)
    return sigma * z, np.exp(log_f - total), total + np.log(z[1] - z[0])


def precise_loglik(link, eta, ones, zeros, sigma, lam):
    """A cluster's log-likelihood by Gauss–Legendre quadrature in 25-digit arithmetic."""
    b, weight, rough = dense_posterior(link, eta, ones, zeros, sigma, lam, 200_001)
    shares = special.ndtr(np.linspace(-8, 8, 17)[:-1])
    inside = np.flatnonzero(weight > 1e-17 * weight.max())[[0, -1]]
    cuts = np.unique([*b[np.searchsorted(np.cumsum(weight), shares)], *b[inside]]) / sigma
    cdf = {
        "cloglog": lambda s: (-mp.expm1(-mp.exp(min(s, 99))), mp.exp(-mp.exp(min(s, 99)))),
        "probit": lambda s: (mp.ncdf(s), mp.ncdf(-s)),
        "logit": lambda s: (1 / (1 + mp.exp(-s)), 1 / (1 + mp.exp(s))),
    }[link]

    def integrand(z):
        if lam == 0:
            value = mp.npdf(z)
        else:
            k = mp.mpf(lam) ** -2
            value = abs(lam) * k**k / mp.gamma(k) * mp.exp(k * (lam * z - mp.exp(lam * z)))
        for e, n1, n0 in zip(eta, ones, zeros, strict=True):
            hit, miss = cdf(float(e) + sigma * z)
            value *= hit ** int(n1) * miss ** int(n0)
        return value / mp.exp(rough)

    with mp.workdps(25):
        return float(
            mp.log(mp.quad(integrand, list(cuts), method="gauss-legendre", maxdegree=5)) + rough
        )


def central_difference(function, x, step=1e-5):
    """The gradient of a scalar function."""
    moves = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in moves])
