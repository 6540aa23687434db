"""The effects given the outcomes, for either kind of fit and any random terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.layout import Layout
from ...core.packed import Packed
from ...design.design import Design
from ...errors import warn
from ...likelihood.conditional import effect_draws, from_panels, quantiles
from ...likelihood.conditional.effect_draws import EffectDraws
from ...likelihood.intercept.independent import Rows
from ...likelihood.intercept.one_intercept import chunks
from ...likelihood.jit.threads import map_threads
from ..uncertainty.draws import Draws

_SAMPLES = 4_000  # of each effect, behind an interval
_MOST_THETAS, _FEWEST_THETAS = 500, 64
_GOLDEN = (5**0.5 - 1) / 2


def _layout(design: Design, draws: Draws) -> Layout:
    return replace(draws.layout, groupings=design.groupings)


def at_estimate(design: Design, draws: Draws, cells: int) -> EffectDraws | None:
    """Weighted draws at the estimate, as many as make about `cells` with the design's rows.

    There are none if estimates are means, which `over_draws` then gives.
    """
    if draws.estimates_are_means:
        return None
    pairs = 2 ** int(np.clip(np.log2(cells / 2 / len(design.y)), 6, 12))
    found = effect_draws.at_estimate(design, _layout(design, draws), draws.centre[0], pairs)
    if found.softened:
        warn(
            "So many effects depend on one another that their distribution given the outcomes is "
            "only approximate here, and nearly normal. A fit from sample() gives it exactly."
        )
    return found


def over_draws(design: Design, draws: Draws) -> EffectDraws:
    """Equally likely draws that carry the parameters' uncertainty too.

    Any `draws.effects` must be those of this design's levels.
    """
    layout = _layout(design, draws)
    few = int(np.clip(2e6 / len(design.y), _FEWEST_THETAS, _MOST_THETAS))
    affordable = draws.budget(_MOST_THETAS, few)
    if draws.effects is None:
        return effect_draws.over_draws(design, layout, draws.thinned(affordable).thetas, 4)
    thin = draws.thinned(8 * affordable)
    assert thin.effects is not None
    return effect_draws.as_sampled(design, layout, thin.thetas, thin.effects)


def stratified(count: int) -> np.ndarray:
    """Probabilities at which to take b's quantiles, a row for each of so many draws."""
    each = int(np.clip(round(_SAMPLES / max(count, 1)), 2, 8))
    shifts = ((np.arange(count) + 0.5) * _GOLDEN) % 1
    return (np.arange(each) + shifts[:, None]) / each


def intercepts(given: EffectDraws, probabilities: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of packed clusters, with their b's mean, variance and quantiles in each draw.

    The shape is (draws, 2 + quantiles, clusters). Every cluster uses the same probabilities, so
    its values do not depend on the others. A single draw's are exact, and those of many are
    interpolated, which errs by less than the draws' own noise.
    """
    link = given.data.layout.family.link.code
    parameters = given.parameters
    effects = from_panels.effects if len(given) == 1 else quantiles.effects
    cluster, row = 0, 0
    for part in chunks(given.data.packed, 2_000):
        clusters, rows = slice(cluster, cluster + len(part.weights)), slice(row, row + len(part.X))
        out = np.zeros((len(given), 2 + probabilities.shape[1], len(part.weights)))

        def fill(
            run: np.ndarray, part: Packed = part, rows: slice = rows, out: np.ndarray = out
        ) -> None:
            for s in run:
                b_params = float(parameters.sigma[s]), float(parameters.lam[s])
                data = Rows(given.eta(s, rows), part.ones, part.zeros)
                out[s] = effects(link, data, part.starts, *b_params, probabilities[s]).T

        if given.data.layout.has_intercept:
            map_threads(fill, np.array_split(np.arange(len(given)), 8 if len(part.X) > 200 else 1))
        yield clusters, out
        cluster, row = clusters.stop, rows.stop
