"""Each cluster's effect, from its exact distribution given the cluster's outcomes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core import conditional
from ..core.family import Family
from ..core.likelihood import chunks, predictor
from ..core.packed import Packed
from ..core.threads import map_threads
from ..design.design import Design
from ..errors import DataError, check_level
from .draws import Draws, summarise

# An effect is drawn PER_DRAW times, at stratified quantiles, for each of MOST_DRAWS values of θ.
MOST_DRAWS, PER_DRAW = 500, 8
_GOLDEN = (5**0.5 - 1) / 2


def _at(family: Family, theta: np.ndarray, part: Packed, probabilities: np.ndarray) -> np.ndarray:
    _, sigma, lam = family.split(theta)
    data = predictor(part.X, np.array(theta), part.offset), part.ones, part.zeros, part.starts
    return conditional.effects(family.link_code, *data, float(sigma), float(lam), probabilities)


def sample_effects(draws: Draws, packed: Packed) -> Iterator[np.ndarray]:
    """Yield effects of shape (draws, PER_DRAW, clusters) for successive runs of clusters.

    Every cluster uses the same quantiles, so its draws do not depend on the others.
    """
    shifts = ((np.arange(len(draws.thetas)) + 0.5) * _GOLDEN) % 1
    probabilities = (np.arange(PER_DRAW) + shifts[:, None]) / PER_DRAW
    for part in chunks(packed, 1_000):
        out = np.empty((len(shifts), PER_DRAW, len(part.weights)))

        def fill(run: np.ndarray, part: Packed = part, out: np.ndarray = out) -> None:
            for s in run:
                out[s] = _at(draws.family, draws.thetas[s], part, probabilities[s])[:, 2:].T

        map_threads(fill, np.array_split(np.arange(len(shifts)), 8 if len(part.X) > 200 else 1))
        yield out


def _describe(effects: np.ndarray, level: float) -> np.ndarray:
    flat = effects.reshape(-1, effects.shape[-1])
    return np.insert(summarise(flat, None, level), 1, flat.std(axis=0), axis=1)


def random_effects(
    design: Design, draws: Draws, level: float, sampled: np.ndarray | None = None
) -> pd.DataFrame:
    """The mean, standard deviation and interval of each effect. `sampled` are a latent fit's."""
    check_level(level)
    if not draws.family.law_names:
        raise DataError("This model has random_effect='none', so its clusters have no effects.")
    packed = design.packed
    if sampled is not None:
        runs = draws.blocks(sampled.shape[-1])
        table = np.concatenate([_describe(sampled[..., run], level) for run in runs])
    elif draws.point is not None:
        table = _at(draws.family, draws.point, packed, np.array([1 - level, 1 + level]) / 2)
        table[:, 1] = np.sqrt(np.maximum(table[:, 1], 0.0))
        table = table[packed.inverse]
    else:
        parts = sample_effects(draws.thinned(MOST_DRAWS), packed)
        table = np.concatenate([_describe(part, level) for part in parts])[packed.inverse]
    index = design.cluster_labels.rename(design.cluster_name)
    return pd.DataFrame(table, index=index, columns=["estimate", "sd", "lower", "upper"])
