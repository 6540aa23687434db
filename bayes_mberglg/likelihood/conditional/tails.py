"""Where observed counts lie in their distributions: a row's, or a cluster's total.

The effects are laid on nodes. Given them, a total is a sum of independent binomials, whose
distribution follows exactly from a few terms of its characteristic function. With intercepts that
whole clusters share, probabilities are accurate to about 1e-9, and far tails to 1e-14.

A *cell* is a few consecutive rows that share one normal variable with no other row. That variable
needs no nodes: it is integrated out of the cell's count, which is then one more independent term.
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
_ETA, _Y, _TRIALS, _OWN, _CELL, _CELL_LOADING, _LOADINGS = range(7)
# The rows of `nodes`, and those of `work`.
_B, _PRIOR, _VARIABLES = range(3)
_WEIGHT, _MEAN, _VARIANCE, _NEAR = range(4)
MOST_CELL_TRIALS = 32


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
def _row_chance(link: int, s: Any, sd: float) -> Any:
    """The probability of a single trial that has a normal effect of its own, with this sd."""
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
def _terms(rows: np.ndarray) -> np.ndarray:
    """The independent terms of a total: each one's first row and end, and a cell's trials or 0."""
    terms = np.zeros((len(rows), 3), np.int64)
    count = 0
    for j in range(len(rows)):
        if j == 0 or rows[j, _CELL] < 0.0 or rows[j, _CELL] != rows[j - 1, _CELL]:
            terms[count, 0] = j
            count += 1
        terms[count - 1, 1] = j + 1
        if rows[j, _CELL] >= 0.0:
            terms[count - 1, 2] += int(rows[j, _TRIALS])
    return terms[:count]


@internal
def _count_cell(
    link: int, rows: np.ndarray, nodes: np.ndarray, i: int, size: int, pmf: np.ndarray
) -> None:
    """Put the distribution of a cell's count in `pmf[: size + 1]`. As many rows follow as room."""
    widest = 0.0
    for j in range(len(rows)):
        widest = max(widest, abs(rows[j, _CELL_LOADING]))
    step = _own_step(link, widest, float(size))
    half = int(NORMAL_REACH / step)
    given = pmf[size + 1 :]
    for n in range(size + 1):
        store(pmf, n, 0, zero())
    for k in range(-half, half + 1):
        z = k * step
        store(given, 0, 0, zero() + vm.exp(-0.5 * z * z))
        seen = 0
        for j in range(len(rows)):
            s = _predictor(rows, j, nodes, i) + z * rows[j, _CELL_LOADING]
            p = _row_chance(link, s, rows[j, _OWN])
            for _ in range(int(rows[j, _TRIALS])):
                seen += 1
                raised = zero()
                for n in range(seen):
                    before = load(given, n, 0)
                    store(given, n, 0, raised + before * (1.0 - p))
                    raised = before * p
                store(given, seen, 0, raised)
        for n in range(size + 1):
            store(pmf, n, 0, load(pmf, n, 0) + load(given, n, 0))
    mass = zero()
    for n in range(size + 1):
        mass += load(pmf, n, 0)
    for n in range(size + 1):
        store(pmf, n, 0, load(pmf, n, 0) / mass)


@internal
def _fill_chances(
    link: int, rows: np.ndarray, terms: np.ndarray, nodes: np.ndarray, i: int, chances: np.ndarray
) -> tuple[Any, Any]:
    """List each row's probability or cell's distribution. Return the total's mean and variance."""
    mean, variance = zero(), zero()
    at = 0
    for t in range(len(terms)):
        j, size = terms[t, 0], terms[t, 2]
        if size == 0:
            p = _row_chance(link, _predictor(rows, j, nodes, i), rows[j, _OWN])
            store(chances, at, 0, p)
            mean += rows[j, _TRIALS] * p
            variance += rows[j, _TRIALS] * p * (1.0 - p)
        else:
            _count_cell(link, rows[j : terms[t, 1]], nodes, i, size, chances[at:])
            own = zero()
            for n in range(size + 1):
                own += float(n) * load(chances, at + n, 0)
            for n in range(size + 1):
                variance += (own - float(n)) * (own - float(n)) * load(chances, at + n, 0)
            mean += own
        at += size + 1
    return mean, variance


@internal
def _characteristic(
    rows: np.ndarray, terms: np.ndarray, chances: np.ndarray, cosine: float, sine: float
) -> tuple[Any, Any]:
    """The total's characteristic function at ω, from cos ω − 1 and sin ω."""
    real, imaginary = zero() + 1.0, zero()
    at = 0
    for t in range(len(terms)):
        size = terms[t, 2]
        x, y = load(chances, at + size, 0), zero()
        power = 1
        if size == 0:
            x, y = 1.0 + x * cosine, x * sine
            power = int(rows[terms[t, 0], _TRIALS])
        for n in range(size - 1, -1, -1):
            x, y = x + x * cosine - y * sine + load(chances, at + n, 0), y + y * cosine + x * sine
        while power > 0:
            if power & 1:
                real, imaginary = real * x - imaginary * y, real * y + imaginary * x
            x, y = x * x - y * y, 2.0 * x * y
            power >>= 1
        at += size + 1
    return real, imaginary


@internal
def _total(link: int, rows: np.ndarray, nodes: np.ndarray, work: np.ndarray) -> tuple[float, float]:
    """P(T < observed) and P(T = observed) for the total T of these rows."""
    terms = _terms(rows)
    count, total = 0.0, 0.0
    for j in range(len(rows)):
        count, total = count + rows[j, _TRIALS], total + rows[j, _Y]
    largest, room = 1, 0
    for t in range(len(terms)):
        largest, room = max(largest, terms[t, 2]), room + terms[t, 2] + 1
    farthest = min(max(total, count - total), 9.0 * math.sqrt(count * largest) + 51.0 * largest)
    angles, chances = np.empty((int(farthest) + 1, 5)), np.empty((room + largest + 1, LANES))
    below, at = 0.0, 0.0
    half, known = 0, 0
    for i in range(0, nodes.shape[1], LANES):
        mean, variance = _fill_chances(link, rows, terms, nodes, i, chances)
        store(work, _MEAN, i, mean)
        store(work, _VARIANCE, i, variance)
        # Far nodes are decided by their mean. At the others |T − total| stays within `reach`.
        near, reach = 0.0, 0.0
        for k in range(i, i + LANES):
            gap = work[_MEAN, k] - total
            spread = 9.0 * math.sqrt(work[_VARIANCE, k]) + 25.0 * largest
            work[_NEAR, k] = work[_WEIGHT, k] if abs(gap) <= spread else 0.0
            below += work[_WEIGHT, k] if gap < -spread else 0.0
            if work[_NEAR, k] > 0.0:
                near += work[_NEAR, k]
                reach = max(reach, abs(gap) + spread)
        if near == 0.0:
            continue
        if half < int(min(reach + 1.0, farthest)):
            half, known = int(min(1.25 * reach + 1.0, farthest)), 0
        points = 2 * half + 1
        weight = load(work, _NEAR, i)
        equal, signs = zero(), zero()
        for k in range(1, half + 1):
            if k > known:
                omega, turn = math.pi * k / points, 2 * math.pi * ((k * total) % points) / points
                angles[k, 0] = -2.0 * math.sin(omega) ** 2
                angles[k, 1] = math.sin(2 * omega)
                angles[k, 2] = math.cos(turn)
                angles[k, 3] = -math.sin(turn)
                angles[k, 4] = (math.cos(omega) + 2 * (k % 2) - 1) / math.sin(omega)
                known = k
            x, y = _characteristic(rows, terms, chances, angles[k, 0], angles[k, 1])
            real = weight * (x * angles[k, 2] - y * angles[k, 3])
            imaginary = weight * (x * angles[k, 3] + y * angles[k, 2])
            equal += real
            signs += angles[k, 4] * imaginary
            # That of a cell whose outcomes nearly always agree rises again.
            if largest == 1 and add_up(real * real + imaginary * imaginary) < 1e-36:
                break
        own = (near + 2.0 * add_up(equal)) / points
        below, at = below + 0.5 * (near - own) - add_up(signs) / points, at + own
    return max(below, 0.0), max(at, 0.0)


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
        p = _row_chance(link, _predictor(rows, j, nodes, i), rows[j, _OWN])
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
    The columns of `rows` are η, the events, the trials and the sd of the row's own effect; its
    cell or -1, and its loading there; then each loading beside the number of its variable in
    `nodes`. Only totals may have cells. For totals, an own effect needs a single trial.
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
