"""Population-average effects of covariates, and the correlation within a cluster."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..core.family import Family
from ..core.likelihood import evaluate
from ..core.packed import distinct_rows, starts_of
from ..design.design import Design
from ..errors import DataError, check_level, quoted
from .draws import COLUMNS, Draws
from .marginal import Marginal

_Risk = Callable[[Marginal], np.ndarray]
_MOST_ROWS = 100


def _default_values(design: Design, variable: str) -> Sequence[Any]:
    """A factor's levels, or a number's quartiles. Unlike a step of 1, these stay in its range."""
    if variable in design.levels:
        return design.levels[variable]
    column = design.frame[variable]
    if column.nunique() <= 2:
        return sorted(column.unique())
    order = column.argsort().to_numpy()
    places = np.searchsorted(np.cumsum(design.shares[order]), [0.25, 0.75])
    low, high = column.iloc[order[places]]
    return (low, high) if low != high else (column.min(), column.max())


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def _risk(design: Design, draws: Draws, settings: Mapping[str, Any]) -> _Risk:
    """The average risk over the fitted rows, with some columns set for everyone."""
    frame = design.frame.copy(deep=False)
    for column, value in settings.items():
        frame[column] = value
    rows = design.encode(frame)
    if not rows.kept.all():
        raise DataError(f"The values {dict(settings)} are missing or cannot be encoded.")
    examples, kinds = distinct_rows(rows.X, rows.offset)
    X, offset = rows.X[examples], rows.offset[examples]
    shares, blocks = np.bincount(kinds, design.shares)[:, None], draws.blocks(len(X))

    @cache
    def risk(at: Marginal) -> Any:
        return sum(at(at.predictor(X[b], offset[b])) @ shares[b] for b in blocks)

    return risk


def _measures(draws: Draws, risk: _Risk, base: _Risk, level: float) -> list[tuple[Any, ...]]:
    """Rows of measure, estimate and limits."""
    measures: dict[str, _Risk] = {
        "risk difference": lambda at: risk(at) - base(at),
        "risk ratio": lambda at: risk(at) / base(at),
        "odds ratio": lambda at: risk(at) * (1 - base(at)) / (base(at) * (1 - risk(at))),
    }
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return [
            (name, *draws.summarise(measure, level, name.split()[1])[0])
            for name, measure in measures.items()
        ]


def effects(
    design: Design,
    draws: Draws,
    variable: str | Sequence[str] | None,
    values: Sequence[Any] | None,
    at: Mapping[str, Any] | None,
    level: float,
) -> pd.DataFrame:
    """The table behind `Fit.effects`."""
    check_level(level)
    grid = {k: list(v) if pd.api.types.is_list_like(v) else [v] for k, v in (at or {}).items()}
    if variable is None:
        variables = [name for name in design.covariates if name not in grid]
    else:
        variables = [variable] if isinstance(variable, str) else list(variable)
    known = (*design.covariates, *design.offset_columns)
    for name in (*variables, *grid):
        if name not in known:
            raise DataError(f"{name!r} is not a covariate of the model. Use {quoted(known, 20)}.")
        if name in variables and name in grid:
            raise DataError(f"{name!r} cannot be both compared and held fixed. Use values= for it.")
    if values is not None and (len(variables) != 1 or len(values) < 2):
        raise ValueError("values= needs one variable, and a reference value followed by others.")

    records = []
    for name, fixed in product(variables, product(*grid.values())):
        held = dict(zip(grid, fixed, strict=True))
        reference, *others = _default_values(design, name) if values is None else values
        base = _risk(design, draws, {**held, name: reference})
        for value in others:
            contrast = f"{_label(value)} vs {_label(reference)}"
            rows = _measures(draws, _risk(design, draws, {**held, name: value}), base, level)
            records += [(name, contrast, *fixed, *row) for row in rows]
    if variable is None and not grid and draws.family.law_names:
        typical = np.tile(design.shares @ design.X, (2, 1))
        row = _correlations(draws, typical, np.full(2, design.shares @ design.offset), level)[0]
        records.append((design.cluster_name, "two average rows", "correlation", *row))
    own = ["variable", "contrast", "measure", *COLUMNS]
    held_columns = [f"at_{name}" if name in own else name for name in grid]
    return pd.DataFrame(records, columns=[*own[:2], *held_columns, *own[2:]])


def _correlations(draws: Draws, X: np.ndarray, offset: np.ndarray, level: float) -> np.ndarray:
    """Summaries of the correlation of each pair of rows, were they in one cluster."""
    family, n = Family(draws.family.link, draws.family.random_effect), len(X)
    first, second = np.triu_indices(n, 1)
    rows = np.concatenate([np.arange(n), np.column_stack([first, second]).ravel()])
    starts, ones = starts_of(np.repeat([1, 2], [n, len(first)])), np.ones(len(rows))

    def quantity(at: Marginal) -> np.ndarray:
        p = np.empty((len(at), len(starts) - 1))
        for s in range(len(at)):
            own = at.parameters[s]
            eta = own.predictor(X, offset)[rows]
            law = np.array([own.sigma, own.lam])[: len(family.law_names)]
            p[s] = np.exp(evaluate(family, eta, ones, 0 * ones, starts, law)[0])
        a, b, both = p[:, first], p[:, second], p[:, n:]
        variance = a * (1 - a) * b * (1 - b)
        return np.clip((both - a * b) / np.sqrt(np.maximum(variance, 1e-20)), 0.0, 1.0)

    return np.clip(draws.summarise(quantity, level, "difference"), 0.0, 1.0)


def correlation(design: Design, draws: Draws, data: Any, level: float) -> pd.DataFrame:
    """The table behind `Fit.correlation`."""
    rows = design.encode(data)
    if not rows.kept.all() or not 2 <= len(rows.X) <= _MOST_ROWS:
        raise DataError(
            f"correlation() needs 2 to {_MOST_ROWS} rows with no missing covariate, such as one "
            f"cluster's visits. It got {len(rows.kept)}, of which {len(rows.X)} are complete."
        )
    pairs = [rows.index[side].to_flat_index() for side in np.triu_indices(len(rows.X), 1)]
    index = pd.MultiIndex.from_arrays(pairs, names=["first", "second"])
    table = _correlations(draws, rows.X, rows.offset, level)
    return pd.DataFrame(table, index=index, columns=COLUMNS)
