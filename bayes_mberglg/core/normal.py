"""The likelihood under a normal intercept: on the lattice, and by panels where that fails."""

import math

import numpy as np

from . import lattice, quadrature
from . import vecmath as vm
from .glg import LOG_SQRT_2PI
from .jit import compiled
from .lanes import LANES, add_up, load, ramp, store, zero
from .lattice import WEIGHT, WEIGHT_Z, Work
from .packed import ranges, starts_of
from .rows import Rows, independent
from .threads import map_threads

_ROWS_PER_TASK = 32_768


@compiled
def _on_lattice(
    work: Work,
    rows: Rows,
    starts: np.ndarray,
    sigma: float,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Add `loglik`'s results to `out`. Return how many clusters failed, whose value is NaN."""
    (logp, d_eta, d_sigma), scale, failed = out, abs(sigma), 0
    for c in range(len(logp)):
        window = lattice.weigh(work, rows, starts[c], starts[c + 1], (scale, 0.0), lattice.DEPTH)
        if not window.mass > 0.0:
            logp[c], failed = math.nan, failed + 1
            continue
        unit, share, moved = window.step / sigma, 1.0 / window.mass, zero()
        for i in range(window.first, window.last, LANES):
            z = (window.origin + i + ramp()) * unit
            store(work.nodes, WEIGHT_Z, i, z * load(work.nodes, WEIGHT, i))
        for f in range(np.uint64(window.factors)):
            factor, slopes = work.factors[f], zero()
            for i in range(window.first, window.last, LANES):
                slope = lattice.factor_at(work, factor, window.origin + i, window.step)[1]
                slope = factor.count * slope - factor.fall
                slopes += slope * load(work.nodes, WEIGHT, i)
                moved += slope * load(work.nodes, WEIGHT_Z, i)
            d_eta[np.uint64(factor.row)] += add_up(slopes) * share
        value = window.peak + vm.log(window.mass * abs(unit)) - LOG_SQRT_2PI
        logp[c], d_sigma[c] = min(value, 0.0) if window.factors else 0.0, add_up(moved) * share
    return failed


def loglik(
    link: int, rows: Rows, starts: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's log-likelihood, and its derivatives in η (by row) and σ."""
    n = len(starts) - 1
    if abs(sigma) < lattice.LEAST_SCALE:
        return *independent(link, rows, starts)[:2], np.zeros(n)
    logp, d_eta, d_sigma = np.empty(n), np.zeros(len(rows.eta)), np.empty(n)
    stride = max(n // (1 + len(d_eta) // _ROWS_PER_TASK), 1)

    def fill(first: int) -> int:
        own, run = starts[first : first + stride + 1], slice(first, first + stride)
        out = logp[run], d_eta, d_sigma[run]
        return int(_on_lattice(lattice.workspace(link, own), rows, own, sigma, out))

    if sum(map_threads(fill, range(0, n, stride))):
        failed = np.flatnonzero(np.isnan(logp))
        sizes = starts[failed + 1] - starts[failed]
        at = ranges(starts[failed], sizes)
        logp[failed], d_eta[at], d_sigma[failed], _ = quadrature.loglik(
            link, rows.eta[at], rows.ones[at], rows.zeros[at], starts_of(sizes), sigma, 0.0
        )
    return logp, d_eta, d_sigma
