"""Choose the rows of a table that can be used."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, Diagnosis, quoted
from ...formula import columns
from ...formula.expression import Expression
from ...formula.parsing import Formula
from ...formula.values import ColumnType
from ...formula.variables import PlainTable, Variable, names_in


def missing_by_column(
    frame: pd.DataFrame,
    variables: Sequence[Variable],
    names: Iterable[str],
    formula: str,
    types: Mapping[str, ColumnType] | None = None,
) -> dict[str, np.ndarray]:
    """The rows that each column makes unusable. `types` are the fitted ones, for new data.

    Every name must be a column. A variable that deals with missing values, such as
    `x.fillna(0) * z`, loses only the rows in which its own value is missing.
    """
    gaps = {name: columns.is_missing(columns.column(frame, name, formula)) for name in names}
    gaps = {name: mask for name, mask in gaps.items() if mask.any()}
    strict = {n for v in variables if not v.expression.handles_missing for n in v.expression.names}
    masks = {name: mask for name, mask in gaps.items() if name in strict}
    rows = np.flatnonzero(complete(masks, len(frame)))
    for variable in variables:
        expression = variable.expression
        own = [name for name in expression.names if name in gaps and name not in strict]
        says_missing = "NA" in expression.names and "NA" not in frame.columns
        if expression.legacy or not len(rows) or not (own or says_missing):
            continue
        table = PlainTable.read(
            frame.take(rows), [n for n in expression.names if n in names], types
        )
        unknown = np.zeros(len(frame), dtype=bool)
        unknown[rows] = variable.unknown(table, learning=types is None)
        causes = {name: unknown & gaps[name] for name in own}
        # A column that explains all these rows is the cause, and the others were provided for.
        causes = {n: mask for n, mask in causes.items() if (mask == unknown).all()} or causes
        if says_missing:
            causes[variable.label] = unknown & complete(causes, len(frame))
        masks |= {
            name: mask | masks.get(name, False) for name, mask in causes.items() if mask.any()
        }
    return masks


def complete(masks: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """The rows that are in none of the masks."""
    kept = np.ones(rows, dtype=bool)
    for mask in masks.values():
        kept &= ~mask
    return kept


def per_row(argument: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """The values of `trials=`, `weights=` or `frequencies=`, in the order of the rows."""
    if isinstance(value, str):
        return columns.column(frame, value).rename(value)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if not (value.index.is_unique and frame.index.isin(value.index).all()):
            raise DataError(
                f"The index of {argument}= does not match the data's. Pass a column name, or "
                "use .to_numpy() to match rows by position."
            )
        value = value.reindex(frame.index)
    if isinstance(value, int | float | np.number):
        value = np.full(len(frame), value)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{argument}= must be a column name or have one value for each of the "
            f"{len(frame):,} rows, but its shape is {np.shape(value)}."
        )
    is_pandas = isinstance(value, pd.Series | pd.api.extensions.ExtensionArray | list)
    return pd.Series(value if is_pandas else np.asanyarray(value), name=argument)


def complete_rows(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    given: Mapping[str, pd.Series],
    missing: str,
    expressions: Sequence[Expression] | None = None,
) -> tuple[np.ndarray, list[Diagnosis]]:
    """The mask of the rows that lack nothing that `expressions` read, and a note on the others."""
    expressions = formula.expressions if expressions is None else expressions
    names = names_in(expressions, frame, functions)
    variables = [Variable(expression, functions) for expression in expressions]
    masks = missing_by_column(frame, variables, names, formula.text)
    for values in given.values():
        if (mask := columns.is_missing(values)).any():
            masks[values.name] = masks.get(values.name, False) | mask
    kept = complete(masks, len(frame))
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    if not masks:
        return kept, []
    by_column = ", ".join(f"{name}: {mask.sum():,}" for name, mask in masks.items())
    rows = f"{(~kept).sum():,} of {columns.count(len(frame), 'row')}"
    if not kept.any():
        raise DataError(f"Every row has a missing value ({by_column}). Use fewer columns.")
    if missing == "raise":
        raise DataError(
            f"There are missing values in {rows} ({by_column}), at index "
            f"{quoted(frame.index[~kept])}. Fill them in, or use missing='drop'."
        )
    return kept, [Diagnosis("missing", f"Dropped {rows} with missing values ({by_column}).")]


def outcomes(formula: Formula, frame: pd.DataFrame, functions: Mapping[str, Any]) -> list[Any]:
    """The values on the left-hand side, before anything is learnt from them."""
    table = PlainTable.read(frame, names_in(formula.outcomes, frame, functions))
    return [Variable(e, functions).data(table, learning=True) for e in formula.outcomes]


def empty_rows(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    given: Mapping[str, pd.Series],
) -> np.ndarray:
    """Which of some complete rows stand for no outcome at all."""
    zero = {argument: (values == 0).to_numpy(dtype=bool) for argument, values in given.items()}
    empty = (
        np.zeros(len(frame), dtype=bool)
        | zero.get("weights", False)
        | zero.get("frequencies", False)
    )
    if formula.failures is not None or np.any(zero.get("trials")):
        label = formula.response.label
        # A proportion of no trials is 0/0.
        counts = (
            c.fillna(0) if "trials" in zero else c for c in outcomes(formula, frame, functions)
        )
        none = np.all([columns.numbers(c, label, frame.index) == 0 for c in counts], axis=0)
        empty |= none & zero.get("trials", True)
    return empty
