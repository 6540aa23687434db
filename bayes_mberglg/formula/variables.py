"""Evaluate a formula's variables on a table, in the same way for training and new data."""

import ast
import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._util import limits
from ..errors import DataError, quoted
from ..tables.text.bands import is_banded
from . import columns, values
from .evaluation import Evaluation
from .expression import Expression, call_name, option
from .legacy import LegacyEvaluation
from .values import ColumnType
from .vocabulary import allowed
from .vocabulary.factors import Categorical

# Text that all reads as numbers is taken as a factor up to this many distinct values.
_MOST_NUMBERED_LEVELS = 20
_BAD_ARGUMENT = re.compile("keyword argument|positional arg|multiple values")
_SAME_LABELS = ("C", "as.factor", "as.ordered", "droplevels", "factor", "ordered", "relevel")


def names_in(
    expressions: Iterable[Expression], frame: pd.DataFrame, functions: Mapping[str, Any]
) -> tuple[str, ...]:
    """The names that must be columns. A column hides an entry of `functions`, or a constant."""
    names: dict[str, None] = {}
    for expression in expressions:
        constants = () if isinstance(expression.tree, ast.Name) else allowed.NAMED
        for name in expression.names:
            if name in frame.columns or not (name in functions or name in constants):
                names[name] = None
    return tuple(names)


@dataclass(frozen=True)
class PlainTable:
    """Plain columns on a fresh index, their types, and the user's labels of their rows."""

    columns: dict[str, pd.Series]
    index: pd.Index
    types: Mapping[str, ColumnType]

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        names: Iterable[str],
        types: Mapping[str, ColumnType] | None = None,
        legacy: bool = False,
    ) -> "PlainTable":
        """Take these columns of a frame, in the fitted `types` or else learning their own."""
        found, learnt = {}, {}
        for name in dict.fromkeys(names):
            column = columns.plain(columns.column(frame, name), name)
            column = column if legacy else values.unify(column)
            if types is None:
                learnt[name] = ColumnType.of(column, find_noise=not legacy)
                column = learnt[name].conform(column) if learnt[name].noise else column
            elif name in types:
                column = types[name].conform(column)
            if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy())).any():
                raise columns.NotFinite(name, "infinite", frame.index[infinite])
            found[name] = column
        return cls(found, frame.index, learnt if types is None else types)

    def take(self, rows: np.ndarray) -> "PlainTable":
        """Some of the rows."""
        taken = {k: pd.Series(v.array[rows], name=k) for k, v in self.columns.items()}
        return PlainTable(taken, self.index[rows], self.types)


@dataclass(eq=False)
class Variable:
    """An expression and what it learnt from the training data. Factors have `levels`."""

    expression: Expression
    functions: Mapping[str, Any]
    memory: dict[tuple[str, ast.AST], Any] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None
    contrasts: Any = None
    names: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    is_logical: bool = False

    @property
    def label(self) -> str:
        """The name in output."""
        return self.expression.label

    @property
    def column(self) -> str | None:
        """The column whose values these are, if the expression is `x` or `C(x, ...)`."""
        tree = self.expression.tree
        while isinstance(tree, ast.Call) and call_name(tree) in _SAME_LABELS and tree.args:
            if call_name(tree) in self.functions or _renames_levels(tree):
                return None
            tree = tree.args[0]
        return tree.id if isinstance(tree, ast.Name) else None

    @property
    def summarises(self) -> bool:
        """Whether it learnt a mean, knots or the like from the training rows."""
        return any(
            kind == "state"
            or (kind == "levels" and self.memory[kind, node].get("from range", False))
            or (
                kind == "value"
                and any(isinstance(n, ast.Name) and n.id in self.reads for n in ast.walk(node))
            )
            for kind, node in self.memory
        )

    def data(self, table: PlainTable, *, learning: bool = False) -> Any:
        """A Series or a DataFrame."""
        value = self.evaluate(table, learning=learning)
        return value.data if isinstance(value, Categorical) else value

    def unknown(self, table: PlainTable, *, learning: bool) -> np.ndarray:
        """The rows in which it has no value."""
        missing = self.data(table, learning=learning).isna().to_numpy()
        return missing.reshape(len(missing), -1).any(axis=1)

    def evaluate(self, table: PlainTable, *, learning: bool = False) -> Any:
        """A Series, a DataFrame, or a Categorical around a Series."""
        if isinstance(self.expression.tree, ast.Name) and self.column in table.columns:
            return table.columns[self.column]
        rows = len(table.index)
        kind = LegacyEvaluation if self.expression.legacy else Evaluation
        evaluation = kind(table.columns, self.functions, rows, learning, self.memory)
        try:
            with np.errstate(all="ignore"):
                value = evaluation.result(self.expression.tree)
            if isinstance(value, Categorical):
                data = self._by_row(value.data, rows)
                if data.ndim > 1:
                    raise ValueError("a factor must be one column")
                return Categorical(data, value.contrasts, value.levels)
            return self._by_row(value, rows)
        except Exception as error:
            raise self._failure(table, error) from error

    def _by_row(self, value: Any, rows: int) -> Any:
        if isinstance(value, int | float | np.number | np.bool_):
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

    def _failure(self, table: PlainTable, error: Exception) -> DataError:
        """Say in the user's terms why the expression could not be computed."""
        read = [table.columns[name] for name in self.expression.names if name in table.columns]
        reason = str(error)
        hint = ""
        if isinstance(error, values.NumbersForDates):
            # It may quote what was computed from a column, such as a difference.
            numeric = [column for column in read if column.dtype.kind in "iuf" and column.count()]
            named = [column for column in numeric if column.name == error.column] or numeric
            reason = str(values.numbers_for_dates(named[0])) if named else reason
        elif "extend beyond" in reason:
            reason = "some values lie outside the range that the spline was built on"
            hint = " Stay inside it, or fit with lower_bound=, upper_bound= or extrapolation=."
        elif isinstance(error, ValueError) and "convert string" in reason:
            hint = (
                " Correct that value, or make it missing with pd.to_numeric(..., errors='coerce')."
            )
        elif isinstance(error, TypeError) and _BAD_ARGUMENT.search(reason):
            reason = re.sub(r"^\S+\(\)", "the function", reason)
            hint = " That argument is not supported, so compute the term as a column first."
        elif isinstance(error, TypeError) and (
            texts := [c for c in read if c.dtype.kind in "OSTU"]
        ):
            words = columns.numbers_in_text(texts[-1])[1]
            hint = f" {texts[-1].name!r} is not numeric"
            hint += f": it holds {quoted(words)}." if words else "."
        return DataError(f"Cannot compute {self.label}: {reason.rstrip('.')}.{hint}")

    def learn(self, table: PlainTable, *, check: bool) -> np.ndarray:
        """Learn from the training data and return its values: codes, or floats of shape (n, k)."""
        value = self.evaluate(table, learning=True)
        if check:
            self.check_row_by_row(table, value)
        self.reads = tuple(name for name in self.expression.names if name in table.columns)
        declared = None
        plain_text = False
        if isinstance(value, Categorical):
            value, self.contrasts, declared = value.data, value.contrasts, value.levels
        elif value.ndim == 2 or value.dtype.kind not in "OSTU":
            fields = [f"[{name}]" for name in value.columns] if value.ndim == 2 else [""]
            self.names = tuple(self.label + name for name in fields)
            self.is_logical = value.ndim == 1 and value.dtype == bool
            return self._numbers(value, table)
        elif check and columns.is_text(value):
            columns.refuse_times(value, self.label)
            plain_text = True
        codes, distinct = columns.sorted_codes(value)
        if plain_text and any(re.search(r"\d", str(level)) for level in distinct.tolist()):
            self._check_not_numbers(value)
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
            self.levels = tuple(declared.tolist() if isinstance(declared, np.ndarray) else declared)
            if not self.expression.legacy and not isinstance(
                self.contrasts, dict | list | np.ndarray
            ):
                used = values.positions(self.levels, distinct.tolist()) >= 0
                self.levels = tuple(itertools.compress(self.levels, used)) or self.levels
        return self._codes(value, table)

    def apply(self, table: PlainTable) -> np.ndarray:
        """The values for new data, in the form that `learn` returns."""
        value = self.data(table)
        return self._numbers(value, table) if self.levels is None else self._codes(value, table)

    def _numbers(self, value: Any, table: PlainTable) -> np.ndarray:
        return columns.numbers(value, self.label, table.index).reshape(-1, len(self.names))

    def _codes(self, value: pd.Series, table: PlainTable) -> np.ndarray:
        levels = self.levels or ()
        codes, distinct = columns.factorize(value)
        if (codes < 0).any():
            raise DataError(
                f"{self.label} is undefined in the rows with index "
                f"{quoted(table.index[codes < 0].unique())}. Give every value a level."
            )
        found = values.positions(distinct.tolist(), levels)
        if (found < 0).any():
            raise values.unknown_levels(self.column or self.label, distinct[found < 0], levels)
        return found[codes]

    def _check_not_numbers(self, text: pd.Series) -> None:
        share, words, distinct = columns.numbers_in_text(text)
        as_factor = f"If it is meant as a factor, write C({in_formula(self.label)})."
        if words and share >= 0.5 and not is_banded(text.dropna().unique().tolist()):
            raise DataError(
                f"{self.label!r} is mostly numbers but also holds {quoted(words)}. Correct those "
                "values, or make them missing with pd.to_numeric(..., errors='coerce'). "
                + as_factor
            )
        if not words and distinct > _MOST_NUMBERED_LEVELS:
            raise DataError(
                f"{self.label!r} holds {distinct:,} different numbers stored as text, such as "
                f"{quoted(text, 2)}. Convert it with pd.to_numeric. {as_factor} If it is an ID, "
                "it belongs in (1 | ...)."
            )

    def check_row_by_row(self, table: PlainTable, value: Any) -> None:
        """Refuse an expression whose value in a row changes when other rows are left out."""
        n = len(table.index)
        if n < 2 or set(self.expression.calls) <= {"C", "factor", "I"}:
            return
        whole = value.data if isinstance(value, Categorical) else value
        for rows in (np.arange(n - 1, 0, -max(2, n // 100)), np.array([0]), np.array([n // 2])):
            try:
                part = self.data(table.take(rows))
            except DataError:
                continue  # Prediction would fail in the same way, so no wrong number can result.
            if not _agree(np.asarray(whole.iloc[rows]), np.asarray(part)):
                raise DataError(
                    f"The value of {self.label} in one row depends on the other rows, so "
                    "predictions would change with the rows passed. Compute it as a column first. "
                    "scale, center, poly, splines and summaries such as x.mean() are safe to use."
                )


def _renames_levels(call: ast.Call) -> bool:
    """Whether it has R's `labels`, by name or after the levels. Contrasts may stand there too."""
    by_place = len(call.args) > 2 and call_name(call) != "C" and option(call, call.args[1]) is None
    return by_place or any(word.arg == "labels" for word in call.keywords)


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        size = np.abs(a[np.isfinite(a)].astype(float)).max(initial=0.0)
        return np.allclose(a, b, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    known = ~pd.isna(a)
    return np.array_equal(known, ~pd.isna(b)) and np.array_equal(a[known], b[known])


def in_formula(name: str) -> str:
    """A variable's label as it is written inside a call."""
    return name if name.isidentifier() or name.endswith(")") else f"`{name}`"
