"""Information that is block diagonal in the inner grouping's effects, and full in a few others.

That is its shape when subjects with slopes are crossed with items. Factorising block by block costs
the subjects times the square of the items, where a dense factor costs the cube of their sum.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg


class Bordered(NamedTuple):
    """A symmetric matrix: diagonal `blocks` (L, q, q), a `border` (L, q, t), a `corner` (t, t)."""

    blocks: np.ndarray
    border: np.ndarray
    corner: np.ndarray

    @classmethod
    def of(cls, matrix: Any, levels: int, q: int) -> "Bordered":
        """Split a sparse matrix that starts with so many diagonal blocks of size q."""
        head = levels * q
        level, i, j = np.indices((levels, q, q)).reshape(3, -1)
        blocks = matrix[level * q + i, level * q + j].reshape(levels, q, q)
        rest = matrix[:, head:].toarray()
        return cls(blocks, rest[:head].reshape(levels, q, -1), rest[head:])

    def minus_squares(self, own: np.ndarray, others: np.ndarray) -> "Bordered":
        """Subtract v v' for each level, where v is `own` (L, q) in its block and then `others`."""
        return Bordered(
            self.blocks - own[:, :, None] * own[:, None],
            self.border - own[:, :, None] * others[:, None],
            self.corner - others.T @ others,
        )

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        levels, q, _ = self.blocks.shape
        head = vector[: levels * q].reshape(levels, q)
        tail = vector[levels * q :]
        top = np.einsum("lij,lj->li", self.blocks, head) + self.border @ tail
        return np.r_[top.ravel(), np.einsum("li,lit->t", head, self.border) + self.corner @ tail]


class BorderedPrecision:
    """`Precision` for bordered information. Its factor C has the rows (A, 0) and (W', S)."""

    def __init__(self, information: Bordered, loading: Any) -> None:
        levels, q, _ = information.blocks.shape
        d = loading.indptr[1]
        factor = loading.data[: q * d].reshape(q, d)
        rest = loading[levels * q :, levels * d :].T
        roots = np.linalg.cholesky(factor.T @ information.blocks @ factor + np.eye(d))
        self._inverse = np.linalg.inv(roots)
        border = (self._inverse @ factor.T) @ information.border
        self._border = (rest @ border.reshape(levels * d, -1).T).T
        schur = rest @ (rest @ information.corner).T - self._border.T @ self._border
        self._lower = linalg.cholesky(schur + np.eye(len(schur)), lower=True, check_finite=False)
        self.log_diagonal = np.log(
            np.r_[np.diagonal(roots, 0, 1, 2).ravel(), np.diagonal(self._lower)]
        )

    def _by_level(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        by_level = values.reshape(*matrices.shape[:2], -1)
        return np.einsum("lij,ljk->lik", matrices, by_level).reshape(values.shape)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The precision's inverse times `right`."""
        return self.spread(self.gather(right))

    def spread(self, standard: np.ndarray) -> np.ndarray:
        """C'⁻¹ times columns of standard normal values, which then have this precision."""
        head, tail = np.split(standard, [len(self._border)])
        tail = linalg.solve_triangular(self._lower, tail, "T", True, check_finite=False)
        head = self._by_level(self._inverse.swapaxes(1, 2), head - self._border @ tail)
        return np.concatenate([head, tail])

    def gather(self, gradients: np.ndarray) -> np.ndarray:
        """The transpose of `spread`, which takes gradients back to the standard values."""
        head, tail = np.split(gradients, [len(self._border)])
        head = self._by_level(self._inverse, head)
        tail = tail - self._border.T @ head
        tail = linalg.solve_triangular(self._lower, tail, lower=True, check_finite=False)
        return np.concatenate([head, tail])
