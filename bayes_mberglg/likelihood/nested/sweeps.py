"""The two sweeps through a block's tree: up for its likelihood, and down for the derivatives."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..intercept.independent import Rows
from ..intercept.link_kernels import inlined_outcome
from ..jit.compiling import compiled_loop, inlined
from ..jit.lanes import LANES, add_up, load, store, zero
from . import closed_form, curvature
from .convolving import pass_down, pass_up
from .curvature import ScoreVariance
from .placing import choose_nodes, judge, lay_nodes
from .tree import LOG, MASS, MOST_NODES, NODE, SLOPE, TABLES, Setting, Walk

# How a step ends. The first two are places in the `room` of `Walk.of`.
NEEDS_STORE, NEEDS_DENSITIES, DONE, FAILED, AGAIN = range(5)

_ATTEMPTS = 40


class Sums(NamedTuple):
    """Each block's log-likelihood, which is NaN if its sweep failed, with derivatives."""

    logp: np.ndarray
    d_eta: np.ndarray  # by row
    d_effects: np.ndarray  # by block and depth, in the intercept's scale and shape
    bends: np.ndarray  # by row, what multiplies its outer product in the Hessian, if that is wanted


@inlined
def _add_rows(link: int, walk: Walk, unit: Any, rows: Rows) -> None:
    """Tabulate the rows of an innermost unit."""
    tables, at = walk.tables, unit.depth * TABLES
    for row in range(np.uint64(unit.first_row), np.uint64(unit.last_row)):
        for side in range(2):
            count = rows.ones[row] if side else rows.zeros[row]
            for j in range(0, unit.count if count else 0, LANES):
                eta = rows.eta[row] + load(tables, at + NODE, j)
                value, slope, _ = inlined_outcome(link, eta, side == 1)
                store(tables, at + LOG, j, load(tables, at + LOG, j) + count * value)
                store(tables, at + SLOPE, j, load(tables, at + SLOPE, j) + count * slope)


@inlined
def _average_rows(
    link: int, walk: Walk, spread: ScoreVariance, unit: Any, rows: Rows, out: Sums
) -> None:
    """Average each row's derivatives over the weighed nodes of its innermost unit."""
    tables, at = walk.tables, unit.depth * TABLES
    for row in range(np.uint64(unit.first_row), np.uint64(unit.last_row)):
        slopes, bends = zero(), zero()
        for side in range(2):
            count = rows.ones[row] if side else rows.zeros[row]
            for j in range(0, unit.count if count else 0, LANES):
                eta = rows.eta[row] + load(tables, at + NODE, j)
                _, slope, bend = inlined_outcome(link, eta, side == 1)
                mass = count * load(tables, at + MASS, j)
                slopes += mass * slope
                if len(out.bends):
                    bends += mass * bend
                    curvature.add_row_slope(spread, unit, np.int64(row), j, count * slope)
        out.d_eta[row] = add_up(slopes)
        if len(out.bends):
            out.bends[row] = add_up(bends)


@inlined
def _clear(walk: Walk, d: int) -> None:
    """Empty a depth's table."""
    walk.depths[d].is_inexact = False
    for j in range(0, walk.depths[d].count, LANES):
        store(walk.tables, d * TABLES + LOG, j, zero())
        store(walk.tables, d * TABLES + SLOPE, j, zero())


@inlined
def _arrive(walk: Walk, unit: Any, used: int) -> None:
    """Make a unit the open one of its depth."""
    depth = walk.depths[unit.depth]
    depth.base = used
    depth.attempts, depth.least_order = 0, 0
    depth.gives_up = False
    depth.most = min(2 * unit.count + 64, MOST_NODES)


@inlined
def _reserve(walk: Walk, unit: Any, count: int) -> bool:
    """Take room in the store for a unit with so many nodes, and say whether there was any."""
    depth, above = walk.depths[unit.depth], walk.depths[unit.depth - 1]
    unit.kept = depth.used
    above.used = unit.kept + 2 * (count + above.count)
    return above.used <= walk.store.shape[1]


@inlined
def _open(setting: Setting, walk: Walk, unit: Any, rows: Rows) -> int:
    """Give the unit an empty table, which is to be filled `AGAIN`, unless a closed form serves."""
    depth, above, root = walk.depths[unit.depth], walk.depths[unit.depth - 1], walk.depths[0]
    depth.used = depth.base
    if depth.has_closed_form and depth.attempts == 0:
        unit.subsets = closed_form.list_subsets(walk, unit, rows)
        if not _reserve(walk, unit, unit.subsets * above.count):
            return NEEDS_STORE
        if unit.subsets and closed_form.close_up(walk, unit, unit.subsets):
            return DONE
    unit.subsets = 0
    choose_nodes(setting, walk, unit)
    if unit.count > MOST_NODES or depth.attempts > _ATTEMPTS:
        return FAILED
    root.attempts += 1
    unit.stamp = root.attempts
    lay_nodes(setting, walk, unit)
    _clear(walk, unit.depth)
    return AGAIN


@inlined
def _finish(setting: Setting, walk: Walk, unit: Any) -> int:
    """Hand a full table to the parent, if it passes."""
    depth, above = walk.depths[unit.depth], walk.depths[unit.depth - 1]
    if not judge(setting, walk, unit):
        depth.attempts += 1
        return AGAIN
    if not _reserve(walk, unit, unit.count):
        return NEEDS_STORE
    if unit.order == 0 and 2 * unit.count * above.count > walk.densities.shape[1]:
        return NEEDS_DENSITIES
    pass_up(setting, walk, unit)
    above.is_inexact |= depth.is_inexact
    return DONE


@inlined
def _sweep_up(setting: Setting, walk: Walk, rows: Rows, top: int) -> int:
    """Tabulate a block, depth first. A unit whose nodes fail starts again with all inside it."""
    units, depths = walk.units, walk.depths
    _clear(walk, np.int64(0))
    _arrive(walk, units[top], np.int64(0))
    u, is_full = top, False
    while True:
        unit = units[u]
        ending = _finish(setting, walk, unit) if is_full else _open(setting, walk, unit, rows)
        if ending == DONE:
            if u == top:
                return FAILED if depths[0].is_inexact else DONE
            is_full = unit.stop == units[unit.parent].stop
            u = unit.parent if is_full else unit.stop
            if not is_full:
                _arrive(walk, units[u], depths[unit.depth - 1].used)
        elif ending != AGAIN:
            return ending
        elif is_full:
            is_full = False
        elif unit.depth + 1 < len(depths):
            u += 1
            _arrive(walk, units[u], depths[unit.depth].used)
        else:
            _add_rows(setting.link, walk, unit, rows)
            is_full = True


@compiled_loop
def sweep(
    setting: Setting,
    walk: Walk,
    spread: ScoreVariance,
    rows: Rows,
    tops: np.ndarray,
    task: Any,
    out: Sums,
) -> tuple[int, int]:
    """Fill `out` for the blocks `range(*task)`, whose outermost units are in `tops`.

    Returns how it ended, and the first block that is not done.
    """
    walk.depths[0].count = LANES
    walk.depths[0].stamp = -1
    store(walk.tables, NODE, 0, zero())
    store(walk.tables, MASS, 0, zero() + 1.0 / LANES)
    for block in range(task[0], task[1]):
        top = tops[block]
        ending = _sweep_up(setting, walk, rows, top)
        if ending < DONE:
            return ending, block
        out.logp[block] = walk.tables[LOG, 0] if ending == DONE else math.nan
        for u in range(top, walk.units[top].stop if ending == DONE else top):
            unit = walk.units[u]
            slopes, is_innermost = out.d_effects[block, unit.depth], unit.stop == u + 1
            if unit.subsets:
                slopes[1] += closed_form.close_down(walk, unit, rows, out.d_eta)
                for row in range(unit.first_row, min(unit.last_row, len(out.bends))):
                    out.bends[row] = out.d_eta[row]
            else:
                lay_nodes(setting, walk, unit)
                d_scale, d_shape = pass_down(setting, walk, unit)
                slopes[0] += d_scale
                slopes[1] += d_shape * walk.depths[unit.depth].is_skewed
                parts = curvature.part_count(spread, unit, is_innermost)
                curvature.clear_parts(spread, unit.depth, parts, unit.count)
                if is_innermost:
                    _average_rows(setting.link, walk, spread, unit, rows, out)
            if is_innermost and len(out.bends):
                curvature.add_variance(setting, walk, spread, rows, u)
    return DONE, task[1]
