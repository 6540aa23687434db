"""The one way in for a table: from `Model`'s arguments to a Design."""

from dataclasses import replace
from typing import Any

from ..errors import DataError, Diagnosis
from ..formula.parsing import parse
from ..tables.frames import as_pandas
from ..tables.periods import UNCUT, Cut
from .assembly import DesignOptions, assemble
from .design import Design
from .survival import subjects
from .survival.from_surv import design_from_surv, foretells
from .survival.subjects import Periods


def design_from_table(
    formula: str,
    data: Any,
    *,
    cut: Cut = UNCUT,
    subject: Any = None,
    period: str | None = None,
    **arguments: Any,
) -> Design:
    """Parse the formula, make the design, and settle whether the rows are times to an event.

    The other `arguments` are the fields of `DesignOptions`. It raises a DataError, and never warns.
    """
    source = as_pandas(data)
    options = DesignOptions(**arguments)
    name = period or "period"
    parsed = parse(formula, [*source.columns, name])
    if subject is False:
        if parsed.surv or period is not None or cut != UNCUT:
            raise DataError(
                "subject=False says that these are not times to an event, so leave out Surv(), "
                "period=, breaks=, width= and partial=."
            )
        return replace(assemble(parsed, source, options), untimed=True)
    if parsed.surv:
        if subject is not None:
            raise DataError(
                "Surv() takes one row per subject, so leave out subject=. For rows that are "
                "already one per period, make the event column the response."
            )
        return design_from_surv(parsed, source, Periods(name, parsed.surv[0].label, cut), options)
    design = assemble(parsed, source, options)
    if cut.partial != "keep":
        raise DataError("partial= needs the response Surv(time, event). Leave it out.")
    if subject is not None or period is not None:
        design = subjects.declare(design, subject, _declared_periods(design, name, cut))
        return _with_notes(design, *_exit_time_notes(design))
    if cut != UNCUT:
        raise DataError(
            "breaks= and width= are for time-to-event data. Write the response as "
            "Surv(time, event), or declare rows that are already one per period with subject=."
        )
    design = subjects.from_person_period(design)
    notes = subjects.gap_notes(design) if options.need_cluster else ()
    return _with_notes(design, *notes, *_exit_time_notes(design))


def _with_notes(design: Design, *notes: Diagnosis) -> Design:
    return replace(design, notes=(*design.notes, *notes)) if notes else design


def _exit_time_notes(design: Design) -> tuple[Diagnosis, ...]:
    """A note if a term reads the time of exit that `person_period` copied into every row."""
    if design.follow_up is None or (marked := subjects.marked_periods(design)) is None:
        return ()
    line = design.follow_up.timeline
    if marked.time not in design.covariates or marked.time in (*line.clock, *line.varying):
        return ()
    return (Diagnosis("exit_time", foretells([marked.time], line.period)),)


def _declared_periods(design: Design, name: str, cut: Cut) -> Periods:
    marked = subjects.marked_periods(design)
    return marked if marked and marked.name == name and cut == UNCUT else Periods(name, None, cut)
