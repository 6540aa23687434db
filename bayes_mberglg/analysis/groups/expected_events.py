"""Each level's expected events, with its own effects and as an average level with the same rows.

The effects of groupings that lie within the level are integrated out, since an average hospital
would have other doctors. All other effects are the rows' own.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...core import glg
from ...core.parameters import Parameters
from ...design.design import Design
from ...errors import DataError, quoted
from ...likelihood.conditional import quantiles
from ...likelihood.conditional.effect_draws import EffectDraws
from ...likelihood.intercept.independent import Rows
from ...likelihood.intercept.one_intercept import predictor
from ..prediction import conditioning
from ..uncertainty.marginal import Marginal
from ..watched import map_watched

# The normal scores of the quantiles at which a level's intercept is taken. With the 0 of an
# average level they fill the kernel's lanes.
SCORES = np.array([-3.2, -2.0, -1.0, 0.0, 1.0, 2.0, 3.2])
_POINTS = 64  # values of an inner level's effects, from which their variance is found
_RUN_ROWS = 50_000  # rows times draws in one thread's turn


def inner_groupings(design: Design, index: int) -> list[int]:
    """The other groupings whose levels each lie within one level of this one."""
    own = design.groupings[index]
    inner = [k for k, other in enumerate(design.groupings) if k != index and other.is_within(own)]
    if inner and design.follow_up:
        names = quoted(design.groupings[k].name for k in inner)
        raise DataError(
            f"The periods at risk in a level of {own.name!r} depend on the effects of {names} "
            "within it, so an average level could not have the same rows. Use random_effects(), "
            "or fit the model without those terms."
        )
    return inner


@dataclass(frozen=True, eq=False)
class ExpectedEvents:
    """Draws in which the grouping of `index` has the cluster's place. `parameters` are theirs."""

    given: EffectDraws
    parameters: Parameters
    index: int
    inner: list[int]

    @classmethod
    def of(
        cls, design: Design, given: EffectDraws, index: int, progressbar: bool
    ) -> "ExpectedEvents":
        """From draws of the effects given this design's outcomes."""
        inner = inner_groupings(design, index)
        moved = conditioning.around(given, design, index, progressbar) if index else given
        return cls(moved, given.parameters, index, inner)

    @cached_property
    def _counts(self) -> np.ndarray:
        return self.given.data.packed.ones + self.given.data.packed.zeros

    @property
    def sizes(self) -> np.ndarray:
        """The number of outcomes in each packed level."""
        return self._totals(np.ones(len(self._counts)))

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * self._counts, self.given.data.packed.starts[:-1])

    def _effects(self, draw: int, groupings: Collection[int]) -> np.ndarray | float:
        """What these groupings' normal effects add to each packed row."""
        data, total = self.given.data, np.float64(0.0)
        for k, values in enumerate(self.given.effects):
            if k in groupings:
                total = total + np.einsum("ij,ij->i", data.Z[k], values[draw, data.codes[k]])
        return total

    def _predictor(self, draw: int) -> np.ndarray:
        """η without the effects of the level, or of any within it."""
        packed = self.given.data.packed
        eta = predictor(packed.X, np.array(self.parameters.beta[draw]), packed.offset)
        held = set(range(len(self.given.effects))) - {self.index, *self.inner}
        return eta + self._effects(draw, held) if held else eta

    def _risk(self, draw: int, integrated: Collection[int]) -> Callable[[np.ndarray], np.ndarray]:
        """From η to the risk with these groupings' effects integrated out."""
        data, parameters = self.given.data, self.parameters[[draw]]
        model = Marginal(data.layout.family, parameters)
        model = model if 0 in integrated else model.without_b()
        variance = parameters.variance(
            np.hstack([Z * (k in integrated) for k, Z in enumerate(data.Z)])
        )
        return lambda eta: model(eta[None], variance)[0]

    def _in_draw(self, draw: int) -> np.ndarray:
        data, moved = self.given.data, self.given.parameters
        packed, link = data.packed, data.layout.family.link.code
        average = self._predictor(draw)
        own = average + self._effects(draw, [self.index]) if self.given.effects else average
        rows = Rows(own + self._effects(draw, self.inner), packed.ones, packed.zeros)
        b_params = float(moved.sigma[draw]), float(moved.lam[draw])
        b = quantiles.effects(link, rows, packed.starts, *b_params, special.ndtr(SCORES))[:, 2:]
        if self.inner:
            risk, sizes = self._risk(draw, self.inner), np.diff(packed.starts)
            etas = average, *(own + np.repeat(shift, sizes) for shift in b.T)
            return np.column_stack([self._totals(risk(eta)) for eta in etas])
        shifts = np.pad(b, ((0, 0), (1, 0)))
        out = quantiles.expected_events(link, own, self._counts, packed.starts, shifts)
        if data.layout.groupings[self.index].has_slopes:
            out[:, 0] = self._totals(quantiles.chances(link, average))
        return out

    def by_draw(self, progressbar: bool) -> np.ndarray:
        """Events by draw and packed level: an average level's, then its own at each of `SCORES`."""
        count = len(self.given)
        runs = np.array_split(
            np.arange(count), min(count, 1 + count * len(self._counts) // _RUN_ROWS)
        )
        found = map_watched(
            "Standardising", lambda run: [self._in_draw(int(s)) for s in run], runs, progressbar
        )
        return np.array([own for run in found for own in run])

    def relative_variance(self, draw: int) -> np.ndarray:
        """The variance of an average level's events over the square of their mean."""
        eta = self._predictor(draw)
        risk = self._risk(draw, self.inner)(eta) if self.inner else self._link_risk(eta)
        variance = self._totals(risk * (1 - risk))
        for k in self.inner:
            variance += self._shared(draw, k, eta)
        return variance / np.maximum(self._totals(risk), 1e-150) ** 2

    def _link_risk(self, eta: np.ndarray) -> np.ndarray:
        return self.given.data.layout.family.link.probability(eta)

    def _shared(self, draw: int, k: int, eta: np.ndarray) -> np.ndarray:
        """The sum of the covariances between outcomes that share a level of an inner grouping."""
        from scipy.stats import qmc

        data, parameters = self.given.data, self.parameters[draw]
        codes, factor = data.codes[k], parameters.factors[k]
        points = qmc.Sobol(len(factor) + 1, scramble=False).random(_POINTS) + 0.5 / _POINTS
        effects = special.ndtri(points[:, 1:]) @ factor.T
        if k == 0:
            effects[:, 0] += glg.ppf(points[:, 0], 0.0, parameters.sigma, parameters.lam)
        risk = self._risk(draw, set(self.inner) - {k})
        mean = sum(risk(eta + data.Z[k] @ own) for own in effects) / _POINTS
        total = np.zeros(len(eta))
        for own in effects:
            gaps = risk(eta + data.Z[k] @ own) - mean
            total += gaps * (np.bincount(codes, self._counts * gaps)[codes] - gaps)
        return self._totals(total) / _POINTS
