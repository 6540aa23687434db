"""The probability of an event in each row, with an interval."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import conditional, links
from ..core.packed import Packed, distinct_rows, pack, starts_of
from ..core.threads import map_threads
from ..design.design import Design, Rows
from ..errors import DataError, check_choice, check_level, quoted
from ..tables.frames import as_pandas
from .cluster_effects import MOST_DRAWS, sample_effects
from .draws import COLUMNS, Draws, on_index, summarise
from .marginal import Marginal

KINDS = ("marginal", "cluster", "zero")


def _population(draws: Draws, X: np.ndarray, offset: np.ndarray, kind: str, level: float) -> Any:
    """Predictions that use no cluster's outcomes."""
    examples, kinds = distinct_rows(X, offset)

    def probability(rows: np.ndarray, at: Marginal) -> np.ndarray:
        eta = at.predictor(X[rows], offset[rows])
        return links.probability(draws.family.link, eta) if kind == "zero" else at(eta)

    out = np.empty((len(examples), 3))

    def fill(block: slice) -> None:
        out[block] = draws.summarise(partial(probability, examples[block]), level, "probability")

    map_threads(fill, draws.blocks(len(examples)))
    return out[kinds]


def _given_outcomes(
    draws: Draws, known: Packed, owner: np.ndarray, X: np.ndarray, offset: np.ndarray, level: float
) -> np.ndarray:
    """Predictions for rows whose clusters, `owner`, have the outcomes in `known`."""
    family, thin, owner = draws.family, draws.thinned(MOST_DRAWS), known.inverse[owner]
    examples, kinds = distinct_rows(np.column_stack([X, owner]), offset)
    order = np.argsort(owner[examples], kind="stable")
    rows = examples[order]
    X, offset, owner = X[rows], offset[rows], owner[rows]
    starts = starts_of(np.bincount(owner, minlength=len(known.weights)))
    out, first, betas = np.empty((len(rows), 3)), 0, family.split(thin.thetas)[0]
    for effects in sample_effects(thin, known):
        last = first + effects.shape[-1]
        for start in range(starts[first], starts[last], 250):
            run = slice(start, min(start + 250, starts[last]))
            eta = (betas @ X[run].T + offset[run])[:, None] + effects[..., owner[run] - first]
            p = links.probability(family.link, eta.reshape(-1, eta.shape[-1]))
            out[run] = summarise(p, None, level)
        first = last
    if draws.point is not None:
        beta, sigma, lam = family.split(draws.point)
        past, new, law = (
            known.X @ beta + known.offset,
            X @ beta + offset,
            (float(sigma), float(lam)),
        )
        for c in range(len(known.weights)):
            own, run = slice(*known.starts[c : c + 2]), slice(*starts[c : c + 2])
            outcomes = past[own], known.ones[own], known.zeros[own]
            out[run, 0] = conditional.next_event(family.link_code, *outcomes, *law, new[run])
    return out[np.argsort(order)[kinds]]


def _history(design: Design, history: Any, data: pd.DataFrame) -> tuple[Any, np.ndarray]:
    """Return the usable rows of a history, and which of its clusters each row of `data` is in."""
    history, name = as_pandas(history), design.cluster_name
    if name not in history:
        raise DataError(f"history has no column {name!r}, which says whose outcomes these are.")
    rows, (y, trials) = design.encode(history), design.outcomes(history)
    unusable = ~np.isnan(y) & (~rows.kept | history[name].isna().to_numpy())
    if unusable.any():
        raise DataError(
            f"Rows {quoted(history.index[unusable])} of history have an outcome but lack a "
            f"covariate or {name!r}. Fill them in, or drop them."
        )
    codes, labels = pd.factorize(history[name].astype(object))
    owner = pd.Index(labels).get_indexer(data[name].astype(object))
    if len(labels) and len(data) and (owner < 0).all():
        raise DataError(
            f"No {name!r} in history ({quoted(labels)}) is among those to predict "
            f"({quoted(data[name].unique())}). Give both tables the same labels."
        )
    seen = ~np.isnan(y)
    usable = seen[rows.kept]
    return (rows.X[usable], rows.offset[usable], y[seen], trials[seen], codes[seen]), owner


def _by_cluster(
    design: Design, draws: Draws, rows: Rows, data: Any, history: Any, level: float
) -> np.ndarray:
    """Condition on the history where it has the cluster, or else on the fitted outcomes."""
    fitted = design.cluster if data is None else design.cluster_codes(data)[rows.kept]
    sources = [((design.X, design.offset, design.y, design.trials, design.cluster), fitted)]
    if history is not None:
        outcomes, owner = _history(design, history, design.frame if data is None else data)
        owner = owner if data is None else owner[rows.kept]
        sources = [(outcomes, owner), (sources[0][0], np.where(owner < 0, fitted, -1))]
    out, done = np.empty((len(rows.X), 3)), np.zeros(len(rows.X), dtype=bool)
    for (*arrays, cluster), owner in sources:
        wanted, used = np.isin(owner, cluster), np.isin(cluster, owner)
        if wanted.any():
            labels, codes = np.unique(cluster[used], return_inverse=True)
            X, offset, y, trials = (array[used] for array in arrays)
            known = pack(X, offset, y, trials, codes, np.ones(len(labels)))
            new = np.searchsorted(labels, owner[wanted]), rows.X[wanted], rows.offset[wanted]
            out[wanted], done = _given_outcomes(draws, known, *new, level), done | wanted
    out[~done] = _population(draws, rows.X[~done], rows.offset[~done], "marginal", level)
    return out


def predict(
    design: Design, draws: Draws, data: Any, kind: str, history: Any, level: float
) -> pd.DataFrame:
    """The table behind `Fit.predict`."""
    check_choice("kind", kind, KINDS)
    check_level(level)
    if history is not None and kind != "cluster":
        raise ValueError("A history is used only by kind='cluster'.")
    if data is None:
        rows, index = (
            Rows(design.X, design.offset, design.index, design.kept, design.Z),
            design.full_index,
        )
    else:
        data = as_pandas(data)
        rows, index = design.encode(data), data.index
    if kind == "cluster" and draws.family.law_names:
        values = _by_cluster(design, draws, rows, data, history, level)
    else:
        values = _population(draws, rows.X, rows.offset, kind, level)
    return on_index(values, rows.kept, index).set_axis(COLUMNS, axis=1)
