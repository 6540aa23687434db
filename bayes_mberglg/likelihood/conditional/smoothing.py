"""A risk averaged over a normal effect whose variance differs from row to row.

Every table has fixed nodes, so no row's result depends on another row.
"""

import math
from functools import cache

import numpy as np

from ...core.family import Family
from ...core.links import Link
from ..intercept.independent import Rows
from ..intercept.one_intercept import evaluate
from ..jit import vecmath as vm
from ..jit.compiling import compiled, internal

# With all effects normal, a link has one table, over log s and η / s, where s² = 1 + variance.
_SCALE_STEP = 1 / 48
_SCALES = 256
_PLACE_STEP = 1 / 24
_FIRST_PLACE, _PLACES = -16.0, 961

STEP = 0.125  # between the nodes that `convolve` reads
REACH = 6.5  # standard deviations of the normal effect


@internal
def _cubic(t: float) -> tuple[float, float, float, float]:
    """The weights of the nodes 0, 1, 2 and 3 in the cubic through them, at t."""
    left = t * (t - 1)
    right = (t - 2) * (t - 3)
    return -(t - 1) * right / 6, t * right / 2, -left * (t - 3) / 2, left * (t - 2) / 6


@compiled
def _read_table(table: np.ndarray, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Bicubic interpolation of log risk, which is linear in η to the left of the table."""
    out = np.empty(len(eta))
    last = math.nan
    per_place, i = 0.0, 0
    across = _cubic(0.0)
    for n in range(len(eta)):
        if not math.isfinite(eta[n] + variance[n]):
            out[n] = math.nan
            continue
        if variance[n] != last:
            last = variance[n]
            scale = min(0.5 * math.log1p(max(last, 0.0)) / _SCALE_STEP, _SCALES - 1.0)
            i = min(max(int(scale) - 1, 0), _SCALES - 4)
            per_place = 1 / (_PLACE_STEP * math.sqrt(1 + last))
            across = _cubic(scale - i)
        place = min(eta[n] * per_place - _FIRST_PLACE / _PLACE_STEP, _PLACES - 1.0)
        j = min(int(max(place - 1, 0.0)), _PLACES - 4)
        a, b, c, d = _cubic(place - j) if place >= 0 else (1 - place, place, 0.0, 0.0)
        total = 0.0
        for k in range(4):
            left = a * table[i + k, j] + b * table[i + k, j + 1]
            total += across[k] * (left + c * table[i + k, j + 2] + d * table[i + k, j + 3])
        out[n] = min(total, 0.0)
    return out


@cache
def _table(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """A link's table, and which of its rows have been filled."""
    return np.zeros((_SCALES, _PLACES)), np.zeros(_SCALES, dtype=bool)


def normal_risk(link: Link, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the inverse link over Normal(eta, variance), to about seven digits."""
    if link.normal_average:
        return link.normal_average(eta, variance)
    table, filled = _table(link)
    family = Family(link.name, "normal")
    ends = np.nan_to_num([np.fmin.reduce(variance, None), np.fmax.reduce(variance, None)])
    low, high = np.minimum(0.5 * np.log1p(ends) / _SCALE_STEP, _SCALES - 1).astype(int)
    wanted = np.arange(max(low - 3, 0), min(high + 5, _SCALES))
    for i in wanted[~filled[wanted]]:
        scale = math.exp(i * _SCALE_STEP)
        ones = np.ones(_PLACES)
        nodes = scale * (_FIRST_PLACE + _PLACE_STEP * np.arange(_PLACES))
        sigma = np.array([math.sqrt(scale**2 - 1)])
        starts = np.arange(_PLACES + 1)
        table[i] = evaluate(family, Rows(nodes, ones, 0 * ones), starts, sigma)[0]
        filled[i] = True
    flat = (np.require(a, float, ["C", "W"]).ravel() for a in np.broadcast_arrays(eta, variance))
    return np.exp(_read_table(table, *flat)).reshape(eta.shape)


@internal
def _between(values: np.ndarray, place: float) -> float:
    """The quintic through the six values around `place`."""
    place = min(max(place, 0.0), len(values) - 1.0)
    first = min(max(int(place) - 2, 0), len(values) - 6)
    total = 0.0
    for k in range(6):
        weight = 1.0
        for other in range(6):
            if other != k:
                weight *= (place - first - other) * (1 / (k - other))
        total += weight * values[first + k]
    return total


@internal
def _trapezoid(values: np.ndarray, place: float, width: float, beyond: float) -> float:
    """The normal average around `place`, in units of nodes. It reaches `beyond` further up."""
    stride = min(int(width / 1.1), 3)
    last = len(values) - 1
    first = int(min(max(place - REACH * width, 0.0), last))
    end = int(min(max(place + REACH * width + beyond, 0.0), last))
    # Neighbouring normal weights have a ratio that itself shrinks by a constant factor.
    z = (first - place) / width
    h = stride / width
    weight, ratio, shrink = (
        vm.exp(-0.5 * z * z),
        vm.exp(min(-z * h - h * h / 2, 9.0)),
        vm.exp(-h * h),
    )
    total = 0.0
    k = first
    while k <= end:
        total += weight * values[k]
        weight, ratio = weight * ratio, ratio * shrink
        k += stride
    total *= h / math.sqrt(2 * math.pi)
    if first == 0 or end == last:  # outside the table, the risk is taken to stay at its end values
        total += values[0] * math.erfc((h / 2 - z) / math.sqrt(2)) / 2
        total += values[last] * math.erfc(((k - place) / width - h / 2) / math.sqrt(2)) / 2
    return total


@compiled
def convolve(risks: np.ndarray, start: float, eta: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean over Normal(eta, sd) of a risk that `risks[draw, k]` gives at start + k STEP."""
    out = np.empty(eta.shape)
    for s in range(len(eta)):
        values = risks[s]
        for j in range(eta.shape[1]):
            place, width = (eta[s, j] - start) / STEP, sd[s, j] / STEP
            if not math.isfinite(place + width):
                out[s, j] = math.nan
            elif width < 1.15:  # too narrow for the nodes, and right for three Gauss points
                side = math.sqrt(3) * width
                sides = _between(values, place - side) + _between(values, place + side)
                out[s, j] = (4 * _between(values, place) + sides) / 6
            else:  # a rare event owes most to effects in the upper tail
                beyond = max(-eta[s, j], 0.0) * min(sd[s, j] ** 2, 1.0) / STEP
                out[s, j] = _trapezoid(values, place, width, beyond)
    return out


@compiled
def spread(eta: np.ndarray, shares: np.ndarray, start: float, gap: float, nodes: int) -> np.ndarray:
    """Weights on the nodes start + k gap that average a smooth function over each draw's rows."""
    weights = np.zeros((len(eta), nodes))
    for s in range(len(eta)):
        own = weights[s]
        for j in range(len(shares)):
            place = (eta[s, j] - start) * (1 / gap)
            k = min(max(int(place) - 1, 0), nodes - 4)
            parts = _cubic(place - k)
            for i in range(4):
                own[k + i] += shares[j] * parts[i]
    return weights


@compiled
def shifted_totals(
    table: np.ndarray,
    places: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """Each cluster's weighted sum of a table's values, at its rows' places plus each shift.

    Places and shifts are in steps of the table, which must cover their sums.
    """
    out = np.zeros(shifts.shape)
    for c in range(len(out)):
        for k in range(shifts.shape[1]):
            total = 0.0
            for j in range(starts[c], starts[c + 1]):
                place = places[j] + shifts[c, k]
                i = min(max(int(place), 0), len(table) - 2)
                total += counts[j] * (table[i] + (place - i) * (table[i + 1] - table[i]))
            out[c, k] = total
    return out
