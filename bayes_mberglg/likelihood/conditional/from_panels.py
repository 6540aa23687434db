"""A cluster's effect given its outcomes, and the marginal probability of an event.

Both are read from the panels that the integrator leaves behind, which hold the conditional
density at their nodes to about ten digits.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ..intercept import link_kernels
from ..intercept.independent import Rows
from ..intercept.quadrature import (
    MASS,
    NODES,
    START,
    UNIT_NODES,
    UNIT_WEIGHTS,
    WIDTH,
    integrate,
    workspace,
)
from ..jit import vecmath as vm
from ..jit.compiling import compiled, internal
from ..jit.lanes import LANES, add_up, load, store, zero

_VANDERMONDE = legendre.legvander(2 * UNIT_NODES - 1, NODES)
_COEFFICIENTS = np.linalg.inv(_VANDERMONDE[:, :-1])
# Row i: what a unit value at node i adds to the integral from the panel's start to each node.
_RUNNING = (_VANDERMONDE @ legendre.legint(_COEFFICIENTS, lbnd=-1, scl=0.5)).T.copy()
_BARYCENTRIC = np.array([UNIT_NODES, 1 / _VANDERMONDE[:, NODES - 1]])
_ROUGHNESS = _COEFFICIENTS[-1].copy()

LATTICE_STEP, LATTICE_HALF = 0.125, 256


@internal
def _solve_in_panel(panels: np.ndarray, at: int, target: float, running: np.ndarray) -> float:
    """The point of the unit panel up to which the density integrates to `target`."""
    for i in range(0, NODES, LANES):
        total = zero()
        for k in range(NODES):
            total += panels[at, k] * load(_RUNNING, k, i)
        store(running, 0, i, total)
    i = 1
    while i < NODES - 1 and running[0, i] < target:
        i += 1
    low, high = UNIT_NODES[i - 1] + 1e-13, UNIT_NODES[i] - 1e-13
    share = (target - running[0, i - 1]) / max(running[0, i] - running[0, i - 1], 1e-300)
    x = vm.clip(low + share * (high - low), low, high)
    for _ in range(3):
        norm, integral, density = zero(), zero(), zero()
        for k in range(0, NODES, LANES):
            weight = load(_BARYCENTRIC, 1, k) / (x - load(_BARYCENTRIC, 0, k))
            norm += weight
            integral += weight * load(running, 0, k)
            density += weight * load(panels, at, k)
        step = (add_up(integral) - target * add_up(norm)) / add_up(density)
        x = vm.clip(x - step, low, high) if math.isfinite(step) else x
    return x


@internal
def _quantile(panels: np.ndarray, used: int, p: float, running: np.ndarray) -> float:
    """A quantile of z. Panels run from the mode upward, and then from the mode downward."""
    total, below = 0.0, 0.0
    for at in range(used):
        total += panels[at, MASS]
        below += panels[at, MASS] if panels[at, WIDTH] < 0.0 else 0.0
    upward = p * total > below
    left = abs(p * total - below)
    z = panels[0, START]
    for at in range(used):
        start, width = panels[at, START], panels[at, WIDTH]
        if (width > 0.0) == upward:
            if left <= panels[at, MASS]:
                return start + width * _solve_in_panel(panels, at, left / abs(width), running)
            z = start + width
            left -= panels[at, MASS]
    return z


@compiled
def effects(
    link: int, rows: Rows, starts: np.ndarray, sigma: float, lam: float, probabilities: np.ndarray
) -> np.ndarray:
    """Return a row for each cluster: its effect's mean, variance and the given quantiles."""
    eta, ones, zeros = rows
    out = np.empty((len(starts) - 1, 2 + len(probabilities)))
    work, panels = workspace(starts)
    d_eta, running = np.empty(len(eta)), np.empty((1, NODES))
    for c in range(len(out)):
        a = starts[c]
        b = starts[c + 1]
        cluster = Rows(eta[a:b], ones[a:b], zeros[a:b])
        used = integrate(link, cluster, sigma, lam, d_eta[a:b], work, panels)[3]
        mode = panels[0, START]
        total, first, second = 1e-300, 0.0, 0.0
        for at in range(used):
            for i in range(NODES):
                z = panels[at, START] - mode + panels[at, WIDTH] * UNIT_NODES[i]
                mass = abs(panels[at, WIDTH]) * UNIT_WEIGHTS[i] * panels[at, i]
                total += mass
                first, second = first + mass * z, second + mass * z * z
        out[c, 0] = sigma * (mode + first / total)
        out[c, 1] = sigma * sigma * (second / total - (first / total) ** 2)
        for k in range(len(probabilities)):
            out[c, 2 + k] = sigma * _quantile(panels, used, probabilities[k], running)
    return out


@compiled
def next_event(link: int, rows: Rows, sigma: float, lam: float, new_eta: np.ndarray) -> np.ndarray:
    """The probability of an event at each `new_eta`, given one cluster's outcomes.

    The cluster's panels serve wherever they also resolve the new row. Elsewhere the answer is the
    ratio of two integrals, which costs a pass over the cluster.
    """
    eta, ones, zeros = rows
    n = len(eta)
    out = np.empty(len(new_eta))
    work, panels = workspace(np.arange(2) * n)
    d_eta = np.empty(n + 1)
    base, _, _, used = integrate(link, rows, sigma, lam, d_eta[:n], work, panels)
    spare = np.empty(panels.shape)
    more = np.zeros((3, n + 1))
    for j in range(n):
        more[0, j], more[1, j], more[2, j] = eta[j], ones[j], zeros[j]
    for k in range(len(out)):
        total, hit, error = 0.0, 0.0, 0.0
        for at in range(used if n > 16 else 0):
            width = abs(panels[at, WIDTH])
            rough = 0.0
            for i in range(NODES):
                s = new_eta[k] + sigma * (panels[at, START] + panels[at, WIDTH] * UNIT_NODES[i])
                value = panels[at, i] * vm.exp(link_kernels.outcome(link, s, np.bool_(True))[0])
                hit += width * UNIT_WEIGHTS[i] * value
                rough += _ROUGHNESS[i] * value
            total += panels[at, MASS]
            error += width * abs(rough)
        if error + 1e-13 * total < 1e-8 * hit:
            out[k] = min(hit / total, 1.0)
        else:
            more[0, n] = new_eta[k]
            more[1, n] = 1.0
            joint = integrate(
                link, Rows(more[0], more[1], more[2]), sigma, lam, d_eta, work, spare
            )[0]
            out[k] = math.exp(min(joint - base, 0.0))
    return out


@compiled
def marginal_on_lattice(
    link: int, eta: np.ndarray, sigma: np.ndarray, lam: np.ndarray, lattice: np.ndarray
) -> np.ndarray:
    """The marginal probability at `eta[draw, row]`, by cubic interpolation of its logarithm.

    `lattice[draw, node]` holds the logarithm and its slope, or NaN until a row needs that node.
    The nodes are fixed, so no row's result depends on another row.
    """
    out = np.empty(eta.shape)
    cell = np.zeros((4, 1))
    work, panels = workspace(np.arange(2))
    event = Rows(cell[0], cell[1], cell[2])
    slope = cell[3]
    event.ones[0] = 1.0
    for s in range(len(eta)):
        b_params = sigma[s], lam[s]
        for j in range(eta.shape[1]):
            place = eta[s, j] / LATTICE_STEP + LATTICE_HALF
            if not 0.0 <= place < 2 * LATTICE_HALF:
                event.eta[0] = eta[s, j]
                out[s, j] = math.exp(integrate(link, event, *b_params, slope, work, panels)[0])
                continue
            k = int(place)
            for node in range(k, k + 2):
                if math.isnan(lattice[s, node, 0]):
                    event.eta[0] = (node - LATTICE_HALF) * LATTICE_STEP
                    value = integrate(link, event, *b_params, slope, work, panels)[0]
                    lattice[s, node, 1] = slope[0] * LATTICE_STEP
                    lattice[s, node, 0] = value
            t = place - k
            rise = lattice[s, k + 1, 0] - lattice[s, k, 0]
            bow = (1 - t) * (lattice[s, k, 1] - rise) - t * (lattice[s, k + 1, 1] - rise)
            out[s, j] = vm.exp(min(lattice[s, k, 0] + t * (rise + (1 - t) * bow), 0.0))
    return out
