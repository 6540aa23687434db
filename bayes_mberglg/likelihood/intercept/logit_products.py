"""The logit link with a normal intercept, for clusters of up to a few hundred outcomes.

On a lattice in b, an outcome's probability is 1/(1 + x), where x = e^±η · e^±b is a product of one
number for the row and one for the node. So the integrand needs no exponential or logarithm, and two
rows share a division. The step is the one that `lattice` derives from the number of trials.
Clusters with many trials, or whose products would underflow, are left to `lattice`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.glg import LOG_SQRT_2PI
from ..jit import vecmath as vm
from ..jit.compiling import compiled_loop, forwarding, inlined
from ..jit.lanes import LANES, add_up, largest, load, ramp, store, zero
from .independent import Rows, most_rows
from .link_kernels import DEPTH

_MOST_TRIALS, _MOST_PER_ROW = 256, 16
_GRIDS = 32  # that are kept at once
_CENTRE, _WIDTH = 384, 776  # the nodes keep e^b far from overflow
_TAIL = math.exp(-DEPTH)
_LEAST_PEAK, _MOST_TILT = 1e-140, 200.0
_UP, _DOWN, _Z, _DENSITY, _GRID_ROWS = range(5)  # the first two are e^b and e^−b
_WEIGHT, _WEIGHT_Z, _MISSES = range(3)

# What a grid is for, and the columns `first:last` of it that have been filled.
_GRID = np.dtype(
    [("sigma", float), ("step", float)] + [(name, np.int64) for name in ("trials", "first", "last")]
)

# A row with x = `odds` × its `side` of the grid. Its slope is `events` + `rate` · x/(1 + x), where
# `events` are those of a row that has non-events too. They tilt the integrand by e^(η + b) each.
_FACTOR = np.dtype(
    [(name, float) for name in ("odds", "events", "rate")]
    + [(name, np.int64) for name in ("side", "count", "row")]
)


class ProductWork(NamedTuple):
    """Grids and their descriptions, each row's odds, and room for one cluster."""

    grids: np.ndarray
    about: np.ndarray
    odds: np.ndarray
    factors: np.ndarray
    nodes: np.ndarray


@forwarding
def workspace(starts: np.ndarray) -> ProductWork:
    """Allocate for these clusters. Grids are filled only as far as a cluster reaches."""
    factors = 2 * min(most_rows(starts), _MOST_TRIALS) + 2
    return ProductWork(
        np.empty((_GRIDS * _GRID_ROWS, _WIDTH)),
        np.zeros(_GRIDS, _GRID),
        np.zeros((1, starts[-1] - starts[0] + LANES)),
        np.empty(factors, _FACTOR),
        np.empty((_MISSES + factors, _WIDTH)),
    )


@inlined
def _choose_grid(work: ProductWork, trials: int, sigma: float) -> int:
    """The grid for so many trials, emptied if it has served other trials or another σ."""
    index = trials % _GRIDS
    about = work.about[index]
    if about.trials != trials or about.sigma != sigma:
        about.trials, about.sigma = trials, sigma
        about.step = 2.0 * math.pi / math.sqrt(2.0 * DEPTH / (sigma * sigma) + 85.0 + 14.0 * trials)
        about.first, about.last = _CENTRE, _CENTRE
    return index


@inlined
def _extend_grid(work: ProductWork, index: int, at: int) -> None:
    """Fill the columns from `at` on, which lie next to those that are filled."""
    about, grid = work.about[index], index * _GRID_ROWS
    b = (at - _CENTRE - LANES // 2 + 0.5 + ramp()) * about.step
    up = vm.exp(b)
    z = b / about.sigma
    store(work.grids, grid + _UP, at, up)
    store(work.grids, grid + _DOWN, at, 1.0 / up)
    store(work.grids, grid + _Z, at, z)
    store(work.grids, grid + _DENSITY, at, vm.exp(-0.5 * z * z))
    about.first, about.last = min(about.first, at), max(about.last, at + LANES)


@inlined
def _pair_up(
    work: ProductWork, rows: Rows, a: int, b: int, first: int
) -> tuple[int, int, float, float]:
    """List rows a:b in pairs with equal counts, where a blank may stand for a missing partner.

    Returns the number of factors, the trials (−1 if too many), and the tilt's slope and value.
    """
    n, trials, previous, tilt, value = 0, 0.0, 0.0, 0.0, 0.0
    for j in range(np.uint64(a), np.uint64(b)):
        count = rows.ones[j] + rows.zeros[j]
        mirrored = rows.zeros[j] == 0.0
        trials += count
        if not (count <= _MOST_PER_ROW and trials <= _MOST_TRIALS and vm.nearest(count) == count):
            return 0, -1, 0.0, 0.0
        if count == 0.0:
            continue
        n += n & (1 if count != previous else 0)
        factor, blank = work.factors[np.uint64(n)], work.factors[np.uint64(n + 1)]
        factor.odds = work.odds[0, j - np.uint64(first)]
        factor.side = np.int64(mirrored)
        factor.events = 0.0 if mirrored else rows.ones[j]
        factor.rate = count if mirrored else -count
        factor.count = np.int64(count)
        factor.row = j
        blank.odds, blank.events, blank.rate, blank.side = 0.0, 0.0, 0.0, 0
        blank.row = j
        n += 1
        previous = count
        tilt += factor.events
        value += factor.events * rows.eta[j]
    return n, int(trials), tilt, value


@inlined
def _march(work: ProductWork, factors: int, index: int, tilt: float) -> tuple[int, int, float]:
    """Weigh nodes upward and then downward from b = 0. Return their range and largest weight.

    `tilt` multiplies z. By log-concavity, the next node is at most edge²/(the edge's neighbour).
    """
    grids, nodes = work.grids, work.nodes
    about, grid = work.about[index], index * _GRID_ROWS
    at: Any = np.int64(_CENTRE)
    first, last = _CENTRE, _CENTRE
    peak = 0.0
    while 0 <= at <= _WIDTH - LANES:
        if not about.first <= at < about.last:
            _extend_grid(work, index, at)
        z = load(grids, grid + _Z, at)
        weight = zero() + 1.0
        for f in range(0, factors, 2):
            one, two = work.factors[np.uint64(f)], work.factors[np.uint64(f + 1)]
            x = one.odds * load(grids, grid + one.side, at)
            y = two.odds * load(grids, grid + two.side, at)
            both = 1.0 / ((1.0 + x) * (1.0 + y))
            store(nodes, _MISSES + f, at, (both + both * y) * x)
            store(nodes, _MISSES + f + 1, at, (both + both * x) * y)
            count = one.count
            while count > 1:
                weight = weight * both if count & 1 else weight
                both *= both
                count >>= 1
            weight *= both
        weight *= vm.exp((tilt - 0.5 * z) * z) if tilt != 0.0 else load(grids, grid + _DENSITY, at)
        store(nodes, _WEIGHT, at, weight)
        store(nodes, _WEIGHT_Z, at, weight * z)
        first = min(first, at)
        last, peak = max(last, at + LANES), max(peak, largest(weight))
        top, bottom, unit = np.uint64(last - 1), np.uint64(first), np.uint64(1)
        if nodes[_WEIGHT, top] ** 2 > _TAIL * peak * nodes[_WEIGHT, top - unit]:
            at = last
        elif nodes[_WEIGHT, bottom] ** 2 > _TAIL * peak * nodes[_WEIGHT, bottom + unit]:
            at = first - LANES
        else:
            return first, last, peak
    return first, last, math.nan


@inlined
def _add_slopes(
    work: ProductWork, factors: int, first: int, last: int, d_eta: np.ndarray
) -> tuple[float, float]:
    """Add the rows' mean slopes to `d_eta`. Return the mass, and the derivative in σ."""
    nodes = work.nodes
    masses, centres, moved, tilt = zero(), zero(), zero(), 0.0
    for i in range(first, last, LANES):
        masses, centres = masses + load(nodes, _WEIGHT, i), centres + load(nodes, _WEIGHT_Z, i)
    mass = add_up(masses)
    share = 1.0 / mass
    for f in range(0, factors, 2):
        one, two = work.factors[np.uint64(f)], work.factors[np.uint64(f + 1)]
        p, q, p_z, q_z = zero(), zero(), zero(), zero()
        for i in range(first, last, LANES):
            x, y = load(nodes, _MISSES + f, i), load(nodes, _MISSES + f + 1, i)
            weight, weight_z = load(nodes, _WEIGHT, i), load(nodes, _WEIGHT_Z, i)
            p += x * weight
            q += y * weight
            p_z += x * weight_z
            q_z += y * weight_z
        d_eta[np.uint64(one.row)] += one.events + one.rate * share * add_up(p)
        d_eta[np.uint64(two.row)] += two.events + two.rate * share * add_up(q)
        moved = moved + one.rate * p_z + two.rate * q_z
        tilt = tilt + one.events + two.events
    return mass, share * add_up(moved + tilt * centres)


@compiled_loop
def by_products(
    work: ProductWork,
    rows: Rows,
    starts: np.ndarray,
    sigma: float,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Add `normal.loglik`'s results to `out`. Return how many clusters failed, which are NaN."""
    logp, d_eta, d_sigma = out
    origin = starts[0]
    failed = 0
    for j in range(np.uint64(origin), np.uint64(starts[-1])):
        eta = rows.eta[j]
        work.odds[0, j - np.uint64(origin)] = -eta if rows.zeros[j] == 0.0 else eta
    for i in range(0, starts[-1] - origin, LANES):
        store(work.odds, 0, i, vm.exp(load(work.odds, 0, i)))
    for c in range(len(logp)):
        factors, trials, tilt, value = _pair_up(work, rows, starts[c], starts[c + 1], origin)
        logp[c] = 0.0 if trials == 0 else math.nan
        d_sigma[c] = logp[c]
        if trials > 0:
            index = _choose_grid(work, trials, sigma)
            step = work.about[index].step
            first, last, peak = _march(work, factors, index, tilt * sigma)
            if peak > _LEAST_PEAK and tilt * step * (last - _CENTRE) < _MOST_TILT:
                mass, d_sigma[c] = _add_slopes(work, factors, first, last, d_eta)
                value += vm.log(mass * step / abs(sigma)) - LOG_SQRT_2PI
                logp[c] = math.nan if math.isnan(d_sigma[c]) else min(value, 0.0)
        failed += math.isnan(logp[c])
    return failed
