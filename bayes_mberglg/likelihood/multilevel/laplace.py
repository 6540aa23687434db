"""lme4's Laplace approximation, for any structure of normal effects.

Like lme4 it takes the expected information at the joint mode of all the effects. For the logit
link that is the observed information too.
"""

from typing import Any, NamedTuple

import numpy as np

from ..intercept.one_intercept import predictor
from .arrangement import Arrangement, Multilevel
from .linear_model import LinearModel, Precision, compact

_STEP = 1e-6


class _RowTerms(NamedTuple):
    """By row: the log-likelihood, its slope, and the observed and expected information."""

    value: np.ndarray
    slope: np.ndarray
    observed: np.ndarray
    expected: np.ndarray


class Laplace(Multilevel):
    """It claims no accuracy of its own: the exact integrators measure its error."""

    method = "Laplace approximation"

    def __init__(self, data: Arrangement) -> None:
        super().__init__(data)
        self._model = LinearModel(data, [Z.shape[1] for Z in data.Z])
        self._mode = np.zeros(len(self._model.block))

    def _terms(self, eta: np.ndarray) -> _RowTerms:
        ones, zeros, link = self.packed.ones, self.packed.zeros, self.data.layout.family.link
        hit, miss = link.outcome(eta, True), link.outcome(eta, False)
        value, slope, bend = (ones * a + zeros * b for a, b in zip(hit, miss, strict=True))
        return _RowTerms(value, slope, np.maximum(-bend, 0.0), -(ones + zeros) * hit[1] * miss[1])

    def _loading(self, free: np.ndarray) -> Any:
        parameters = self.data.layout.from_free(free)
        parameters.factors[0][0, 0] += parameters.sigma
        return self._model.loading(list(parameters.factors))

    def _precision(self, weights: np.ndarray, loading: Any) -> Precision:
        return Precision(compact(self._model.crossed(weights)), loading)

    def _block_sums(self, by_row: np.ndarray, by_coordinate: np.ndarray) -> np.ndarray:
        rows = np.add.reduceat(by_row, self.data.block_starts[:-1])
        return rows + self._model.by_block @ by_coordinate

    def _find_mode(self, base: np.ndarray, loading: Any) -> tuple[np.ndarray, Precision]:
        """Newton's method from the last mode, halving the step of any block that gets worse."""
        model, point = self._model, self._mode
        best = np.full(len(self.data.block_weights), -np.inf)
        step = point
        for _ in range(300):
            terms = self._terms(base + model.Z @ (loading @ point))
            value = self._block_sums(terms.value, -0.5 * point**2)
            worse = ~(value >= best - 1e-9 * (1 + np.abs(best)))
            if worse.any():
                step = np.where(worse[model.block], step / 2, step)
                point = point - worse[model.block] * step
                continue
            gradient = loading.T @ (model.Zt @ terms.slope) - point
            precision = self._precision(terms.observed, loading)
            step = precision.solve(gradient)
            best = value
            point = point + step
            if np.abs(step * gradient).max() < 1e-17:
                self._mode = point
                return point, precision
        raise np.linalg.LinAlgError("The effects have no mode.")

    def _evaluate(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks' values and scores, and the rows' slopes."""
        free = np.array(free, dtype=float)
        model, layout = self._model, self.data.layout
        base = predictor(self.packed.X, free, self.packed.offset)
        loading = self._loading(free)
        mode, precision = self._find_mode(base, loading)
        eta = base + model.Z @ (loading @ mode)
        terms = self._terms(eta)
        log_diagonal = self._precision(terms.expected, loading).log_diagonal
        value = self._block_sums(terms.value, -0.5 * mode**2 - log_diagonal)
        higher, lower = (self._terms(eta + h).expected for h in (1e-5, -1e-5))
        scores = np.empty((len(value), len(free)))
        # The mode moves with each parameter, which matters to the determinant alone.
        for k, unit in enumerate(np.eye(len(free))):
            if k < len(layout.terms):
                turned = 0 * loading
                direct = self.packed.X[:, k]
            else:
                turned = self._loading(unit)
                direct = model.Z @ (turned @ mode)
            d_score = turned.T @ (model.Zt @ terms.slope)
            d_score -= loading.T @ (model.Zt @ (terms.observed * direct))
            moved = direct + model.Z @ (loading @ precision.solve(d_score))
            step = _STEP / max(np.sqrt(np.mean(direct**2)), 1.0)
            weights = terms.expected + step * moved * (higher - lower) / 2e-5
            change = self._precision(weights, loading + step * turned).log_diagonal - log_diagonal
            scores[:, k] = self._block_sums(terms.slope * direct, -change / step)
        return value, scores, terms.slope

    def value_and_grad(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self.data.block_weights
        try:
            with np.errstate(all="ignore"):  # absurd trial parameters overflow, and are rejected
                value, scores, _ = self._evaluate(free)
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(free), np.nan)
        return float(np.sum(weights * value)), np.einsum("b,bk->k", weights, scores)

    def scores(self, free: np.ndarray) -> np.ndarray:
        return self._evaluate(free)[1]

    def row_slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative in each packed row's linear predictor, at the mode."""
        return self._evaluate(free)[2]

    def by_block(self, free: np.ndarray) -> np.ndarray:
        return self._evaluate(free)[0]
