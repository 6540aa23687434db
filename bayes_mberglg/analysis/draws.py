"""Parameter draws, over which every analysis is written once for ML and Bayesian fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from ..core import links
from ..core.family import Family
from ..errors import check_level
from .marginal import Marginal

COLUMNS = ["estimate", "lower", "upper"]
_NORMAL_DRAWS = 2_000
_BLOCK_CELLS = 1_000_000
_PROBE = 0.01  # the step of the delta method's differences, in standard errors


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of θ, a row each, that carry a fit's uncertainty.

    `point` is an ML fit's estimate, and the rows of `root` are independent moves of one standard
    error. A posterior has neither, and its estimates are means. A fit with no valid covariance
    has no draws, and its intervals are NaN.
    """

    family: Family
    thetas: np.ndarray
    point: np.ndarray | None = None
    root: np.ndarray | None = None

    @property
    def centre(self) -> np.ndarray:
        """The draws over which an estimate is averaged."""
        return self.thetas if self.point is None else self.point[None]

    def thinned(self, most: int) -> "Draws":
        """At most this many draws, evenly spaced."""
        if len(self.thetas) <= most:
            return self
        return replace(self, thetas=self.thetas[np.arange(most) * len(self.thetas) // most])

    def blocks(self, rows: int) -> list[slice]:
        """Runs of rows that are small enough to hold for every draw at once."""
        step = max(_BLOCK_CELLS // max(len(self.thetas), 1), 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    @cached_property
    def _marginals(self) -> tuple[Marginal, Marginal, Marginal]:
        """The model at the draws, at the centre, and a small step to each side of the centre."""
        probes = self.thetas[:0]
        if self.root is not None:
            probes = self.point + _PROBE * np.concatenate([self.root, -self.root])
        at = partial(Marginal, self.family)
        return at(self.thetas), at(self.centre), at(probes)

    def summarise(
        self, quantity: Callable[[Marginal], np.ndarray], level: float, scale: str
    ) -> np.ndarray:
        """Rows of estimate, lower and upper for a function with values of shape (θs, quantities).

        An ML fit uses the delta method on `scale`: "probability" (that of the link), "ratio" (the
        logarithm) or "difference". Unlike normal draws, it is not misled by a curved ridge in the
        likelihood. Draws take over where the quantity is at the end of its range.
        """
        sampled, centre, probes = self._marginals
        if self.point is None:
            return summarise(quantity(sampled), None, level)
        estimate = quantity(centre)[0]
        out = summarise(np.empty((0, len(estimate))), estimate, level)
        if self.root is None:
            return out
        forward, back = _scale(scale, self.family.link)
        with np.errstate(all="ignore"):
            up, down = np.split(forward(quantity(probes)), 2)
            margin = special.ndtri((1 + level) / 2) * np.linalg.norm(up - down, axis=0) / 2 / _PROBE
            out[:, 1:] = back(forward(estimate)[:, None] + np.outer(margin, [-1, 1]))
        stuck = ~np.isfinite(margin) | (margin < 1e-9)
        stuck |= (scale == "probability") & (estimate > 1 - 1e-9)
        if stuck.any():
            out[stuck] = summarise(quantity(sampled)[:, stuck], estimate[stuck], level)
        return out


def _scale(name: str, link: str) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """A transformation and its inverse."""
    if name == "probability":
        return partial(links.linear_predictor, link), partial(links.probability, link)
    return (np.log, np.exp) if name == "ratio" else (np.asarray, np.asarray)


def summarise(values: np.ndarray, estimate: np.ndarray | None, level: float) -> np.ndarray:
    """Rows of estimate (by default the mean) and equal-tailed limits, from (draws, quantities)."""
    check_level(level)
    out = np.full((values.shape[1], 3), np.nan)
    if len(values):
        ordered = np.array(values.T, order="C")
        out[:, 0] = ordered.mean(axis=1)
        ordered.sort(axis=1)  # vectorised, and so faster than the partition in np.quantile
        for column, p in (1, (1 - level) / 2), (2, (1 + level) / 2):
            place = p * (len(values) - 1)
            low, high = ordered[:, int(place)], ordered[:, int(np.ceil(place))]
            with np.errstate(invalid="ignore"):  # a ratio may be infinite
                out[:, column] = np.where(low == high, low, low + (place % 1) * (high - low))
    if estimate is not None:
        out[:, 0] = estimate
    return out


def normal_draws(family: Family, theta: np.ndarray, cov: np.ndarray) -> Draws:
    """Fixed draws from Normal(θ, cov) with exactly that mean and covariance.

    The likelihood is even in the scale, so a draw with a negative one is reflected.
    """
    if not np.isfinite(cov).all():
        return Draws(family, np.empty((0, len(theta))), theta)
    z = np.random.default_rng(0).standard_normal((max(_NORMAL_DRAWS // 2, len(theta)), len(theta)))
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
    errors = np.sqrt(np.diag(cov))
    divisor = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * errors
    moves = z @ root
    thetas, p = theta + np.concatenate([moves, -moves]), len(theta) - len(family.law_names)
    thetas[:, p:] *= np.where(thetas[:, p : p + 1] < 0, -1.0, 1.0)
    return Draws(family, thetas, theta, root)


def on_index(values: np.ndarray, kept: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The kept rows' values on the input's whole index, with NaN in the other rows."""
    if kept.all():
        return pd.DataFrame(values, index=index)
    whole = np.full((len(kept), values.shape[1]), np.nan)
    whole[kept] = values
    return pd.DataFrame(whole, index=index)
