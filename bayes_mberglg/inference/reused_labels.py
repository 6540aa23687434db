"""Groupings that were written as crossed, but whose labels seem to restart within each parent.

Pupil 1 of every school and item 1 of every subject make the same table, so the design alone cannot
tell them apart. The outcomes can: if the labels are reused, the nested model fits better.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ..core.grouping import Grouping
from ..design.design import Design
from ..errors import Diagnosis

_CLEARLY_BETTER = 1.5  # log-likelihood units, for a model with no more parameters


def _candidates(design: Design) -> Iterator[tuple[Grouping, Grouping, Grouping]]:
    """Crossed pairs, with the grouping into their cells, if most cells hold several outcomes."""
    for a, b in combinations([g for g in design.groupings if g.has_intercept], 2):
        if any(g.is_within(a) and g.is_within(b) for g in design.groupings):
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


def diagnose(
    design: Design, llf: float, best_llf: Callable[[tuple[Grouping, ...]], float]
) -> tuple[Diagnosis, ...]:
    """Compare a fit's `llf` with the `best_llf` of nested groupings in place of crossed ones."""
    for a, b, cells in _candidates(design):
        # A parent adds at most a few units for each of its levels to the cells' own fit.
        if best_llf((cells,)) < llf - 3 * max(len(a.labels), len(b.labels)):
            continue
        found = []
        for child, parent in (a, b), (b, a):
            gain = (
                best_llf((cells, Grouping.intercepts("parent", parent.codes, parent.labels))) - llf
            )
            restarts = _counts_from_one(child, parent)
            if gain > (-1.0 if restarts else _CLEARLY_BETTER):
                found.append((restarts, gain, child.name, parent.name))
        if found:
            _, gain, inner, outer = max(found)
            message = (
                f"Reused labels: {inner!r} is crossed with {outer!r}, so each {inner!r} has the "
                f"same effect in every {outer!r}. Its labels seem to restart within each "
                f"{outer!r}, since nesting changes the log-likelihood by {gain:+.1f}. If they do, "
                f"write (1 | {outer}/{inner}). If they do not, add (1 | {outer}:{inner})."
            )
            return (Diagnosis("reused_labels", message),)
    return ()
