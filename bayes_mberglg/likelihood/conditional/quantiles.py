"""Quantiles of a cluster's effect, quickly enough to take them at every draw of a posterior.

They are read from the lattice. Between two nodes the log density is taken as the cubic through the
four nearest, so a quantile's probability is good to about 1e-3. `from_panels` is exact.
"""

import math
from typing import Any

import numpy as np

from ..intercept import lattice
from ..intercept.independent import Rows
from ..intercept.lattice import LOG, SLOPE, WEIGHT, WEIGHT_Z, Window, Work
from ..intercept.link_kernels import chance
from ..jit import vecmath as vm
from ..jit.compiling import compiled_loop, inlined
from ..jit.lanes import LANES, add_up, load, ramp, store, zero
from . import from_panels

_DEPTH = 15.0
_MIDDLE, _RUNNING = WEIGHT_Z, SLOPE  # spare rows of the nodes
# Rows of a block of quantiles. The log density at four nodes comes first.
_START, _HALF, _LEFT, _SHARE, _NODE, _BLOCK_ROWS = range(4, 10)


@inlined
def _accumulate(work: Work, window: Window) -> float:
    """Integrate the density up to each node by Simpson's rule, and return the total."""
    nodes, first, last = work.nodes, window.first, window.last
    for i in range(first + 1, last - 2, LANES):
        i = min(i, last - 2 - LANES)
        near = load(nodes, LOG, i) + load(nodes, LOG, i + 1)
        far = load(nodes, LOG, i - 1) + load(nodes, LOG, i + 2)
        middle = vm.weight(vm.clip(0.5625 * near - 0.0625 * far - window.peak, -200.0, 1.0))
        store(nodes, _MIDDLE, i, middle)
        ends = load(nodes, WEIGHT, i) + load(nodes, WEIGHT, i + 1)
        store(nodes, _RUNNING, i, (ends + 4.0 * middle) * (1 / 6))
    total = 0.0
    for k in range(np.uint64(first + 1), np.uint64(last - 2)):
        nodes[_RUNNING, k], total = total, total + nodes[_RUNNING, k]
    nodes[_RUNNING, last - 2] = total
    return total


@inlined
def _locate(work: Work, window: Window, target: float, block: np.ndarray, lane: int) -> None:
    """Find the two nodes between which the integral reaches `target`, and describe their gap."""
    nodes = work.nodes
    k = np.uint64(window.first + 1)
    size = window.last - window.first - 3
    while size > 1:
        half = np.uint64(size >> 1)
        k += half * np.uint64(nodes[_RUNNING, k + half] <= target)
        size -= size >> 1
    for j in range(np.uint64(4)):
        block[j, lane] = nodes[LOG, k + j - np.uint64(1)] - window.peak
    left, gap = target - nodes[_RUNNING, k], nodes[_RUNNING, k + np.uint64(1)] - nodes[_RUNNING, k]
    block[_START, lane], block[_HALF, lane] = nodes[WEIGHT, k], nodes[_MIDDLE, k]
    block[_LEFT, lane], block[_SHARE, lane] = left, gap
    block[_NODE, lane] = window.origin + np.int64(k)


@inlined
def _solve(block: np.ndarray) -> Any:
    """The places of a block of quantiles, in nodes, by Newton's method."""
    before, c0, after = load(block, 0, 0), load(block, 1, 0), load(block, 2, 0)
    c2 = 0.5 * (before + after) - c0
    c3 = (load(block, 3, 0) - c0 - 2.0 * (after - c0) - 2.0 * c2) * (1 / 6)
    c1 = after - c0 - c2 - c3
    start, left = load(block, _START, 0), load(block, _LEFT, 0)
    share = vm.clip(left / (load(block, _SHARE, 0) + 1e-300), 0.0, 1.0)
    raised = share * load(block, _HALF, 0)
    x = raised / (raised + (1.0 - share) * start)
    for _ in range(2):
        t = 0.5 * x
        middle = vm.weight(c0 + t * (c1 + t * (c2 + t * c3)))
        end = vm.weight(c0 + x * (c1 + x * (c2 + x * c3)))
        x = vm.clip(x - (x * (1 / 6) * (start + 4.0 * middle + end) - left) / end, 0.0, 1.0)
    return load(block, _NODE, 0) + x


@inlined
def _moments(work: Work, window: Window) -> tuple[float, float]:
    """The mean and the variance."""
    first, second = zero(), zero()
    for i in range(window.first, window.last, LANES):
        node = i - window.first + ramp()
        part = node * load(work.nodes, WEIGHT, i)
        first += part
        second += part * node
    mean = add_up(first) / window.mass
    step = window.step
    variance = add_up(second) / window.mass - mean * mean
    return (window.origin + window.first + mean) * step, variance * step * step


@compiled_loop
def _on_lattice(
    work: Work,
    rows: Rows,
    starts: np.ndarray,
    b_params: tuple[float, float],
    probabilities: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
) -> None:
    for c in range(len(out)):
        window = lattice.weigh(
            work, rows, starts[c], starts[c + 1], b_params[0], b_params[1], _DEPTH
        )
        if not (window.mass > 0.0 and window.last - window.first > LANES):
            out[c, 0] = math.nan
            continue
        out[c, 0], out[c, 1] = _moments(work, window)
        total = _accumulate(work, window)
        own = probabilities[min(c, len(probabilities) - 1)]
        for first in range(0, len(own), LANES):
            size = min(LANES, len(own) - first)
            for lane in range(np.uint64(size)):
                _locate(work, window, total * own[first + np.int64(lane)], block, lane)
            store(block, _NODE, 0, _solve(block) * window.step)
            for k in range(size):
                out[c, 2 + first + k] = block[_NODE, k]


def effects(
    link: int, rows: Rows, starts: np.ndarray, sigma: float, lam: float, probabilities: np.ndarray
) -> np.ndarray:
    """Return a row for each cluster: its effect's mean, variance and the given quantiles.

    The probabilities are the same for all clusters, or have a row for each.
    """
    probabilities = np.atleast_2d(probabilities)
    out = np.zeros((len(starts) - 1, 2 + probabilities.shape[1]))
    if abs(sigma) < lattice.LEAST_SCALE:
        return out
    b_params = abs(float(sigma)), float(lam if sigma > 0 else -lam)
    work = lattice.workspace(link, lattice.tables_of(link), starts)
    block = np.ones((_BLOCK_ROWS, LANES))
    _on_lattice(work, rows, starts, b_params, probabilities, block, out)
    for c in np.flatnonzero(np.isnan(out[:, 0])).tolist():
        own = Rows(*(field[starts[c] : starts[c + 1]] for field in rows))
        wanted = probabilities[min(c, len(probabilities) - 1)]
        out[c] = from_panels.effects(link, own, starts[c : c + 2] - starts[c], *b_params, wanted)
    return out


@compiled_loop
def _fill_risks(
    link: int, eta: np.ndarray, effects: np.ndarray, owner: np.ndarray, out: np.ndarray
) -> None:
    draws, each, _ = effects.shape
    for j in range(len(owner)):
        at, c = np.uint64(0), np.uint64(owner[j])
        for s in range(np.uint64(draws)):
            for k in range(np.uint64(each)):
                out[j, at] = eta[s, j] + effects[s, k, c]
                at += np.uint64(1)
        for i in range(0, draws * each, LANES):
            store(out, j, i, chance(link, load(out, j, i)))


def risks(link: int, eta: np.ndarray, effects: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The probability at `eta[draw, row] + effects[draw, sample, owner[row]]`.

    The shape is (draws, samples, rows), and each row's values lie together in memory.
    """
    draws, each, _ = effects.shape
    out = np.zeros((len(owner), draws * each + LANES))
    low = owner.min(initial=effects.shape[2])
    high = owner.max(initial=0) + 1
    arrays = eta, effects[:, :, low:high], owner - low
    _fill_risks(link, *(np.array(a, order="C") for a in arrays), out)
    return out[:, : draws * each].T.reshape(draws, each, len(owner))


@compiled_loop
def _fill_chances(link: int, values: np.ndarray) -> None:
    for i in range(0, values.shape[1], LANES):
        store(values, 0, i, chance(link, load(values, 0, i)))


def chances(link: int, eta: np.ndarray) -> np.ndarray:
    """The probability at each linear predictor, several times quicker than by `Link`."""
    values = np.concatenate([eta, np.zeros(-len(eta) % LANES)])
    _fill_chances(link, values[None])
    return values[: len(eta)].clip(0.0, 1.0)


@compiled_loop
def _add_chances(
    link: int,
    eta: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
) -> None:
    for c in range(len(out)):
        shift, total = load(shifts, c, 0), zero()
        for j in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
            total += counts[j] * chance(link, eta[j] + shift)
        store(out, c, 0, total)


def expected_events(
    link: int, eta: np.ndarray, counts: np.ndarray, starts: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Each cluster's expected events with each of up to `LANES` values added to its η."""
    padded, out = np.zeros((2, len(shifts), LANES))
    padded[:, : shifts.shape[1]] = shifts
    _add_chances(link, eta, counts, starts, padded, out)
    return out[:, : shifts.shape[1]]
