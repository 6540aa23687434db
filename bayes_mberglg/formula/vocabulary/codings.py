"""Contrasts as R gives them: a vector or a matrix with a row for each level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..._util import limits
from .. import algebra


@dataclass(frozen=True)
class Sized:
    """Contrasts with their number of levels, such as `contr.sum(3)`. Arithmetic makes a matrix."""

    contrasts: Any
    size: int

    @property
    def matrix(self) -> "Matrix":
        """The coding of that many levels."""
        if not 2 <= self.size <= limits.MAX_DESIGN_COLUMNS:
            raise ValueError(f"contrasts need from 2 to {limits.MAX_DESIGN_COLUMNS:,} levels")
        return Matrix(algebra.coding("", range(self.size), self.contrasts, True)[0])


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix that R's notation made, with the names of its columns if it has any."""

    values: np.ndarray
    names: tuple[str, ...] = ()

    def coding(self, label: str, levels: int) -> tuple[np.ndarray, list[str]]:
        """As in R, contrasts that are too few get orthogonal ones beside them."""
        rows, given = self.values.shape
        if rows != levels:
            raise ValueError(f"they have {rows} rows, and need one for each of {levels} levels")
        values = self.values[:, : levels - 1]
        with_mean = np.column_stack([np.ones(levels), values])
        if np.linalg.matrix_rank(with_mean) < with_mean.shape[1]:
            raise ValueError("a contrast is constant, or is a combination of the others")
        values = np.column_stack([values, linalg.qr(with_mean)[0][:, given + 1 :]])
        names = [*self.names, *[""] * levels][: levels - 1]
        return values, [f"{label}[{name or k}]" for k, name in enumerate(names, 1)]


def as_matrix(value: Any) -> Matrix | None:
    """The value as a matrix, if it is one in R's notation."""
    if hasattr(type(value), "matrix"):
        value = value.matrix
    return value if isinstance(value, Matrix) else None


def sized(kind: Any, *args: Any, **options: Any) -> Any:
    """Contrasts to which R passes the number of levels, as in `contr.sum(3)`."""
    if args and type(args[0]) is int:
        return Sized(kind(*args[1:], **options), args[0])
    return kind(*args, **options)


def cbind(*columns: Any, **named: Any) -> Matrix:
    """R's `cbind`, for contrasts."""
    parts: list[np.ndarray] = []
    names: list[str] = []
    for name, value in [*(("", column) for column in columns), *named.items()]:
        if isinstance(value, pd.Series):
            raise ValueError(
                "cbind of columns belongs on the left of the ~. On the right, add them with +"
            )
        own = as_matrix(value) or Matrix(np.asarray(value, dtype=float).reshape(-1, 1), (name,))
        parts.append(own.values)
        names += own.names or [""] * own.values.shape[1]
    if len({len(part) for part in parts}) != 1:
        raise ValueError("each contrast needs one number for each level")
    return Matrix(np.hstack(parts), tuple(names))


def matrix(
    data: Any, nrow: int | None = None, ncol: int | None = None, byrow: bool = False
) -> Matrix:
    """R's `matrix`, for contrasts."""
    if isinstance(data, pd.Series):
        raise ValueError("matrix takes the numbers of contrasts, and no column")
    shape = nrow or -1, ncol or (-1 if nrow else 1)
    return Matrix(np.asarray(data, dtype=float).reshape(shape, order="C" if byrow else "F"))
