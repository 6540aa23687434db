"""What a model learnt from its training table, applied to other tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.grouping import Grouping
from ..errors import DataError
from ..tables.frames import as_pandas
from . import columns, response
from .expression import Expression
from .formula import Formula
from .groups import Grouper
from .predictors import Predictors
from .variables import Table, Variable


def missing_by_column(
    frame: pd.DataFrame, expressions: Iterable[Expression], names: Iterable[str], formula: str
) -> dict[str, np.ndarray]:
    """The missing rows of each named column that has some. Every name must be a column."""
    strict = {name for e in expressions if not e.handles_missing for name in e.names}
    found = {name: columns.column(frame, name, formula) for name in names}
    masks = {name: columns.is_missing(v) for name, v in found.items() if name in strict}
    return {name: mask for name, mask in masks.items() if mask.any()}


def complete(masks: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """The rows that are in none of the masks."""
    kept = np.ones(rows, dtype=bool)
    for mask in masks.values():
        kept &= ~mask
    return kept


@dataclass(frozen=True, eq=False)
class Encoder:
    """A formula with its learnt state.

    `coding` is None for a response of counts. `trials` is the column of trials, or one number
    for all rows. It is None for a yes/no response, for `cbind`, and for trials from an array.
    """

    formula: Formula
    functions: Mapping[str, Any]
    predictors: Predictors
    groupers: tuple[Grouper, ...]
    left: tuple[Variable, ...]
    left_columns: tuple[str, ...]
    coding: response.Coding | None
    trials: str | float | None

    @property
    def covariates(self) -> tuple[str, ...]:
        """The table's columns that fixed terms and slopes read."""
        return tuple(dict.fromkeys(name for p in self._all_predictors for name in p.covariates))

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each column that a fixed term or a slope uses as a factor."""
        levels: dict[str, tuple[Any, ...]] = {}
        for predictors in self._all_predictors:
            levels |= {k: v for k, v in predictors.levels.items() if k not in levels}
        return levels

    @property
    def _all_predictors(self) -> list[Predictors]:
        return [self.predictors, *(effect for g in self.groupers for effect in g.effects)]

    def rows(self, data: Any) -> tuple[np.ndarray, np.ndarray, pd.Index, np.ndarray, np.ndarray]:
        """X, the offset, the kept rows' labels, their mask and Z."""
        frame = as_pandas(data)
        for variable in self.predictors.offsets:
            for name in set(variable.expression.names) & set(self.predictors.offset_columns):
                try:
                    columns.column(frame, name)
                except DataError as error:
                    raise DataError(f"The model has {variable.label}. {error}") from None
        names = self.covariates + self.predictors.offset_columns
        table, kept = self._complete_rows(frame, self.formula.inputs, names)
        Z = np.hstack([np.empty((len(table.index), 0)), *(g.Z(table) for g in self.groupers)])
        return (*self.predictors.apply(table), table.index, kept, Z)

    def outcomes(self, data: Any) -> tuple[np.ndarray, np.ndarray]:
        """Events and trials for every row, NaN where either is missing."""
        frame = as_pandas(data)
        if self.coding is None and len(self.left) == 1 and self.trials is None:
            raise DataError(
                "The model's trials came as an array, so those of new rows are unknown. "
                "Fit it with trials= naming a column."
            )
        extra = (self.trials,) if isinstance(self.trials, str) else ()
        expressions = (*self.formula.outcomes, *map(Expression.column, extra))
        table, kept = self._complete_rows(frame, expressions, self.left_columns + extra)
        y, trials = np.full((2, len(frame)), np.nan)
        if kept.any():
            given = table.columns[extra[0]] if extra else self.trials
            y[kept], trials[kept] = self.events(table, given)
        return y, trials

    def events(self, table: Table, trials: Any) -> tuple[np.ndarray, np.ndarray]:
        """Events and trials of complete rows, given the values of `trials=`."""
        label, index = self.formula.response.label, table.index
        values = [variable.evaluate(table) for variable in self.left]
        if self.coding is not None:
            return self.coding.apply(values[0], label), np.ones(len(index))
        remedy = "Give the number of events, not a proportion."
        y, *failures = (response.counts(value, label, index, remedy) for value in values)
        if failures:
            return y, y + failures[0]
        name = self.trials if isinstance(self.trials, str) else "trials"
        if np.ndim(trials) == 0:
            trials = np.full(len(index), trials)
        total = response.counts(trials, name, index, "It is the number of trials in each row.")
        response.check_within(y, total, label, index)
        return y, total

    def group_codes(self, data: Any, groupings: Sequence[Grouping]) -> np.ndarray:
        """Each row's position in the labels of each grouping, or -1."""
        frame = as_pandas(data)
        codes = np.full((len(frame), len(groupings)), -1, dtype=np.int64)
        for j, grouper in enumerate(self.groupers):
            if len(groupings) == 1 or all(columns.is_present(frame, n) for n in grouper.levels):
                codes[:, j] = grouper.codes(frame, groupings[j].labels)
        return codes

    def new_groupings(self, data: Any, kept: np.ndarray) -> tuple[Grouping, ...]:
        """The groupings of some complete rows, by their own labels."""
        frame = as_pandas(data)[kept]
        slopes = (n for g in self.groupers for effect in g.effects for n in effect.covariates)
        table = Table.read(frame, slopes)
        return tuple(grouper.grouping(frame, grouper.Z(table)) for grouper in self.groupers)

    def _complete_rows(
        self, frame: pd.DataFrame, expressions: Iterable[Expression], names: tuple[str, ...]
    ) -> tuple[Table, np.ndarray]:
        masks = missing_by_column(frame, expressions, names, self.formula.text)
        kept = complete(masks, len(frame))
        return Table.read(frame[kept] if masks else frame, names), kept
