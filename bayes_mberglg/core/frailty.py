"""The MBerGLG log-pmf and its gradient, at a cost linear in the cluster's size.

The zeros are integrated in closed form, which leaves

    P(y) = q(S₀) · E[Π over the ones (1 − exp(−c_j w))],   w ~ Gamma(φ, φ),  c_j = μ_j/(1 + λ²S₀).

With no one or a single one that is closed too. With k ones the trapezoid rule in z = log(w)/λ
converges geometrically. The integrand's law lies between Gamma(φ + k, φ + Σc/2) and
Gamma(φ + k, φ), which fixes the range and the step beforehand, so clusters with the same k share
their nodes. Many ones are multiplied on the log scale, and clusters that would need many nodes go
to the adaptive integrator.
"""

import math

import numpy as np

from . import quadrature, terms
from . import vecmath as vm
from .family import CLOGLOG
from .jit import compiled, internal
from .lanes import LANES, add_up, load, ramp, store, zero

_MAX_ONES, _MAX_NODES, _MAX_CELLS = 48, 256, 4_000_000
_DEPTH = 28.0  # tails and the trapezoid's error are below about e^−28
_TINY, _HUGE = 1e-100, 1e100
_LOG_TINY = math.log(_TINY)

# Rows of a grid, columns of its plan, and the first rows of the work array.
_Z, _W, _DENSITY, _SCORE, _GRID_ROWS = range(5)
_LAMBDA, _FILLED, _STEP, _TOP, _REACH, _FLOOR, _CONSTANT, _D_CONSTANT = range(8)
_WEIGHT, _WEIGHT_Z, _SLOPES = range(3)


@internal
def _survival(total: float, lam: float) -> tuple[float, float, float]:
    """Return log q(total), its derivative in λ, and log(1 + λ² total)."""
    v = lam * lam * total
    if v < 1e-3:
        ratio = 1 - v * (1 / 2 - v * (1 / 3 - v * (1 / 4 - v * (1 / 5 - v / 6))))
        bend = 1 / 2 - v * (2 / 3 - v * (3 / 4 - v * (4 / 5 - v * 5 / 6)))
        return -total * ratio, 2.0 * lam * total * total * bend, v * ratio
    grown = 1.0 + v
    u = vm.log(grown) + (v - (grown - 1.0)) / grown
    phi = 1.0 / (lam * lam)
    return -u * phi, 2.0 * (u - v / grown) * phi / lam, u


@internal
def _fold_in_logs(
    eta: np.ndarray, zeros: np.ndarray, lam: float, mu: np.ndarray
) -> tuple[float, float, float, float]:
    """Integrate the zeros when S₀ would overflow. Leaves μ/(1 + λ²S₀) in `mu`."""
    top, total = -math.inf, 0.0
    for j in range(len(eta)):
        if zeros[j] > 0.0:
            top = max(top, eta[j])
    for j in range(len(eta)):
        if zeros[j] > 0.0:
            total += zeros[j] * math.exp(eta[j] - top)
    log_v = 2.0 * math.log(lam) + math.log(total) + top
    u = max(log_v, 0.0) + math.log1p(math.exp(-abs(log_v)))
    for j in range(len(eta)):
        mu[j] = vm.exp((eta[j] - top) - (u - log_v) - 2.0 * math.log(lam) - math.log(total))
    share = -math.expm1(-u)
    return -u / lam / lam, 2.0 * (u - share) / lam / lam / lam, u, 2.0 * share / lam


@internal
def _left_reach(shape: float) -> float:
    """How far below its mode the logarithm of a gamma variable is negligible."""
    s = math.sqrt(2.0 * _DEPTH / shape)
    return 0.5 * s * s - math.expm1(-s - 0.5 * s * s)


@internal
def _plan(k: float, lam: float, plans: np.ndarray, slot: int) -> None:
    """Choose the step and the highest node, in z, for clusters with k ones."""
    phi = 1.0 / (lam * lam)
    s = math.sqrt(2.0 * _DEPTH / (phi + k))
    plans[slot, _LAMBDA], plans[slot, _FILLED] = lam, 0.0
    plans[slot, _STEP] = 2.0 * math.pi / (lam * math.sqrt(2.0 * _DEPTH * (phi + k) + 490.0))
    plans[slot, _TOP] = (math.log1p(k / phi) + math.log1p(s + 0.5 * s * s)) / lam
    plans[slot, _REACH] = (_left_reach(phi + k) - math.log1p(k / phi)) / lam
    plans[slot, _FLOOR] = _left_reach(phi) / lam
    plans[slot, _CONSTANT], plans[slot, _D_CONSTANT] = terms.glg_constant(lam)


@internal
def _fill(k: int, nodes: int, plans: np.ndarray, grids: np.ndarray) -> None:
    """Compute a grid's first `nodes` nodes, from the highest downward."""
    lam, top, step = plans[k, _LAMBDA], plans[k, _TOP], plans[k, _STEP]
    constant, d_constant = plans[k, _CONSTANT], plans[k, _D_CONSTANT]
    at = k * _GRID_ROWS
    for i in range(0, nodes, LANES):
        z = top - (i + ramp()) * step
        value, score = terms.glg_kernel(z, lam)
        store(grids, at + _Z, i, z)
        store(grids, at + _W, i, vm.exp(lam * z))
        store(grids, at + _DENSITY, i, step * vm.exp(constant + value))
        store(grids, at + _SCORE, i, d_constant + score)
    plans[k, _FILLED] = nodes


@internal
def _many_ones(
    eta: np.ndarray, ones: np.ndarray, u: float, nodes: int, plans: np.ndarray, slopes: np.ndarray
) -> tuple[float, float]:
    """The expectation over the ones on the grid of plan 0: its logarithm and λ-derivative.

    The running product is moved into a sum of logarithms before it can underflow.
    """
    lam, top, step = plans[0, _LAMBDA], plans[0, _TOP], plans[0, _STEP]
    grid, work = np.empty((_GRID_ROWS, nodes)), np.empty((_SLOPES + len(eta), nodes))
    for i in range(0, nodes, LANES):
        z = top - (i + ramp()) * step
        density, score = terms.glg_kernel(z, lam)
        store(grid, _Z, i, z)
        store(grid, _W, i, vm.exp(lam * z))
        store(grid, _DENSITY, i, density)
        store(grid, _SCORE, i, score)
        store(work, _WEIGHT, i, zero() + 1.0)
    linear, least = 0.0, 1.0
    for j in range(len(eta)):
        if ones[j] > 0.0:
            linear += ones[j] * min(eta[j] - u - _LOG_TINY, 0.0)
            c = vm.exp(max(eta[j] - u, _LOG_TINY))
            least *= 0.5 * min(c * grid[_W, nodes - 1], 1.0)
            move = least < _TINY or ones[j] > 1.0
            for i in range(0, nodes, LANES):
                t = -c * load(grid, _W, i)
                fall = vm.expm1(t)
                store(work, _SLOPES + j, i, ones[j] * t * (1.0 + fall) / fall)
                if move:
                    logs = vm.log(load(work, _WEIGHT, i)) + ones[j] * vm.log(0.0 - fall)
                    store(grid, _DENSITY, i, load(grid, _DENSITY, i) + logs)
                store(
                    work,
                    _WEIGHT,
                    i,
                    zero() + 1.0 if move else load(work, _WEIGHT, i) * (0.0 - fall),
                )
            least = 1.0 if move else least
    peak, mass = -math.inf, 0.0
    for i in range(nodes):
        grid[_DENSITY, i] += vm.log(work[_WEIGHT, i])
        peak = max(peak, grid[_DENSITY, i])
    for i in range(nodes):
        work[_WEIGHT, i] = vm.exp(max(grid[_DENSITY, i] - peak, -200.0))
        work[_WEIGHT_Z, i], mass = work[_WEIGHT, i] * grid[_Z, i], mass + work[_WEIGHT, i]
    score = vm.dot(work, _WEIGHT, grid, _SCORE, nodes)
    for j in range(len(eta)):
        if ones[j] > 0.0:
            slopes[j] = vm.dot(work, _WEIGHT, work, _SLOPES + j, nodes) / mass
            score += vm.dot(work, _WEIGHT_Z, work, _SLOPES + j, nodes)
    value = plans[0, _CONSTANT] + peak + math.log(step * mass) + linear
    return value, plans[0, _D_CONSTANT] + score / mass


@internal
def _adaptive(
    eta: np.ndarray, ones: np.ndarray, u: float, lam: float, slopes: np.ndarray
) -> tuple[float, float]:
    """The expectation over the ones by adaptive panels: its logarithm and λ-derivative."""
    n = len(eta)
    log_c, linear = np.empty(n), 0.0
    for j in range(n):
        log_c[j] = max(eta[j] - u, -600.0)  # below this a one's factor is exactly c·w
        if ones[j] > 0.0:
            linear += ones[j] * min(eta[j] - u + 600.0, 0.0)
    work, panels = quadrature.workspace(np.arange(2) * n)
    value, d_sigma, d_lam, _ = quadrature.integrate(
        np.int64(CLOGLOG), log_c, ones, np.zeros(n), lam, lam, slopes, work, panels
    )
    return value + linear, d_sigma + d_lam


@compiled
def loglik(
    eta: np.ndarray, ones: np.ndarray, zeros: np.ndarray, starts: np.ndarray, lams: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's log-pmf, and its derivatives in η (by row) and λ.

    Row j stands for `ones[j]` events and `zeros[j]` non-events, and cluster c is the rows
    `starts[c]:starts[c + 1]` with its own `lams[c]`. The pmf is even in λ.
    """
    n = len(starts) - 1
    logp, d_eta, d_lam = np.empty(n), np.zeros(len(eta)), np.zeros(n)
    padded = np.zeros((1, len(eta) + LANES))
    mu = padded[0]
    for j in range(len(eta)):
        mu[j] = eta[j]
    for j in range(0, len(eta), LANES):
        store(padded, 0, j, vm.exp(load(padded, 0, j)))
    plans = np.zeros((_MAX_ONES + 1, 8))
    grids = np.empty(((_MAX_ONES + 1) * _GRID_ROWS, _MAX_NODES))
    work = np.empty((_SLOPES + _MAX_ONES, _MAX_NODES))

    for cluster in range(n):
        a, b = np.uint64(starts[cluster]), np.uint64(starts[cluster + 1])
        lam = min(abs(lams[cluster]), quadrature.MAX_SCALE)
        if lam < _TINY:
            logp[cluster] = 0.0
            for j in range(a, b):
                value, d_eta[j], _ = quadrature.row_terms(
                    np.int64(CLOGLOG), eta[j], ones[j], zeros[j]
                )
                logp[cluster] += value
            continue

        total = events = c_sum = 0.0
        for j in range(a, b):
            total += zeros[j] * mu[j]
            events += ones[j]
            c_sum += ones[j] * mu[j]
        if math.isnan(total + lams[cluster]):
            logp[cluster] = d_lam[cluster] = math.nan
            continue
        if total < _HUGE:
            log_q, d_log_q, u = _survival(total, lam)
            shrink = 1.0 / (1.0 + lam * lam * total)
            d_u = 2.0 * lam * total * shrink
            c_sum = c_sum * shrink if c_sum < _HUGE else math.inf
        else:
            log_q, d_log_q, u, d_u = _fold_in_logs(eta[a:b], zeros[a:b], lam, mu[a:b])
            shrink, c_sum = 1.0, math.inf

        # The expectation over the ones: its log, its λ-derivative, and its slopes in d_eta.
        value = score = 0.0
        done = events == 0.0
        if events == 1.0 and c_sum < _HUGE:
            c = max(c_sum, _TINY)
            log_miss, d_log_miss, _ = _survival(c, lam)
            hit = -vm.expm1(log_miss)
            odds = (1.0 - hit) / hit
            value, score, done = vm.log(hit), -odds * d_log_miss, True
            slope = odds * c / (1.0 + lam * lam * c)
            for j in range(a, b):
                d_eta[j] = ones[j] * slope
                value += ones[j] * min(eta[j] - u - _LOG_TINY, 0.0)
        elif events > 1.0 and c_sum < _HUGE:
            k = int(events) if events <= _MAX_ONES else 0
            if plans[k, _LAMBDA] != lam or k == 0:
                _plan(events, lam, plans, k)
            drift = _survival(0.5 * c_sum, lam)[2] / lam
            span = plans[k, _TOP] + min(plans[k, _REACH] + drift, plans[k, _FLOOR])
            nodes = (int(min(span / plans[k, _STEP], 2.0 * _MAX_NODES)) // LANES + 1) * LANES
            if k == 0 and nodes <= _MAX_NODES and nodes * int(b - a) < _MAX_CELLS:
                value, score = _many_ones(eta[a:b], ones[a:b], u, nodes, plans, d_eta[a:b])
                done = True
            elif k > 0 and nodes <= _MAX_NODES:
                if plans[k, _FILLED] < nodes:
                    _fill(k, nodes, plans, grids)
                at, row = k * _GRID_ROWS, _SLOPES
                for i in range(0, nodes, LANES):
                    store(work, _WEIGHT, i, load(grids, at + _DENSITY, i))
                for j in range(a, b):
                    if ones[j] > 0.0:
                        # Each factor is scaled to at most 1, so that the product stays in range.
                        c, count = max(mu[j] * shrink, _TINY), int(ones[j])
                        scale = max(1.0 / (c * grids[at + _W, 0]), 1.0)
                        value += ones[j] * min(eta[j] - u + lam * plans[k, _TOP], 0.0)
                        for i in range(0, nodes, LANES):
                            t = -c * load(grids, at + _W, i)
                            fall = vm.expm1(t)
                            store(work, row, i, t * (1.0 + fall) / fall)
                            weight = load(work, _WEIGHT, i) * (-scale * fall)
                            for _ in range(1, count):
                                weight *= -scale * fall
                            store(work, _WEIGHT, i, weight)
                        row += 1
                masses, scores = zero(), zero()
                for i in range(0, nodes, LANES):
                    weight = load(work, _WEIGHT, i)
                    masses += weight
                    scores += weight * load(grids, at + _SCORE, i)
                    store(work, _WEIGHT_Z, i, weight * load(grids, at + _Z, i))
                mass = add_up(masses)
                row = _SLOPES
                for j in range(a, b):
                    if ones[j] > 0.0:
                        slopes = zero()
                        for i in range(0, nodes, LANES):
                            part = ones[j] * load(work, row, i)
                            slopes += part * load(work, _WEIGHT, i)
                            scores += part * load(work, _WEIGHT_Z, i)
                        d_eta[j] = add_up(slopes) / mass
                        row += 1
                value, score, done = value + vm.log(mass), add_up(scores) / mass, mass > 1e-250
        if not done:
            value, score = _adaptive(eta[a:b], ones[a:b], u, lam, d_eta[a:b])

        slope = 0.0
        for j in range(a, b):
            slope += d_eta[j]
        pull = shrink * (1.0 + lam * lam * slope)
        for j in range(a, b):
            d_eta[j] -= zeros[j] * mu[j] * pull
        logp[cluster] = log_q + min(value, 0.0)
        d_lam[cluster] = (d_log_q + score - slope * d_u) * (1.0 if lams[cluster] > 0.0 else -1.0)
    return logp, d_eta, d_lam
