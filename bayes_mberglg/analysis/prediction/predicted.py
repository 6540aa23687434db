"""The probability of an event in each row, with an interval."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.packed import distinct_rows
from ...design.design import Design
from ...design.encoding.encoder import EncodedRows
from ...design.survival.from_surv import at_risk_rows
from ...design.survival.undeclared import as_times
from ...errors import check_choice, check_level, quoted, warn
from ...tables.frames import as_pandas
from ..survival import hazards
from ..uncertainty.draws import COLUMNS, Draws, on_index
from ..uncertainty.marginal import Marginal
from ..watched import map_watched
from . import evidence
from .individual import NewRows, given_outcomes

KINDS = ("marginal", "cluster", "zero", "hazard")


def _population(
    draws: Draws, rows: NewRows, kind: str, level: float, progressbar: bool
) -> np.ndarray:
    """Predictions that use no group's outcomes."""
    examples, kinds = distinct_rows(np.hstack([rows.X, rows.Z]), rows.offset)

    def probability(some: NewRows, at: Marginal) -> np.ndarray:
        if kind == "zero":
            return draws.family.link.probability(at.predictor(some.X, some.offset))
        return at.risk(some.X, some.offset, some.Z)

    out = np.empty((len(examples), 3))

    def fill(batch: slice) -> None:
        quantity = partial(probability, rows.take(examples[batch]))
        out[batch] = draws.summarise(quantity, level, "probability")

    map_watched("Predicting", fill, draws.batches(len(examples)), progressbar)
    return out[kinds]


def predict(
    design: Design,
    draws: Draws,
    data: Any,
    kind: str,
    history: Any,
    level: float,
    progressbar: bool,
) -> pd.DataFrame:
    """The table behind `Fit.predict`."""
    check_choice("kind", kind, KINDS)
    check_level(level)
    if history is not None and kind != "cluster":
        raise ValueError("A history is used only by kind='cluster'.")
    data = None if data is None else as_pandas(data)
    if kind == "hazard":
        design = as_times(design)
    if data is not None:
        hazards.need_period(design, data, kind)
    if kind == "hazard":
        return hazards.predict(design, draws, data, level)
    history = None if history is None else at_risk_rows(design, history)
    source, index = (
        (design, design.full_index) if data is None else (design.encode(data), data.index)
    )
    rows = NewRows(source.X, source.offset, source.Z, np.full((len(source.X), 1), -1))
    values = np.empty((len(rows.X), 3))
    informed = np.zeros(len(rows.X), dtype=bool)
    if kind == "cluster" and draws.layout.groupings:
        found = evidence.gather(design, draws, data, history)
        rows = rows._replace(codes=found.codes if data is None else found.codes[source.kept])
        if (informed := (rows.codes >= 0).any(axis=1)).any():
            values[informed] = given_outcomes(found, rows.take(informed), level, progressbar)
    values[~informed] = _population(draws, rows.take(~informed), kind, level, progressbar)
    if isinstance(source, EncodedRows) and not source.estimable.all():
        values[~source.estimable] = np.nan
        warn(
            f"Rows {quoted(source.index[~source.estimable])} are not estimable, and are NaN: "
            f"their prediction needs {quoted(design.aliased)}, which the fitted rows could not "
            "tell from the other columns."
        )
    return on_index(values, source.kept, index).set_axis(COLUMNS, axis=1)
