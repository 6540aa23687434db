"""Turn the kinds of table that users pass into a pandas DataFrame."""

import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, quoted
from .precision import widened


class AbsentColumn(DataError):
    """A table lacks a column. `present` holds the names that it has."""

    def __init__(self, message: str, present: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.present = present


def as_pandas(data: Any) -> pd.DataFrame:
    """Return `data` as a DataFrame whose floats have double precision. Nothing else is copied.

    Parameters
    ----------
    data : pandas or polars DataFrame, polars LazyFrame, Arrow table, record array or mapping
        A mapping holds columns of equal length, by name. Single values alone make one row.
    """
    return widened(_table(data))


def _table(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "polars" in libraries and hasattr(data, "lazy"):
        return _from_polars(data.lazy().collect())
    if "pyarrow" in libraries and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return pd.DataFrame(data)
    raise DataError(
        "The data must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}. {_remedy(data)}".rstrip()
    )


def _remedy(data: Any) -> str:
    if isinstance(data, str) and "~" in data[1:] and not os.path.exists(data):
        return "The formula comes before the data."
    if isinstance(data, str | os.PathLike):
        return "Read a file with read_table(path)."
    return "For one row, write data.iloc[[0]]." if isinstance(data, pd.Series) else ""


def require_columns(needed: Iterable[str], present: Sequence[Any]) -> None:
    """Refuse a table in which a needed column is absent, or is there twice."""
    for name in needed:
        if present.count(name) > 1:
            raise DataError(
                f"{present.count(name)} columns are named {name!r}. Rename all but one."
            )
        if name not in present:
            folded = {str(other).casefold(): other for other in present}
            close = get_close_matches(str(name).casefold(), folded, n=1)
            hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
            raise AbsentColumn(
                f"There is no column {name!r}.{hint} The columns are {quoted(present, 20)}.",
                present,
            )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = {
        name: len(v)
        for name, v in data.items()
        if pd.api.types.is_list_like(v) and hasattr(v, "__len__")
    }
    if len(set(lengths.values())) > 1:
        example = {length: name for name, length in lengths.items()}
        counts = ", ".join(f"{name!r} has {length}" for length, name in example.items())
        raise DataError(f"The columns must have the same number of values, but {counts}.")
    is_one_row = bool(data) and all(map(pd.api.types.is_scalar, data.values()))
    try:
        return pd.DataFrame(dict(data), pd.RangeIndex(1) if is_one_row else None)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The entries {quoted(data)} do not form a table ({error}). "
            "Give each column as a list or a one-dimensional array."
        ) from error


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert column by column, because polars' own conversion needs pyarrow."""
    return pd.DataFrame({column.name: _polars_column(column) for column in frame.get_columns()})


def _polars_column(column: Any) -> Any:
    import polars as pl

    dtype = column.dtype
    if dtype == pl.Enum:
        return pd.Categorical(column.to_list(), categories=dtype.categories.to_list())
    if dtype == pl.Decimal:
        return column.cast(pl.Float64).to_numpy()
    if dtype == pl.Boolean and column.has_nulls():
        return pd.array(column.to_list(), dtype="boolean")
    if dtype.is_nested() or dtype == pl.Int128:
        return pd.Series(column.to_list())
    if dtype.is_integer() and column.has_nulls():
        # Floats would merge identifiers above 2**53.
        return pd.arrays.IntegerArray(
            column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy(writable=True)
        )
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return column.to_numpy()
