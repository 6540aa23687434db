"""Design matrices that are mostly zeros, as factors of many levels make them."""

from typing import Any

import numpy as np
from scipy import sparse

from .packed import slices, starts_of

# A NumPy array, or a SciPy `csr_array`. Both offer `shape`, `T`, `@` and rows by index.
Matrix = Any

_FEWEST_COLUMNS, _FEWEST_CELLS = 24, 100_000
_MOST_FILLED = 0.25
_BLOCK_CELLS = 250_000


def compact(X: Matrix) -> Matrix:
    """X as a sparse matrix if that saves time, and otherwise X itself."""
    rows, columns = X.shape
    if sparse.issparse(X) or columns < _FEWEST_COLUMNS or X.size < _FEWEST_CELLS:
        return X
    places, values = [], []
    room = _MOST_FILLED * X.size
    for block in slices(rows, _BLOCK_CELLS // columns):
        cells = X[block].ravel()
        filled = np.flatnonzero(cells != 0)
        room -= len(filled)
        if room < 0:
            return X
        places.append(filled + block.start * columns)
        values.append(cells[filled])
    row, column = np.divmod(np.concatenate(places), columns)
    starts = starts_of(np.bincount(row, minlength=rows))
    return sparse.csr_array((np.concatenate(values), column, starts), shape=X.shape)


def sparse_gram(X: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X, as a NumPy array."""
    return (X.T @ (X * weights[:, None]).tocsr()).toarray()
