"""A survey's weights: read from their columns, checked, and scaled for the pseudo-likelihood."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import DataError, Diagnosis, quoted
from ...formula import columns
from ..survey_options import Survey

UNUSED_WEIGHTS = "unused_weights"
_ROUNDING = 1e-6  # the share by which weights that are the same may differ in a file


def read_weights(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column's weights, with NaN where one is missing."""
    column = columns.column(table, name)
    present = ~columns.is_missing(column)
    weights = np.full(len(table), np.nan)
    if column.dtype.kind not in "mM":
        numbers = pd.to_numeric(column[present], errors="coerce")
        weights[present] = numbers.to_numpy(float, na_value=np.nan)
    if (wrong := present & ~((weights >= 0) & (weights < np.inf))).any():
        raise DataError(
            f"The weights in {name!r} must be numbers from 0 up, but it has "
            f"{quoted(column[wrong].unique())} (index {quoted(table.index[wrong])}). Correct "
            "them. A row that stands for nobody has the weight 0."
        )
    return weights


def check_constant(name: str, weights: np.ndarray, codes: np.ndarray, labels: pd.Index) -> None:
    """Refuse a group's weight that varies among the rows that have one."""
    low, high = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.fmin.at(low, codes, weights)
    np.fmax.at(high, codes, weights)
    if len(varies := np.flatnonzero(high > low * (1 + _ROUNDING))):
        k = varies[0]
        raise DataError(
            f"The weights in {name!r} vary within {labels.name} = {quoted(labels[[k]])}, from "
            f"{low[k]:g} to {high[k]:g}. A group's weight is the same in all its rows. If these "
            "are the rows' own weights, pass the column as Survey(weights=)."
        )


def within_parents(given: Sequence[np.ndarray | None], survey: Survey, n: int) -> list[np.ndarray]:
    """Each stage's weights given the stages above it. `given` runs from the outermost inward."""
    above, found = np.ones(n), []
    for own in given:
        if own is not None and not survey.conditional:
            own, above = own / above, own
        found.append(np.ones(n) if own is None else own)
    return found


def scaled(weights: np.ndarray, parents: np.ndarray, counts: np.ndarray, scale: str) -> np.ndarray:
    """The weights by row, scaled within each parent. A row is `counts` of its stage's units."""
    if scale == "none":
        return weights
    weights = weights / weights.max()
    size, total, square = (np.bincount(parents, counts * weights**k) for k in range(3))
    weights = weights * (size / total if scale == "size" else total / square)[parents]
    return np.where(np.abs(weights - 1) < 1e-12, 1.0, weights)  # whole outcomes are quicker


def fractions(codes: np.ndarray) -> np.ndarray:
    """Each row as a share of its unit's rows, so that every unit counts once."""
    return 1 / np.bincount(codes)[codes]


def divisor_of(weights: np.ndarray, counts: np.ndarray) -> float:
    """What makes the weights sum to their effective number, (Σw)² / Σw²."""
    relative = weights / weights.max()
    return float(weights.max() * (counts @ relative**2) / (counts @ relative))


def unused_note(survey: Survey, raw: np.ndarray, used: np.ndarray, group: str) -> list[Diagnosis]:
    """A note if the only weights are lost by scaling, as those of a household survey often are."""
    if survey.group_weights or np.ptp(raw) <= _ROUNDING * raw.max() or np.ptp(used) > _ROUNDING:
        return []
    message = (
        f"Unused weights: {survey.weights!r} is the same within each {group}, so scaling makes "
        "every weight 1 and the estimates are unweighted. If it is the group's weight, pass "
        f"group_weights={{{group!r}: {survey.weights!r}}} instead."
    )
    return [Diagnosis(UNUSED_WEIGHTS, message)]
