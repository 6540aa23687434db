"""One cluster's likelihood for any link and b ~ GLG(0, σ, λ), with its analytic gradient.

The integrand is log-concave in z = b/σ. From its mode, Gauss–Lobatto panels march outward until
the tail is provably negligible. A panel is halved until its two highest Legendre coefficients
vanish, and doubled after a success, so steep walls and long plateaus both cost few nodes.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..jit import vecmath as vm
from ..jit.compiling import compiled, internal
from ..jit.lanes import LANES, add_up, load, store, traced, where, zero
from . import glg_density, link_kernels
from .independent import MAX_ETA, Rows

NODES = 32
MAX_PANELS = 512
START, WIDTH, MASS = NODES, NODES + 1, NODES + 2  # columns of a panel after its integrand values
MAX_SCALE = 1e30  # absurd scales saturate here
_TOLERANCE, _TAIL = 1e-10, 1e-13

_LAST = legendre.Legendre.basis(NODES - 1)
_ROOTS = np.r_[-1.0, np.sort(_LAST.deriv().roots().real), 1.0]
_ROOTS[1:-1] -= _LAST.deriv()(_ROOTS[1:-1]) / _LAST.deriv(2)(_ROOTS[1:-1])
UNIT_NODES = (_ROOTS + 1) / 2
UNIT_WEIGHTS = 1 / (NODES * (NODES - 1) * _LAST(_ROOTS) ** 2)
# The weights of the integral and of the two highest Legendre coefficients, then the nodes.
_RULES = np.array(
    [*UNIT_WEIGHTS * legendre.legvander(_ROOTS, NODES - 1).T[[0, -2, -1]], UNIT_NODES]
)

# The first rows of the work array. The slopes of the cluster's rows follow them.
_Z, _LOG, _SCORE, _WEIGHT, _WEIGHT_Z, _SLOPES = range(6)


@internal
def workspace(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Allocate what `integrate` needs for the largest cluster, and one row more."""
    rows = 0
    for c in range(len(starts) - 1):
        rows = max(rows, starts[c + 1] - starts[c])
    return np.empty((_SLOPES + rows + 1, NODES)), np.empty((MAX_PANELS + 1, NODES + 3))


@internal
def row_terms(link: int, s: float, ones: float, zeros: float) -> tuple[float, float, float]:
    """The log-likelihood of `ones` events and `zeros` non-events, with two derivatives."""
    value, slope, bend = 0.0, 0.0, 0.0
    for side in range(2):
        count = ones if side else zeros
        if count > 0.0:
            v, d1, d2 = link_kernels.outcome(link, s, side == 1)
            value += count * v
            slope += count * d1
            bend += count * d2
    return value, slope, bend


@internal
def mode_of(
    link: int, rows: Rows, sigma: float, lam: float, tolerance: float
) -> tuple[float, float, float]:
    """Return z near the mode, with the log integrand (without C) and its curvature there."""
    eta, ones, zeros = rows
    low, high, z = -math.inf, math.inf, 0.0
    previous = 2.0 / max(abs(sigma), abs(lam), 0.5)
    value, curvature = 0.0, 0.0
    for iteration in range(500):
        value = glg_density.glg_kernel(z, lam)[0]
        u = min(lam * z, 200.0)
        slope = -z if abs(u) < 1e-15 else -vm.expm1(u) / lam
        curvature = vm.exp(u)
        for j in range(len(eta)):
            s = vm.clip(eta[j], -MAX_ETA, MAX_ETA) + sigma * z
            v, d1, d2 = row_terms(link, s, ones[j], zeros[j])
            value += v
            slope += sigma * d1
            curvature -= sigma * sigma * d2
        step = abs(slope) / max(curvature, 1e-300)
        if not step * abs(slope) > tolerance:
            break
        low, high = (z, high) if slope > 0.0 else (low, z)
        # Newton creeps down an exponential wall: outrun it, or bisect once the mode is bracketed.
        creeping = iteration > 2 and not step < 0.6 * previous
        if high - low == math.inf:
            step = 2.0 * previous if creeping else min(step, 2.0 * previous)
        elif creeping or not step < high - low:
            step = 0.5 * (high - low)
        if step <= 2e-16 * abs(z):
            break
        z += math.copysign(step, slope)
        previous = step
    return z, value, curvature


@traced()
def _height(log_ratio: Any) -> Any:
    return where(log_ratio > -200.0, vm.exp(vm.clip(log_ratio, -200.0, 600.0)), 0.0)


@traced()
def _weighted(weight: Any, value: Any) -> Any:
    return where(weight > 0.0, weight * value, 0.0)


@internal
def _add_rows(link: int, rows: Rows, sigma: float, work: np.ndarray) -> None:
    """Add the rows to the log integrand, and keep their slopes, at every node."""
    eta, ones, zeros = rows
    for j in range(len(eta)):
        centre = vm.clip(eta[j], -MAX_ETA, MAX_ETA)
        for i in range(0, NODES, LANES):
            store(work, _SLOPES + j, i, zero())
        for event in range(2):
            count = ones[j] if event else zeros[j]
            for i in range(0, NODES if count > 0.0 else 0, LANES):
                s = centre + sigma * load(work, _Z, i)
                value, slope, _ = link_kernels.inlined_outcome(link, s, event == 1)
                store(work, _LOG, i, load(work, _LOG, i) + count * value)
                store(work, _SLOPES + j, i, load(work, _SLOPES + j, i) + count * slope)


@internal
def integrate(
    link: int,
    rows: Rows,
    sigma: float,
    lam: float,
    d_eta: np.ndarray,
    work: np.ndarray,
    panels: np.ndarray,
) -> tuple[float, float, float, int]:
    """Integrate one cluster, filling `d_eta` and `panels`.

    Returns the log-likelihood, its derivatives in σ and λ, and the number of panels. With no
    panel the conditional distribution of z is a point, which is `panels[0, START]`.
    """
    eta, ones, zeros = rows
    sigma, lam = vm.clip(sigma, -MAX_SCALE, MAX_SCALE), vm.clip(lam, -MAX_SCALE, MAX_SCALE)
    constant, d_constant = glg_density.glg_constant(lam)
    mode, peak, curvature = mode_of(link, rows, sigma, lam, 0.05)
    if sigma == 0.0 or not abs(peak) < 1e12:  # no effect, or a width that is lost in rounding
        d_sigma = 0.0
        for j in range(len(eta)):
            s = vm.clip(eta[j], -MAX_ETA, MAX_ETA) + sigma * mode
            d_eta[j] = row_terms(link, s, ones[j], zeros[j])[1]
            d_sigma += mode * d_eta[j]
        panels[0, START] = mode
        return peak, d_sigma, glg_density.glg_kernel(mode, lam)[1], 0

    size = 1.0
    for j in range(len(eta)):
        d_eta[j] = 0.0
        size += ones[j] + zeros[j]
    narrowest = 0.05 / (math.sqrt(size + abs(peak)) * max(1.0, abs(sigma), abs(lam)))
    total, d_sigma, d_lam = 0.0, 0.0, 0.0
    used = 0
    for side in range(2):
        direction = 1.0 - 2.0 * side
        start = mode
        width = 6.0 / math.sqrt(max(curvature, 1e-4))
        growth = 2.0
        while used < MAX_PANELS * (side + 1) // 2:
            for i in range(0, NODES, LANES):
                z = start + direction * width * load(_RULES, 3, i)
                density, score = glg_density.glg_kernel(z, lam)
                store(work, _Z, i, z)
                store(work, _LOG, i, density)
                store(work, _SCORE, i, score)
            _add_rows(link, rows, sigma, work)
            for i in range(0, NODES, LANES):
                store(panels, used, i, _height(load(work, _LOG, i) - peak))

            mass = width * vm.dot(_RULES, 0, panels, used, NODES)
            error = abs(vm.dot(_RULES, 1, panels, used, NODES))
            error += abs(vm.dot(_RULES, 2, panels, used, NODES))
            rounding = 2e-15 * (abs(peak) + abs(sigma * start) * math.sqrt(size))
            if width * error > (_TOLERANCE + rounding) * (total + mass) and width > narrowest:
                shrink = 0.5
                for i in range(NODES // 2, 0, -1):
                    if panels[used, i] < 1e-18:
                        shrink = min(shrink, UNIT_NODES[i])
                width *= shrink
                growth = 1.0
                continue

            for i in range(0, NODES, LANES):
                weight = width * load(_RULES, 0, i) * load(panels, used, i)
                store(work, _WEIGHT, i, weight)
                store(work, _WEIGHT_Z, i, weight * load(work, _Z, i))
                d_lam += add_up(_weighted(weight, load(work, _SCORE, i)))
            for j in range(len(eta)):
                d_eta[j] += vm.dot(work, _WEIGHT, work, _SLOPES + j, NODES)
                d_sigma += vm.dot(work, _WEIGHT_Z, work, _SLOPES + j, NODES)
            panels[used, START] = start
            panels[used, WIDTH] = direction * width
            panels[used, MASS] = mass
            total += mass
            edge = panels[used, NODES - 1]
            used += 1

            # By concavity the rest lies under the exponential through the panel's two ends.
            fall = (work[_LOG, 0] - work[_LOG, NODES - 1]) / width
            if edge == 0.0 or edge < _TAIL * total * fall:
                break
            start += direction * width
            width *= growth
            growth = 2.0

    for j in range(len(eta)):
        d_eta[j] /= total
    value = min(constant + peak + math.log(total), 0.0)
    return value, d_sigma / total, d_constant + d_lam / total, used


@compiled
def loglik(
    link: int, rows: Rows, starts: np.ndarray, sigma: float, lam: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's log-likelihood, and its derivatives in η (by row), σ and λ."""
    eta, ones, zeros = rows
    n = len(starts) - 1
    logp, d_eta, d_sigma, d_lam = np.empty(n), np.empty(len(eta)), np.empty(n), np.empty(n)
    work, panels = workspace(starts)
    for c in range(n):
        a = starts[c]
        b = starts[c + 1]
        logp[c], d_sigma[c], d_lam[c], _ = integrate(
            link, Rows(eta[a:b], ones[a:b], zeros[a:b]), sigma, lam, d_eta[a:b], work, panels
        )
    return logp, d_eta, d_sigma, d_lam
