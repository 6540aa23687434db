"""The negative log-likelihood in coordinates where the design matrix is orthonormal.

The optimiser then behaves alike however the covariates are scaled or centred.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.family import Family
from ...core.layout import Layout
from ...core.packed import Packed, ranges, starts_of
from ...design.design import Design
from ...likelihood.choice import integrator
from ...likelihood.intercept.one_intercept import Likelihood
from .coordinates import gram, whiten, whiten_terms

_LARGE = 10_000  # rows


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R R' the inverse of a symmetric matrix, its eigenvalues made safely positive."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-8 * np.abs(values).max(initial=1.0)))


class Objective:
    """A function of u, where the layout's free vector is `to_free @ u`.

    Attributes
    ----------
    likelihood : Likelihood or Integrator
        The kernel's own for one intercept, and otherwise the integrator of the structure.
    inner : ndarray
        The map from u to the likelihood's argument.
    baseline : tuple of str
        The coefficients of a free baseline hazard, which are infinite in a period with no event.
    on_evaluation : callable
        Called once for each value and gradient.
    """

    def __init__(self, design: Design, family: Family) -> None:
        self.layout, self.family = Layout.of(design, family), family
        self.terms, self.size = len(design.terms), self.layout.size
        self.baseline = design.follow_up.timeline.baseline if design.follow_up else ()
        self.likelihood: Any
        if self.layout.entries:
            X, inner, basis = whiten(design.X)
            self.likelihood = integrator(replace(design, X=X), self.layout)
        else:
            X, inner, basis = whiten(design.packed.X)
            self.likelihood = Likelihood(family, replace(design.packed, X=X))
        self.packed: Packed = self.likelihood.packed
        self.inner = whiten_terms(self.layout)
        self.to_free = self.inner.copy()
        self.inner[: self.terms, : self.terms] = inner
        self.to_free[: self.terms, : self.terms] = basis
        self.on_evaluation: Callable[[], None] = lambda: None
        self._last: tuple[bytes, float, np.ndarray] | None = None

    def from_free(self, free: np.ndarray) -> np.ndarray:
        """The u that gives a free vector."""
        scale = np.abs(self.to_free).max(axis=1, initial=0.0)
        return np.linalg.solve(self.to_free / scale[:, None], free / scale)

    def theta(self, u: np.ndarray) -> np.ndarray:
        """θ at u, whose last axis is the parameters."""
        return self.layout.pack(self.layout.from_free(u @ self.to_free.T))

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """The derivatives of θ (rows) in u (columns)."""
        jacobian, p = self.to_free.copy(), self.terms
        if self.layout.entries:
            moves = 1e-6 * np.eye(self.size)[p:]
            jacobian[p:, p:] = (self.theta(u + moves) - self.theta(u - moves)).T[p:] / 2e-6
        elif (u[p : p + 1] < 0).any():
            jacobian[p:] *= -1
        return jacobian

    def prepare(self, u: np.ndarray, *, rough: bool = False) -> None:
        """Get the likelihood ready to be evaluated near u."""
        self._last = None
        if self.layout.entries:
            self.likelihood.prepare(self.inner @ u, rough=rough)

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient."""
        if self._last is None or self._last[0] != u.tobytes():
            self.on_evaluation()
            value, gradient = self.likelihood.value_and_grad(self.inner @ u)
            self._last = u.tobytes(), value, gradient
        return -self._last[1], -(self._last[2] @ self.inner)

    def scores(self, u: np.ndarray) -> np.ndarray:
        """Each distinct independent block's gradient of the log-likelihood."""
        return self.likelihood.scores(self.inner @ u) @ self.inner

    @property
    def weights(self) -> np.ndarray:
        """How many blocks each row of `scores` stands for."""
        return self.likelihood.data.block_weights if self.layout.entries else self.packed.weights

    @property
    def has_hessian(self) -> bool:
        """Whether the kernel gives second derivatives, so that `expansion` works."""
        return not self.layout.entries and self.likelihood.has_hessian

    def expansion(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian from one pass."""
        value, gradient, hessian = self.likelihood.hessian(self.inner @ u)
        return -value, -(gradient @ self.inner), -self.inner.T @ hessian @ self.inner

    def sampled(self, step: int) -> "Objective":
        """The same function of u for one intercept, on only one cluster in so many."""
        packed, other = self.packed, copy(self)
        sizes = np.diff(packed.starts)[::step]
        rows = ranges(packed.starts[:-1:step], sizes)
        arrays = (array[rows] for array in (packed.X, packed.offset, packed.ones, packed.zeros))
        X, offset, ones, zeros = arrays
        weights = packed.weights[::step].copy()
        other.packed = Packed(X, offset, ones, zeros, starts_of(sizes), weights, rows[:0])
        other.likelihood, other._last = Likelihood(self.family, other.packed), None
        return other

    def hessian(self, u: np.ndarray) -> np.ndarray:
        """The kernel's own, or else differences of the gradient that are good to six digits."""
        if self.has_hessian:
            return self.expansion(u)[2]
        moves = np.eye(len(u))
        if self.layout.entries:  # dearer, and good to about four digits
            here = self(u)[1]
            nearby = np.array([self(u + 1e-4 * move)[1] for move in moves])
            if self.likelihood.follows_parameters:
                # The first evaluation moved the nodes to u. Errors cancel only on like nodes.
                here = self(u)[1]
            matrix = (nearby - here) / 1e-4
            return (matrix + matrix.T) / 2
        if len(u) and len(self.packed.offset) > _LARGE:
            # One-sided differences cost half, and do as well if no direction is nearly flat.
            here = self(u)[1]
            matrix = np.array([self(u + 1e-6 * move)[1] - here for move in moves]) / 1e-6
            if np.isfinite(matrix).all() and np.linalg.cond(matrix) < 1_000:
                return (matrix + matrix.T) / 2
        columns = [self(u + 1e-4 * move)[1] - self(u - 1e-4 * move)[1] for move in moves]
        matrix = np.reshape(columns, moves.shape) / 2e-4
        return (matrix + matrix.T) / 2

    def outer_product(self, u: np.ndarray) -> np.ndarray:
        """A cheap stand-in for the Hessian that is always positive definite."""
        weights = self.weights
        return gram(self.scores(u), weights) + 1e-3 * weights.sum() * np.eye(len(u))
