"""Each cluster's log-likelihood with its own effects integrated out, given the other effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.family import Family
from ..core.grouping import Grouping
from ..core.layout import Layout
from ..design.design import Design
from .choice import inner_grouping
from .intercept.one_intercept import OneIntercept
from .jit.threads import map_threads
from .multilevel.arrangement import Arrangement, nesting
from .multilevel.importance import Sampled
from .multilevel.nested import Nested
from .protocol import Likelihood

_TOLERANCE = 1e-4  # for each cluster, which is far below the Monte Carlo error of any use


def within_cluster(groupings: Sequence[Grouping]) -> list[int]:
    """The groupings whose effects belong to one cluster: the cluster, and those nested in it."""
    return [index for index, grouping in enumerate(groupings) if grouping.is_within(groupings[0])]


def cluster_kinds(design: Design, layout: Layout) -> np.ndarray:
    """A number for each cluster. Clusters share one only if their likelihoods are the same."""
    return np.arange(len(design.weights)) if layout.is_multilevel else design.packed.inverse


def cluster_loglik(
    design: Design,
    family: Family,
    thetas: np.ndarray,
    effects: tuple[np.ndarray, ...] | None = None,
    own: Sequence[int] = (0,),
) -> np.ndarray:
    """The unweighted log-likelihood of each cluster (columns) of a `Design` at each θ (rows).

    The groupings `own` are integrated out. They are `within_cluster` in the whole data, since in a
    few clusters a crossed grouping can look nested. `effects` holds each grouping's effects, of
    shape (θs, levels, columns). Only the others' are used, so one grouping needs none.
    """
    whole = Layout.of(design, replace(family, integration="exact"))
    if not whole.is_multilevel:
        return OneIntercept(family, design.packed).by_cluster(thetas)
    others = [index for index in range(len(whole.groupings)) if index not in own]
    if others and effects is None:
        raise ValueError("The clusters are independent only given the other groupings' effects.")
    layout = replace(whole, groupings=tuple(whole.groupings[index] for index in own))
    at = whole.unpack(thetas)
    frees = layout.to_free(replace(at, factors=tuple(at.factors[index] for index in own)))

    chain = nesting(layout.groupings)
    inner = inner_grouping(layout) if chain is None else chain[0]
    data, given = _arranged(design, layout, inner, others)
    dimensions = sum(Z.shape[1] for Z in data.Z) - layout.groupings[inner].has_intercept
    out = np.empty((len(thetas), len(design.weights)))

    def fill(draws: np.ndarray) -> None:
        offset = data.packed.offset.copy()
        shifted = replace(data, packed=replace(data.packed, offset=offset))
        likelihood: Likelihood
        if chain is None or dimensions > 2:
            likelihood = Sampled(shifted)
        elif dimensions:
            likelihood = Nested(shifted, _TOLERANCE * len(data.block_weights))
        else:
            likelihood = OneIntercept(layout.family, shifted.packed)
        for s in draws:
            offset[:] = data.packed.offset
            for index, (Z, codes) in given.items():
                offset += np.einsum("ij,ij->i", Z, (effects or ())[index][s, codes])
            out[s] = likelihood.by_block(frees[s])[likelihood.block_kinds]

    map_threads(fill, np.array_split(np.arange(len(thetas)), 1 + len(thetas) // 100))
    return out


def _arranged(
    design: Design, layout: Layout, inner: int, others: Sequence[int]
) -> tuple[Arrangement, dict[int, tuple[np.ndarray, np.ndarray]]]:
    """The rows for the layout's groupings, without weights, and the others' `Z` and codes."""
    extras = [
        a
        for index in others
        for a in (design.groupings[index].Z, design.groupings[index].codes[:, None])
    ]
    wide = replace(design, X=np.hstack([design.X, *extras]))
    data = Arrangement.of(wide, layout, inner, merge=len(design.groupings) == 1)
    ends = np.cumsum([a.shape[1] for a in (design.X, *extras)])
    X, *parts = map(np.ascontiguousarray, np.split(data.packed.X, ends, axis=1))
    given = {
        index: (parts[2 * k], parts[2 * k + 1][:, 0].astype(int)) for k, index in enumerate(others)
    }
    packed = replace(data.packed, X=X, weights=np.ones(len(data.packed.weights)))
    return replace(data, packed=packed), given
