"""The log density under MBerGLG, in one call of compiled code.

That kernel is so quick on a small trial that the calls between `Density.marginal`'s three steps
would take twice as long as the steps do.
"""

import math

import numpy as np

from ....likelihood.intercept import frailty
from ....likelihood.jit.compiling import compiled
from ....likelihood.jit.handle import Handle
from . import transform


@compiled
def log_density(
    x: np.ndarray, tables: Handle, clusters: Handle, d_theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """`Density.marginal` without the user's own priors, whose gradient is `d_theta`."""
    point = transform.locate(x, tables)
    if not math.isfinite(point.log_prior):
        return -math.inf, np.zeros(len(x))
    ones, zeros, starts, weights = clusters.contents
    lams = np.full(len(weights), point.derived[len(point.s)])
    logp, d_eta, d_lams = frailty.loglik(point.eta, ones, zeros, starts, lams)
    value = point.log_prior
    d_sigma_lam = np.zeros(2)
    for c in range(len(weights)):
        value += weights[c] * logp[c]
        d_sigma_lam[0] += weights[c] * d_lams[c]
        for j in range(starts[c], starts[c + 1]):
            d_eta[j] *= weights[c]
    return value, transform.gradient(point, tables, d_eta, d_theta, d_sigma_lam)
