"""Evaluate a formula's variables on a table, in the same way for training and new data."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError, quoted
from . import columns, vocabulary
from .expression import Evaluation, Expression

# Text that all reads as numbers is taken as a factor up to this many distinct values.
_MOST_NUMBERED_LEVELS = 20


@dataclass(frozen=True)
class Table:
    """Plain columns on a fresh index, and the user's labels of their rows."""

    columns: dict[str, pd.Series]
    index: pd.Index

    @classmethod
    def read(cls, frame: pd.DataFrame, names: Iterable[str]) -> "Table":
        """Take these columns of a frame."""
        table = cls({n: columns.plain(columns.column(frame, n), n) for n in names}, frame.index)
        for name, values in table.columns.items():
            if values.dtype.kind == "f" and (infinite := np.isinf(values.to_numpy())).any():
                raise columns.not_finite(name, "infinite", frame.index[infinite])
        return table

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows."""
        taken = {k: pd.Series(v.array[rows], name=k) for k, v in self.columns.items()}
        return Table(taken, self.index[rows])


@dataclass(eq=False)
class Variable:
    """An expression and what it learnt from the training data. Factors have `levels`."""

    expression: Expression
    functions: Mapping[str, Any]
    memory: dict[tuple[str, ast.AST], Any] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None
    contrasts: Any = None
    names: tuple[str, ...] = ()
    numeric_inputs: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """The name in output."""
        return self.expression.label

    @property
    def column(self) -> str | None:
        """The column whose values these are, if the expression is `x` or `C(x, ...)`."""
        match self.expression.tree:
            case ast.Name(name) | ast.Call(ast.Name("C" | "factor"), [ast.Name(name), *_]):
                return name
        return None

    def evaluate(self, table: Table, *, learning: bool = False) -> Any:
        """A Series, a DataFrame, or a Categorical around a Series."""
        if isinstance(self.expression.tree, ast.Name) and self.column in table.columns:
            return table.columns[self.column]
        rows = len(table.index)
        evaluation = Evaluation(table.columns, self.functions, rows, learning, self.memory)
        try:
            with np.errstate(all="ignore"):
                value = evaluation.value(self.expression.tree)
            if isinstance(value, vocabulary.Categorical):
                data = self._by_row(value.data, rows)
                if data.ndim > 1:
                    raise ValueError("a factor must be one column")
                return vocabulary.Categorical(data, value.contrasts, value.levels)
            return self._by_row(value, rows)
        except Exception as error:
            raise self._failure(table, error) from error

    def _by_row(self, value: Any, rows: int) -> Any:
        if isinstance(value, int | float | np.number):
            value = np.full(rows, value)
        if isinstance(value, dict) or np.ndim(value) == 2:
            value = pd.DataFrame(value)
        elif np.ndim(value) == 1:
            value = columns.plain(pd.Series(value), self.label)
        else:
            raise ValueError("it does not give one value for each row")
        if len(value) != rows:
            raise ValueError(f"it gives {len(value):,} values for {rows:,} rows")
        return value

    def _failure(self, table: Table, error: Exception) -> DataError:
        hint = ""
        for name in self.expression.names:
            values = table.columns.get(name)
            if values is not None and values.dtype.kind in "OSTU":
                words = columns.numbers_in_text(values)[1]
                hint = f" {name!r} is not numeric" + (
                    f": it holds {quoted(words)}." if words else "."
                )
        if "extend beyond" in str(error):
            error = ValueError("some values lie outside the range that the spline was built on")
            hint = " Stay inside it, or fit with lower_bound=, upper_bound= or extrapolation=."
        return DataError(f"Cannot compute {self.label}: {str(error).rstrip('.')}.{hint}")

    def learn(self, table: Table, *, check: bool) -> np.ndarray:
        """Learn from the training data and return its values: codes, or floats of shape (n, k)."""
        value = self.evaluate(table, learning=True)
        if check:
            self.check_row_by_row(table, value)
        if self.column is None:
            inputs = (name for name in self.expression.names if name in table.columns)
            self.numeric_inputs = tuple(n for n in inputs if table.columns[n].dtype.kind in "biuf")
        declared = None
        if isinstance(value, vocabulary.Categorical):
            value, self.contrasts, declared = value.data, value.contrasts, value.levels
        elif value.ndim == 2 or value.dtype.kind not in "OSTU":
            fields = [f"[{name}]" for name in value.columns] if value.ndim == 2 else [""]
            self.names = tuple(self.label + name for name in fields)
            return self._numbers(value, table)
        elif check and columns.is_text(value):
            columns.refuse_times(value, self.label)
            self._check_not_numbers(value)
        codes, distinct = columns.sorted_codes(value)
        if len(distinct) > limits.MAX_DESIGN_COLUMNS or 20 < len(distinct) == len(value):
            raise DataError(
                f"{self.label!r} would be a factor with {len(distinct):,} levels in "
                f"{len(value):,} rows. The limit is {limits.MAX_DESIGN_COLUMNS:,} levels, and "
                "fewer levels than rows. If it is an ID, it belongs in (1 | ...)."
            )
        self.levels = tuple(distinct.tolist())
        if declared is None and (codes >= 0).all():
            return codes
        if declared is not None:
            if not pd.api.types.is_list_like(declared):
                raise DataError(f"The levels in {self.label} must be a list, not {declared!r}.")
            self.levels = tuple(declared)
        return self._codes(value, table)

    def apply(self, table: Table) -> np.ndarray:
        """The values for new data, in the form that `learn` returns."""
        for name in self.numeric_inputs:
            # With text in place of numbers, x == 1 would quietly be false.
            if table.columns[name].dtype.kind not in "biuf":
                columns.numbers(table.columns[name].dropna(), name, table.index)
        value = self.evaluate(table)
        if isinstance(value, vocabulary.Categorical):
            value = value.data
        return self._numbers(value, table) if self.levels is None else self._codes(value, table)

    def _numbers(self, value: Any, table: Table) -> np.ndarray:
        return columns.numbers(value, self.label, table.index).reshape(-1, len(self.names))

    def _codes(self, value: pd.Series, table: Table) -> np.ndarray:
        levels = self.levels or ()
        codes, distinct = columns.factorize(value)
        if (codes < 0).any():
            raise DataError(
                f"{self.label} is undefined in the rows with index "
                f"{quoted(table.index[codes < 0])}. Give every value a level."
            )
        position = {level: i for i, level in enumerate(levels)}
        found = distinct.tolist()
        if unseen := [level for level in found if level not in position]:
            raise DataError(
                f"{self.column or self.label!r} has the level {quoted(unseen)}, which the model "
                f"does not know. Its levels are {quoted(levels, 20)}. Recode or remove those rows."
            )
        return np.array([position[level] for level in found], dtype=np.int64)[codes]

    def _check_not_numbers(self, values: pd.Series) -> None:
        share, words, distinct = columns.numbers_in_text(values)
        as_factor = f"If it is meant as a factor, write C({_in_formula(self.label)})."
        if words and share >= 0.5:
            raise DataError(
                f"{self.label!r} is mostly numbers but also holds {quoted(words)}. Correct those "
                "values, or make them missing with pd.to_numeric(..., errors='coerce'). "
                + as_factor
            )
        if not words and distinct > _MOST_NUMBERED_LEVELS:
            raise DataError(
                f"{self.label!r} holds {distinct:,} different numbers stored as text, such as "
                f"{quoted(values, 2)}. Convert it with pd.to_numeric. {as_factor} If it is an ID, "
                "it belongs in (1 | ...)."
            )

    def check_row_by_row(self, table: Table, value: Any) -> None:
        """Refuse an expression whose value in a row changes when other rows are left out."""
        n = len(table.index)
        if n < 2 or set(self.expression.calls) <= {"C", "factor", "I"}:
            return
        whole = value.data if isinstance(value, vocabulary.Categorical) else value
        for rows in (np.arange(n - 1, 0, -max(2, n // 100)), np.array([0]), np.array([n // 2])):
            try:
                part = self.evaluate(table.take(rows))
            except DataError:
                continue  # Prediction would fail in the same way, so no wrong number can result.
            part = part.data if isinstance(part, vocabulary.Categorical) else part
            if not _agree(np.asarray(whole.iloc[rows]), np.asarray(part)):
                raise DataError(
                    f"The value of {self.label} in one row depends on the other rows, so "
                    "predictions would change with the rows passed. Compute it as a column first. "
                    "scale, center, poly, splines and summaries such as x.mean() are safe to use."
                )


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        size = np.abs(a[np.isfinite(a)].astype(float)).max(initial=0.0)
        return np.allclose(a, b, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    known = ~pd.isna(a)
    return np.array_equal(known, ~pd.isna(b)) and np.array_equal(a[known], b[known])


def _in_formula(name: str) -> str:
    return name if name.isidentifier() or name.endswith(")") else f"`{name}`"
