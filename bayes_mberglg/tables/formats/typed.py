"""Build a table from a format that stores each column's type: Parquet, Stata, SAS, SPSS or R."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, quoted, warn
from ..options import Kind, Options, tidy
from ..precision import widen
from ..text.cells import CellColumn, convert

CELL_BYTES = 8

# A column's name in the file, and a function that loads it as the kind that the user asked for.
Stored = tuple[str, Callable[[Kind], pd.Series]]


class Unreadable(DataError):
    """One column cannot be converted. The message continues "... cannot be read:"."""


def needed(stored: Sequence[str], options: Options) -> list[str]:
    """The file's own names of the columns to read."""
    positions = options.select([tidy(name) for name in stored])
    return [stored[j] for j in sorted(set(positions.values()))]


def assemble(stored: Sequence[Stored], options: Options) -> pd.DataFrame:
    """Load the columns. One that cannot be read is an error only if it was asked for by name."""
    names = [tidy(name) for name, _ in stored]
    kinds = options.kinds(names)
    columns = {}
    for name, j in options.select(names).items():
        try:
            values = widen(stored[j][1](kinds.get(j))).reset_index(drop=True)
        except (Unreadable, OverflowError) as reason:
            if options.columns is not None or j in kinds:
                raise DataError(f"Column {name!r} cannot be read: {reason}.") from None
            warn(f"Column {name!r} was left out, because {reason}.")
        else:
            with options.reading_column():
                columns[name] = _column(name, values, kinds.get(j), options)
    frame = pd.DataFrame(columns)
    if frame.empty:
        raise DataError(f"It has the column names {quoted(names)} but no rows that can be read.")
    return frame


def labelled(
    values: pd.Series, labels: Mapping[Any, str], options: Options, kind: Kind
) -> pd.Series:
    """Turn codes into a factor if every one has a label of its own."""
    absent = [code for code, label in labels.items() if tidy(label) in options.na_values]
    values = values.mask(values.isin([*options.missing_codes, *options.na_values, *absent, ""]))
    if kind == "numeric":
        return values
    codes = sorted(values.dropna().unique())
    used = {code: tidy(labels[code]) for code in codes if code in labels}
    if len(set(used.values())) == len(codes):
        return values.map(used).astype(pd.CategoricalDtype(list(used.values())))
    if used:
        warn(
            f"Column {values.name!r} keeps its codes, because not each has a label of its own. "
            f"{quoted(used)} stand for {quoted(used.values())}. Pass na_values= for codes that "
            f"mark missing values, or numeric=[{values.name!r}] if all are real numbers."
        )
    return values


def _column(name: str, values: pd.Series, kind: Kind, options: Options) -> pd.Series:
    held = pd.api.types.infer_dtype(values)
    if held == "decimal":
        values = values.astype(float)
        held = "floating"
    if held == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if (
        kind is None
        and options.date_format
        and held in ("string", "categorical", "integer", "floating")
    ):
        cells = [tidy(c) if isinstance(c, str) else c for c in values.dropna().unique().tolist()]
        kind = options.date_format if options.date_format.suits(cells) else None
    if kind is None and (native := _native(values, held, options)) is not None:
        return native
    column = CellColumn.of(name, values.astype(object), options, range(1, len(values) + 1), "row")
    if kind is None and held == "string":
        # Digits stored as text are codes, unless a word such as NA is what made the column text.
        written = map(tidy, values.dropna().unique())
        kind = "text" if all(cell.isdigit() or not cell for cell in written) else None
    return convert(column, kind, options, "")


def _native(values: pd.Series, held: str, options: Options) -> pd.Series | None:
    """Return the column if its stored type settles it, and None if its cells must be read."""
    if held == "date":
        return values.astype("datetime64[s]")
    if held == "categorical":
        levels = values.cat.categories
        named = [tidy(v) in options.na_values or v in options.missing_codes for v in levels]
        return values.cat.remove_categories(levels[named]) if any(named) else values
    if values.dtype.kind in "iuf" and not (values.abs() >= 2**53).any():
        # Narrow integers would overflow in a formula such as I(age**2).
        numbers = values.astype(float)
        numbers = numbers.mask(numbers.isin(options.missing_codes))
        return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    return None if held in ("string", "integer", "floating", "mixed-integer-float") else values
