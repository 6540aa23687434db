"""The left-hand side of a formula with its arguments: from a table to events and trials."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...formula import columns
from ...formula.expression import Expression
from ...formula.parsing import Formula
from ...formula.variables import PlainTable, Variable
from ...formula.vocabulary.factors import Categorical
from . import response


@dataclass(frozen=True)
class Counting:
    """How rows are counted.

    `trials` and `frequencies` are each a column's name or one number for all rows. They are None
    if they were not given, or came as an array.
    """

    has_counts: bool
    is_proportion: bool = False
    trials: str | float | None = None
    frequencies: str | float | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The trained response. `coding` is None for counts, and `reads` names its columns."""

    variables: tuple[Variable, ...]
    reads: tuple[str, ...]
    coding: response.Coding | None
    counting: Counting

    @classmethod
    def learn(
        cls,
        formula: Formula,
        table: PlainTable,
        functions: Mapping[str, Any],
        event: Any,
        counting: Counting,
    ) -> "Outcome":
        """Learn which value is the event."""
        variables = tuple(Variable(expression, functions) for expression in formula.outcomes)
        for variable in variables:
            values = variable.evaluate(table, learning=True)
            if isinstance(values, Categorical) and not counting.has_counts:
                values = values.data
                event = _second_level(values) if event is None else event
            if not isinstance(values, pd.Series):
                raise DataError(f"The response {variable.label} must be one plain column.")
        label = formula.response.label
        coding = None if counting.has_counts else response.Coding.learn(values, label, event)
        names = (name for expression in formula.outcomes for name in expression.names)
        return cls(
            variables,
            tuple(dict.fromkeys(n for n in names if n in table.columns)),
            coding,
            counting,
        )

    def events(
        self, table: PlainTable, trials: Any, frequencies: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Events and trials of complete rows, given the values of `trials=` and `frequencies=`."""
        y, total = self._once(table, trials)
        times = self.counts("frequencies", frequencies, table.index)
        return y * times, total * times

    def _once(self, table: PlainTable, trials: Any) -> tuple[np.ndarray, np.ndarray]:
        label, index = self.variables[0].label, table.index
        values = [variable.data(table) for variable in self.variables]
        if self.coding is not None:
            return self.coding.apply(values[0], label), np.ones(len(index))
        total = self.counts("trials", trials, index)
        if self.counting.is_proportion:
            y = response.from_proportions(values[0], total, label, index)
        else:
            remedy = "Give the number of events, or with trials= a proportion from 0 to 1."
            y, *failures = (response.counts(value, label, index, remedy) for value in values)
            total = y + failures[0] if failures else total
        response.check_within(y, total, label, index)
        return y, total

    def counts(self, argument: str, values: Any, index: pd.Index) -> np.ndarray:
        """The checked values of `trials=` or `frequencies=`, with 1 for None."""
        if np.ndim(values) == 0:
            values = pd.Series(np.full(len(index), 1.0 if values is None else values))
        remedy = {
            "trials": "It is the number of trials in each row.",
            "frequencies": "It counts like rows. Survey weights go in survey=Survey(weights=).",
        }
        return response.counts(values, values.name or argument, index, remedy[argument])

    def total(self) -> tuple[Variable, ...]:
        """The variables that add up to the trials of `cbind`: only `n` for `cbind(k, n - k)`."""
        if len(self.variables) == 1:
            return ()
        events, failures = self.variables
        match failures.expression.tree:
            case ast.BinOp(size, ast.Sub(), rest) if ast.dump(rest) == ast.dump(
                events.expression.tree
            ):
                whole = Expression.from_tree(size, failures.label, failures.expression.legacy)
                return (Variable(whole, failures.functions, failures.memory),)
        return self.variables


def _second_level(values: pd.Series) -> Any:
    """A factor's event, as in R, unless it rests on how a language sorts capitals."""
    levels = columns.sorted_codes(values)[1].tolist()
    if len(levels) != 2:
        return None
    first, second = map(str, levels)
    return None if first < second and first.casefold() > second.casefold() else levels[1]


def is_proportion(expression: Expression, values: Any) -> bool:
    """Whether a response lies from 0 to 1, and has a fraction or is written as one."""
    if not isinstance(values, pd.Series) or values.dtype.kind != "f":
        return False
    known = values.dropna()
    match expression.tree:
        case ast.BinOp(_, ast.Div()) | ast.Call(ast.Name("I"), [ast.BinOp(_, ast.Div())]):
            return bool(known.between(0, 1).all())
    return bool(known.between(0, 1).all() and known.between(1e-8, 1 - 1e-8).any())
