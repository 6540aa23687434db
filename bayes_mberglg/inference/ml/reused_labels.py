"""Groupings that were written as crossed, but whose labels seem to restart within each parent.

Pupil 1 of every school and item 1 of every subject make the same table, so the design alone cannot
tell them apart. The outcomes can: if the labels are reused, the nested model fits better, and
the labels have no effect beside it. Crossed cells that vary on their own meet only the first test.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ...core.grouping import Grouping
from ...core.packed import distinct_rows
from ...design.design import Design
from ...errors import Diagnosis

REUSED_LABELS = "reused_labels"
_CLEARLY_BETTER = 1.5  # log-likelihood units, for a model with no more parameters
_COUNT = 8  # outcomes
_NO_EFFECT = 0.5  # what labels that mean nothing may add by chance


# The greatest log-likelihood with some intercepts, either exact or by Laplace's approximation.
BestFit = Callable[[tuple[Grouping, ...], bool], float]


def _candidates(design: Design) -> Iterator[tuple[Grouping, Grouping, Grouping]]:
    """Crossed pairs, with the grouping into their cells, if most cells hold several outcomes."""
    with_intercept = [grouping for grouping in design.groupings if grouping.has_intercept]
    for a, b in combinations(with_intercept, 2):
        if any(grouping.is_within(a) and grouping.is_within(b) for grouping in design.groupings):
            continue
        labels, codes = np.unique(a.codes * len(b.labels) + b.codes, return_inverse=True)
        if np.median(np.bincount(codes, design.trials)) > 1:
            yield a, b, Grouping.intercepts("cell", codes, pd.RangeIndex(len(labels)))


def _counts_from_one(child: Grouping, parent: Grouping) -> bool:
    """Whether the parents differ in size, and each has exactly the child's first labels."""
    pairs = np.unique(parent.codes * len(child.labels) + child.codes)
    owner, label = np.divmod(pairs, len(child.labels))
    sizes = np.bincount(owner)
    return len(set(sizes)) > 2 and bool((label < sizes[owner]).all())


def _are_counts(design: Design, cells: Grouping) -> bool:
    """Whether each cell is one sizeable count, so that an effect of its own is overdispersion."""
    rows = distinct_rows(np.column_stack([design.X, cells.codes]), design.offset)[0]
    sizes = np.bincount(cells.codes, design.trials)
    return bool(len(rows) == len(sizes) and np.median(sizes) >= _COUNT)


def diagnose(design: Design, llf: float, best_llf: BestFit) -> tuple[Diagnosis, ...]:
    """Compare a fit's `llf` with the `best_llf` of nested groupings in place of crossed ones."""
    for a, b, cells in _candidates(design):
        pairs = [(a, b), (b, a)]
        if _are_counts(design, cells):
            pairs = [pair for pair in pairs if _counts_from_one(*pair)]
        # A parent adds at most a few units for each of its levels to the cells' own fit.
        if not pairs or best_llf((cells,), False) < llf - 3 * max(len(a.labels), len(b.labels)):
            continue
        found = []
        for child, parent in pairs:
            own = Grouping.intercepts(child.name, child.codes, child.labels)
            around = Grouping.intercepts(parent.name, parent.codes, parent.labels)
            nested = best_llf((cells, around), False)
            restarts = _counts_from_one(child, parent)
            if nested - llf <= (-1.0 if restarts else _CLEARLY_BETTER):
                continue
            if best_llf((cells, around, own), True) - best_llf((cells, around), True) < _NO_EFFECT:
                found.append((restarts, nested - llf, child.name, parent.name))
        if found:
            _, gain, inner, outer = max(found)
            message = (
                f"Reused labels: {inner!r} is crossed with {outer!r}, so each {inner!r} has the "
                f"same effect in every {outer!r}. Its labels seem to restart within each "
                f"{outer!r}, since nesting changes the log-likelihood by {gain:+.1f}. If they do, "
                f"write (1 | {outer}/{inner}). If they do not, add (1 | {outer}:{inner})."
            )
            return (Diagnosis(REUSED_LABELS, message),)
    return ()
