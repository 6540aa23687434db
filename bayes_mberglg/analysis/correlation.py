"""The correlation of two outcomes that share random effects."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..core import glg
from ..core.grouping import Grouping
from ..core.packed import distinct_rows, slices, starts_of
from ..design.design import Design
from ..errors import DataError, check_level, quoted, warn
from ..likelihood.intercept.independent import Rows
from ..likelihood.intercept.one_intercept import evaluate
from ..tables.frames import as_pandas
from .settings import names_of
from .table_notes import with_note
from .uncertainty.draws import COLUMNS, Draws
from .uncertainty.marginal import Marginal

_MOST_ROWS = 100
_MOST_DRAWS = 500  # with several random terms, where each draw costs a double integral
_REACH = 7.0
_BATCH_CELLS = 100_000


def _normal_rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid nodes and weights in a standard normal z, for risks that depend on sd · z."""
    if not sd > 0:
        return np.zeros(1), np.ones(1)
    step = 0.9 / np.hypot(1.0, 1.6 * min(sd, 100.0))
    half = np.arange(step / 2, _REACH, step)
    z = np.concatenate([-half, half])
    return z, np.exp(-0.5 * z**2) / np.exp(-0.5 * z**2).sum()


def _given_common_factor(
    at: Marginal, eta: np.ndarray, variance: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The chances of the first event, the second and both, when all that is shared is normal.

    `eta` and `variance` have shape (2, θs, pairs). A common factor makes the rows independent.
    """
    rho = np.clip(covariance / np.sqrt(np.maximum(variance.prod(axis=0), 1e-300)), -1.0, 1.0)
    loading = np.sqrt(variance * np.abs(rho))
    rest = variance * (1 - np.abs(rho))
    loading[1] *= np.sign(rho)
    rest[rest < 1e-12] = 0.0
    sharpness = np.abs(loading) / np.sqrt(1 + rest)
    chances = np.zeros((3, *covariance.shape))
    for z, weight in zip(*_normal_rule(sharpness.max()), strict=True):
        a, b = (at(eta[k] + z * loading[k], rest[k]) for k in (0, 1))
        chances += weight * np.array([a, b, a * b])
    return chances


def _given_normal_effects(
    at: Marginal, eta: np.ndarray, variance: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The same when b is shared too. Given their normal effects, the rows are a cluster of two."""
    gap = np.sqrt(np.maximum(variance.sum(axis=0) - 2 * covariance, 0.0))
    gap[gap < 1e-6] = 0.0
    # Each normal effect is a multiple of their difference, plus a common part independent of it.
    apart = (variance - covariance) / np.where(gap > 0, gap, np.inf)
    apart[1] *= -1
    common = np.sqrt(np.maximum(variance[0] - apart[0] ** 2, 0.0))
    u, u_weights = _normal_rule(np.abs(apart).max())
    v, v_weights = _normal_rule(common.max())
    inside = np.hypot(u[:, None], v) < _REACH
    weights = np.outer(u_weights, v_weights)[inside]
    u, v = (nodes[inside] for nodes in np.broadcast_arrays(u[:, None], v))
    chances = np.empty((3, *covariance.shape))
    for s, b_params in enumerate(at.family.b_params(at.parameters.sigma, at.parameters.lam)):
        for run in slices(covariance.shape[1], _BATCH_CELLS // len(u)):
            nodes = eta[:, s, run, None] + apart[:, s, run, None] * u + common[s, run, None] * v
            rows = np.concatenate([nodes.ravel(), np.moveaxis(nodes, 0, -1).ravel()])
            ones = np.ones(len(rows))
            starts = starts_of(np.repeat([1, 1, 2], nodes[0].size))
            logp = evaluate(at.family, Rows(rows, ones, 0 * ones), starts, b_params.copy())[0]
            chances[:, s, run] = np.exp(logp).reshape(3, -1, len(u)) @ weights
    return chances


def _correlations(
    at: Marginal, eta: np.ndarray, loadings: np.ndarray, mask: np.ndarray, shares_b: bool
) -> np.ndarray:
    """Each pair's correlation at each θ. `mask` marks the normal effects that are shared."""
    variance = np.square(loadings).sum(axis=-1)
    covariance = loadings.prod(axis=0) @ mask
    of_b = glg.var(0.0, at.parameters.sigma, at.parameters.lam)[:, None] * shares_b
    if shares_b and not (at.family.random_effect == "normal" and variance.any()):
        a, b, both = _given_normal_effects(at, eta, variance, covariance)
    elif shares_b:
        a, b, both = _given_common_factor(at.without_b(), eta, variance + of_b, covariance + of_b)
    else:
        a, b, both = _given_common_factor(at, eta, variance, covariance)
    value = (both - a * b) / np.sqrt(np.maximum(a * (1 - a) * b * (1 - b), 1e-20))
    return np.where(np.abs(covariance) + of_b < 1e-14, 0.0, value)


def _summaries(
    draws: Draws, rows: np.ndarray, pairs: np.ndarray, shared: np.ndarray, level: float
) -> np.ndarray:
    """Summaries for the pairs (2, m) of rows [X, offset, Z] that share the marked groupings."""
    layout = draws.layout
    p = len(draws.layout.terms)
    X, offset, Z = rows[:, :p], rows[:, p], rows[:, p + 1 :]
    mask = np.repeat(shared, [len(grouping.columns) for grouping in layout.groupings]) * 1.0
    draws = draws.thinned(draws.budget(len(draws.thetas), _MOST_DRAWS))

    def quantity(at: Marginal) -> np.ndarray:
        eta = at.predictor(X, offset)
        loadings = at.parameters.loadings(Z)
        parts = [
            _correlations(
                at,
                np.moveaxis(eta[:, pairs[:, batch]], 1, 0),
                np.moveaxis(loadings[:, pairs[:, batch]], 1, 0),
                mask,
                layout.has_intercept and shared[0],
            )
            for batch in at.batches(pairs.shape[1], 4 * len(mask))
        ]
        return np.hstack(parts)

    slopes = any(grouping.has_slopes for grouping in layout.groupings)
    table = np.clip(draws.summarise(quantity, level, "difference"), -1.0 * slopes, 1.0) + 0.0
    # Under separation a row's predictor may be merely where the search stopped.
    finite = draws.determined(lambda at: at.predictor(X, offset), "difference")
    table[~np.broadcast_to(finite, len(rows))[pairs].all(axis=0)] = np.nan
    return table


def _with_enclosing(groupings: Sequence[Grouping], chosen: Sequence[Grouping]) -> np.ndarray:
    """Mark the chosen groupings and those in which they are nested."""
    return np.array([any(own.is_within(outer) for own in chosen) for outer in groupings], bool)


def of_average_rows(design: Design, draws: Draws, level: float) -> dict[str, np.ndarray]:
    """For each grouping, the correlation of two average rows in one of its levels."""
    groupings = draws.layout.groupings
    pair = np.zeros((2, 1), dtype=int)
    row = design.shares @ np.column_stack([design.X, design.offset, design.Z])
    shared = {grouping.name: _with_enclosing(groupings, [grouping]) for grouping in groupings}
    return {name: _summaries(draws, row[None], pair, own, level)[0] for name, own in shared.items()}


def _same_labels(data: pd.DataFrame, name: str, pairs: np.ndarray) -> np.ndarray | None:
    """Whether the two rows have the same label in a grouping, or None if its columns are absent."""
    names = [name] if name in data else name.split(":")
    if not all(name in data for name in names):
        return None
    first, second = np.array([pd.factorize(data[name])[0] for name in names]).T[pairs]
    return ((first == second) & (first >= 0)).all(axis=1)


def _sharing(
    groupings: Sequence[Grouping], data: pd.DataFrame, pairs: np.ndarray, shared: Any
) -> tuple[np.ndarray, str]:
    """Which groupings each pair shares, and a sentence that says so."""
    by_name = {grouping.name: grouping for grouping in groupings}
    names = names_of(groupings[0].name if shared is None else shared)
    if not names or not set(names) <= set(by_name):
        raise DataError(f"shared= takes groupings among {quoted(by_name)}, not {shared!r}.")
    always = _with_enclosing(groupings, [by_name[name] for name in names])
    marks = np.tile(always, (pairs.shape[1], 1))
    labelled = []
    for k in np.flatnonzero(~always).tolist() if shared is None else ():
        if (same := _same_labels(data, groupings[k].name, pairs)) is not None:
            marks[same] |= _with_enclosing(groupings, [groupings[k]])
            labelled.append(groupings[k].name)
    note = f"The two rows share their {' and '.join(np.array(list(by_name))[always])}"
    if labelled:
        return marks, f"{note}, and their {' or '.join(labelled)} where the labels are the same."
    return marks, f"{note}{'' if always.all() else ', and no other grouping'}."


def correlation(design: Design, draws: Draws, data: Any, shared: Any, level: float) -> pd.DataFrame:
    """The table behind `Fit.correlation`."""
    check_level(level)
    data = as_pandas(data)
    rows = design.encode(data)
    if not rows.kept.all() or not 2 <= len(rows.X) <= _MOST_ROWS:
        raise DataError(
            f"correlation() needs 2 to {_MOST_ROWS} rows with no missing covariate, such as one "
            f"cluster's visits. It got {len(rows.kept)}, of which {len(rows.X)} are complete."
        )
    pairs = np.array(list(combinations(range(len(rows.X)), 2))).T
    table = np.zeros((pairs.shape[1], 3))
    note = "The model has no random effect."
    if groupings := draws.layout.groupings:
        matrix = np.column_stack([rows.X, rows.offset, rows.Z])
        examples, kinds = distinct_rows(matrix, rows.offset)
        marks, note = _sharing(groupings, data, pairs, shared)
        for mark in np.unique(marks, axis=0):
            own = (marks == mark).all(axis=1)
            distinct, back = np.unique(kinds[pairs[:, own]], return_inverse=True, axis=1)
            table[own] = _summaries(draws, matrix[examples], distinct, mark, level)[back.ravel()]
    if not rows.estimable.all():
        table[~rows.estimable[pairs].all(axis=0)] = np.nan
        warn(
            f"The risks in the rows {quoted(rows.index[~rows.estimable])} are not estimable, since "
            f"they depend on the aliased columns {quoted(design.aliased)}. Their pairs are NaN."
        )
    sides = [rows.index[side].to_flat_index() for side in pairs]
    index = pd.MultiIndex.from_arrays(sides, names=["first", "second"])
    return with_note(pd.DataFrame(table, index, COLUMNS), note)
