"""Refuse a design whose columns are linearly dependent, however they are scaled."""

from collections.abc import Sequence

import numpy as np

from ..errors import DataError, quoted

# A column is aliased if what is left of it is this small beside the parts that cancel. That is
# a few thousand rounding errors, so the cube of a calendar year passes.
_TOLERANCE = 1e-12
_BLOCK_ROWS = 8192


def check_rank(X: np.ndarray, terms: Sequence[str]) -> None:
    """Raise a DataError that names each aliased column and the columns it depends on."""
    if X.shape[1] == 0 or _is_clearly_independent(X):
        return
    aliased = _dependencies(_triangle(X))
    if not aliased:
        return
    reasons = []
    for j, others in list(aliased.items())[:6]:
        names = [terms[k] for k in others]
        if not names:
            reasons.append(
                f"{terms[j]!r} is 0 in every row, as for an empty cell of an interaction"
            )
        elif names == ["Intercept"]:
            reasons.append(f"{terms[j]!r} is constant, like the 'Intercept'")
        else:
            reasons.append(f"{terms[j]!r} is a linear combination of {quoted(names)}")
    if len(aliased) > 6:
        reasons.append(f"and {len(aliased) - 6} more")
    remedy = "Remove a term, or merge levels."
    if len(X) < X.shape[1]:
        remedy = f"There are {X.shape[1]} columns and only {len(X)} rows."
    elif any(terms[j].startswith(("cr(", "cc(", "cs(")) for j in aliased):
        remedy = "Beside an intercept, this spline needs constraints='center'."
    raise DataError(
        f"Some columns are aliased, so their effects cannot be told apart: {'; '.join(reasons)}. "
        + remedy
    )


def _is_clearly_independent(X: np.ndarray) -> bool:
    """A quick test on X'X, which has only half the digits of X."""
    with np.errstate(all="ignore"):
        gram = X.T @ X
        norms = np.sqrt(np.diag(gram))
        gram = gram / norms / norms[:, None]
    return bool(np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > 1e-9)


def _triangle(X: np.ndarray) -> np.ndarray:
    """R of the QR decomposition, by blocks of rows, with columns scaled to length 1 or 0."""
    largest = np.maximum(X.max(axis=0), -X.min(axis=0))
    largest[largest == 0] = 1
    R = np.empty((0, X.shape[1]))
    for start in range(0, len(X), _BLOCK_ROWS):
        R = np.linalg.qr(np.vstack([R, X[start : start + _BLOCK_ROWS] / largest]), mode="r")
    norms = np.linalg.norm(R, axis=0)
    return R / np.where(norms > 0, norms, 1)


def _dependencies(R: np.ndarray) -> dict[int, list[int]]:
    """For each column that earlier ones span, those that it is made of."""
    p = R.shape[1]
    basis = np.zeros((p, len(R)))
    recipes = np.zeros((p, p))  # Row k gives basis vector k as a combination of columns.
    aliased, rank = {}, 0
    for j in range(p):
        rest, recipe = R[:, j].copy(), np.zeros(p)
        for _ in range(2):  # The second pass restores orthogonality.
            along = basis[:rank] @ rest
            rest -= along @ basis[:rank]
            recipe -= along @ recipes[:rank]
        length, sizes = np.linalg.norm(rest), np.abs(recipe)
        if length <= _TOLERANCE * (1 + sizes.sum()):
            aliased[j] = np.flatnonzero(sizes > 1e-10 * sizes.max()).tolist()
        else:
            recipe[j] = 1
            basis[rank], recipes[rank] = rest / length, recipe / length
            rank += 1
    return aliased
