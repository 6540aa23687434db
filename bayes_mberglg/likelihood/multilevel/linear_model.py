"""All levels' effects as one sparse linear model, and normal distributions over them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...core.grouping import Grouping
from .arrangement import Arrangement

_ALWAYS_DENSE = 200  # effects
_DENSE_SHARE = 0.1  # a matrix this full is quicker held whole


def elimination_order(groupings: tuple[Grouping, ...], inner: int) -> list[int]:
    """An order that keeps factors sparse: the inner grouping, those around it, then the rest."""

    def key(index: int) -> tuple[bool, bool, int]:
        return (
            index != inner,
            not groupings[inner].is_within(groupings[index]),
            -len(groupings[index].labels),
        )

    return sorted(range(len(groupings)), key=key)


class GroupingSlices(NamedTuple):
    """Where a grouping's effects and coordinates lie, level by level, in the whole vectors."""

    grouping: int
    levels: int
    effects: slice
    coordinates: slice


def indicator(codes: np.ndarray, count: int) -> Any:
    """The sparse matrix that adds up the entries of each code."""
    return sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))
    )


class LinearModel:
    """η gains `Z @ effects`, and the effects are `loading(factors) @ coordinates`.

    `widths` gives the number of coordinates that each level of each grouping has.
    """

    def __init__(self, data: Arrangement, widths: list[int]) -> None:
        self.parts: list[GroupingSlices] = []
        columns, values, pattern, blocks = [], [], [], []
        u, e = 0, 0
        for index in elimination_order(data.layout.groupings, data.inner):
            if not (d := widths[index]):
                continue
            _, first, codes = np.unique(data.codes[index], return_index=True, return_inverse=True)
            levels = len(first)
            q = data.Z[index].shape[1]
            self.parts.append(
                GroupingSlices(index, levels, slice(u, u + levels * q), slice(e, e + levels * d))
            )
            columns.append(u + codes[:, None] * q + np.arange(q))
            values.append(data.Z[index])
            level, i, j = np.indices((levels, q, d)).reshape(3, -1)
            pattern.append([u + level * q + i, e + level * d + j])
            blocks.append(np.repeat(np.searchsorted(data.block_starts, first, "right") - 1, d))
            u += levels * q
            e += levels * d
        n, width = np.hstack(columns).shape
        entries = np.hstack(values).ravel(), np.hstack(columns).ravel(), np.arange(n + 1) * width
        self.Z = sparse.csr_array(entries, shape=(n, u))
        self.Zt = self.Z.T.tocsr()
        self.block = np.concatenate(blocks)
        self.by_block = indicator(self.block, len(data.block_weights))
        rows, self._columns = np.hstack(pattern)
        self._starts = np.searchsorted(rows, np.arange(u + 1))

    def loading(self, factors: list[np.ndarray]) -> Any:
        """The sparse block-diagonal matrix with a grouping's factor for each of its levels."""
        values = np.concatenate(
            [np.tile(factors[p.grouping].ravel(), p.levels) for p in self.parts]
        )
        shape = self.Z.shape[1], len(self.block)
        return sparse.csr_array((values, self._columns, self._starts), shape=shape)

    def crossed(self, weights: np.ndarray) -> Any:
        """Z' diag(weights) Z."""
        Zt = self.Zt
        scaled = sparse.csr_array((Zt.data * weights[Zt.indices], Zt.indices, Zt.indptr), Zt.shape)
        return scaled @ self.Z


def compact(information: Any) -> Any:
    """A matrix in the form in which it is quicker to factorise."""
    if isinstance(information, np.ndarray):
        return information
    size = information.shape[0]
    full = size <= _ALWAYS_DENSE or information.nnz > _DENSE_SHARE * size**2
    return information.toarray() if full else information


class Precision:
    """I + loading' information loading = CC', the precision of the coordinates given the data.

    Raises `numpy.linalg.LinAlgError` if the parameters are so absurd that it has no factor.
    """

    def __init__(self, information: Any, loading: Any) -> None:
        matrix = loading.T @ (loading.T @ information).T
        self._sparse = None
        if isinstance(matrix, np.ndarray):
            matrix[np.diag_indices(len(matrix))] += 1.0
            self._lower = linalg.cholesky(matrix, lower=True, check_finite=False)
            self.log_diagonal = np.log(np.diagonal(self._lower))
            return
        matrix = (matrix + sparse.eye_array(matrix.shape[0])).tocsc()
        try:
            self._sparse = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        # Neither rows nor columns are pivoted, but SuperLU may reorder both along its tree.
        self._place = self._sparse.perm_c
        self._root = np.sqrt(self._sparse.U.diagonal())[self._place]
        self._lower = self._sparse.L
        self.log_diagonal = np.log(self._root)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The precision's inverse times `right`."""
        if self._sparse is None:
            return linalg.cho_solve((self._lower, True), right, check_finite=False)
        return self._sparse.solve(right)

    def spread(self, standard: np.ndarray) -> np.ndarray:
        """C'⁻¹ times columns of standard normal values, which then have this precision."""
        if self._sparse is None:
            return linalg.solve_triangular(self._lower, standard, "T", True, check_finite=False)
        placed = np.empty(standard.shape)
        placed[self._place] = self._root[:, None] * standard
        return self.solve((self._lower @ placed)[self._place])

    def gather(self, gradients: np.ndarray) -> np.ndarray:
        """The transpose of `spread`, which takes gradients back to the standard values."""
        if self._sparse is None:
            return linalg.solve_triangular(self._lower, gradients, lower=True, check_finite=False)
        placed = np.empty(gradients.shape)
        placed[self._place] = self.solve(gradients)
        return self._root[:, None] * (self._lower.T @ placed)[self._place]
