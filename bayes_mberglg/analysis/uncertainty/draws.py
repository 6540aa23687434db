"""Parameter draws, over which every analysis is written once for ML and Bayesian fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from ...core import links
from ...core.family import Family
from ...core.layout import Layout
from ...errors import check_level
from .marginal import Marginal

COLUMNS = ["estimate", "lower", "upper"]
_NORMAL_DRAWS = 2_000
_BLOCK_CELLS = 1_000_000
_PROBE = 0.01  # the step of the delta method's differences, in standard errors
_DRIFT = 0.02  # what a runaway may move a determined value by, in standard errors

Quantity = Callable[[Marginal], np.ndarray]


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of θ, a row each, that carry a fit's uncertainty.

    Attributes
    ----------
    layout : Layout
    thetas : ndarray
        Posterior draws, or draws from an ML estimate's normal distribution. A fit with no valid
        covariance has none, and its intervals are NaN.
    point : ndarray or None
        An ML fit's estimate. A posterior has none, and its estimates are means.
    probes : ndarray or None
        For the delta method: small independent moves from `point`, then their opposites.
    effects : tuple of ndarray, or None
        For a posterior with several random terms: each grouping's sampled normal effects, of
        shape (draws, levels, columns). Those of the cluster leave out g.
    runaways : ndarray or None
        Under separation: moves from `point` that the data cannot tell from it.
    """

    layout: Layout
    thetas: np.ndarray
    point: np.ndarray | None = None
    probes: np.ndarray | None = None
    effects: tuple[np.ndarray, ...] | None = None
    runaways: np.ndarray | None = None

    @property
    def family(self) -> Family:
        """The link and the distribution of the cluster's intercept."""
        return self.layout.family

    @property
    def centre(self) -> np.ndarray:
        """The draws over which an estimate is averaged."""
        return self.thetas if self.point is None else self.point[None]

    def thinned(self, most: int) -> "Draws":
        """At most this many draws, evenly spaced."""
        if len(self.thetas) <= most:
            return self
        kept = np.arange(most) * len(self.thetas) // most
        effects = self.effects and tuple(values[kept] for values in self.effects)
        return replace(self, thetas=self.thetas[kept], effects=effects)

    def at(self, thetas: np.ndarray | None) -> Marginal:
        """The model at these θs."""
        thetas = self.thetas[:0] if thetas is None else thetas
        return Marginal(self.family, self.layout.unpack(thetas))

    def blocks(self, rows: int) -> list[slice]:
        """Runs of rows that are small enough to hold for every draw at once."""
        step = max(_BLOCK_CELLS // max(len(self.thetas), 1), 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    @cached_property
    def _marginals(self) -> tuple[Marginal, ...]:
        return tuple(map(self.at, (self.thetas, self.centre, self.probes, self.runaways)))

    @property
    def models(self) -> list[Marginal]:
        """The models at which a summary usually needs a quantity. The first gives the estimate."""
        sampled, *others = self._marginals
        return [sampled] if self.point is None else [model for model in others if len(model)]

    @property
    def root(self) -> np.ndarray:
        """An ML fit's independent moves of one standard error in θ. Without any, a row of NaN."""
        if self.probes is None:
            return np.full((1, self.layout.size), np.nan)
        return _moves(self.probes) / _PROBE

    @property
    def unbounded(self) -> np.ndarray:
        """The directions of θ, a row each, in which an ML estimate is not finite."""
        return self.thetas[:0] if self.runaways is None else _moves(self.runaways)

    def errors(self, quantity: Quantity, scale: str = "difference") -> np.ndarray:
        """Standard errors on `scale` by the delta method, or posterior standard deviations."""
        sampled, centre, probes, _ = self._marginals
        forward = _scale(scale, self.family.link)[0]
        with np.errstate(all="ignore"):
            if self.point is None:
                return forward(quantity(sampled)).std(axis=0, ddof=1)
            if self.probes is None:
                return np.full(quantity(centre).shape[1], np.nan)
            return np.linalg.norm(_moves(forward(quantity(probes))), axis=0) / _PROBE

    def determined(self, quantity: Quantity, scale: str) -> np.ndarray | np.bool_:
        """Which values stay put, beside their standard errors, as separated coefficients run on."""
        if self.runaways is None:
            return np.True_
        _, centre, _, runaways = self._marginals
        forward = _scale(scale, self.family.link)[0]
        with np.errstate(all="ignore"):
            drift = np.abs(forward(quantity(runaways)) - forward(quantity(centre))).max(axis=0)
        return drift < np.fmax(_DRIFT * self.errors(quantity, scale), 1e-9)

    def summarise(
        self, quantity: Quantity, level: float, scale: str, *, median: bool = False
    ) -> np.ndarray:
        """Rows of estimate, lower and upper for a function with values of shape (θs, quantities).

        A posterior's estimate is its mean or `median`. An ML fit uses the delta method on `scale`:
        "probability" (that of the link) or "difference". Unlike normal draws, it is not misled by
        a curved ridge in the likelihood. Draws take over where the quantity is at the end of its
        range.
        """
        sampled, centre, probes, _ = self._marginals
        if self.point is None:
            values = quantity(sampled)
            return summarise(values, np.median(values, axis=0) if median else None, level)
        estimate = quantity(centre)[0]
        out = summarise(np.empty((0, len(estimate))), estimate, level)
        if self.probes is None:
            return out
        forward, back = _scale(scale, self.family.link)
        with np.errstate(all="ignore"):
            up, down = np.split(forward(quantity(probes)), 2)
            move = np.linalg.norm(up - down, axis=0) / 2
            margin = special.ndtri((1 + level) / 2) * move / _PROBE
            out[:, 1:] = back(forward(estimate)[:, None] + np.outer(margin, [-1, 1]))
            # At a standard deviation of 0, opposite moves change a quantity in the same direction.
            folded = np.ptp(up + down, axis=0) > move
        stuck = ~np.isfinite(margin) | (margin < 1e-9) | folded
        stuck |= (scale == "probability") & (estimate > 1 - 1e-9)
        known = np.broadcast_to(self.determined(quantity, scale), stuck.shape)
        if (stuck := stuck & known).any():
            drawn = summarise(quantity(sampled)[:, stuck], estimate[stuck], level)
            out[stuck, 1], out[stuck, 2] = drawn[:, :2].min(axis=1), drawn[:, ::2].max(axis=1)
        out[~known, 1:] = np.nan
        return out


def _moves(values: np.ndarray) -> np.ndarray:
    """Half the difference between the values at some moves and at their opposites."""
    up, down = np.split(values, 2)
    return (up - down) / 2


def _scale(name: str, link: str) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """A transformation and its inverse."""
    if name == "probability":
        return partial(links.linear_predictor, link), partial(links.probability, link)
    return np.asarray, np.asarray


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


def normal_draws(
    layout: Layout, free: np.ndarray, cov: np.ndarray, unbounded: np.ndarray | None = None
) -> Draws:
    """Fixed draws of the layout's free vector with exactly this mean and covariance.

    The rows of `unbounded` are the directions, if any, in which the estimate is not finite.
    """

    def at(moves: np.ndarray) -> np.ndarray:
        return layout.pack(layout.from_free(free + np.concatenate([moves, -moves])))

    point = layout.pack(layout.from_free(free))
    if not np.isfinite(cov).all():
        return Draws(layout, np.empty((0, len(free))), point)
    z = np.random.default_rng(0).standard_normal((max(_NORMAL_DRAWS // 2, len(free)), len(free)))
    z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
    # A coefficient that only runs off has a variance of 0, with rounding errors of either sign.
    noise = 0.0 if unbounded is None else 1e-12 * np.sum(unbounded**2, axis=0)
    errors = np.sqrt(np.where(np.diag(cov) > noise, np.diag(cov), 0.0))
    divisor = np.where(errors > 0, errors, np.inf)
    values, vectors = np.linalg.eigh(cov / divisor / divisor[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * errors
    runaways = at(unbounded) if unbounded is not None and len(unbounded) else None
    return Draws(layout, at(z @ root), point, at(_PROBE * root), runaways=runaways)


def on_index(values: np.ndarray, kept: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The kept rows' values on the input's whole index, with NaN in the other rows."""
    if kept.all():
        return pd.DataFrame(values, index=index)
    whole = np.full((len(kept), values.shape[1]), np.nan)
    whole[kept] = values
    return pd.DataFrame(whole, index=index)
