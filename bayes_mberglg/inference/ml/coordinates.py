"""Coordinates in which a search behaves alike however the covariates are scaled or centred."""

import numpy as np
from scipy import linalg

from ...core.layout import Layout
from ...core.mostly_zero import compact, sparse_gram
from ...core.packed import slices
from ...core.pieces import pieces_of


def gram(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X, without a copy of X."""
    if (few := compact(X)) is not X:
        return sparse_gram(few, weights)
    blocks = slices(len(X), 8192)
    return sum(((X[b].T * weights[b]) @ X[b] for b in blocks), np.zeros((X.shape[1],) * 2))


def whiten(X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the matrix to compute on, and the maps to its coefficients and to β.

    Both start from the coefficients of an orthonormal basis of X's columns.
    """
    p = X.shape[1]
    product = gram(X, np.full(len(X), 1 / len(X)))
    scale = np.sqrt(np.diag(product))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(product / scale / scale[:, None])
    if values.min(initial=1.0) > 1e-6:
        basis = vectors / np.sqrt(values) / scale[:, None]
        return X, basis, basis
    if (few := compact(X)) is not X:
        # Whitening only the filled columns, such as a year and its square, may keep the zeros.
        filled = np.flatnonzero(2 * np.bincount(few.indices, minlength=p) > len(X))
        own, _, turn = whiten(part := X[:, filled])
        if own is not part and np.linalg.matrix_rank(own) == len(filled):
            mixed = X.copy()
            mixed[:, filled] = own
            mixed, inner, basis = whiten(mixed)
            basis = basis.copy()
            basis[filled] = turn @ basis[filled]
            return mixed, inner, basis
    # Xβ would cancel badly, so compute on an orthonormal copy.
    _, singular, turned = np.linalg.svd(np.linalg.qr(X / scale, mode="r"))
    singular = np.append(singular, np.zeros(p - len(singular))) / np.sqrt(len(X))
    basis = turned.T / np.where(singular > 1e-14, singular, 1.0) / scale[:, None]
    return X @ basis, np.eye(p), basis


def whiten_terms(layout: Layout) -> np.ndarray:
    """The map to the free vector from the factors that orthonormal columns of Z would have.

    It leaves the coefficients and the distribution of b alone, and keeps factors triangular.
    """
    matrix = np.eye(layout.size)
    for piece in pieces_of(layout) if layout.is_multilevel else ():
        rows, columns = np.nonzero(piece.upper)
        inverse = linalg.solve_triangular(piece.root, np.eye(len(piece.rows)))
        own = inverse[np.ix_(rows, rows)] * np.equal.outer(columns, columns)
        matrix[np.ix_(piece.positions, piece.positions)] = own
    return matrix
