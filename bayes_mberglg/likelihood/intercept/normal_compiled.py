"""The likelihood under a normal intercept, in one call that never returns to Python.

`normal.loglik` compiles each of its integrators only when it is needed. NUTS cannot wait for
Python between them, so here they are compiled together.
"""

import math

import numpy as np

from ..jit.compiling import internal
from . import lattice, logit_products, normal, quadrature
from .independent import Rows
from .link_kernels import LOGIT


@internal
def loglik(
    link: int, tables: np.ndarray, rows: Rows, starts: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `normal.loglik` with products. `tables` are `lattice.tables_of(link)`."""
    n = len(starts) - 1
    logp, d_eta, d_sigma = np.full(n, math.nan), np.zeros(len(rows.eta)), np.empty(n)
    if abs(sigma) < lattice.LEAST_SCALE:
        return quadrature.loglik(link, rows, starts, 0.0, 0.0)[:3]
    if link == LOGIT:
        room = logit_products.workspace(starts)
        if not logit_products.by_products(room, rows, starts, sigma, (logp, d_eta, d_sigma)):
            return logp, d_eta, d_sigma

    work = lattice.workspace(link, tables, starts)
    nothing = normal.no_information()
    for c in range(n):
        a, b = starts[c], starts[c + 1]
        if not math.isnan(logp[c]):
            continue
        d_eta[a:b] = 0.0
        out = logp[c : c + 1], d_eta, d_sigma[c : c + 1]
        if normal.on_lattice(work, rows, starts[c : c + 2], sigma, out, nothing):
            own = Rows(rows.eta[a:b], rows.ones[a:b], rows.zeros[a:b])
            found = quadrature.loglik(link, own, np.array([0, b - a]), sigma, 0.0)
            logp[c], d_sigma[c] = found[0][0], found[2][0]
            for j in range(a, b):
                d_eta[j] = found[1][j - a]
    return logp, d_eta, d_sigma
