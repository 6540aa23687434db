"""The one way in for a table: from `Model`'s arguments to a Design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, Diagnosis
from ..formula.parsing import Formula, parse
from ..tables.frames import as_pandas
from ..tables.periods import UNCUT, Cut
from .assembly import DesignOptions, assemble
from .design import Design
from .survey.from_columns import rows_inside, with_sample
from .survey_options import Survey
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
    survey: Survey | None = None,
    **arguments: Any,
) -> Design:
    """Parse the formula, make the design, and settle whether the rows are times to an event.

    The other `arguments` are the fields of `DesignOptions`. It raises a DataError, and never warns.
    """
    source = as_pandas(data)
    options = DesignOptions(**arguments)
    parsed = parse(formula, [*source.columns, period or "period"])
    if survey is None:
        return _design(parsed, source, options, cut, subject, period)[0]
    if not isinstance(survey, Survey):
        raise DataError(
            f"survey= takes a Survey, such as mb.Survey(weights='w', psu='village'), not a "
            f"{type(survey).__name__}."
        )
    inside = rows_inside(survey, source)
    part = source if inside.all() else source.take(np.flatnonzero(inside))
    design, rows = _design(parsed, part, options.of_rows(source, inside), cut, subject, period)
    _check_copies(design, survey, options)
    rows = np.flatnonzero(inside)[rows]
    if not parsed.surv:
        kept = np.isin(np.arange(len(source)), rows)
        design = replace(design, kept=kept, full_index=source.index.copy())
    return with_sample(design, survey, source, rows, int((~inside).sum()), options.need_cluster)


def _check_copies(design: Design, survey: Survey, options: DesignOptions) -> None:
    """Copies of a row or a cluster are fine within a primary unit, but are no units themselves."""
    has_copies = (design.weights != 1).any()
    if has_copies and design.groupings:
        raise DataError(
            "weights= counts copies of a cluster, which a survey has no use for. Pass the column "
            f"as Survey(group_weights={{{design.cluster_name!r}: ...}})."
        )
    if (has_copies or options.frequencies is not None) and not (survey.psu or design.groupings):
        raise DataError(
            "Without psu= each row is a sampling unit, and cannot stand for several. Pass sampling "
            "weights as Survey(weights=). For counts, write the rows out, or name their units."
        )


def _design(
    parsed: Formula,
    source: pd.DataFrame,
    options: DesignOptions,
    cut: Cut,
    subject: Any,
    period: str | None,
) -> tuple[Design, np.ndarray]:
    """The design, and the position in `source` that each of its rows came from."""
    if not parsed.surv or subject is False:
        design = _of_rows(parsed, source, options, cut, subject, period)
        return design, np.flatnonzero(design.kept)
    if subject is not None:
        raise DataError(
            "Surv() takes one row per subject, so leave out subject=. For rows that are "
            "already one per period, make the event column the response."
        )
    periods = Periods(period or "period", parsed.surv[0].label, cut)
    return design_from_surv(parsed, source, periods, options)


def _of_rows(
    parsed: Formula,
    source: pd.DataFrame,
    options: DesignOptions,
    cut: Cut,
    subject: Any,
    period: str | None,
) -> Design:
    """The design of a table that has a row for each outcome or count."""
    if subject is False:
        if parsed.surv or period is not None or cut != UNCUT:
            raise DataError(
                "subject=False says that these are not times to an event, so leave out Surv(), "
                "period=, breaks=, width= and partial=."
            )
        return replace(assemble(parsed, source, options), untimed=True)
    design = assemble(parsed, source, options)
    if cut.partial != "keep":
        raise DataError("partial= needs the response Surv(time, event). Leave it out.")
    if subject is not None or period is not None:
        periods = _declared_periods(design, period or "period", cut)
        design = subjects.declare(design, subject, periods)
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
