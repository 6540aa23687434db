"""Nodes that stand for a cluster's effects when the tails of its counts are computed.

A set of nodes is an array whose row 0 is the cluster's intercept and row 1 the probability. Any
further rows are standard normal variables. The columns are padded to whole lanes.
"""

import math

import numpy as np
from scipy import special

from ...core import glg
from ..jit.lanes import LANES

NORMAL_REACH = 6.5
_SETTLED = 32.0  # past this linear predictor a probability is 0 or 1
_DEPTH, _ROUGH_DEPTH = 45.0, 21.0  # a grid covers the distribution down to e^−depth
_MOST_STEPS = 2e6
_POINTS, _FEWEST_POINTS, _SOBOL_VARIABLES = 4096, 256, 256


def _span(lam: float, depth: float) -> tuple[float, float]:
    """The range of a standard GLG variable."""
    size = abs(lam)
    root = math.sqrt(2 * depth)
    light = math.log1p(size * root + depth * size**2) / size if size > 1e-8 else root
    heavy = root + depth * size
    return (-heavy, light) if lam > 0 else (-light, heavy)


def _padded(nodes: np.ndarray) -> np.ndarray:
    padded = np.pad(nodes, ((0, 0), (0, -nodes.shape[1] % LANES)), "edge")
    padded[1, nodes.shape[1] :] = 0.0
    return np.ascontiguousarray(padded)


def _merged(b: np.ndarray, weight: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Nodes at which every outcome is settled act alike, and become one."""
    bounds = np.searchsorted(b, [-_SETTLED - eta.max(), _SETTLED - eta.min()])
    first, last = np.clip(bounds, 0, len(b) - 1)
    weight = np.bincount(np.clip(np.arange(len(b)), first, last) - first, weight / weight.sum())
    return _padded(np.array([b[first : last + 1], weight]))


def _density(
    sigma: float, lam: float, normal: float, step: float, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The density of GLG(0, sigma, lam) + Normal(0, normal²), at points at most `step` apart."""
    if sigma < 0:
        sigma, lam = -sigma, -lam
    if lam == 0 or sigma < 1e-4 * normal:
        sigma = math.hypot(sigma, normal)
        lam, normal = 0.0, 0.0
    if sigma == 0:
        return np.zeros(1), np.ones(1)
    depth, smooth = (_ROUGH_DEPTH, 2.0) if rough else (_DEPTH, 1.0)
    low, high = sigma * np.array(_span(lam, depth))
    reach = normal * math.sqrt(2 * depth)
    fine = min(step, smooth * sigma * min(0.5, 0.25 / max(abs(lam), 1e-8)))
    fine = max(fine, (high - low) / _MOST_STEPS)
    if normal < fine:  # too narrow for the grid, across which the GLG density is smooth
        b = np.arange(low - reach, high + reach + fine, fine)
        z, weights = special.roots_hermitenorm(12 if normal else 1)
        return b, weights @ np.exp(glg.logpdf(b - normal * z[:, None], 0.0, sigma, lam))
    half = int(reach / fine)
    stride = max(int(min(step, smooth * normal / 2) / fine), 1)
    own = np.exp(glg.logpdf(np.arange(low, high + fine, fine), 0.0, sigma, lam))
    weight = np.convolve(own, np.exp(-0.5 * (np.arange(-half, half + 1) * fine / normal) ** 2))
    return (low + fine * (np.arange(len(weight)) - half))[::stride], weight[::stride]


def grid(
    sigma: float, lam: float, eta: np.ndarray, trials: float, normal: float = 0.0
) -> np.ndarray:
    """Nodes for b plus a normal effect of sd `normal`, in clusters of up to `trials` outcomes."""
    step = min(0.25, 0.9 / math.sqrt(trials + 1))
    return _merged(*_density(sigma, lam, normal, step, rough=False), eta)


def rough_grid(sigma: float, lam: float, eta: np.ndarray, step: float, normal: float) -> np.ndarray:
    """As `grid`, with a given largest step and to about five decimals."""
    return _merged(*_density(sigma, lam, normal, step, rough=True), eta)


def product_size(intercept: np.ndarray, steps: np.ndarray) -> float:
    """The number of nodes in `product` before the negligible ones are dropped."""
    return math.prod((2 * NORMAL_REACH / steps).tolist(), start=float(intercept.shape[1]))


def product(intercept: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Add a standard normal variable for each step, by the trapezoid rule."""
    nodes = intercept
    for step in steps:
        z = step * np.arange(-int(NORMAL_REACH / step), int(NORMAL_REACH / step) + 1)
        weight = np.outer(np.exp(-0.5 * z**2), nodes[1])
        new, old = np.nonzero(weight > math.exp(-_ROUGH_DEPTH) * weight.max())
        nodes = np.vstack([nodes[:, old], z[new]])
        nodes[1] = weight[new, old] / weight[new, old].sum()
    return _padded(nodes)


def scattered(intercept: np.ndarray, variables: int) -> np.ndarray:
    """Add many standard normal variables, at fixed quasi-random points.

    The points are spread more widely than the effects and weighted back, so as to reach the tails.
    """
    from scipy.stats import qmc

    count = int(np.clip(2 ** int(math.log2(2**22 / variables)), _FEWEST_POINTS, _POINTS))
    rng = np.random.default_rng(0)
    even = min(variables + 1, _SOBOL_VARIABLES)
    sobol = qmc.Sobol(even, seed=rng).random(count)
    u = np.vstack([sobol.T, rng.random((variables + 1 - even, count))]).clip(1e-12, 1 - 1e-12)
    spread = 1 + 1 / math.sqrt(variables)
    z = math.sqrt(spread) * special.ndtri(u[1:])
    wide = intercept[1] ** 0.5
    chosen = np.searchsorted(np.cumsum(wide), u[0] * wide.sum())
    excess = 0.5 * (1 - 1 / spread) * np.square(z).sum(axis=0)
    weight = wide[chosen] * np.exp(excess.min() - excess)
    return _padded(np.vstack([intercept[0, chosen], weight / weight.sum(), z]))
