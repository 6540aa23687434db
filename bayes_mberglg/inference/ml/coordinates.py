"""Coordinates in which a search behaves alike however the covariates are scaled or centred."""

import numpy as np
from scipy import linalg

from ...core.layout import Entry, Layout
from ...core.packed import slices


def gram(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X, without a copy of X."""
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
    for index, grouping in enumerate(layout.groupings if layout.is_multilevel else ()):
        for term in grouping.terms:
            Z = grouping.Z[:, term] / np.sqrt(len(grouping.Z))
            R = np.linalg.qr(np.vstack([Z, np.zeros((len(term), len(term)))]), mode="r")
            R *= np.where(np.diag(R) < 0, -1.0, 1.0)[:, None]
            norms = np.linalg.norm(Z, axis=0)
            lost = np.flatnonzero(np.diag(R) <= 1e-12 * norms)
            R[lost, lost] = np.where(norms[lost] > 0, norms[lost], 1.0)
            inverse = linalg.solve_triangular(R, np.eye(len(R)))
            for k, column in enumerate(term):
                places = [layout.position(Entry(index, row, column)) for row in term[: k + 1]]
                matrix[np.ix_(places, places)] = inverse[: k + 1, : k + 1]
    return matrix
