"""Each level's effects, from their distribution given the outcomes."""

import numpy as np
import pandas as pd

from ..design.design import Design
from ..errors import DataError, check_level
from ..inference.resampling import named_grouping
from ..integration.scenes import Scenes
from . import conditioning
from .draws import Draws, summarise

_CELLS = 8_000_000


def _describe(values: np.ndarray, weights: np.ndarray | None, level: float) -> np.ndarray:
    """Rows of mean, standard deviation and limits, from columns of draws and their weights."""
    if weights is None:
        return np.insert(summarise(values, None, level), 1, values.std(axis=0), axis=1)
    mean = np.sum(weights * values, axis=0)
    sd = np.sqrt(np.sum(weights * (values - mean) ** 2, axis=0))
    order = np.argsort(values.T, axis=1)
    ordered, masses = (np.take_along_axis(a.T, order, axis=1) for a in (values, weights))
    tails, middles = np.array([1 - level, 1 + level]) / 2, np.cumsum(masses, axis=1) - masses / 2
    limits = [np.interp(tails, *own) for own in zip(middles, ordered, strict=True)]
    return np.column_stack([mean, sd, limits])


def _normal_effects(given: Scenes, g: int, column: int, level: float) -> np.ndarray:
    weights = None if given.weights is None else given.weights[:, given.blocks(g)]
    return _describe(given.effects[g][..., column], weights, level)


def _intercepts(given: Scenes, level: float) -> np.ndarray:
    """The clusters' whole intercepts: g, plus the part that follows their slopes."""
    packed, exact = given.data.packed, len(given) == 1
    tails = np.array([[1 - level, 1 + level]]) / 2
    probabilities = tails if exact else conditioning.stratified(len(given))
    examples, blocks, parts = packed.examples, given.blocks(0), []
    for clusters, found in conditioning.intercepts(given, probabilities):
        if exact:
            found[:, 1] = np.sqrt(np.maximum(found[:, 1], 0.0))
            parts.append(found[0].T)
            continue
        rest = given.effects[0][:, examples[clusters], 0] if given.effects else np.zeros((1, 1))
        means, values = found[:, 0] + rest, found[:, 2:] + rest[:, None]
        weights, shares = np.full((len(given), 1), 1 / len(given)), None
        if given.weights is not None:
            weights = given.weights[:, blocks[examples[clusters]]]
            shares = np.repeat(weights / values.shape[1], values.shape[1], axis=0)
        table = _describe(values.reshape(-1, values.shape[-1]), shares, level)
        table[:, 0] = np.sum(weights * means, axis=0)
        table[:, 1] = np.sqrt(np.sum(weights * (found[:, 1] + (means - table[:, 0]) ** 2), axis=0))
        parts.append(table)
    return np.concatenate(parts)[packed.inverse]


def _tables(design: Design, draws: Draws, g: int, level: float) -> list[np.ndarray]:
    """A table for each of a grouping's columns."""
    with_g = g == 0 and draws.layout.has_g
    if draws.point is None:
        given = conditioning.over_draws(design, draws)
    else:
        given = conditioning.at_estimate(design, draws, _CELLS // 2 if with_g else 4 * _CELLS)
    columns = range(with_g, len(design.groupings[g].columns))
    tables = [_normal_effects(given, g, column, level) for column in columns]
    return [_intercepts(given, level), *tables] if with_g else tables


def random_effects(
    design: Design, draws: Draws, group: str | None, level: float, sampled: np.ndarray | None = None
) -> pd.DataFrame:
    """The mean, standard deviation and interval of each effect. `sampled` are a latent fit's."""
    check_level(level)
    if not draws.layout.groupings:
        raise DataError("This model has random_effect='none', so its clusters have no effects.")
    grouping = design.groupings[0] if group is None else named_grouping(design, group)
    if sampled is not None and not draws.layout.entries:
        flat = sampled.reshape(-1, sampled.shape[-1])
        runs = draws.blocks(flat.shape[1])
        tables = [np.concatenate([_describe(flat[:, run], None, level) for run in runs])]
    else:
        tables = _tables(design, draws, design.groupings.index(grouping), level)
    index = grouping.labels.rename(grouping.name)
    if grouping.columns != ("Intercept",):
        index = pd.MultiIndex.from_product([index, grouping.columns], names=[grouping.name, "term"])
    values = np.stack(tables, axis=1).reshape(-1, 4)
    return pd.DataFrame(values, index=index, columns=["estimate", "sd", "lower", "upper"])
