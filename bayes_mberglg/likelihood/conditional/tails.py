"""Where observed counts lie in their distributions: a row's, or a cluster's total.

The effects are laid on nodes. Given them, a total is a sum of independent binomials, whose
distribution follows exactly from a few terms of its characteristic function. With intercepts that
whole clusters share, probabilities are accurate to about 1e-9, and far tails to 1e-14.
"""

import math
from typing import Any

import numpy as np

from ...core.links import LINKS
from ..intercept import link_kernels
from ..jit import vecmath as vm
from ..jit.compiling import compiled, internal
from ..jit.lanes import LANES, add_up, load, store, zero
from .tail_nodes import NORMAL_REACH

# The columns of `rows`. Pairs of a loading and the number of its normal variable follow.
_ETA, _Y, _TRIALS, _OWN, _LOADINGS = range(5)
# The rows of `nodes`, and those of `work`.
_B, _PRIOR, _VARIABLES = range(3)
_WEIGHT, _MEAN, _VARIANCE, _NEAR = range(4)


# By link: for five decimals, the trapezoid rule's step in η is 1 / √(BEND + INFORMATION × trials).
BEND, INFORMATION = zip(*(link.sharpness for link in LINKS.values()), strict=True)


@internal
def _own_step(link: int, sd: float, trials: float) -> float:
    """The trapezoid rule's step for a row's own effect, in standard deviations."""
    return 1.0 / math.sqrt(0.8 + sd * sd * (BEND[link] + INFORMATION[link] * trials))


@internal
def _chance(link: int, s: Any) -> Any:
    """The probability of an event, kept large enough that products of it do not underflow."""
    return vm.clip(link_kernels.chance(link, s), math.exp(-200.0), 1.0)


@internal
def _predictor(rows: np.ndarray, j: int, nodes: np.ndarray, i: int) -> Any:
    """Row j's linear predictor at the nodes from i on, without its own effect."""
    s = rows[j, _ETA] + load(nodes, _B, i)
    for k in range(_LOADINGS, rows.shape[1], 2):
        s += rows[j, k] * load(nodes, _VARIABLES + int(rows[j, k + 1]), i)
    return s


@internal
def _row_chance(link: int, rows: np.ndarray, j: int, nodes: np.ndarray, i: int) -> Any:
    """Row j's probability at those nodes. Only a single trial may have an effect of its own."""
    s = _predictor(rows, j, nodes, i)
    sd = rows[j, _OWN]
    total = _chance(link, s)
    mass = 1.0
    if sd == 0.0:
        return total
    step = _own_step(link, sd, 1.0)
    fall = math.exp(-0.5 * step * step)
    weight = 1.0
    ratio = fall
    for k in range(1, int(NORMAL_REACH / step) + 1):
        weight, ratio = weight * ratio, ratio * fall * fall
        both = _chance(link, s + k * step * sd) + _chance(link, s - k * step * sd)
        total += weight * both
        mass += 2.0 * weight
    return total * (1.0 / mass)


@internal
def _total(link: int, rows: np.ndarray, nodes: np.ndarray, work: np.ndarray) -> tuple[float, float]:
    """P(T < observed) and P(T = observed) for the total T of these rows."""
    size = nodes.shape[1]
    count, total = 0.0, 0.0
    for j in range(len(rows)):
        count, total = count + rows[j, _TRIALS], total + rows[j, _Y]
    for i in range(0, size, LANES):
        mean, variance = zero(), zero()
        for j in range(len(rows)):
            p = _row_chance(link, rows, j, nodes, i)
            trials = rows[j, _TRIALS]
            mean, variance = mean + trials * p, variance + trials * p * (1.0 - p)
        store(work, _MEAN, i, mean)
        store(work, _VARIANCE, i, variance)

    # Far nodes are decided by their mean. At the others |T − total| stays within `reach`.
    below, near, reach = 0.0, 0.0, 0.0
    for i in range(size):
        gap = work[_MEAN, i] - total
        spread = 9.0 * math.sqrt(work[_VARIANCE, i]) + 25.0
        work[_NEAR, i] = work[_WEIGHT, i] if abs(gap) <= spread else 0.0
        below += work[_WEIGHT, i] if gap < -spread else 0.0
        if work[_NEAR, i] > 0.0:
            near += work[_NEAR, i]
            reach = max(reach, abs(gap) + spread)
    half = int(min(reach + 1.0, max(total, count - total)))
    points = 2 * half + 1
    known = 0
    angles, chances = np.empty((half + 1, 5)), np.empty((len(rows), LANES))
    equal, signs = zero(), zero()
    for i in range(0, size, LANES):
        weight = load(work, _NEAR, i)
        if add_up(weight) == 0.0:
            continue
        for j in range(len(rows)):
            store(chances, j, 0, _row_chance(link, rows, j, nodes, i))
        for k in range(1, half + 1):
            if k > known:
                omega, turn = math.pi * k / points, 2 * math.pi * ((k * total) % points) / points
                angles[k, 0] = -2.0 * math.sin(omega) ** 2
                angles[k, 1] = math.sin(2 * omega)
                angles[k, 2] = math.cos(turn)
                angles[k, 3] = -math.sin(turn)
                angles[k, 4] = (math.cos(omega) + 2 * (k % 2) - 1) / math.sin(omega)
                known = k
            real, imaginary = weight * angles[k, 2], weight * angles[k, 3]
            for j in range(len(rows)):
                p = load(chances, j, 0)
                power = int(rows[j, _TRIALS])
                x, y = 1.0 + p * angles[k, 0], p * angles[k, 1]
                while power > 0:
                    if power & 1:
                        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
                    x, y = x * x - y * y, 2.0 * x * y
                    power >>= 1
            equal += real
            signs += angles[k, 4] * imaginary
            if add_up(real * real + imaginary * imaginary) < 1e-36:
                break
    at = max((near + 2.0 * add_up(equal)) / points, 0.0)
    return below + max(0.5 * (near - at) - add_up(signs) / points, 0.0), at


@internal
def _counted_row(
    link: int, row: np.ndarray, nodes: np.ndarray, work: np.ndarray
) -> tuple[float, float]:
    """`_total` for one row of several trials, over the values of its own effect."""
    eta, sd = row[0, _ETA], row[0, _OWN]
    step = _own_step(link, sd, row[0, _TRIALS])
    given = row.copy()
    half = int(NORMAL_REACH / step) if sd > 0.0 else 0
    below, at, mass = 0.0, 0.0, 0.0
    for k in range(-half, half + 1):
        given[0, _ETA] = eta + k * step * sd
        given[0, _OWN] = 0.0
        weight = math.exp(-0.5 * (k * step) ** 2)
        found = _total(link, given, nodes, work)
        below, at = below + weight * found[0], at + weight * found[1]
        mass += weight
    return below / mass, at / mass


@internal
def _observe(link: int, row: np.ndarray, nodes: np.ndarray, work: np.ndarray) -> None:
    """Condition the nodes' weights on one row of several trials."""
    y, trials, sd = row[0, _Y], row[0, _TRIALS], row[0, _OWN]
    size = nodes.shape[1]
    step = _own_step(link, sd, trials)
    top = -math.inf
    half = int(NORMAL_REACH / step) if sd > 0.0 else 0
    for i in range(0, size, LANES):
        store(work, _VARIANCE, i, _predictor(row, 0, nodes, i))
    for i in range(size):
        peak, mass = -1e300, 0.0
        for k in range(-half, half + 1):
            s = work[_VARIANCE, i] + k * step * sd
            hit = link_kernels.outcome(link, s, np.bool_(True))[0]
            miss = link_kernels.outcome(link, s, np.bool_(False))[0]
            value = y * hit + (trials - y) * miss - 0.5 * (k * step) ** 2
            smaller = math.exp(-abs(value - peak))
            peak, mass = (value, mass * smaller + 1.0) if value > peak else (peak, mass + smaller)
        work[_MEAN, i] = peak + math.log(mass * work[_WEIGHT, i])
        top = max(top, work[_MEAN, i])
    total = 0.0
    for i in range(size):
        work[_WEIGHT, i] = math.exp(work[_MEAN, i] - top)
        total += work[_WEIGHT, i]
    for i in range(size):
        work[_WEIGHT, i] /= total


@internal
def _single_trial(
    link: int, rows: np.ndarray, j: int, nodes: np.ndarray, work: np.ndarray
) -> tuple[float, float]:
    """Locate a row of one trial, and condition the nodes' weights on it."""
    y = rows[j, _Y]
    size = nodes.shape[1]
    masses = zero()
    for i in range(0, size, LANES):
        p = _row_chance(link, rows, j, nodes, i)
        weight = load(work, _WEIGHT, i) * (p if y > 0.0 else 1.0 - p)
        store(work, _NEAR, i, weight)
        masses += weight
    mass = min(add_up(masses), 1.0)
    for i in range(0, size if mass > 1e-290 else 0, LANES):
        store(work, _WEIGHT, i, load(work, _NEAR, i) * (1.0 / mass))
    return y * (1.0 - mass), mass


@compiled
def locate_rows(
    link: int, rows: np.ndarray, starts: np.ndarray, nodes: np.ndarray, totals: bool
) -> np.ndarray:
    """Return P(count < observed) and P(count = observed) as two rows.

    The counts are the clusters' totals, or else each row's given its cluster's earlier rows.
    The columns of `rows` are η, the events, the trials and the sd of the row's own effect, and
    then each loading beside the number of its variable in `nodes`.
    """
    n = len(starts) - 1
    size = nodes.shape[1]
    out, work = np.empty((2, n if totals else len(rows))), np.empty((4, size))
    for c in range(n):
        a = starts[c]
        b = starts[c + 1]
        for i in range(0, size, LANES):
            store(work, _WEIGHT, i, load(nodes, _PRIOR, i))
        if totals:
            out[0, c], out[1, c] = _total(link, rows[a:b], nodes, work)
            continue
        for j in range(a, b):
            if rows[j, _TRIALS] == 1.0:
                out[0, j], out[1, j] = _single_trial(link, rows, j, nodes, work)
                continue
            out[0, j], out[1, j] = _counted_row(link, rows[j : j + 1], nodes, work)
            if j + 1 < b:
                _observe(link, rows[j : j + 1], nodes, work)
    return out
