"""A quick normal approximation to the posterior, from which the sampler's coordinates are chosen.

It changes only how fast the sampler moves, never the distribution that it samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ...core import links
from ...core.family import Family
from ...design.design import Design
from ...likelihood.intercept.one_intercept import Likelihood
from .priors import SCALE_SD, SHAPE_SD, Priors, quantiles

_STEP = 1e-4
_LEAST_CURVATURE = 1e-4
_LARGEST_LOG_SCALE = 5.0
_ONE_SD = [0.1587, 0.5, 0.8413]


@dataclass(frozen=True)
class Pilot:
    """The approximate mode `theta` [k], and β's distribution given the law's parameters.

    Its mean moves with them by `slopes` [p, k − p], and its covariance is `root @ root.T`.
    """

    theta: np.ndarray
    slopes: np.ndarray
    root: np.ndarray


def approximate(design: Design, family: Family, priors: Priors) -> Pilot:
    """Maximise the likelihood times normal stand-ins for the priors, and take the curvature."""
    matrix, shift = normal_priors(priors)
    start, basis = least_squares(design, family, matrix, shift)
    likelihood = Likelihood(family, design.packed)
    p, k = len(start), len(start) + len(family.law_names)
    law_precision = np.array([SCALE_SD, SHAPE_SD])[: k - p] ** -2.0
    scale = slice(p, p + 1)

    def theta_at(x: np.ndarray) -> np.ndarray:
        log_scale = np.minimum(x[scale], _LARGEST_LOG_SCALE)
        return np.r_[start + basis @ x[:p], np.exp(log_scale), x[p + 1 :]]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = theta_at(x)
        value, score = likelihood.value_and_grad(theta)
        standard, pull = matrix @ theta[:p] + shift, law_precision * theta[p:]
        value += np.log(theta[scale]).sum() - (standard @ standard + pull @ theta[p:]) / 2
        slope = np.r_[(score[:p] - standard @ matrix) @ basis, score[p:] - pull]
        slope[scale] = slope[scale] * theta[scale] + 1
        return -value, -slope

    with np.errstate(all="ignore"):
        x = optimize.minimize(loss, np.zeros(k), jac=True, method="BFGS", tol=1e-3).x
    slope = loss(x)[1]
    rows = np.array([loss(x + step)[1] - slope for step in _STEP * np.eye(k)[:p]])
    rows = rows.reshape(p, k) / _STEP
    curvature, axes = np.linalg.eigh((rows[:, :p] + rows[:, :p].T) / 2)
    root = axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))
    theta, slopes = theta_at(x), -basis @ root @ root.T @ rows[:, p:]
    slopes[:, :1] /= theta[scale]
    return Pilot(theta, slopes, basis @ root)


def normal_priors(priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """`matrix` and `shift` as in `Priors`, with each proper replacement matched by a normal."""
    matrix, shift = priors.matrix.copy(), priors.shift.copy()
    for block in priors.replaced:
        if (found := quantiles(block.dist, _ONE_SD)) is not None:
            low, middle, high = found
            sd = np.maximum((high - low) / 2, 1e-12)
            matrix[block.positions] = np.eye(len(shift))[block.positions] / sd[:, None]
            shift[block.positions] = -middle / sd
    return matrix, shift


def least_squares(
    design: Design, family: Family, matrix: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A β that predicts the overall event rate, and a basis in which β is roughly standardised."""
    packed = design.packed
    frequency = np.repeat(packed.weights, np.diff(packed.starts))
    trials = frequency * (packed.ones + packed.zeros)
    rate = (frequency @ packed.ones + 0.5) / (trials.sum() + 1)
    weight = np.sqrt(trials * rate * (1 - rate))
    target = weight * (links.linear_predictor(family.link, rate) - packed.offset)
    stacked = np.block([[weight[:, None] * packed.X, target[:, None]], [matrix, -shift[:, None]]])
    triangle, p = np.linalg.qr(stacked, mode="r"), len(shift)
    basis = linalg.solve_triangular(triangle[:p, :p], np.eye(p))
    return basis @ triangle[:p, p], basis
