"""The marginal log-likelihood of packed data as a function of θ, for every family.

Large data are cut into chunks of a fixed size, which fit in the processor's cache and are summed
in a fixed order. The result therefore does not depend on the number of threads.
"""

from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import pairwise

import numpy as np

from ...core.family import Family
from ...core.packed import Packed, ranges, starts_of
from ..jit.compiling import compiled_loop, forwarding
from ..jit.threads import cross_product, map_threads
from ..protocol import Likelihood
from . import frailty, laplace_kernel, normal, quadrature
from .frailty_events import MAX_ONES
from .independent import Rows, independent

_CHUNK_ROWS = 16_384
_STEP = 1e-4  # of the differences that stand in for second derivatives

_Values = tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]


@compiled_loop
def _predict(X: np.ndarray, theta: np.ndarray, offset: np.ndarray, eta: np.ndarray) -> None:
    for j in range(np.uint64(len(eta))):
        total = offset[j]
        for k in range(np.uint64(X.shape[1])):
            total += X[j, k] * theta[k]
        eta[j] = total


@forwarding
def predictor(X: np.ndarray, theta: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Xβ + offset. BLAS would start threads of its own and round by their number."""
    eta = np.empty(len(offset))
    _predict(X, theta, offset, eta)
    return eta


@compiled_loop
def _add_scores(
    X: np.ndarray, d_eta: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each cluster's weighted score for β to its row of `out`, or to the only row."""
    for c in range(len(weights)):
        row = np.uint64(min(c, len(out) - 1))
        for j in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
            slope = weights[c] * d_eta[j]
            for k in range(X.shape[1]):
                out[row, k] += slope * X[j, k]


def evaluate(
    family: Family, rows: Rows, starts: np.ndarray, b_params: np.ndarray, *, products: bool = True
) -> _Values:
    """Return each cluster's log-likelihood, its derivative by row, and those in `b_params`.

    Those are the values of the family's `intercept_names`. `products` is as in `normal.loglik`.
    """
    link = family.link.code
    if family.is_mberglg:
        logp, d_eta, d_lam = frailty.loglik(*rows, starts, np.full(len(starts) - 1, b_params[0]))
        return logp, d_eta, (d_lam,)
    if family.integration == "laplace":
        logp, d_eta, d_sigma = laplace_kernel.loglik(link, rows, starts, b_params[0])
        return logp, d_eta, (d_sigma,)
    if family.random_effect == "none":
        logp, d_eta, _ = independent(link, rows, starts)
        return logp, d_eta, ()
    if family.random_effect == "normal":
        sigma = float(b_params[0])
        logp, d_eta, d_sigma = normal.loglik(link, rows, starts, sigma, products=products)
        return logp, d_eta, (d_sigma,)
    sigma, lam = family.to_sigma_lam @ b_params
    logp, d_eta, d_sigma, d_lam = quadrature.loglik(link, rows, starts, sigma, lam)
    return logp, d_eta, tuple(a * d_sigma + b * d_lam for a, b in family.to_sigma_lam.T)


def chunks(packed: Packed, rows: int = _CHUNK_ROWS) -> list[Packed]:
    """Cut the data between clusters into views of about `rows` rows."""
    if len(packed.offset) <= rows:
        return [packed]
    cuts = np.searchsorted(packed.starts, np.arange(0, len(packed.offset), rows))
    parts = []
    for first, last in pairwise(np.unique(np.append(cuts, len(packed.weights)))):
        starts = packed.starts[first : last + 1]
        views = (a[starts[0] : starts[-1]] for a in (packed.offset, packed.ones, packed.zeros))
        offset, ones, zeros = views
        X = packed.X[starts[0] : starts[-1]]
        weights = packed.weights[first:last]
        parts.append(Packed(X, offset, ones, zeros, starts - starts[0], weights, starts[:0]))
    return parts


def _total(part: Packed, values: _Values) -> np.ndarray:
    """The weighted gradient, and after it the log-likelihood."""
    logp, d_eta, d_b_params = values
    p = part.X.shape[1]
    out = np.zeros((1, p + len(d_b_params) + 1))
    _add_scores(part.X, d_eta, part.starts, part.weights, out)
    for k, each in enumerate((*d_b_params, logp), p):
        out[0, k] = np.add.reduce(each * part.weights)
    return out[0]


def _subset(part: Packed, clusters: np.ndarray) -> Packed:
    sizes = np.diff(part.starts)[clusters]
    at = ranges(part.starts[clusters], sizes)
    rows = {name: getattr(part, name)[at] for name in ("X", "offset", "ones", "zeros")}
    return replace(part, starts=starts_of(sizes), weights=part.weights[clusters], **rows)


class OneIntercept(Likelihood):
    """One random intercept, or none. Its blocks are the clusters, and the free vector is θ."""

    is_exact = True

    def __init__(self, family: Family, packed: Packed) -> None:
        self.family, self.packed = family, packed
        self.block_weights, self.block_kinds = packed.weights, packed.inverse
        self._chunks = chunks(packed)

    def _evaluate(self, part: Packed, theta: np.ndarray) -> _Values:
        theta = np.array(theta, dtype=float)
        eta = predictor(part.X, theta, part.offset)
        b_params = theta[part.X.shape[1] :]
        # `hessian` has no kernel of products, and a fit should compile only one kernel.
        return evaluate(
            self.family, Rows(eta, part.ones, part.zeros), part.starts, b_params, products=False
        )

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        first, *rest = map_threads(lambda c: _total(c, self._evaluate(c, theta)), self._chunks)
        total = sum(rest, first)
        return float(total[-1]), total[:-1]

    @cached_property
    def has_hessian(self) -> bool:
        """Whether `hessian` gives one. This does not depend on θ."""
        family, packed = self.family, self.packed
        if family.is_mberglg:  # clusters with many events have no analytic one
            many = np.add.reduceat(packed.ones, packed.starts[:-1]) > MAX_ONES
            return bool(np.diff(packed.starts)[many].sum() <= 0.1 * len(packed.ones))
        return family.integration == "exact" and family.random_effect in ("normal", "none")

    def hessian(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        theta = np.array(theta, dtype=float)
        parts = map_threads(partial(self._hessian, theta), self._chunks)
        total, matrix = (reduce(np.add, each) for each in zip(*parts, strict=True))
        return float(total[-1]), total[:-1], (matrix + matrix.T) / 2

    def _hessian(self, theta: np.ndarray, part: Packed) -> tuple[np.ndarray, np.ndarray]:
        """One chunk's `_total` and Hessian."""
        link, X, starts, weights = self.family.link.code, part.X, part.starts, part.weights
        rows = Rows(predictor(X, theta, part.offset), part.ones, part.zeros)
        if self.family.random_effect == "none":
            logp, d_eta, bends = independent(link, rows, starts)
            matrix = cross_product(X, X, bends * np.repeat(weights, np.diff(starts)))
            return _total(part, (logp, d_eta, ())), matrix
        if self.family.is_mberglg:
            return self._mberglg_hessian(theta, part, rows)
        (logp, d_eta, d_sigma), matrix, left = normal.hessian(
            link, rows, starts, theta[-1], X, weights
        )
        matrix += self._differences(theta, part, left)
        return _total(part, (logp, d_eta, (d_sigma,))), matrix

    def _mberglg_hessian(
        self, theta: np.ndarray, part: Packed, rows: Rows
    ) -> tuple[np.ndarray, np.ndarray]:
        """β's block is analytic. λ's row is a difference, which is one-sided on large data."""
        X, starts, weights, lam = part.X, part.starts, part.weights, theta[-1]
        out = frailty.derivatives(rows, starts, np.full(len(weights), lam), X)
        total = _total(part, (out.logp, out.d_eta, (out.d_lam,)))
        by_row = None if (weights == 1).all() else np.repeat(weights, np.diff(starts))
        matrix = self._differences(theta, part, np.flatnonzero(out.rare))
        matrix[:-1, :-1] += cross_product(X, out.moved, by_row)

        def gradient(at: float) -> np.ndarray:
            return _total(part, evaluate(self.family, rows, starts, np.array([at])))[:-1]

        if len(self._chunks) > 1:
            matrix[-1] = (gradient(lam + _STEP / 100) - total[:-1]) / (_STEP / 100)
        else:
            matrix[-1] = (gradient(lam + _STEP) - gradient(lam - _STEP)) / (2 * _STEP)
        matrix[:, -1] = matrix[-1]
        return total, matrix

    def _differences(self, theta: np.ndarray, part: Packed, clusters: np.ndarray) -> np.ndarray:
        """The Hessian of a few clusters, by central differences of their gradient."""
        matrix = np.zeros((len(theta), len(theta)))
        if len(clusters):
            part = _subset(part, clusters)
            sizes = np.append(np.abs(part.X).max(axis=0), 1.0)
            for k, move in enumerate(np.diag(_STEP / np.where(sizes > 0, sizes, 1.0))):
                up, down = (_total(part, self._evaluate(part, theta + m)) for m in (move, -move))
                matrix[k] = (up - down)[:-1] / (2 * move[k])
        return matrix

    def scores(self, theta: np.ndarray) -> np.ndarray:

        def one(part: Packed) -> np.ndarray:
            logp, d_eta, d_b_params = self._evaluate(part, theta)
            out = np.zeros((len(logp), len(theta)))
            _add_scores(part.X, d_eta, part.starts, np.ones(len(logp)), out)
            for k, values in enumerate(d_b_params, part.X.shape[1]):
                out[:, k] = values
            return out

        return np.concatenate(map_threads(one, self._chunks))

    def row_slopes(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate(map_threads(lambda c: self._evaluate(c, theta)[1], self._chunks))

    def subsample(self, step: int) -> "OneIntercept":
        clusters = np.arange(0, len(self.block_weights), step)
        return OneIntercept(self.family, _subset(self.packed, clusters))

    def by_block(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([self._evaluate(part, theta)[0] for part in self._chunks])

    def by_cluster(self, thetas: np.ndarray) -> np.ndarray:
        """The unweighted log-likelihood of each original cluster (columns) at each θ (rows)."""
        out = np.empty((len(thetas), len(self.packed.inverse)))

        def fill(draws: range) -> None:
            for s in draws:
                out[s] = self.by_block(thetas[s])[self.block_kinds]

        # Threads pay only when a call outlasts the hand-over of the GIL.
        step = 16 if len(self.packed.offset) > 2_000 else max(len(out), 1)
        map_threads(fill, [range(s, min(s + step, len(out))) for s in range(0, len(out), step)])
        return out
