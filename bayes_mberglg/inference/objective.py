"""The negative log-likelihood in coordinates where the design matrix is orthonormal.

The optimiser then behaves alike however the covariates are scaled or centred.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from ..core.family import Family
from ..core.likelihood import Likelihood
from ..core.packed import Packed

_ROUNDS = 5
_LARGE = 10_000  # rows
_DECREMENT = 1e-9  # twice the log-likelihood that a Newton step could still gain
_STEP = 1e-3  # on the way to infinity the gain vanishes, but the step does not


@dataclass(frozen=True, eq=False)
class Point:
    """Where a search ended, with the negative log-likelihood and its Hessian there."""

    u: np.ndarray
    value: float
    hessian: np.ndarray
    converged: bool


def gram(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X, without a copy of X."""
    blocks = [slice(a, a + 8192) for a in range(0, len(X), 8192)]
    return sum(((X[b].T * weights[b]) @ X[b] for b in blocks), np.zeros((X.shape[1],) * 2))


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R R' the inverse of a symmetric matrix, its eigenvalues made safely positive."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-8 * np.abs(values).max(initial=1.0)))


def _whiten(packed: Packed) -> tuple[Packed, np.ndarray, np.ndarray]:
    """Return the data to compute on, and the maps from u to its coefficients and to β."""
    X, p = packed.X, packed.X.shape[1]
    product = gram(X, np.full(len(X), 1 / len(X)))
    scale = np.sqrt(np.diag(product))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(product / scale / scale[:, None])
    if values.min(initial=1.0) > 1e-6:
        basis = vectors / np.sqrt(values) / scale[:, None]
        return packed, basis, basis
    # Xβ would cancel badly, so compute on an orthonormal copy.
    _, singular, turned = np.linalg.svd(np.linalg.qr(X / scale, mode="r"))
    singular = np.append(singular, np.zeros(p - len(singular))) / np.sqrt(len(X))
    basis = turned.T / np.where(singular > 1e-14, singular, 1.0) / scale[:, None]
    return replace(packed, X=X @ basis), np.eye(p), basis


class Objective:
    """A function of u, where θ = `to_theta` @ u. The law's parameters are left as they are."""

    def __init__(self, family: Family, packed: Packed) -> None:
        self.family, self.terms = family, packed.X.shape[1]
        self.packed, inner, basis = _whiten(packed)
        self.likelihood = Likelihood(family, self.packed)
        self.size = self.terms + len(family.law_names)
        self.inner, self.to_theta = np.eye(self.size), np.eye(self.size)
        self.inner[: self.terms, : self.terms] = inner
        self.to_theta[: self.terms, : self.terms] = basis

    def from_theta(self, theta: np.ndarray) -> np.ndarray:
        """The u that gives θ."""
        scale = np.abs(self.to_theta).max(axis=1, initial=0.0)
        return np.linalg.solve(self.to_theta / scale[:, None], theta / scale)

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient."""
        value, gradient = self.likelihood.value_and_grad(self.inner @ u)
        return -value, -(gradient @ self.inner)

    def scores(self, u: np.ndarray) -> np.ndarray:
        """Each distinct cluster's gradient of the log-likelihood."""
        return self.likelihood.scores(self.inner @ u) @ self.inner

    def hessian(self, u: np.ndarray) -> np.ndarray:
        """Differences of the analytic gradient, good to about six digits."""
        moves = np.eye(len(u))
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
        weights = self.packed.weights
        return gram(self.scores(u), weights) + 1e-3 * weights.sum() * np.eye(len(u))

    def descend(
        self, u: np.ndarray, directions: np.ndarray, tolerance: float, iterations: int = 200
    ) -> tuple[np.ndarray, float]:
        """Run BFGS over u + `directions` @ v. The columns should be about one standard error."""
        if directions.shape[1] == 0:
            return u, self(u)[0]

        def along(v: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(u + directions @ v)
            finite = np.isfinite(value) and np.abs(gradient).max() < 1e100
            return (value, gradient @ directions) if finite else (1e100, np.zeros(len(v)))

        options = {"gtol": tolerance, "maxiter": iterations}
        start = np.zeros(directions.shape[1])
        found = optimize.minimize(along, start, jac=True, method="BFGS", options=options)
        return u + directions @ found.x, found.fun

    def minimise(self, u: np.ndarray) -> Point:
        """Search from u by BFGS, then judge the end by its gradient and Hessian alone."""
        packed = self.packed
        weights = np.repeat(packed.weights, np.diff(packed.starts))
        counts = 1 + (weights * packed.ones).sum(), 1 + (weights * packed.zeros).sum()
        # Far from the maximum, the rarer outcome's count says most about β's information.
        information = np.where(np.arange(len(u)) < self.terms, min(counts), packed.weights.sum())
        u, _ = self.descend(u, np.diag(information**-0.5), 1.0, 8)
        # The line search cannot see a gain below the rounding of the value.
        tolerance = 1e-4 + 1e-6 * np.sqrt(sum(counts))
        u, _ = self.descend(u, inverse_root(self.outer_product(u)), tolerance)
        for _ in range(_ROUNDS):
            point = self.polish(u)
            if point.converged or not np.isfinite(point.hessian).all():
                break
            values, vectors = np.linalg.eigh(point.hessian)
            escape = 0.1 * vectors[:, 0] * (values[0] < -1e-4)  # from a saddle, such as λ = 0
            u, value = self.descend(point.u + escape, inverse_root(point.hessian), 1e-6, 40)
            if value > point.value + _DECREMENT:
                break
        return point

    def polish(self, u: np.ndarray) -> Point:
        """Take the Hessian at u, and the last few Newton steps if u is next to a minimum."""
        (value, gradient), hessian = self(u), self.hessian(u)
        if len(u) == 0:
            return Point(u, value, hessian, True)
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] < 1e-5:
            return Point(u, value, hessian, False)
        factor, origin = linalg.cho_factor(hessian), u
        for _ in range(4):
            step = linalg.cho_solve(factor, gradient)
            if np.abs(u - step - origin).max() > _STEP:
                break
            u = u - step
            if step @ gradient < _DECREMENT:
                hessian = self.hessian(u) if np.abs(u - origin).max() > _STEP / 10 else hessian
                return Point(u, value - step @ gradient / 2, hessian, True)
            value, gradient = self(u)
        return Point(u, value, hessian, False)
