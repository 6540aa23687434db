"""Which likelihood serves a structure of random terms.

A new structure needs a rule here. "A map of the code" in the manual lists what else it touches.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._util import limits
from ..core.layout import Layout
from ..design.design import Design
from ..errors import DataError
from .intercept.one_intercept import OneIntercept
from .multilevel.arrangement import Arrangement, blocks_of, nesting
from .multilevel.importance import Sampled
from .multilevel.laplace import Laplace
from .multilevel.linear_model import elimination_order
from .multilevel.nested import Nested
from .protocol import Likelihood

_MOST_DIMENSIONS = 3  # of quadrature, beyond the inner intercept
_EXACT, _PRACTICAL = 2e-6, 1e-3
_MOST_PRACTICAL_ROWS = {2: 200_000, 3: 3_000}  # for quadrature with slopes, by its dimensions


def evaluated_X(design: Design, layout: Layout) -> np.ndarray:
    """The rows of the design matrix that a likelihood is made from. One intercept merges them."""
    return design.X if layout.is_multilevel else design.packed.X


def likelihood_of(design: Design, layout: Layout, X: np.ndarray | None = None) -> Likelihood:
    """The likelihood of a design. An `X` takes the place of `evaluated_X`."""
    X = evaluated_X(design, layout) if X is None else X
    if layout.is_multilevel:
        return _multilevel(replace(design, X=X), layout)
    return OneIntercept(layout.family, replace(design.packed, X=X))


def _multilevel(design: Design, layout: Layout) -> Likelihood:
    groupings = layout.groupings
    widths = [len(grouping.columns) for grouping in groupings]
    chain = nesting(groupings)
    if chain is not None and layout.family.integration == "exact":
        dimensions = sum(widths) - groupings[chain[0]].has_intercept
        plain = not any(grouping.has_slopes for grouping in groupings)
        promised = plain or sum(widths) <= 2 or (len(widths) == 1 and widths[0] <= 3)
        affordable = promised or len(design.y) <= _MOST_PRACTICAL_ROWS.get(dimensions, np.inf)
        if dimensions <= _MOST_DIMENSIONS and affordable:
            data = Arrangement.of(design, layout, chain[0], merge=_can_merge(layout, chain[0]))
            return Nested(data, _EXACT if promised or dimensions < 3 else _PRACTICAL)
    inner = inner_grouping(layout)
    check_size(layout, inner)
    data = Arrangement.of(design, layout, inner, merge=len(groupings) == 1)
    return Laplace(data) if layout.family.integration == "laplace" else Sampled(data)


def _can_merge(layout: Layout, inner: int) -> bool:
    """Whether like clusters in one place are independent given the outer coordinates."""
    return len(layout.groupings) == 1 or not layout.groupings[inner].has_slopes


def inner_grouping(layout: Layout) -> int:
    """The grouping whose intercept is integrated exactly. Among normal ones the choice is free."""
    if layout.family.random_effect != "normal":
        return 0
    sizes = [(grouping.has_intercept, len(grouping.labels)) for grouping in layout.groupings]
    return sizes.index(max(sizes))


def check_size(layout: Layout, inner: int) -> None:
    """Refuse crossed groupings whose joint distribution is too large to factorise."""
    groupings = layout.groupings
    order = elimination_order(layout.groupings, inner)
    nested = [groupings[a].is_within(groupings[b]) for a, b in pairwise(order)]
    crossed = [groupings[index] for index in order[[*nested, False].index(False) + 1 :]]
    if sum(np.prod(grouping.shape) for grouping in crossed) <= limits.MAX_CROSSED_EFFECTS:
        return
    block = blocks_of(groupings)
    sizes = np.zeros(block.max() + 1)
    for grouping in crossed:
        first = np.unique(grouping.codes, return_index=True)[1]
        sizes += len(grouping.columns) * np.bincount(block[first], minlength=len(sizes))
    if sizes.max() > limits.MAX_CROSSED_EFFECTS:
        listed = ", ".join(f"{each.name!r} has {len(each.labels):,} levels" for each in crossed)
        raise DataError(
            f"The groupings that are crossed with {groupings[inner].name!r} have "
            f"{int(sizes.max()):,} effects that are linked through the data ({listed}), and the "
            f"limit for fit() is {limits.MAX_CROSSED_EFFECTS:,}. Drop their slopes, or fit a "
            "subset of their levels."
        )
