"""A response `Surv(time, event)`: from one row per subject to one per period at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, quoted
from ...formula import columns
from ...formula.parsing import Formula
from ...formula.variables import PlainTable, Variable, names_in
from ...tables.periods import Cut, checked_times
from ..encoding.response import Coding


@dataclass(frozen=True, eq=False)
class Expanded:
    """The rows at risk, the subject that each came from, and the value that marks an event."""

    rows: pd.DataFrame
    source: np.ndarray
    event: str


def expand(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    event: Any,
    cut: Cut,
    period: str,
    copies: np.ndarray | int = 1,
) -> Expanded:
    """Expand complete rows, each as so many like subjects. They keep their labels."""
    table = PlainTable.read(frame, names_in(formula.surv, frame, functions))
    time, *status = (Variable(e, functions).data(table, learning=True) for e in formula.surv)
    times = checked_times(time.rename(formula.surv[0].label).set_axis(frame.index))
    happened = np.ones(len(frame), dtype=bool)
    text = "1"
    if status:
        coding = _coding(status[0], formula, event)
        happened = coding.apply(status[0], formula.response.label) > 0
        text = coding.text
    subjects = np.repeat(np.arange(len(frame)), copies)
    source, number, y = cut.rows(times[subjects], happened[subjects], formula.surv[0].label)
    rows = frame.take(subjects[source])
    rows[formula.response.label], rows[period] = y, number
    return Expanded(rows, source, text)


def _coding(values: pd.Series, formula: Formula, event: Any) -> Coding:
    """As in R, 2 is the event where the values are 1 and 2."""
    label = formula.response.label
    distinct = columns.sorted_codes(values)[1].tolist()
    if len(distinct) > 2:
        example = distinct[-1] if event is None else event
        raise DataError(
            f"{label!r} must say whether each time is an event or censored, but it has the values "
            f"{quoted(distinct)}. Choose the event with a comparison, as in "
            f"Surv({formula.surv[0].label}, {label} == {example!r}), which censors the others."
        )
    if isinstance(event, Coding):  # a fitted event, which new rows need not show
        return Coding(event.event, next((v for v in distinct if not event.marks(v)), None))
    if event is None and distinct in ([1, 2], [2]):
        event = 2
    return Coding.learn(values, label, event)
