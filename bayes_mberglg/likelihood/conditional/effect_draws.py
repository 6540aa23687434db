"""Joint draws of the parameters and the normal effects, given the data.

In a *draw* everything is fixed but the clusters' own b, which are then independent and known
exactly. With one intercept a draw is just a value of θ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._util.blas import one_blas_thread
from ...core.layout import Layout
from ...core.parameters import Parameters
from ...design.design import Design
from ..intercept.one_intercept import predictor
from ..multilevel.arrangement import Arrangement
from ..multilevel.importance import Sampled

_CANDIDATES = 8  # antithetic pairs, among which a θ's draws are chosen
_LEAST_SHARE = 0.05  # of the points, as the effective size of a block's sample


@dataclass(frozen=True, eq=False)
class EffectDraws:
    """S draws for the arranged `data`, whose inner grouping is the cluster."""

    data: Arrangement
    parameters: Parameters  # with a leading axis of length S
    # For each grouping (S, levels, columns), without b. It is empty for one intercept.
    effects: tuple[np.ndarray, ...] = ()
    # The draws' probabilities for each block (S, blocks), unless they are equal.
    weights: np.ndarray | None = None
    # Whether weights were flattened so much that the draws are only approximate.
    softened: bool = False

    def __len__(self) -> int:
        return len(self.parameters.sigma)

    def eta(self, draw: int, rows: slice) -> np.ndarray:
        """The linear predictor of some packed rows, without b."""
        data = self.data
        beta = np.array(self.parameters.beta[draw])
        eta = predictor(data.packed.X[rows], beta, data.packed.offset[rows])
        for Z, codes, effects in zip(data.Z, data.codes, self.effects, strict=False):
            eta += np.einsum("ij,ij->i", Z[rows], effects[draw, codes[rows]])
        return eta

    def blocks(self, index: int) -> np.ndarray:
        """The block of each level of a grouping."""
        data = self.data
        by_row = np.repeat(np.arange(len(data.block_weights)), np.diff(data.block_starts))
        if index == 0:
            return by_row[data.packed.starts[:-1]][data.packed.inverse]
        blocks = np.empty(len(data.layout.groupings[index].labels), dtype=np.int64)
        blocks[data.codes[index]] = by_row
        return blocks


def _by_grouping(sampler: Sampled, effects: np.ndarray) -> tuple[np.ndarray, ...]:
    """Columns of all the effects, as an array (S, levels, columns) for each grouping."""
    data = sampler.data
    count = effects.shape[1]
    out = [np.broadcast_to(0.0, (count, *grouping.shape)) for grouping in data.layout.groupings]
    for part in sampler.model.parts:
        values = effects[part.effects].T.reshape(count, part.levels, -1)
        # A lone grouping has its like levels merged.
        out[part.grouping] = values[:, data.packed.inverse] if len(out) == 1 else values
    return tuple(out)


def _effect_blocks(sampler: Sampled) -> np.ndarray:
    """The block of each effect."""
    model = sampler.model
    blocks = []
    for part in model.parts:
        levels = model.block[part.coordinates].reshape(part.levels, -1)[:, 0]
        blocks.append(np.repeat(levels, (part.effects.stop - part.effects.start) // part.levels))
    return np.concatenate(blocks)


def _propose(sampler: Sampled, free: np.ndarray, pairs: int, seed: int) -> tuple[Any, ...]:
    return tuple(map(np.hstack, zip(*sampler.draws(free, pairs, seed), strict=True)))


def _arrange(design: Design, layout: Layout, *, merge: bool = True) -> Arrangement:
    return Arrangement.of(design, layout, 0, merge=merge and len(layout.groupings) == 1)


def at_estimate(design: Design, layout: Layout, theta: np.ndarray, pairs: int) -> EffectDraws:
    """Weighted draws at one θ. `pairs`, a power of two, is half their number."""
    data = _arrange(design, layout)
    if not layout.is_multilevel:
        return EffectDraws(data, layout.unpack(theta[None]))
    sampler = Sampled(data)
    free = layout.to_free(layout.unpack(theta))
    with one_blas_thread():
        effects, logs = _propose(sampler, free, pairs, 1)
    # In a huge block one point would take all the weight. The proposal alone is then better.
    power = np.ones((len(logs), 1))
    for _ in range(30):
        weights = special.softmax(power * logs, axis=1)
        uneven = np.square(weights).sum(axis=1) * 2 * pairs * _LEAST_SHARE > 1
        if not uneven.any():
            break
        power[uneven] *= 0.8
    if len(layout.groupings) > 1:  # the blocks share their Sobol points, but must be independent
        order = np.random.default_rng(0).permuted(np.indices(weights.shape)[1], axis=1)
        effects = np.take_along_axis(effects, order[_effect_blocks(sampler)], axis=1)
        weights = np.take_along_axis(weights, order, axis=1)
    parameters = layout.unpack(theta[None])[np.zeros(2 * pairs, dtype=np.int64)]
    softened = bool(power.min() < 0.5)
    return EffectDraws(data, parameters, _by_grouping(sampler, effects), weights.T, softened)


def over_draws(design: Design, layout: Layout, thetas: np.ndarray, each: int) -> EffectDraws:
    """Equally likely draws, `each` for every θ, chosen by weight from a few proposals."""
    data = _arrange(design, layout)
    parameters = layout.unpack(thetas)
    if not layout.is_multilevel or not len(thetas):
        return EffectDraws(data, parameters)
    sampler = Sampled(data)
    frees = layout.to_free(parameters)
    rng = np.random.default_rng(0)
    blocks = _effect_blocks(sampler)
    chosen = []
    with one_blas_thread():
        sampler.prepare(np.median(frees, axis=0), rough=False)
        for seed, free in enumerate(frees, 2):
            effects, logs = _propose(sampler, free, _CANDIDATES, seed)
            edges = np.cumsum(special.softmax(logs, axis=1), axis=1)[:, None, :-1]
            places = (np.arange(each) + rng.random((len(logs), 1))) / each
            picks = (rng.permuted(places, axis=1)[..., None] > edges).sum(axis=2)
            chosen.append(np.take_along_axis(effects, picks[blocks], axis=1))
    repeated = parameters[np.repeat(np.arange(len(thetas)), each)]
    return EffectDraws(data, repeated, _by_grouping(sampler, np.hstack(chosen)))


def as_sampled(
    design: Design, layout: Layout, thetas: np.ndarray, effects: tuple[np.ndarray, ...]
) -> EffectDraws:
    """The draws of a posterior that holds the normal effects."""
    return EffectDraws(_arrange(design, layout, merge=False), layout.unpack(thetas), effects)
