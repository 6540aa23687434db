"""What a model learnt from its training table, applied to other tables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, quoted, warn
from ..tables.frames import as_pandas
from . import columns, response
from .expression import Expression
from .formula import Formula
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
    left: tuple[Variable, ...]
    left_columns: tuple[str, ...]
    coding: response.Coding | None
    trials: str | float | None

    def rows(self, data: Any) -> tuple[np.ndarray, np.ndarray, pd.Index, np.ndarray]:
        """X, the offset, the kept rows' labels and their mask."""
        frame = as_pandas(data)
        for variable in self.predictors.offsets:
            for name in set(variable.expression.names) & set(self.predictors.offset_columns):
                try:
                    columns.column(frame, name)
                except DataError as error:
                    raise DataError(f"The model has {variable.label}. {error}") from None
        names = self.predictors.covariates + self.predictors.offset_columns
        expressions = (*self.formula.variables.values(), *self.formula.offsets)
        table, kept = self._complete_rows(frame, expressions, names)
        return (*self.predictors.apply(table), table.index, kept)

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

    def cluster_codes(self, data: Any, labels: pd.Index) -> np.ndarray:
        """Each row's position in `labels`, or -1."""
        frame = as_pandas(data)
        name = self.formula.cluster
        if name is None:
            return np.full(len(frame), -1, dtype=np.int64)
        codes, distinct = columns.factorize(columns.column(frame, name))
        found = labels.get_indexer(distinct)
        if len(found) and (found < 0).all():
            # 7 for "7" is far more likely a change of type than a new cluster.
            alike = distinct[distinct.map(_as_text).isin(labels.map(_as_text))]
            if len(alike):
                raise DataError(
                    f"The labels {quoted(alike)} in {name!r} differ only in type from the "
                    f"model's, which are {quoted(labels, 3)}. Convert the column to that type."
                )
        unseen = {x.strip().casefold(): x for x in distinct[found < 0] if isinstance(x, str)}
        for label in labels if unseen else ():
            if isinstance(label, str) and (new := unseen.get(label.strip().casefold())):
                warn(
                    f"The label {new!r} in {name!r} is taken as a new cluster, but differs only by "
                    f"spaces or case from the model's {label!r}. Correct it if they are the same."
                )
                break
        return np.append(found, -1).astype(np.int64)[codes]

    def _complete_rows(
        self, frame: pd.DataFrame, expressions: Iterable[Expression], names: tuple[str, ...]
    ) -> tuple[Table, np.ndarray]:
        masks = missing_by_column(frame, expressions, names, self.formula.text)
        kept = complete(masks, len(frame))
        return Table.read(frame[kept] if masks else frame, names), kept


def _as_text(label: Any) -> str:
    return str(label).removesuffix(".0").removesuffix(" 00:00:00")
