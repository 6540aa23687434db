"""How the normal effects of all groupings act on the rows of one cluster."""

from dataclasses import dataclass

import numpy as np

from ...core.grouping import Grouping
from ...core.parameters import Parameters
from ...design.design import Design


@dataclass(frozen=True, eq=False)
class Loadings:
    """The normal effects as independent parts, by how widely a cluster's rows share them."""

    # The sd of what moves all of a cluster's rows alike, such as its centre's intercept.
    common: float
    # values, variables: shape (rows, columns). A row gains each value times that one of its
    # cluster's standard normal variables. These are slopes, and the effects of levels that several
    # rows have.
    values: np.ndarray
    variables: np.ndarray
    # The sd of what a row shares with no other in its cluster, such as an item's effect.
    own: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many of its cluster's variables each row needs."""
        return np.where(self.values != 0, self.variables + 1, 0).max(axis=1, initial=0)


def of_rows(design: Design, parameters: Parameters) -> Loadings:
    """The loadings when each row is taken alone."""
    sd = np.sqrt(parameters.variance(design.Z))
    none = np.zeros((len(design.y), 0))
    if np.ptp(sd) <= 1e-12 * sd.max():
        return Loadings(float(sd[0]), none, none, 0 * sd)
    return Loadings(0.0, none, none, sd)


def of_clusters(design: Design, parameters: Parameters, may_own: np.ndarray) -> Loadings:
    """The loadings within clusters. Only the rows in the mask `may_own` get a part of their own."""
    n = len(design.y)
    pairs = list(zip(design.groupings, parameters.factors, strict=False))
    spanning = [design.groupings[0].is_within(grouping) for grouping, _ in pairs]
    parts = [grouping.Z @ factor for grouping, factor in pairs]
    whole = [part for part, spans in zip(parts, spanning, strict=True) if spans]
    common, slopes = _without_constant(np.hstack([np.zeros((n, 0)), *whole]))
    values = [slopes]
    variables = [np.broadcast_to(np.arange(slopes.shape[1]), slopes.shape)]
    used = np.full(len(design.weights), slopes.shape[1])
    own = np.zeros(n)
    for (grouping, _), part, spans in zip(pairs, parts, spanning, strict=True):
        if spans:
            continue
        shared, place, count = _shared_levels(design, grouping, may_own)
        own += np.square(part).sum(axis=1) * ~shared
        if shared.any():
            width = part.shape[1]
            values.append(part * shared[:, None])
            variables.append((used[design.cluster] + width * place)[:, None] + np.arange(width))
            used += width * count
    joined = np.hstack(values)
    return Loadings(common, joined, np.hstack(variables) * (joined != 0), np.sqrt(own))


def _without_constant(loadings: np.ndarray) -> tuple[float, np.ndarray]:
    """The sd of the part that is the same in every row, and the fewest columns for the rest."""
    if not loadings.any():
        return 0.0, loadings[:, :0]
    left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    tiny = 1e-8 * sizes[0]
    common = 0.0
    left, sizes = left[:, sizes > tiny], sizes[sizes > tiny]
    rest = left * sizes
    mix = left.sum(axis=0) / sizes
    if np.abs(rest @ mix - 1).max() < 1e-8:
        common = 1 / float(np.linalg.norm(mix))
        left, sizes, _ = np.linalg.svd(rest - common**2 * mix, full_matrices=False)
        rest = (left * sizes)[:, sizes > tiny]
    return common, rest


def _shared_levels(
    design: Design, grouping: Grouping, may_own: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which rows need a variable for their level, its place, and each cluster's count of them."""
    levels = len(grouping.labels)
    cells, cell = np.unique(design.cluster * levels + grouping.codes, return_inverse=True)
    shared = np.bincount(cell, 2 - may_own) > 1
    count = np.bincount(cells[shared] // levels, minlength=len(design.weights))
    place = np.cumsum(shared) - 1 - (np.cumsum(count) - count)[cells // levels]
    return shared[cell], place[cell], count
