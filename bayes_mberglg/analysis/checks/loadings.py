"""How the normal effects of all groupings act on the rows of one cluster."""

from dataclasses import dataclass

import numpy as np

from ...core.grouping import Grouping
from ...core.parameters import Parameters
from ...design.design import Design
from ...likelihood.conditional.tails import MOST_CELL_TRIALS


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
    # cells, cell_values: a number for the few rows that share one more variable with no others, or
    # -1, and what each gains from it. Only totals have such cells.
    cells: np.ndarray
    cell_values: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many of its cluster's variables each row needs."""
        return np.where(self.values != 0, self.variables + 1, 0).max(axis=1, initial=0)


def of_rows(design: Design, parameters: Parameters) -> Loadings:
    """The loadings when each row is taken alone."""
    sd = np.sqrt(parameters.variance(design.Z))
    none = np.zeros((len(design.y), 0))
    no_cells = np.full(len(sd), -1), 0 * sd
    if np.ptp(sd) <= 1e-12 * sd.max():
        return Loadings(float(sd[0]), none, none, 0 * sd, *no_cells)
    return Loadings(0.0, none, none, sd, *no_cells)


def of_clusters(design: Design, parameters: Parameters, *, totals: bool) -> Loadings:
    """The loadings within clusters, for their totals or for their rows in turn."""
    n = len(design.y)
    pairs = list(zip(design.groupings, parameters.factors, strict=False))
    spanning = [design.groupings[0].is_within(grouping) for grouping, _ in pairs]
    parts = [grouping.Z @ factor for grouping, factor in pairs]
    whole = [part for part, spans in zip(parts, spanning, strict=True) if spans]
    common, slopes = _without_constant(np.hstack([np.zeros((n, 0)), *whole]))
    values = [slopes]
    variables = [np.broadcast_to(np.arange(slopes.shape[1]), slopes.shape)]
    used = np.full(len(design.weights), slopes.shape[1])
    own, cells, cell_values = np.zeros(n), np.full(n, -1), np.zeros(n)
    may_own = (design.trials == 1) | (not totals)
    crossing = [
        (_levels_in_clusters(design, grouping), part)
        for (grouping, _), part, spans in zip(pairs, parts, spanning, strict=True)
        if not spans
    ]
    # The grouping that would need the most variables gets the cells.
    crossing.sort(key=lambda pair: -np.sum(np.bincount(pair[0][1], 2 - may_own) > 1))
    for (owner, level), part in crossing:
        shared = np.bincount(level, 2 - may_own) > 1
        own += np.square(part).sum(axis=1) * ~shared[level]
        width = part.shape[1]
        if totals and width == 1 and cells.max() < 0:
            small = shared & (np.bincount(level, design.trials) <= MOST_CELL_TRIALS)
            cells, cell_values = np.where(small[level], level, -1), part[:, 0] * small[level]
            shared &= ~small
        if shared.any():
            count = np.bincount(owner[shared], minlength=len(used))
            place = np.cumsum(shared) - 1 - (np.cumsum(count) - count)[owner]
            values.append(part * shared[level, None])
            variables.append((used[owner] + width * place)[level, None] + np.arange(width))
            used += width * count
    joined = np.hstack(values)
    numbers = np.hstack(variables) * (joined != 0)
    return Loadings(common, joined, numbers, np.sqrt(own), cells, cell_values)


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


def _levels_in_clusters(design: Design, grouping: Grouping) -> tuple[np.ndarray, np.ndarray]:
    """The cluster of each pair of a cluster and a level that has rows, and each row's pair."""
    levels = len(grouping.labels)
    pairs, pair = np.unique(design.cluster * levels + grouping.codes, return_inverse=True)
    return pairs // levels, pair
