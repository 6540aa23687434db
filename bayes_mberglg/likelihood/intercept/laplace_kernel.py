"""lme4's Laplace approximation for a normal intercept, with its analytic gradient.

lme4 takes the expected information at the conditional mode, not the observed one. The two differ
for the cloglog and probit links.
"""

import math

import numpy as np

from ..jit.compiling import compiled
from . import link_kernels
from .independent import Rows
from .quadrature import mode_of


@compiled
def loglik(
    link: int, rows: Rows, starts: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's approximate log-likelihood, and its derivatives in η (by row) and σ."""
    eta, ones, zeros = rows
    n = len(starts) - 1
    logp, d_eta, d_sigma = np.empty(n), np.empty(len(eta)), np.empty(n)
    bends, d_informations = np.empty(len(eta)), np.empty(len(eta))
    for c in range(n):
        a = starts[c]
        b = starts[c + 1]
        cluster = Rows(eta[a:b], ones[a:b], zeros[a:b])
        z, peak, curvature = mode_of(link, cluster, sigma, 0.0, 1e-24)
        slope, bend, information, d_information = 0.0, 0.0, 0.0, 0.0
        for j in range(a, b):
            _, up, d_up = link_kernels.outcome(link, eta[j] + sigma * z, np.bool_(True))
            _, down, d_down = link_kernels.outcome(link, eta[j] + sigma * z, np.bool_(False))
            trials = ones[j] + zeros[j]
            d_eta[j], bends[j] = ones[j] * up + zeros[j] * down, ones[j] * d_up + zeros[j] * d_down
            d_informations[j] = -trials * (d_up * down + up * d_down)
            slope += d_eta[j]
            bend += bends[j]
            information -= trials * up * down
            d_information += d_informations[j]
        spread = 1.0 + sigma * sigma * information
        factor = 0.5 * sigma * sigma / spread
        for j in range(a, b):
            d_eta[j] -= factor * (
                d_informations[j] + d_information * sigma**2 * bends[j] / curvature
            )
        moved = z + sigma * (slope + sigma * z * bend) / curvature
        logp[c] = peak - 0.5 * math.log(spread)
        d_sigma[c] = z * slope - sigma * information / spread - factor * d_information * moved
    return logp, d_eta, d_sigma
