"""The Design of a formula whose response is `Surv(time, event)`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._util import limits
from ...errors import DataError, quoted
from ...formula import columns
from ...formula.parsing import Formula
from ...formula.variables import PlainTable, Variable, names_in
from ...tables.frames import as_pandas
from .. import sampling_weights
from ..assembly import WEIGHTS_COUNT, DesignOptions, assemble, empty_note, used_functions
from ..design import Design
from ..encoding import response, selection
from . import subjects, surv
from .subjects import Periods


def foretells(names: Iterable[str], period: str) -> str:
    """Why a term may not read these columns."""
    return (
        f"The terms use {quoted(names)}, which is part of the outcome and would foretell the "
        f"event. For a hazard that changes with time, write C({period}) or log({period})."
    )


def design_from_surv(
    formula: Formula, source: pd.DataFrame, periods: Periods, options: DesignOptions
) -> tuple[Design, np.ndarray]:
    """The design of a row for each subject and period at risk, and each one's row of `source`."""
    if options.trials is not None:
        raise DataError("Surv() takes no trials=. For rows of like subjects, use frequencies=.")
    if periods.name in source.columns:
        raise DataError(
            f"Surv() makes the column {periods.name!r}, which the data already have. Name the new "
            "one with period=. If the rows are already one per period, make the event column the "
            "response and declare them with subject=."
        )
    functions = used_functions(formula, options.functions)
    used = set(names_in(formula.expressions[1:], source, functions))
    for part in formula.surv:  # age at entry is a fair covariate of Surv(exit - entry, event)
        if (names := names_in([part], source, functions)) and used.issuperset(names):
            raise DataError(foretells(names, periods.name))
    given = options.per_row(source)
    read = (*formula.surv, *formula.expressions[1:])
    first = source.assign(**{periods.name: 1})
    kept, notes = selection.complete_rows(formula, first, functions, given, options.missing, read)
    complete = np.flatnonzero(kept)
    copies = np.ones(len(complete), dtype=np.int64)
    if "frequencies" in given:
        copies = _copies(given["frequencies"].iloc[complete], source.index[complete])
        notes += sampling_weights.of_subjects(given["frequencies"].iloc[complete])
    present = source.take(complete[copies > 0])
    chosen = np.repeat(complete, copies)
    made = surv.expand(
        formula, present, functions, options.event, periods.cut, periods.name, copies[copies > 0]
    )
    weights = options.weights
    if weights is not None and not isinstance(weights, str):  # a named column is in the rows
        weights = given["weights"].array.take(chosen[made.source])
    try:
        for_rows = replace(options, event=None, frequencies=None, weights=weights)
        design = assemble(formula, made.rows, for_rows)
    except DataError as error:
        own = source.take(complete)
        _check_subjects(formula, own, functions, periods.name, given.get("weights"), complete)
        if isinstance(error, columns.NotFinite):
            raise columns.NotFinite(error.label, error.kind, error.index.unique()) from None
        raise
    weightless = np.unique(chosen[made.source[~design.kept]])
    notes += [
        empty_note(len(weightless), "weight") if note.name == "empty_rows" else note
        for note in design.notes
    ]
    labels = [made.rows.index.to_flat_index(), made.rows[periods.name]]
    design = replace(
        design,
        event=made.event,
        notes=tuple(notes),
        full_index=pd.MultiIndex.from_arrays(labels, names=[source.index.name, periods.name]),
        follow_up=subjects.follow(design, "Surv", periods, made.source[design.kept]),
    )
    return design, chosen[made.source[design.kept]]


def _check_subjects(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    period: str,
    weights: pd.Series | None,
    rows: np.ndarray,
) -> None:
    """Raise what is wrong with the user's own rows, so that the error counts and names those."""
    steady = [expression for expression in formula.inputs if period not in expression.names]
    table = PlainTable.read(frame, names_in(steady, frame, functions))
    for expression in steady:
        Variable(expression, functions).learn(table, check=True)
    if weights is not None:
        values = columns.plain(weights.iloc[rows], weights.name)
        response.counts(values, weights.name, frame.index, WEIGHTS_COUNT)


def _copies(frequencies: pd.Series, index: pd.Index) -> np.ndarray:
    """Like subjects are written out, since each has an event time of its own in a replicate."""
    name = str(frequencies.name)
    times = response.counts(columns.plain(frequencies, name), name, index, "It counts subjects.")
    if not 0 < times.sum() <= limits.MAX_PERSON_PERIOD_ROWS:
        raise DataError(
            f"{name!r} stands for {times.sum():,.0f} subjects, and there must be from 1 to "
            f"{limits.MAX_PERSON_PERIOD_ROWS:,}. Fit a life table with trials= instead. If these "
            "are sampling weights, pass them as survey=Survey(weights=)."
        )
    return times.astype(np.int64)


def at_risk_rows(design: Design, data: Any) -> pd.DataFrame:
    """New outcomes as the design's rows. A `Surv` model expands subjects as it did its own."""
    frame = as_pandas(data)
    follow_up, encoder = design.follow_up, design.encoder
    if not (follow_up and encoder and encoder.formula.surv) or follow_up.timeline.period in frame:
        return frame
    line = follow_up.timeline
    event = response.Coding(design.event, None)
    return surv.expand(encoder.formula, frame, encoder.functions, event, line.cut, line.period).rows
