"""A normal distribution that is close to that of the outer coordinates given the data.

At the mode, each row's likelihood is replaced by a normal one. That makes a linear mixed model,
whose posterior is known for any parameters, and is close to the true one for those nearby.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..intercept.one_intercept import predictor
from .arrangement import Arrangement
from .bordered import Bordered, BorderedPrecision
from .linear_model import LinearModel, Precision, compact

AnyPrecision = Precision | BorderedPrecision

_DENSE_SHARE, _MOST_DENSE = 0.03, 1_500  # links this full, among so few effects, are held whole


class _Expansion(NamedTuple):
    """The log-likelihood by block, and by row its slope and its bend under a common shift."""

    value: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray


def _expand(data: Arrangement, eta: np.ndarray, b_params: np.ndarray) -> _Expansion:
    packed = data.packed
    step = 1e-3 * max(1.0, np.abs(b_params).max(initial=0.0))
    etas = eta + step * np.array([[0.0], [-1.0], [1.0]])
    logp, d_eta, _ = data.kernel(etas, packed.ones, packed.zeros, np.diff(packed.starts), b_params)
    bends = np.maximum(np.nan_to_num(d_eta[1] - d_eta[2]) / (2 * step), 0.0)
    return _Expansion(np.add.reduceat(logp[0], data.block_clusters[:-1]), d_eta[0], bends)


def _information(
    data: Arrangement, model: LinearModel, links: Any, crossed: Any
) -> Callable[[np.ndarray], Any]:
    """`crossed` less the squares of each cluster's row of `links`, as a function of their scales.

    The matrix takes whichever form is quickest to factorise.
    """
    first = model.parts[0]
    q = data.Z[data.inner].shape[1]
    head = first.effects.stop if first.grouping == data.inner else 0
    others = links[:, head:]
    if 0 < others.shape[1] < _MOST_DENSE and others.nnz > _DENSE_SHARE * np.prod(others.shape):
        if head:
            order = np.argsort(data.codes[data.inner][data.packed.starts[:-1]])
            own = links[np.repeat(order, q), np.arange(head)].reshape(-1, q)
            whole = Bordered.of(crossed, first.levels, q)
            others = others.toarray()[order]
            return lambda scales: whole.minus_squares(own * scales[order], others * scales[order])
        links, crossed = links.toarray(), crossed.toarray()

    def general(scales: np.ndarray) -> Any:
        scaled = links * scales
        return compact(crossed - scaled.T @ scaled)

    return general


class Quadratic:
    """The linear mixed model that has the true slopes and bends at `origin` and `effects`.

    In it the log-likelihood's gradient in the effects u is `score − information @ u`.
    """

    def __init__(
        self,
        data: Arrangement,
        model: LinearModel,
        origin: np.ndarray,
        effects: np.ndarray,
        found: _Expansion,
    ) -> None:
        self._data = data
        self._origin = origin.copy()
        self._effects = effects
        X, starts = data.packed.X, data.packed.starts
        sigma, lam = self._b_params(origin)
        slope, bend = (np.add.reduceat(by_row, starts[:-1]) for by_row in found[1:])
        # By parts, the inner intercept's own density has the mean curvature tilt / σ².
        self._tilt = np.maximum(1 + lam * sigma * slope, 1e-9 + sigma**2 * bend * (1 + 1e-7))
        variance = sigma**2 / self._tilt
        sizes = np.diff(starts)
        weights = found.bends / np.repeat(1 - variance * bend, sizes)
        residuals = found.slopes + weights * (
            np.repeat(variance * slope, sizes) + model.Z @ effects
        )
        by_cluster = sparse.csr_array((weights, np.arange(len(weights)), starts))
        self._totals = np.add.reduceat(weights, starts[:-1])
        self._links = by_cluster @ model.Z
        self._information = _information(data, model, self._links, model.crossed(weights))
        # Each has a column for the origin, then one for each coefficient's move from it.
        self._by_effect = np.column_stack(
            [model.Zt @ residuals, -(model.Zt @ (weights[:, None] * X))]
        )
        self._by_cluster = np.column_stack(
            [np.add.reduceat(residuals, starts[:-1]), -(by_cluster @ X)]
        )
        self._drift = np.zeros((len(effects), len(origin)))
        self._known: dict[float, tuple[np.ndarray, Any]] = {}

    def _b_params(self, free: np.ndarray) -> np.ndarray:
        b_params = free[self._data.intercept_positions]
        return self._data.inner_family.to_sigma_lam @ b_params if len(b_params) else np.zeros(2)

    def _given(self, free: np.ndarray) -> tuple[np.ndarray, Any]:
        """The score's columns and the information, with the inner intercept integrated out."""
        variance = float(self._b_params(free)[0]) ** 2
        if variance not in self._known:
            left = (variance / (self._tilt + variance * self._totals))[:, None]
            scores = self._by_effect - self._links.T @ (left * self._by_cluster)
            self._known = dict(list(self._known.items())[-1:])
            self._known[variance] = scores, self._information(np.sqrt(left))
        return self._known[variance]

    def _score(self, free: np.ndarray) -> np.ndarray:
        scores = self._given(free)[0]
        move = free - self._origin
        return scores @ np.r_[1.0, move[: scores.shape[1] - 1]] + self._drift @ move

    def match(self, position: int, step: float, gradient: np.ndarray) -> None:
        """Agree with the true gradient in the effects when one parameter has moved by a step."""
        moved = self._origin + step * (np.arange(len(self._origin)) == position)
        own = self._score(moved) - self._given(moved)[1] @ self._effects
        self._drift[:, position] = (gradient - own) / step

    def normal(self, free: np.ndarray, loading: Any) -> tuple[np.ndarray, AnyPrecision]:
        """The coordinates' mean and precision at these parameters."""
        information = self._given(free)[1]
        kind = BorderedPrecision if isinstance(information, Bordered) else Precision
        precision = kind(information, loading)
        return precision.solve(loading.T @ self._score(free)), precision

    def score_by_coefficient(self, free: np.ndarray) -> np.ndarray:
        """The score's derivatives in the coefficients, a column each."""
        return self._given(free)[0][:, 1:]


def approximate(
    data: Arrangement, model: LinearModel, free: np.ndarray, start: np.ndarray, tolerance: float
) -> tuple[Quadratic, np.ndarray]:
    """Find the mode of the coordinates by Newton's method. Returns the quadratic and the mode."""
    packed = data.packed
    b_params = free[data.intercept_positions]
    loading = model.loading(data.factors(free))
    base = predictor(packed.X, free, packed.offset)
    point = start
    best = np.full(len(data.block_weights), -np.inf)
    step = start
    for attempt in range(200):
        effects = loading @ point
        eta = base + model.Z @ effects
        found = _expand(data, eta, b_params)
        value = found.value - 0.5 * (model.by_block @ point**2)
        worse = ~(value > best - 1e-6)
        if worse.any() and 0 < attempt < 199:
            step = np.where(worse[model.block], step / 2, step)
            point = point - worse[model.block] * step
            continue
        quadratic = Quadratic(data, model, free, effects, found)
        gradient = loading.T @ (model.Zt @ found.slopes) - point
        step = quadratic.normal(free, loading)[0] - point
        best = value
        point = point + step
        if not (model.by_block @ (step * gradient)).max() > tolerance:
            break
    rows = eta[None], packed.ones, packed.zeros, np.diff(packed.starts)
    for k, position in enumerate(data.intercept_positions):
        slopes = data.kernel(*rows, b_params + 1e-4 * (np.arange(len(b_params)) == k))[1][0]
        quadratic.match(position, 1e-4, model.Zt @ slopes)
    return quadratic, point
