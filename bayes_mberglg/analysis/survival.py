"""Survival curves from a fit to person-period rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import tails
from ..core.family import Family
from ..core.parameters import Parameters
from ..design.design import Design
from ..errors import DataError, check_choice, quoted
from ..tables.frames import as_pandas
from .draws import COLUMNS, Draws
from .marginal import Marginal


def _incidence(X: np.ndarray, offset: np.ndarray, zero: bool, marginal: Marginal) -> np.ndarray:
    """The probability of an event up to each row, for each θ."""
    if zero:
        beta = marginal.parameters.beta
        plain = Parameters(beta, np.zeros(len(beta)), np.zeros(len(beta)), ())
        marginal = Marginal(Family(marginal.family.link, "none"), plain)
    family, eta = marginal.family, marginal.predictor(X, offset)
    if family.link == "cloglog":  # rates add up
        return marginal(np.logaddexp.accumulate(eta, axis=1))
    n, out, parameters = len(X), np.empty(eta.shape), marginal.parameters
    for s, (sigma, lam) in enumerate(zip(parameters.sigma, parameters.lam, strict=True)):
        law, rows = tails.grid(sigma, lam, eta[s], 1.0), (np.zeros(n), np.ones(n), np.array([0, n]))
        out[s] = np.cumprod(tails.locate(family.link_code, eta[s], *rows, law, False)[1])
    return 1 - out


def _follow_up(
    design: Design, data: pd.DataFrame, period: str, periods: Sequence[Any] | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each subject and period, and each row's subject."""
    if period in data and periods is None:
        name = design.cluster_name
        subject = pd.factorize(data[name])[0] if name in data else np.zeros(len(data), dtype=int)
        if pd.MultiIndex.from_arrays([subject, data[period]]).has_duplicates:
            raise DataError(
                f"A value of {period!r} repeats within one curve. Add the column {name!r} to tell "
                f"subjects apart, or drop {period!r} and pass one row per subject."
            )
        return data, subject
    if periods is None and period not in design.frame:
        raise DataError(
            f"The data have no column {period!r}. Name the one that counts periods with period=. "
            f"The fitted columns are {quoted(design.frame.columns, 20)}."
        )
    times = (
        np.asarray(design.frame[period].drop_duplicates().sort_values())
        if periods is None
        else np.asarray(periods)
    )
    subject = np.repeat(np.arange(len(data)), len(times))
    return data.iloc[subject].assign(**{period: np.tile(times, len(data))}), subject


def survival(
    design: Design,
    draws: Draws,
    data: Any,
    period: str,
    periods: Sequence[Any] | None,
    kind: str,
    level: float,
) -> pd.DataFrame:
    """The table behind `Fit.survival`."""
    check_choice("kind", kind, ("marginal", "zero"))
    table, subject = _follow_up(design, as_pandas(data), period, periods)
    rows = design.encode(table)
    incomplete = ~rows.kept | table[period].isna().to_numpy() | (subject < 0)
    if incomplete.any():
        raise DataError(
            f"Rows {quoted(table.index[incomplete].unique())} have missing values. A survival "
            "curve needs every period, so fill them in."
        )
    out, order = np.empty((len(table), 3)), np.lexsort((table[period].rank(), subject))
    for own in np.split(order, np.flatnonzero(np.diff(subject[order])) + 1) if len(order) else ():
        times = table[period].iloc[own]
        _check_complete(design, times, period)
        curve = partial(_incidence, rows.X[own], rows.offset[own], kind == "zero")
        out[own] = 1 - draws.summarise(curve, level, "probability")[:, [0, 2, 1]]
    result = pd.DataFrame(out, index=table.index, columns=COLUMNS)
    result.insert(0, period, table[period].array)
    return result


def _check_complete(design: Design, times: pd.Series, period: str) -> None:
    """Refuse a curve that jumps over fitted periods, since it would leave out their risk."""
    if period in design.frame:
        fitted = design.frame[period].dropna().unique()
        earlier = [t for t in fitted if t < times.iloc[-1]]
        skipped = sorted(set(earlier) - set(times))
        if skipped:
            raise DataError(
                f"The curve skips the values {quoted(skipped)} of {period!r}, and so their risk. "
                "Ask for every period, then select rows of the result."
            )
