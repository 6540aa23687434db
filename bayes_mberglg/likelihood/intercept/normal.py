"""The likelihood under a normal intercept: on the lattice, and by panels where that fails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.glg import LOG_SQRT_2PI
from ...core.packed import ranges, starts_of
from ..jit import vecmath as vm
from ..jit.compiling import compiled_loop, forwarding, inlined
from ..jit.lanes import LANES, add_up, load, ramp, store, zero
from ..jit.threads import map_threads
from . import lattice, logit_products, quadrature
from .independent import Rows, independent
from .lattice import LOG, SLOPE, WEIGHT, WEIGHT_Z, Window, Work
from .link_kernels import DEPTH, LOGIT
from .own_columns import OwnColumns

_ROWS_PER_TASK = 32_768
_BATCH = 192  # nodes whose scores are multiplied together, so that the loops are long

_Results = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Information(NamedTuple):
    """The two parts of the Hessian: the mean derivative of a node's score, and its variance."""

    # X, weights: the design, and each cluster's frequency. With no weights nothing here is
    # computed.
    X: np.ndarray
    weights: np.ndarray
    bends: np.ndarray  # by row, the weighted mean of the second derivative in η times 1, z and z²
    # By parameter, the centred scores of nodes that wait to be added to `variance`. Each is scaled
    # by the square root of its weight.
    scores: np.ndarray
    variance: np.ndarray  # Its lower triangle is the sum so far. It has three spare columns.
    # columns, whole: if X has only each cluster's own columns, their places in the design, and the
    # variance in those places and σ, to which each cluster's is moved.
    columns: np.ndarray
    whole: np.ndarray


@forwarding
def no_information() -> _Information:
    """What `on_lattice` takes when no Hessian is wanted."""
    none = np.empty((0, 0))
    return _Information(none, np.empty(0), none, none, none, np.empty((0, 0), np.int64), none)


@inlined
def _add_variance(information: _Information, nodes: int) -> None:
    """Add the outer products of the waiting scores, four entries at a time."""
    scores, variance = information.scores, information.variance
    for q in range(len(scores)):
        for r in range(0, q + 1, 4):
            a, b, c, d = zero(), zero(), zero(), zero()
            for i in range(0, nodes, LANES):
                own = load(scores, q, i)
                a, b = a + own * load(scores, r, i), b + own * load(scores, min(r + 1, q), i)
                c += own * load(scores, min(r + 2, q), i)
                d += own * load(scores, min(r + 3, q), i)
            variance[q, r] += add_up(a)
            variance[q, r + 1] += add_up(b)
            variance[q, r + 2] += add_up(c)
            variance[q, r + 3] += add_up(d)


@inlined
def _move_variance(information: _Information, cluster: int) -> None:
    """Move one cluster's variance to its places. Its columns ascend, so the triangle stays."""
    variance, columns, whole = information.variance, information.columns, information.whole
    p = columns.shape[1]
    for q in range(p + 1):
        row = columns[cluster, q] if q < p else len(whole) - 1
        for r in range(q + 1):
            column = columns[cluster, r] if r < p else row
            whole[np.uint64(row), np.uint64(column)] += variance[q, r]
            variance[q, r] = 0.0


@inlined
def _add_scores(
    work: Work, window: Window, unit: float, weight: float, information: _Information, waiting: int
) -> None:
    """Add a cluster to `bends`, and put its nodes' scores after those that are waiting."""
    X, bends, scores = information.X, information.bends, information.scores
    nodes, p = work.nodes, X.shape[1]
    shift = waiting - window.first
    share = 1.0 / window.mass
    root = math.sqrt(weight * share)
    moved = 0.0
    for i in range(window.first, window.last, LANES):
        store(nodes, LOG, i, root * vm.weight(0.5 * (load(nodes, LOG, i) - window.peak)))
        for q in range(p + 1):
            store(scores, q, shift + i, zero())
    for f in range(np.uint64(window.factors)):
        factor = work.factors[f]
        row = np.uint64(factor.row)
        first, second, third = zero(), zero(), zero()
        for i in range(window.first, window.last, LANES):
            _, slope, bend = lattice.factor_at(work, factor, window.origin + i, window.step)
            slope = factor.count * slope - factor.fall
            z = (window.origin + i + ramp()) * unit
            store(nodes, SLOPE, i, (slope - factor.slope) * load(nodes, LOG, i))
            store(scores, p, shift + i, load(scores, p, shift + i) + z * slope)
            first += bend * load(nodes, WEIGHT, i)
            bend *= load(nodes, WEIGHT_Z, i)
            second += bend
            third += bend * z
        scale = weight * share * factor.count
        bends[0, row] += scale * add_up(first)
        bends[1, row] += scale * add_up(second)
        bends[2, row] += scale * add_up(third)
        for i in range(window.first, window.last, LANES):
            slope = load(nodes, SLOPE, i)
            for q in range(np.uint64(p)):
                store(scores, q, shift + i, load(scores, q, shift + i) + X[row, q] * slope)
    for i in range(window.first, window.last, LANES):
        moved += share * add_up(load(scores, p, shift + i) * load(nodes, WEIGHT, i))
    for i in range(window.first, window.last, LANES):
        store(scores, p, shift + i, (load(scores, p, shift + i) - moved) * load(nodes, LOG, i))


@compiled_loop
def on_lattice(
    work: Work,
    rows: Rows,
    starts: np.ndarray,
    sigma: float,
    out: _Results,
    information: _Information,
) -> int:
    """Add `loglik`'s results to `out`. Return how many clusters failed, whose value is NaN."""
    logp, d_eta, d_sigma = out
    scale = abs(sigma)
    failed = 0
    waiting = np.int64(0)
    for c in range(len(logp)):
        window = lattice.weigh(work, rows, starts[c], starts[c + 1], scale, None, DEPTH)
        if not window.mass > 0.0:
            logp[c] = math.nan
            failed += 1
            continue
        unit = window.step / sigma
        share = 1.0 / window.mass
        moved = zero()
        for i in range(window.first, window.last, LANES):
            z = (window.origin + i + ramp()) * unit
            store(work.nodes, WEIGHT_Z, i, z * load(work.nodes, WEIGHT, i))
        for f in range(np.uint64(window.factors)):
            factor = work.factors[f]
            slopes = zero()
            for i in range(window.first, window.last, LANES):
                slope = lattice.factor_at(work, factor, window.origin + i, window.step)[1]
                slope = factor.count * slope - factor.fall
                slopes += slope * load(work.nodes, WEIGHT, i)
                moved += slope * load(work.nodes, WEIGHT_Z, i)
            factor.slope = add_up(slopes) * share
            d_eta[np.uint64(factor.row)] += factor.slope
        value = window.peak + vm.log(window.mass * abs(unit)) - LOG_SQRT_2PI
        logp[c] = min(value, 0.0) if window.factors else 0.0
        d_sigma[c] = add_up(moved) * share
        if len(information.weights):
            _add_scores(work, window, unit, information.weights[c], information, waiting)
            waiting += window.last - window.first
            if waiting > _BATCH or len(information.columns):
                _add_variance(information, waiting)
                waiting = np.int64(0)
            if len(information.columns):
                _move_variance(information, c)
    _add_variance(information, waiting)
    return failed


def _by_panels(link: int, rows: Rows, starts: np.ndarray, sigma: float) -> _Results:
    return quadrature.loglik(link, rows, starts, sigma, 0.0)[:3]


def _fill_failures(
    method: Callable[..., _Results],
    link: int,
    rows: Rows,
    starts: np.ndarray,
    sigma: float,
    out: _Results,
) -> np.ndarray:
    """Integrate by another method the clusters whose value is NaN, and return their indices."""
    logp, d_eta, d_sigma = out
    failed = np.flatnonzero(np.isnan(logp))
    sizes = starts[failed + 1] - starts[failed]
    at = ranges(starts[failed], sizes)
    left = Rows(*(field[at] for field in rows))
    logp[failed], d_eta[at], d_sigma[failed] = method(link, left, starts_of(sizes), sigma)
    return failed


def loglik(
    link: int, rows: Rows, starts: np.ndarray, sigma: float, *, products: bool = False
) -> _Results:
    """Return each cluster's log-likelihood, and its derivatives in η (by row) and σ.

    With `products`, the logit link tries its own quicker kernel first, which is more to compile.
    """
    n = len(starts) - 1
    products = products and link == LOGIT
    if abs(sigma) < lattice.LEAST_SCALE:
        return *independent(link, rows, starts)[:2], np.zeros(n)
    logp = np.empty(n)
    d_eta = np.zeros(len(rows.eta))
    d_sigma = np.empty(n)
    out = logp, d_eta, d_sigma
    stride = max(-(-n // (1 + len(d_eta) // _ROWS_PER_TASK)), 1)

    def fill(first: int) -> int:
        own = starts[first : first + stride + 1]
        run = slice(first, first + stride)
        task = rows, own, sigma, (logp[run], d_eta, d_sigma[run])
        if products:
            return int(logit_products.by_products(logit_products.workspace(own), *task))
        work = lattice.workspace(link, lattice.tables_of(link), own)
        return int(on_lattice(work, *task, no_information()))

    if sum(map_threads(fill, range(0, n, stride))):
        _fill_failures(loglik if products else _by_panels, link, rows, starts, sigma, out)
    return out


def hessian(
    link: int, rows: Rows, sigma: float, own: OwnColumns
) -> tuple[_Results, np.ndarray, np.ndarray]:
    """Return `loglik`'s results, the weighted Hessian in (β, σ), and the clusters it leaves out."""
    X, starts, weights = own.X, own.part.starts, own.part.weights
    size, width = X.shape
    p = own.part.X.shape[1]
    n = len(weights)
    work = lattice.workspace(link, lattice.tables_of(link), starts)
    sigma = math.copysign(max(abs(sigma), lattice.LEAST_SCALE), sigma)
    out = (np.empty(n), np.zeros(size), np.empty(n))
    bends = np.zeros((3, size))
    scores = np.empty((width + 1, _BATCH + work.nodes.shape[1]))
    variance = np.zeros((width + 1, width + 4))
    whole = np.zeros((p + 1, p + 1)) if len(own.columns) else variance
    information = _Information(X, weights, bends, scores, variance, own.columns, whole)
    failed = on_lattice(work, rows, starts, sigma, out, information)
    whole[:p, :p] += own.cross(X, bends[0])
    whole[p, :p] += own.sums(bends[1])
    whole[p, p] += bends[2].sum()
    matrix = np.where(np.tri(p + 1, dtype=bool), whole[:, : p + 1], whole[:, : p + 1].T)
    left = _fill_failures(_by_panels, link, rows, starts, sigma, out) if failed else starts[:0]
    return out, matrix, left
