"""Where observed counts lie in their distributions: a row's, or a cluster's total.

The effect's law is laid on a fine grid. Given the effect, a total is a sum of independent
binomials, whose distribution follows exactly from a few terms of its characteristic function.
Probabilities are accurate to about 1e-9, and far tails to 1e-14.
"""

import math
from typing import Any

import numpy as np

from . import glg, terms
from . import vecmath as vm
from .family import CLOGLOG, PROBIT
from .jit import compiled, internal
from .lanes import LANES, add_up, load, store, zero

_DEPTH = 45.0  # the grid covers the law down to e^−45
_SETTLED = 32.0  # past this linear predictor a probability is 0 or 1
_B, _WEIGHT, _MEAN, _VARIANCE, _NEAR = range(5)


def grid(sigma: float, lam: float, eta: np.ndarray, trials: float) -> np.ndarray:
    """Effects (row 0) and their probabilities (row 1), for clusters of up to `trials` outcomes."""
    if sigma == 0:
        return np.array([np.zeros(LANES), np.eye(LANES)[0]])
    if sigma < 0:
        sigma, lam = -sigma, -lam
    size, root = abs(lam), math.sqrt(2 * _DEPTH)
    light = math.log1p(size * root + _DEPTH * size**2) / size if size > 1e-8 else root
    heavy = root + _DEPTH * size
    low, high = (-heavy, light) if lam > 0 else (-light, heavy)
    step = min(0.5, 0.25 / max(size, 1e-8), min(0.25, 0.9 / math.sqrt(trials + 1)) / sigma)
    z = np.arange(low, high + step, max(step, (high - low) / 2e6))
    weight = np.exp(glg.logpdf(z, 0.0, 1.0, lam))
    # Nodes at which every outcome is settled act alike, and become one.
    bounds = np.searchsorted(sigma * z, [-_SETTLED - eta.max(), _SETTLED - eta.min()])
    first, last = np.clip(bounds, 0, len(z) - 1)
    weight = np.bincount(np.clip(np.arange(len(z)), first, last) - first, weight / weight.sum())
    padding = (0, -len(weight) % LANES)
    return np.array([np.pad(sigma * z[first : last + 1], padding, "edge"), np.pad(weight, padding)])


@internal
def _chance(link: int, s: Any) -> Any:
    """The probability of an event, in lanes."""
    if link == CLOGLOG:
        return 0.0 - vm.expm1(0.0 - vm.exp(vm.clip(s, -200.0, 6.0)))
    value = terms.probit_one(s)[0] if link == PROBIT else terms.logit_one(s)[0]
    return vm.exp(vm.clip(value, -200.0, 0.0))


@internal
def _total(
    link: int, eta: np.ndarray, trials: np.ndarray, total: float, nodes: np.ndarray
) -> tuple[float, float]:
    """P(T < total) and P(T = total) for the sum T over these rows."""
    size, count = nodes.shape[1], 0.0
    for j in range(len(eta)):
        count += trials[j]
    for i in range(0, size, LANES):
        mean, variance = zero(), zero()
        for j in range(len(eta)):
            p = _chance(link, eta[j] + load(nodes, _B, i))
            mean, variance = mean + trials[j] * p, variance + trials[j] * p * (1.0 - p)
        store(nodes, _MEAN, i, mean)
        store(nodes, _VARIANCE, i, variance)

    # Far nodes are decided by their mean. At the others |T − total| stays within `reach`.
    below = near = reach = 0.0
    for i in range(size):
        gap, spread = nodes[_MEAN, i] - total, 9.0 * math.sqrt(nodes[_VARIANCE, i]) + 25.0
        nodes[_NEAR, i] = nodes[_WEIGHT, i] if abs(gap) <= spread else 0.0
        below += nodes[_WEIGHT, i] if gap < -spread else 0.0
        if nodes[_NEAR, i] > 0.0:
            near, reach = near + nodes[_NEAR, i], max(reach, abs(gap) + spread)
    half = int(min(reach + 1.0, max(total, count - total)))
    points, known = 2 * half + 1, 0
    angles, chances = np.empty((half + 1, 5)), np.empty((len(eta), LANES))
    equal, signs = zero(), zero()
    for i in range(0, size, LANES):
        weight = load(nodes, _NEAR, i)
        if add_up(weight) == 0.0:
            continue
        for j in range(len(eta)):
            store(chances, j, 0, _chance(link, eta[j] + load(nodes, _B, i)))
        for k in range(1, half + 1):
            if k > known:
                omega, turn = math.pi * k / points, 2 * math.pi * ((k * total) % points) / points
                angles[k, 0], angles[k, 1] = -2.0 * math.sin(omega) ** 2, math.sin(2 * omega)
                angles[k, 2], angles[k, 3] = math.cos(turn), -math.sin(turn)
                angles[k, 4], known = (math.cos(omega) + 2 * (k % 2) - 1) / math.sin(omega), k
            real, imaginary = weight * angles[k, 2], weight * angles[k, 3]
            for j in range(len(eta)):
                p, power = load(chances, j, 0), int(trials[j])
                x, y = 1.0 + p * angles[k, 0], p * angles[k, 1]
                while power > 0:
                    if power & 1:
                        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
                    x, y, power = x * x - y * y, 2.0 * x * y, power >> 1
            equal, signs = equal + real, signs + angles[k, 4] * imaginary
            if add_up(real * real + imaginary * imaginary) < 1e-36:
                break
    at = max((near + 2.0 * add_up(equal)) / points, 0.0)
    return below + max(0.5 * (near - at) - add_up(signs) / points, 0.0), at


@internal
def _observe(link: int, eta: float, y: float, trials: float, nodes: np.ndarray) -> None:
    """Condition the nodes' weights on a row of several trials."""
    top = -math.inf
    for i in range(nodes.shape[1]):
        s = eta + nodes[_B, i]
        hit, miss = terms.outcome(link, s, np.bool_(True)), terms.outcome(link, s, np.bool_(False))
        nodes[_MEAN, i] = y * hit[0] + (trials - y) * miss[0] + math.log(nodes[_WEIGHT, i])
        top = max(top, nodes[_MEAN, i])
    total = 0.0
    for i in range(nodes.shape[1]):
        nodes[_WEIGHT, i] = math.exp(nodes[_MEAN, i] - top)
        total += nodes[_WEIGHT, i]
    for i in range(nodes.shape[1]):
        nodes[_WEIGHT, i] /= total


@compiled
def locate(
    link: int,
    eta: np.ndarray,
    y: np.ndarray,
    trials: np.ndarray,
    starts: np.ndarray,
    law: np.ndarray,
    totals: bool,
) -> np.ndarray:
    """Return P(count < observed) and P(count = observed) as two rows. `law` is from `grid`.

    The counts are the clusters' totals, or else each row's given its cluster's earlier rows.
    """
    n, size = len(starts) - 1, law.shape[1]
    out, nodes = np.empty((2, n if totals else len(eta))), np.empty((5, size))
    for c in range(n):
        a, b, total = starts[c], starts[c + 1], 0.0
        for i in range(0, size, LANES):
            store(nodes, _B, i, load(law, _B, i))
            store(nodes, _WEIGHT, i, load(law, _WEIGHT, i))
        if totals:
            for j in range(a, b):
                total += y[j]
            out[0, c], out[1, c] = _total(link, eta[a:b], trials[a:b], total, nodes)
            continue
        for j in range(a, b):
            if trials[j] != 1.0:
                out[0, j], out[1, j] = _total(link, eta[j : j + 1], trials[j : j + 1], y[j], nodes)
                _observe(link, eta[j], y[j], trials[j], nodes)
                continue
            masses = zero()
            for i in range(0, size, LANES):
                p = _chance(link, eta[j] + load(nodes, _B, i))
                weight = load(nodes, _WEIGHT, i) * (p if y[j] > 0.0 else 1.0 - p)
                store(nodes, _NEAR, i, weight)
                masses += weight
            mass = min(add_up(masses), 1.0)
            out[0, j], out[1, j] = y[j] * (1.0 - mass), mass
            for i in range(0, size if mass > 1e-290 else 0, LANES):
                store(nodes, _WEIGHT, i, load(nodes, _NEAR, i) * (1.0 / mass))
    return out
