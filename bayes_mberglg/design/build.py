"""Validate a formula and a table, once, and make their Design."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.grouping import Grouping
from ..errors import DataError, Diagnosis, check_choice, quoted
from ..tables.frames import as_pandas
from . import aliasing, columns, groups, response, vocabulary
from .design import Design
from .encoder import Encoder, complete, missing_by_column
from .formula import Formula, parse
from .predictors import Predictors
from .variables import Table, Variable

_R_HINTS = {
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "relevel": "To choose the reference level, write C(x, Treatment('level')).",
    "as.factor": "For a factor, write C(x).",
    "ifelse": "Write np.where(condition, a, b).",
    "c": "Write a list in square brackets.",
}


def build(
    formula: str,
    data: Any,
    *,
    event: Any = None,
    trials: Any = None,
    weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    cluster: str | None = None,
    need_cluster: bool = True,
) -> Design:
    """Make the Design of a formula and a table, or raise a DataError. It never warns.

    Parameters
    ----------
    formula : str
        Such as `"y ~ x + offset(log(days)) + (1 | id)"`.
    data : DataFrame or mapping
        It is copied, and never changed.
    event : optional
        The value of the response that counts as an event.
    trials, weights : str, number or array, optional
        A column name, one number, or one value per row: the number of trials, and the
        frequency of the row's cluster.
    missing : {"drop", "raise"}
        What to do about rows with a missing value in a column that is used.
    functions : mapping, optional
        The user's own functions and constants, by their names in the formula.
    cluster : str, optional
        The grouping that comes first. By default it has an intercept and the most levels.
    need_cluster : bool
        Whether the formula must have a cluster term.
    """
    check_choice("missing", missing, ("drop", "raise"))
    parsed, source = parse(formula), as_pandas(data)
    if need_cluster and not parsed.random:
        raise DataError(
            f"The formula {formula!r} has no cluster term. Add + (1 | id), where id is the column "
            "that says which rows belong together, or use random_effect='none'."
        )
    if weights is not None and len({frozenset(term.group) for term in parsed.random}) > 1:
        raise DataError(
            "weights= counts copies of a whole cluster, and with several groupings it is not clear "
            "which other groups a copy would share. Use frequencies= for rows that stand for "
            "several like outcomes in the same groups, or write the copies out with their labels."
        )
    functions = used_functions(parsed, functions)
    if trials is not None and parsed.failures is not None:
        raise DataError("The response is cbind(events, failures), so leave out trials=.")
    has_counts = trials is not None or parsed.failures is not None
    if has_counts and event is not None:
        raise DataError("With trials the response counts the events, so leave out event=.")

    given = {
        argument: _per_row(argument, value, source)
        for argument, value in (("trials", trials), ("weights", weights))
        if value is not None
    }
    kept, notes = _choose_rows(parsed, source, functions, given, missing)
    frame = source.copy() if kept.all() else source.take(np.flatnonzero(kept))
    given = {argument: columns.plain(v[kept], v.name) for argument, v in given.items()}
    if trials is not None and not isinstance(trials, str):
        trials = float(trials) if np.ndim(trials) == 0 else None

    if need_cluster:
        _check_cluster_is_no_factor(parsed, frame)
    encoder, table, X, offset, groupings = learn(
        parsed,
        frame,
        functions,
        event=event,
        has_counts=has_counts,
        trials=trials,
        cluster=cluster,
        check=True,
    )
    y, totals = encoder.events(table, given.get("trials"))
    _check_terms(encoder.predictors.terms)
    aliasing.check_rank(X, encoder.predictors.terms)
    texts = {
        n: v.tolist() for g in encoder.groupers for n, v in g.levels.items() if v.dtype.kind == "O"
    }
    for name, values in {**encoder.levels, **texts}.items():
        notes += _similar_label_notes(name, values)
    return Design(
        X=X,
        offset=offset,
        y=y,
        trials=totals,
        groupings=groupings,
        weights=_cluster_weights(given["weights"], parsed, frame)
        if "weights" in given
        else np.ones(len(groupings[0].labels) if groupings else len(y)),
        terms=encoder.predictors.terms,
        response_name=parsed.response.label,
        full_index=source.index.copy(),
        kept=kept,
        frame=frame,
        event=encoder.coding.text if encoder.coding else "count",
        formula=formula,
        notes=tuple(notes),
        encoder=encoder,
    )


def learn(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    *,
    event: Any,
    has_counts: bool,
    trials: str | float | None,
    cluster: str | None,
    check: bool,
) -> tuple[Encoder, Table, np.ndarray, np.ndarray, tuple[Grouping, ...]]:
    """Learn the encoding of complete rows. Returns it with their table, X, offset and groupings.

    A saved fit is restored without `check`, so that a stricter release still opens it.
    """
    expressions = (*formula.outcomes, *formula.inputs)
    table = Table.read(frame, columns.names_in(expressions, frame, functions))
    left = tuple(Variable(expression, functions) for expression in formula.outcomes)
    for variable in left:
        values = variable.evaluate(table, learning=True)
        if not isinstance(values, pd.Series):
            raise DataError(f"The response {variable.label} must be one plain column.")
    label = formula.response.label
    coding = None if has_counts else response.Coding.learn(values, label, event)
    predictors, X, offset = Predictors.learn(
        formula.fixed, formula.offsets, table, functions, check=check
    )
    found = groups.learn(formula, frame, table, functions, check)
    first = groups.choose_cluster([grouping for _, grouping in found], cluster)
    found = found[first : first + 1] + found[:first] + found[first + 1 :]
    groupers = tuple(grouper for grouper, _ in found)
    left_columns = columns.names_in(formula.outcomes, frame, functions)
    encoder = Encoder(formula, functions, predictors, groupers, left, left_columns, coding, trials)
    return encoder, table, X, offset, tuple(grouping for _, grouping in found)


def used_functions(formula: Formula, functions: Mapping[str, Any] | None) -> dict[str, Any]:
    """The entries of `functions` that the formula names. Every call must be known."""
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping):
        raise DataError("functions= must be a dict from names to functions, such as {'f': f}.")
    calls = [call for e in formula.expressions for call in e.calls if call[0] != "."]
    for call in calls:
        if call not in functions and call not in vocabulary.FUNCTIONS:
            remedy = _R_HINTS.get(
                call, f"Pass it as functions={{{call!r}: ...}}, or compute the column first."
            )
            raise DataError(
                f"The formula calls {call}(), which is not allowed by default. {remedy}"
            )
    names = {*calls, *(name for e in formula.expressions for name in e.names)}
    return {name: value for name, value in functions.items() if name in names}


def _per_row(argument: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """The values of `trials=` or `weights=`, in the order of the rows."""
    if isinstance(value, str):
        return columns.column(frame, value).rename(value)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if not (value.index.is_unique and frame.index.isin(value.index).all()):
            raise DataError(
                f"The index of {argument}= does not match the data's. Pass a column name, or "
                "use .to_numpy() to match rows by position."
            )
        value = value.reindex(frame.index)
    if isinstance(value, int | float | np.number):
        value = np.full(len(frame), value)
    if np.shape(value) != (len(frame),):
        raise DataError(
            f"{argument}= must be a column name or have one value for each of the "
            f"{len(frame):,} rows, but its shape is {np.shape(value)}."
        )
    is_pandas = isinstance(value, pd.Series | pd.api.extensions.ExtensionArray | list)
    return pd.Series(value if is_pandas else np.asanyarray(value), name=argument)


def _choose_rows(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    given: dict[str, pd.Series],
    missing: str,
) -> tuple[np.ndarray, list[Diagnosis]]:
    """The one mask of usable rows, and notes on those that it leaves out."""
    names = columns.names_in(formula.expressions, frame, functions)
    masks = missing_by_column(frame, formula.expressions, names, formula.text)
    for values in given.values():
        if (mask := columns.is_missing(values)).any():
            masks[values.name] = masks.get(values.name, False) | mask
    kept, notes = complete(masks, len(frame)), []
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    if masks:
        by_column = ", ".join(f"{name}: {mask.sum():,}" for name, mask in masks.items())
        rows = f"{(~kept).sum():,} of {columns.count(len(frame), 'row')}"
        if not kept.any():
            raise DataError(f"Every row has a missing value ({by_column}). Use fewer columns.")
        if missing == "raise":
            raise DataError(
                f"There are missing values in {rows} ({by_column}), at index "
                f"{quoted(frame.index[~kept])}. Fill them in, or use missing='drop'."
            )
        notes.append(Diagnosis("missing", f"Dropped {rows} with missing values ({by_column})."))
    if (empty := _empty_rows(formula, frame, functions, given, kept)).any():
        kept[kept] = ~empty
        if not kept.any():
            raise DataError("Every row has 0 trials or a weight of 0, so there is nothing to fit.")
        rows = columns.count(empty.sum(), "row")
        notes.append(Diagnosis("empty_rows", f"Dropped {rows} with 0 trials or a weight of 0."))
    return kept, notes


def _empty_rows(
    formula: Formula,
    frame: pd.DataFrame,
    functions: Mapping[str, Any],
    given: dict[str, pd.Series],
    kept: np.ndarray,
) -> np.ndarray:
    """Which of the kept rows stand for no outcome at all."""
    empty = np.zeros(kept.sum(), dtype=bool)
    if "weights" in given:
        weights = columns.plain(given["weights"][kept], given["weights"].name)
        if (zero := (weights == 0).to_numpy(dtype=bool)).any():
            # A weight of 0 in only part of a cluster is refused like any other variation.
            _cluster_weights(weights, formula, frame[kept])
            empty |= zero
    no_trials = (given["trials"][kept] == 0).to_numpy(dtype=bool) if "trials" in given else False
    if formula.failures is not None or np.any(no_trials):
        table = Table.read(frame[kept], columns.names_in(formula.outcomes, frame, functions))
        counts = [Variable(e, functions).evaluate(table) for e in formula.outcomes]
        label = formula.response.label
        none = np.all([columns.numbers(c, label, table.index) == 0 for c in counts], axis=0)
        empty |= none & (formula.failures is not None or no_trials)
    return empty


def _check_cluster_is_no_factor(formula: Formula, frame: pd.DataFrame) -> None:
    alone = [term.group[0] for term in formula.random if len(term.group) == 1]
    for expression in formula.fixed.variables.values():
        if (name := Variable(expression, {}).column) in alone and (
            expression.calls or columns.plain(columns.column(frame, name), name).dtype.kind == "O"
        ):
            raise DataError(
                f"{name!r} is the cluster ID, so it cannot also be a factor: one coefficient per "
                f"level would leave nothing to the random intercept. Remove {expression.label}."
            )


def _check_terms(terms: tuple[str, ...]) -> None:
    if not terms:
        raise DataError("The formula has no fixed term. Keep the intercept, or add a covariate.")
    uses = Counter([*terms, "sigma", "lambda"])
    if repeated := [term for term in terms if uses[term] > 1]:
        raise DataError(
            f"The name {repeated[0]!r} would stand for two parameters ('Intercept', 'sigma' and "
            "'lambda' are taken). Rename the column or the level."
        )


def _cluster_weights(weights: pd.Series, formula: Formula, frame: pd.DataFrame) -> np.ndarray:
    remedy = "Weights count identical clusters. Survey weights would give wrong standard errors."
    values = response.counts(weights, weights.name, frame.index, remedy)
    if not formula.random:
        return values
    cluster, labels = groups.group_labels(formula.random[0].group, frame)
    result = np.ones(len(labels))
    result[cluster] = values
    if (varies := result[cluster] != values).any():
        raise DataError(
            f"The weights in {weights.name!r} vary within the cluster "
            f"{quoted(labels[np.unique(cluster[varies])])}. A weight is the frequency of a whole "
            "cluster, the same in all its rows. For counts out of n, use trials=."
        )
    return result


def _similar_label_notes(name: str, labels: Any) -> list[Diagnosis]:
    """A note if some labels differ only by case, or by spaces around them."""
    plain = {label: label.strip().casefold() for label in labels if isinstance(label, str)}
    uses = Counter(plain.values())
    if len(uses) == len(plain):
        return []
    alike = sorted((text for text in plain if uses[plain[text]] > 1), key=plain.__getitem__)
    message = (
        f"{name!r} has labels that differ only by spaces or case ({quoted(alike)}), and they were "
        "kept apart. If they are the same, use .str.strip().str.lower() on the column."
    )
    return [Diagnosis("similar_labels", message)]
