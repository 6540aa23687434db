"""A scenario's groupings and random terms, read from the names of its parameters."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.grouping import INTERCEPT, Grouping
from ..errors import DataError, check_count, quoted

CLUSTER = "cluster"
_NAME = re.compile(r"\s*(sd|cor)\s*\((.*)\|(.*)\)\s*")


@dataclass(frozen=True)
class Spread:
    """The standard deviation of one effect, or the correlation of two."""

    group: str
    effects: tuple[str, ...]

    @classmethod
    def parse(cls, name: str) -> "Spread | None":
        """What a name such as `sd(x | centre)` stands for, or None for another kind of name."""
        if not (found := _NAME.fullmatch(name)):
            return None
        effects = tuple(sorted({part.strip() for part in found[2].split(",")}))
        if len(effects) != (1 if found[1] == "sd" else 2):
            raise DataError(
                f"{name!r} is no parameter. Write 'sd(x | group)' or 'cor(Intercept, x | group)'."
            )
        return cls(found[3].strip(), effects)


@dataclass(frozen=True)
class RandomTerms:
    """A grouping without its rows. The fields are those of `Grouping`."""

    name: str
    columns: tuple[str, ...]
    terms: tuple[tuple[int, ...], ...]

    def grouping(self, labels: np.ndarray, column: Callable[[str], np.ndarray]) -> Grouping:
        """The grouping of rows with these labels. `column` gives a term's values."""
        levels, codes = np.unique(labels, return_inverse=True)
        Z = np.column_stack([column(name) for name in self.columns])
        return Grouping(self.name, codes, pd.Index(levels), self.columns, Z, self.terms)


def random_terms(spreads: Iterable[Spread]) -> tuple[RandomTerms, ...]:
    """The groupings with these parameters, after the cluster, which always has an intercept.

    Effects that a chain of correlations joins make one term.
    """
    columns: dict[str, list[str]] = {CLUSTER: [INTERCEPT]}
    pairs = []
    for spread in spreads:
        if len(spread.effects) == 1:
            columns.setdefault(spread.group, []).append(spread.effects[0])
        else:
            pairs.append(spread)
    for pair in pairs:
        if absent := [name for name in pair.effects if name not in columns.get(pair.group, ())]:
            raise DataError(
                f"A correlation needs the standard deviations of both its effects. Add "
                f"'sd({absent[0]} | {pair.group})', or leave out the correlation."
            )
    found = []
    for group, names in columns.items():
        names.sort(key=lambda name: name != INTERCEPT)
        term = np.arange(len(names))
        for pair in (pair for pair in pairs if pair.group == group):
            low, high = sorted(term[names.index(name)] for name in pair.effects)
            term[term == high] = low
        parts = tuple(tuple(np.flatnonzero(term == t).tolist()) for t in np.unique(term))
        found.append(RandomTerms(group, tuple(names), parts))
    return tuple(found)


def check_spreads(spreads: Mapping[Spread, float]) -> None:
    """Refuse standard deviations and correlations that no distribution has."""
    if Spread(CLUSTER, (INTERCEPT,)) in spreads:
        raise DataError(
            "The cluster's intercept follows random_effect, so its parameter is 'sigma' or "
            "'lambda', and not 'sd(Intercept | cluster)'."
        )
    for spread, value in spreads.items():
        if len(spread.effects) == 1 and value < 0:
            raise DataError(f"sd({spread.effects[0]} | {spread.group}) cannot be {value}.")
    for own in random_terms(spreads):
        matrix = np.eye(len(own.columns))
        for spread, value in spreads.items():
            if spread.group == own.name and len(spread.effects) == 2:
                i, j = map(own.columns.index, spread.effects)
                matrix[i, j], matrix[j, i] = value, value
        if np.linalg.eigvalsh(matrix)[0] < -1e-12:
            raise DataError(
                f"No effects of {own.name!r} can have these correlations. Each must lie between "
                "-1 and 1, and together they must make a positive semidefinite matrix."
            )


def checked_group(name: str, kind: Any) -> Any:
    """An entry of `Scenario.groups`, in a form that `group_labels` takes."""
    if callable(kind) or (isinstance(kind, str) and kind in ("visit", "row")):
        return kind
    if isinstance(kind, Mapping) and set(kind) == {"size"}:
        return {"size": check_count(f"The size of {name!r}", kind["size"], 2)}
    if isinstance(kind, int | np.integer):
        return check_count(f"The number of levels of {name!r}", kind, 2)
    raise DataError(
        f"The grouping {name!r} is {kind!r}. Use a number of levels, {{'size': clusters in each}}, "
        "'visit', 'row', or a function f(rng, cluster, visit)."
    )


def group_labels(
    name: str, kind: Any, rng: np.random.Generator, cluster: np.ndarray, visit: np.ndarray
) -> np.ndarray:
    """Each row's level."""
    if isinstance(kind, int):
        return cluster * kind // (cluster[-1] + 1)
    if isinstance(kind, dict):
        return cluster // kind["size"]
    if isinstance(kind, str):
        return visit if kind == "visit" else np.arange(len(visit))
    labels = np.asarray(kind(rng, cluster.copy(), visit.copy()))
    if labels.shape != cluster.shape or pd.isna(labels).any():
        raise DataError(
            f"The grouping {name!r} must give a label for each of {len(cluster)} rows, but gave "
            f"shape {labels.shape}, starting {quoted(labels.flat, 3)}."
        )
    return labels
