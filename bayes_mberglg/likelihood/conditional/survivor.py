"""The probability of no event so far, with a subject's random effects integrated out."""

import numpy as np
from scipy import interpolate, special

from ...core.family import Family
from ...core.links import Link
from ...core.mberglg import log_survival
from ...core.packed import slices
from . import tail_nodes

CERTAIN = 200.0  # a linear predictor of this size stands for a hazard of 0 or 1
_REACH, _DEPTH = 7.0, 25.0  # of the nodes for normal effects, in sds and in log probability
_MOST_NODES, _SCATTERED_NODES = 20_000, 4_096
_BLOCK_CELLS = 2_000_000
_SPACING = 0.05  # of the linear predictors between which parallel curves are interpolated


def gamma_frailty(eta: np.ndarray, lam: np.ndarray, axis: int = -1) -> np.ndarray:
    """Survival under the cloglog link, where the periods' rates along `axis` add up."""
    total = np.cumsum(np.exp(np.minimum(eta, 2 * CERTAIN)), axis=axis)
    return np.exp(log_survival(np.log(np.maximum(total, 1e-300)), np.abs(lam)))


def integrated(
    family: Family, eta: np.ndarray, sigma: float, lam: float, loadings: np.ndarray
) -> np.ndarray:
    """Survival at one θ, for linear predictors of shape (curves, periods).

    `loadings` has shape (curves or 1, periods, variables), and says how each period depends on
    the subject's standard normal variables. The cluster's intercept adds GLG(0, sigma, lam).
    """
    free = np.abs(eta[0]) < CERTAIN / 2
    if len(loadings) == 1 and len(eta) > 100 and free.any():
        shifts = (eta - eta[0])[:, free.argmax()]
        grid = _SPACING * np.arange(shifts.min() // _SPACING - 3, shifts.max() // _SPACING + 5)
        parallel = np.abs(eta - eta[0] - np.outer(shifts, free)).max() < 1e-10
        if parallel and len(grid) < len(eta):
            curves = _integrated(family, eta[0] + np.outer(grid, free), sigma, lam, loadings)
            logs = np.log(np.maximum(curves, 1e-300))
            return np.exp(np.minimum(interpolate.CubicSpline(grid, logs)(shifts), 0.0))
    return _integrated(family, eta, sigma, lam, loadings)


def _integrated(
    family: Family, eta: np.ndarray, sigma: float, lam: float, loadings: np.ndarray
) -> np.ndarray:
    intercept = np.array([[0.0], [1.0]])
    if lam == 0 and sigma != 0:
        loadings = np.concatenate([np.full((*loadings.shape[:2], 1), sigma), loadings], axis=2)
    elif lam != 0 and not family.is_mberglg:
        common = 0.0
        if (loadings == loadings[0, 0]).all():
            common = float(np.linalg.norm(loadings[0, 0]))
            loadings = loadings[..., :0]
        intercept = tail_nodes.grid(sigma, lam, eta.clip(-40, 40), 1.0, common)
    loadings, z, weights = _normal_nodes(loadings)
    out = np.zeros(eta.shape)
    # The longer set of nodes is taken at once, and the other one by one.
    width = max(len(weights), intercept.shape[1])
    for block in slices(len(eta), _BLOCK_CELLS // (eta.shape[1] * width)):
        shifted = eta[block, :, None] + (loadings[block] if len(loadings) > 1 else loadings) @ z
        if family.is_mberglg:
            out[block] = gamma_frailty(shifted, np.array(lam), axis=1) @ weights
        elif len(weights) == width:
            for b, share in intercept.T:
                out[block] += share * (_product(family.link, shifted + b) @ weights)
        else:
            for k, share in enumerate(weights):
                given = _product(family.link, shifted[..., k, None] + intercept[0])
                out[block] += share * (given @ intercept[1])
    return np.minimum(out, 1.0)


def _product(link: Link, eta: np.ndarray) -> np.ndarray:
    return np.cumprod(link.no_event(eta), axis=1)


def _normal_nodes(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equivalent loadings, nodes for their variables (variables, nodes), and the nodes' weights.

    Up to three independent directions get the trapezoid rule, and more get quasi-random points.
    """
    if not loadings.any():
        return loadings[..., :0], np.empty((0, 1)), np.ones(1)
    left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    rank = int((sizes.max(axis=0) > 1e-7 * sizes.max()).sum())
    reduced = left[..., :rank] * sizes[:, None, :rank]
    steps = 0.8 / np.sqrt(1 + 3 * np.abs(reduced).max(axis=(0, 1)) ** 2)
    if rank > 3 or (rank == 3 and np.prod(2 * _REACH / steps) > 4 * _MOST_NODES):
        from scipy.stats import qmc

        sobol = qmc.Sobol(loadings.shape[2], seed=0).random(_SCATTERED_NODES)
        z = special.ndtri(sobol.T.clip(1e-12, 1 - 1e-12))
        return loadings, z, np.full(_SCATTERED_NODES, 1 / _SCATTERED_NODES)
    axes = [step * np.arange(-int(_REACH / step), int(_REACH / step) + 1) for step in steps]
    z = np.reshape(np.meshgrid(*axes), (rank, -1))
    z = z[:, np.square(z).sum(axis=0) < 2 * _DEPTH]
    weights = np.exp(-0.5 * np.square(z).sum(axis=0))
    return reduced, z, weights / weights.sum()
