"""Make a Design, and settle whether its data are times to an event."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._util import limits
from ..errors import DataError, Diagnosis, check_choice, quoted
from ..formula import columns
from ..formula.parsing import Formula, parse
from ..formula.variables import Table, Variable, names_in
from ..tables.frames import as_pandas
from ..tables.periods import Cut
from . import sampling_weights
from .assembly import WEIGHTS_COUNT, build, empty_note, used_functions
from .design import Design
from .encoding import response, selection
from .survival import subjects, surv
from .survival.subjects import Periods


def build_any(
    formula: str, data: Any, cut: Cut, subject: Any, period: str | None, **options: Any
) -> Design:
    """The design of `Model`'s arguments, with its follow-up. `options` are those of `build`."""
    source = as_pandas(data)
    parsed, name = parse(formula, source.columns), period or "period"
    if subject is False:
        if parsed.surv or period is not None or cut != Cut():
            raise DataError(
                "subject=False says that these are not times to an event, so leave out Surv(), "
                "period=, breaks=, width= and partial=."
            )
        return replace(build(formula, source, **options), untimed=True)
    if parsed.surv:
        if subject is not None:
            raise DataError(
                "Surv() takes one row per subject, so leave out subject=. For rows that are "
                "already one per period, make the event column the response."
            )
        return _from_surv(parsed, source, Periods(name, parsed.surv[0].label, cut), options)
    design = build(formula, source, **options)
    if cut.partial != "keep":
        raise DataError("partial= needs the response Surv(time, event). Leave it out.")
    if subject is not None or period is not None:
        design = subjects.declare(design, subject, _declared_periods(design, name, cut))
        return _with_notes(design, *_exit_time_notes(design))
    if cut != Cut():
        raise DataError(
            "breaks= and width= are for time-to-event data. Write the response as "
            "Surv(time, event), or declare rows that are already one per period with subject=."
        )
    design = subjects.from_person_period(design)
    notes = subjects.gap_notes(design) if options["need_cluster"] else ()
    return _with_notes(design, *notes, *_exit_time_notes(design))


def _with_notes(design: Design, *notes: Diagnosis) -> Design:
    return replace(design, notes=(*design.notes, *notes)) if notes else design


def _foretells(names: Iterable[str], period: str) -> str:
    return (
        f"The terms use {quoted(names)}, which is part of the outcome and would foretell the "
        f"event. For a hazard that changes with time, write C({period}) or log({period})."
    )


def _exit_time_notes(design: Design) -> tuple[Diagnosis, ...]:
    """A note if a term reads the time of exit that `person_period` copied into every row."""
    if design.follow_up is None or (marked := subjects.marked_periods(design)) is None:
        return ()
    line = design.follow_up.timeline
    if marked.time not in design.covariates or marked.time in (*line.clock, *line.varying):
        return ()
    return (Diagnosis("exit_time", _foretells([marked.time], line.period)),)


def _declared_periods(design: Design, name: str, cut: Cut) -> Periods:
    marked = subjects.marked_periods(design)
    return marked if marked and marked.name == name and cut == Cut() else Periods(name, None, cut)


def _from_surv(
    formula: Formula, source: pd.DataFrame, periods: Periods, options: dict[str, Any]
) -> Design:
    if options["trials"] is not None:
        raise DataError("Surv() takes no trials=. For rows of like subjects, use frequencies=.")
    if periods.name in source.columns:
        raise DataError(
            f"Surv() makes the column {periods.name!r}, which the data already have. Name the new "
            "one with period=. If the rows are already one per period, make the event column the "
            "response and declare them with subject=."
        )
    check_choice("missing", options["missing"], ("drop", "raise"))
    functions = used_functions(formula, options["functions"])
    used = set(names_in(formula.expressions[1:], source, functions))
    for part in formula.surv:  # age at entry is a fair covariate of Surv(exit - entry, event)
        if (names := names_in([part], source, functions)) and used.issuperset(names):
            raise DataError(_foretells(names, periods.name))
    counts = {k: options[k] for k in ("weights", "frequencies") if options[k] is not None}
    given = {k: selection.per_row(k, value, source) for k, value in counts.items()}
    read = (*formula.surv, *formula.expressions[1:])
    first = source.assign(**{periods.name: 1})
    kept, notes = selection.complete_rows(
        formula, first, functions, given, options["missing"], read
    )
    complete = chosen = np.flatnonzero(kept)
    if "frequencies" in given:
        chosen = _repeated(chosen, given["frequencies"].iloc[chosen], source.index[chosen])
        notes += sampling_weights.of_subjects(given["frequencies"].iloc[complete])
    arguments = functions, options["event"], periods.cut, periods.name
    try:
        made = surv.expand(formula, source.take(chosen), *arguments)
        weights = options["weights"]
        if weights is not None and not isinstance(weights, str):  # a named column is in the rows
            weights = given["weights"].array.take(chosen[made.source])
        others: dict[str, Any] = {"event": None, "frequencies": None, "weights": weights}
        design = build(formula.text, made.rows, **options | others)
    except DataError as error:
        own = source.take(complete)
        surv.expand(formula, own, *arguments)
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
    return replace(
        design,
        event=made.event,
        notes=tuple(notes),
        full_index=pd.MultiIndex.from_arrays(labels, names=[source.index.name, periods.name]),
        follow_up=subjects.follow(design, "Surv", periods, made.source[design.kept]),
    )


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
    table = Table.read(frame, names_in(steady, frame, functions))
    for expression in steady:
        Variable(expression, functions).learn(table, check=True)
    if weights is not None:
        values = columns.plain(weights.iloc[rows], weights.name)
        response.counts(values, weights.name, frame.index, WEIGHTS_COUNT)


def _repeated(rows: np.ndarray, frequencies: pd.Series, index: pd.Index) -> np.ndarray:
    """Like subjects are written out, since each has an event time of its own in a replicate."""
    name = str(frequencies.name)
    times = response.counts(columns.plain(frequencies, name), name, index, "It counts subjects.")
    if not 0 < times.sum() <= limits.MAX_PERSON_PERIOD_ROWS:
        raise DataError(
            f"{name!r} stands for {times.sum():,.0f} subjects, and there must be from 1 to "
            f"{limits.MAX_PERSON_PERIOD_ROWS:,}. Fit a life table with trials= instead. If these "
            "are sampling weights, leave them out."
        )
    return np.repeat(rows, times.astype(np.int64))


def at_risk_rows(design: Design, data: Any) -> pd.DataFrame:
    """New outcomes as the design's rows. A `Surv` model expands subjects as it did its own."""
    frame, follow_up, encoder = as_pandas(data), design.follow_up, design.encoder
    if not (follow_up and encoder and encoder.formula.surv) or follow_up.timeline.period in frame:
        return frame
    line = follow_up.timeline
    event = response.Coding(design.event, None)
    return surv.expand(encoder.formula, frame, encoder.functions, event, line.cut, line.period).rows
