"""The marginal log-likelihood of packed data as a function of θ, for every family.

Large data are cut into chunks of a fixed size, which fit in the processor's cache and are summed
in a fixed order. The result therefore does not depend on the number of threads.
"""

from itertools import pairwise

import numpy as np

from . import frailty, laplace, normal, quadrature
from .family import Family
from .jit import compiled
from .packed import Packed
from .rows import Rows, independent
from .threads import map_threads

_CHUNK_ROWS = 16_384


@compiled
def predictor(X: np.ndarray, theta: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Xβ + offset. BLAS would start threads of its own and round by their number."""
    eta = np.empty(len(offset))
    for j in range(len(eta)):
        total = offset[j]
        for k in range(X.shape[1]):
            total += X[j, k] * theta[k]
        eta[j] = total
    return eta


@compiled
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
    family: Family,
    eta: np.ndarray,
    ones: np.ndarray,
    zeros: np.ndarray,
    starts: np.ndarray,
    law: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Return each cluster's log-likelihood, its derivative by row, and those in `law`."""
    if family.is_mberglg:
        lams = np.full(len(starts) - 1, law[0])
        logp, d_eta, d_lam = frailty.loglik(eta, ones, zeros, starts, lams)
        return logp, d_eta, (d_lam,)
    if family.integration == "laplace":
        logp, d_eta, d_sigma = laplace.loglik(family.link_code, eta, ones, zeros, starts, law[0])
        return logp, d_eta, (d_sigma,)
    if family.random_effect == "none":
        return *independent(family.link_code, Rows(eta, ones, zeros), starts)[:2], ()
    if family.random_effect == "normal":
        rows = Rows(eta, ones, zeros)
        logp, d_eta, d_sigma = normal.loglik(family.link_code, rows, starts, float(law[0]))
        return logp, d_eta, (d_sigma,)
    sigma, lam = family.law_matrix @ law
    logp, d_eta, d_sigma, d_lam = quadrature.loglik(
        family.link_code, eta, ones, zeros, starts, sigma, lam
    )
    return logp, d_eta, tuple(a * d_sigma + b * d_lam for a, b in family.law_matrix.T)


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
        X, weights = packed.X[starts[0] : starts[-1]], packed.weights[first:last]
        parts.append(Packed(X, offset, ones, zeros, starts - starts[0], weights, starts[:0]))
    return parts


class Likelihood:
    """A family's log-likelihood on one data set. θ is β, then the family's `law_names`."""

    def __init__(self, family: Family, packed: Packed) -> None:
        self.family, self.packed = family, packed
        self._chunks = chunks(packed)

    def _evaluate(
        self, part: Packed, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        theta = np.array(theta, dtype=float)
        eta, law = predictor(part.X, theta, part.offset), theta[part.X.shape[1] :]
        return evaluate(self.family, eta, part.ones, part.zeros, part.starts, law)

    def value_and_grad(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted log-likelihood and its gradient."""

        def one(part: Packed) -> np.ndarray:
            logp, d_eta, d_law = self._evaluate(part, theta)
            out = np.zeros((1, len(theta) + 1))
            _add_scores(part.X, d_eta, part.starts, part.weights, out)
            for k, values in enumerate((*d_law, logp), part.X.shape[1]):
                out[0, k] = np.add.reduce(values * part.weights)
            return out[0]

        first, *rest = map_threads(one, self._chunks)
        total = sum(rest, first)
        return float(total[-1]), total[:-1]

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """The gradient for each distinct cluster, unweighted."""

        def one(part: Packed) -> np.ndarray:
            logp, d_eta, d_law = self._evaluate(part, theta)
            out = np.zeros((len(logp), len(theta)))
            _add_scores(part.X, d_eta, part.starts, np.ones(len(logp)), out)
            for k, values in enumerate(d_law, part.X.shape[1]):
                out[:, k] = values
            return out

        return np.concatenate(map_threads(one, self._chunks))

    def row_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative in each packed row's linear predictor, unweighted."""
        return np.concatenate(map_threads(lambda c: self._evaluate(c, theta)[1], self._chunks))

    def by_cluster(self, thetas: np.ndarray) -> np.ndarray:
        """The unweighted log-likelihood of each original cluster (columns) at each θ (rows)."""
        out = np.empty((len(thetas), len(self.packed.inverse)))

        def fill(draws: range) -> None:
            for s in draws:
                parts = [self._evaluate(part, thetas[s])[0] for part in self._chunks]
                out[s] = np.concatenate(parts)[self.packed.inverse]

        # Threads pay only when a call outlasts the hand-over of the GIL.
        step = 16 if len(self.packed.offset) > 2_000 else max(len(out), 1)
        map_threads(fill, [range(s, min(s + step, len(out))) for s in range(0, len(out), step)])
        return out
