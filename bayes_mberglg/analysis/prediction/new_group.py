"""Prediction intervals: what a combination of the coefficients is in groups not yet seen.

An ML fit's adds the estimate's error to the new effects, which for normal ones gives the usual
√(τ² + se²) of a meta-analysis. A posterior's is read from new effects at every draw.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from ...core import glg
from ...core.packed import slices
from ...design.design import Design
from ...inference.few_groups import fewest_degrees
from ...inference.intervals.degrees import critical
from ..uncertainty.draws import Draws, Quantity, summarise
from ..uncertainty.marginal import Marginal
from . import conditioning

NEW_GROUP = "new group"
_PLACES = np.linspace(-16.0, 16.0, 8_001)  # in standard deviations of b plus the normal part
_ANGLES = np.linspace(0.0, np.pi / 2, 65)  # whose tangent is the normal part's sd over b's
_CELLS = 1_000_000

# From rows of X, offset and Z to rows of the median and the limits, on the scale of the link.
Limits = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@lru_cache(maxsize=8)
def _standard_quantiles(lam: float, level: float) -> Callable[[np.ndarray], np.ndarray]:
    """The median and limits of a standardised sum of a GLG and a normal, by their angle."""
    from scipy.interpolate import CubicSpline
    from scipy.signal import fftconvolve

    wanted = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    mean, sd = glg.mean(0.0, 1.0, lam), np.sqrt(glg.var(0.0, 1.0, lam))
    table = [(glg.ppf(wanted, 0.0, 1.0, lam) - mean) / sd]
    for angle in _ANGLES[1:-1]:
        below = glg.cdf(mean + sd * _PLACES / np.cos(angle), 0.0, 1.0, lam)
        kernel = special.softmax(-0.5 * np.square(_PLACES / np.sin(angle)))
        smooth = fftconvolve(np.pad(below, len(kernel) // 2, "edge"), kernel, "valid")
        table.append(np.interp(wanted, np.maximum.accumulate(smooth), _PLACES))
    return CubicSpline(_ANGLES, [*table, special.ndtri(wanted)])


def quantiles_of_sum(sigma: float, lam: float, variance: np.ndarray, level: float) -> np.ndarray:
    """Rows of median, lower and upper for GLG(0, σ, λ) plus a normal of each variance."""
    own = glg.var(0.0, sigma, lam)
    sd = np.sqrt(own + variance)[:, None]
    if not (sigma and lam):
        return sd * critical(level) * [0.0, -1.0, 1.0]
    angles = np.arctan2(np.sqrt(variance), np.sqrt(own))
    standard = _standard_quantiles(float(np.sign(sigma) * lam), level)(angles)
    return glg.mean(0.0, sigma, lam) + sd * standard


def median_predictor(X: np.ndarray, offset: np.ndarray, of_b: float) -> Quantity:
    """η in some rows, with `of_b` times the median of b."""

    def quantity(at: Marginal) -> np.ndarray:
        b = glg.ppf(0.5, 0.0, of_b * at.parameters.sigma, at.parameters.lam)
        return at.predictor(X, offset) + b[:, None]

    return quantity


def _around_estimate(design: Design, draws: Draws, level: float, of_b: float) -> Limits:
    fitted = draws.at(draws.centre).parameters[0]
    sigma, lam = of_b * float(fitted.sigma), float(fitted.lam)
    median = glg.ppf(0.5, 0.0, sigma, lam)
    most = fewest_degrees(design, draws.layout) if draws.allow_for_few_groups else np.inf

    def limits(X: np.ndarray, offset: np.ndarray, Z: np.ndarray) -> np.ndarray:
        centre, variance = median_predictor(X, offset, of_b), fitted.variance(Z)
        middle = quantiles_of_sum(sigma, lam, variance, level)[:, :1]
        out = quantiles_of_sum(sigma, lam, variance + draws.errors(centre) ** 2, level)
        stretch = critical(level, np.minimum(draws.df(centre), most)) / critical(level)
        out = middle + (out - middle) * np.outer(stretch, [0.0, 1.0, 1.0])
        out[:, :1] = middle
        out[~np.broadcast_to(draws.determined(centre, "difference"), len(out)), 1:] = np.nan
        return out + (draws.estimates(centre) - median)[:, None]

    return limits


def _over_draws(draws: Draws, level: float, of_b: float) -> Limits:
    model = draws.sampled
    parameters, places = model.parameters, conditioning.stratified(len(model))
    b = glg.ppf(places, 0.0, of_b * parameters.sigma[:, None], parameters.lam[:, None])
    normal = special.ndtri(np.random.default_rng(0).permuted(places, axis=1))
    b, normal = np.hstack([b, b]), np.hstack([normal, -normal])

    def limits(X: np.ndarray, offset: np.ndarray, Z: np.ndarray) -> np.ndarray:
        out = np.empty((len(X), 3))
        for run in slices(len(X), _CELLS // b.size):
            eta, sd = model.predictor(X[run], offset[run]), np.sqrt(parameters.variance(Z[run]))
            values = eta[:, None] + b[..., None] + normal[..., None] * sd[:, None]
            values = values.reshape(b.size, -1)
            out[run] = summarise(values, np.median(values, axis=0), level)
        return out

    return limits


def new_group_limits(design: Design, draws: Draws, level: float, of_b: float = 1.0) -> Limits:
    """The function for combinations that hold `of_b` times the cluster's b."""
    if draws.estimates_are_means:
        return _over_draws(draws, level, of_b)
    return _around_estimate(design, draws, level, of_b)
