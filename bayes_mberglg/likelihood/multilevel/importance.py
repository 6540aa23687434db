"""The likelihood of any structure, by importance sampling over the outer coordinates.

The points are fixed in a proposal's standard coordinates, and the proposal moves with the
parameters. The estimate is thus a smooth and repeatable function of them, and the gradient is its
own. Independent blocks are averaged apart, so their errors add and do not multiply.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ...core import glg
from ...core.packed import slices
from ..intercept.one_intercept import predictor
from ..jit.threads import map_threads
from ..protocol import Verdict
from .arrangement import Arrangement, Multilevel
from .linear_model import LinearModel
from .proposal import AnyPrecision, Quadratic, approximate
from .sobol_points import Warp, standard_points

_CELLS = 130_000  # rows times points that are held at once
_SEARCH_CELLS, _VERDICT_CELLS = 250_000, 80_000_000
_SETS, _MOST_PAIRS = 8, 2048
_TARGET = 0.01
_STEP = 1e-6


class _Average(NamedTuple):
    """By block, the logarithm of the sum of some points' weights; and their weighted means."""

    log_mass: np.ndarray
    scores: np.ndarray
    slopes: np.ndarray


class _Weighed(NamedTuple):
    """Points as columns, with their log weights by block and the kernel's derivatives."""

    coordinates: np.ndarray
    log_weights: np.ndarray
    d_eta: np.ndarray
    d_b_params: np.ndarray


class _Sampler:
    """The proposal and the integrand at one value of the parameters."""

    def __init__(
        self, data: Arrangement, model: LinearModel, quadratic: Quadratic, free: np.ndarray
    ) -> None:
        self.data, self.model, self.quadratic, self.free = data, model, quadratic, free
        self.loading = model.loading(data.factors(free))
        self.mean, self.precision = quadratic.normal(free, self.loading)
        self.eta = predictor(data.packed.X, free, data.packed.offset)

    def weigh(self, standard: np.ndarray, log_density: Any) -> _Weighed:
        """Evaluate the integrand at points, which have this density in standard coordinates."""
        data, model, packed = self.data, self.model, self.data.packed
        coordinates = self.mean[:, None] + self.precision.spread(standard)
        eta = np.add((model.Z @ (self.loading @ coordinates)).T, self.eta, order="C")
        b_params = self.free[data.intercept_positions]
        sizes = np.diff(packed.starts)
        logp, d_eta, d_b_params = data.kernel(eta, packed.ones, packed.zeros, sizes, b_params)
        ratios = -0.5 * coordinates**2 - glg.LOG_SQRT_2PI - log_density
        ratios -= self.precision.log_diagonal[:, None]
        log_weights = np.add.reduceat(logp, data.block_clusters[:-1], axis=1).T
        return _Weighed(coordinates, log_weights + model.by_block @ ratios, d_eta, d_b_params)

    @cached_property
    def motion(self) -> tuple[np.ndarray, list[tuple[np.ndarray, AnyPrecision]]]:
        """The mean's derivatives in the coefficients, and the proposal a step along the others."""
        data, free, quadratic = self.data, self.free, self.quadratic
        drifts = self.precision.solve(self.loading.T @ quadratic.score_by_coefficient(free))
        nudged = (free + _STEP * np.eye(len(free)))[drifts.shape[1] :]
        return drifts, [quadratic.normal(at, self.model.loading(data.factors(at))) for at in nudged]

    def _through_points(
        self, standard: np.ndarray, coordinates: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """By coordinate, what the proposal's movement adds to the derivative in each parameter."""
        drifts, moved = self.motion
        columns = [gradients.sum(axis=1)[:, None] * drifts]
        for mean, precision in moved:
            shift = mean[:, None] + precision.spread(standard) - coordinates
            shrink = precision.log_diagonal - self.precision.log_diagonal
            columns.append((np.einsum("ik,ik->i", gradients, shift) - shrink) / _STEP)
        return np.column_stack(columns)

    def average(self, standard: np.ndarray, log_density: np.ndarray) -> _Average:
        """Weigh points, and average the derivatives of their log weights."""
        data, model, packed = self.data, self.model, self.data.packed
        coordinates, log_weights, d_eta, d_b_params = self.weigh(standard, log_density)
        top = log_weights.max(axis=1)
        weights = np.exp(log_weights - top[:, None])
        total = weights.sum(axis=1)
        weights /= total[:, None]
        slopes = np.einsum("kn,kn->n", np.repeat(weights.T, np.diff(data.block_starts), 1), d_eta)
        d_effects = model.Zt @ d_eta.T
        shares = weights[model.block]
        gradients = shares * (self.loading.T @ d_effects - coordinates)

        by_coordinate = self._through_points(standard, coordinates, gradients)
        for entry in data.outer_entries:
            column = by_coordinate[:, data.layout.position(entry)]
            part = next(p for p in model.parts if p.grouping == entry.grouping)
            q = data.Z[entry.grouping].shape[1]
            first = data.outer(entry.grouping).start
            own = slice(entry.column - first, None, q - first)
            direct = (
                d_effects[part.effects][entry.row :: q]
                * (shares * coordinates)[part.coordinates][own]
            )
            column[part.coordinates][own] += direct.sum(axis=1)
        scores = model.by_block @ by_coordinate
        by_row = packed.X * slopes[:, None]
        scores[:, : packed.X.shape[1]] += np.add.reduceat(by_row, data.block_starts[:-1])
        by_block = np.add.reduceat(d_b_params, data.block_clusters[:-1], axis=2)
        scores[:, data.intercept_positions] += np.einsum("bk,jkb->bj", weights, by_block)
        return _Average(top + np.log(total), scores, slopes)


class Sampled(Multilevel):
    """Crossed groupings, and whatever has too many dimensions for quadrature."""

    method = "importance sampling"
    follows_parameters = False

    def __init__(self, data: Arrangement) -> None:
        super().__init__(data)
        widths = [Z.shape[1] - data.outer(index).start for index, Z in enumerate(data.Z)]
        self.model = LinearModel(data, widths)
        self._rows = len(data.block)
        self._mode = np.zeros(len(self.model.block))
        self._search_pairs = _power_of_two(np.clip(_SEARCH_CELLS / 2 / self._rows, 8, 128))
        self._quadratic: Quadratic | None = None
        self._warp = Warp()
        self._pairs = 0

    def prepare(self, free: np.ndarray, *, rough: bool) -> None:
        """Fit the proposal at these parameters, and fix the points."""
        free = np.array(free, dtype=float)
        self._quadratic, self._mode = approximate(
            self.data, self.model, free, self._mode, 0.5 if rough else 0.01
        )
        self._pairs = max(self._search_pairs // 8, 2) if rough else self._search_pairs
        sampler = self._sampler(free)
        pairs = 8 if rough else max(self._pairs, 16)

        def pilot(run: slice) -> tuple[np.ndarray, np.ndarray]:
            points = standard_points(self.model, pairs, 0, run)
            found = sampler.weigh(points, 0.0)
            gradients = sampler.loading.T @ (self.model.Zt @ found.d_eta.T) - found.coordinates
            return points, sampler.precision.gather(gradients)

        points, gradients = map(np.hstack, zip(*map_threads(pilot, self._runs(pairs)), strict=True))
        self._warp = Warp.fitted(self.model, points, gradients)

    def sharpen(self) -> bool:
        """Search with four times the points from now on, if that is affordable."""
        affordable = 200 * self._search_pairs * self._rows < _VERDICT_CELLS
        if affordable := affordable and self._search_pairs < _MOST_PAIRS:
            self._search_pairs *= 4
        return affordable

    def _sampler(self, free: np.ndarray) -> _Sampler:
        if self._quadratic is None:
            self.prepare(free, rough=False)
        assert self._quadratic is not None
        return _Sampler(self.data, self.model, self._quadratic, np.array(free, dtype=float))

    def _runs(self, pairs: int) -> list[slice]:
        step = max(_CELLS // (2 * self._rows), 1 + len(self.model.block) // 250)
        return slices(pairs, _power_of_two(step))

    def _merged(self, a: _Average, b: _Average) -> _Average:
        log_mass = np.logaddexp(a.log_mass, b.log_mass)
        share = np.exp(b.log_mass - log_mass)
        slopes = a.slopes + np.repeat(share, np.diff(self.data.block_starts)) * (
            b.slopes - a.slopes
        )
        return _Average(log_mass, a.scores + share[:, None] * (b.scores - a.scores), slopes)

    def _average(self, sampler: _Sampler, pairs: int, seed: int) -> _Average:
        """The estimate from one set of points, whose `log_mass` is the blocks' log-likelihood."""
        _ = sampler.motion  # before the threads share it

        def one(run: slice) -> _Average:
            with np.errstate(all="ignore"):  # absurd trial parameters overflow, and are rejected
                return sampler.average(*self._warp(standard_points(self.model, pairs, seed, run)))

        runs = self._runs(pairs)
        batches = (map_threads(one, runs[k : k + 16]) for k in range(0, len(runs), 16))
        with np.errstate(all="ignore"):
            total = reduce(self._merged, (part for batch in batches for part in batch))
        return total._replace(log_mass=total.log_mass - np.log(2 * pairs))

    def _total(self, average: _Average) -> tuple[float, np.ndarray]:
        weights = self.data.block_weights
        return float(np.sum(weights * average.log_mass)), np.einsum(
            "b,bk->k", weights, average.scores
        )

    def value_and_grad(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self._total(self._average(self._sampler(free), self._pairs, 1))
        except np.linalg.LinAlgError:
            return -np.inf, np.full(len(free), np.nan)

    def scores(self, free: np.ndarray) -> np.ndarray:
        return self._average(self._sampler(free), self._pairs, 1).scores

    def row_slopes(self, free: np.ndarray) -> np.ndarray:
        return self._average(self._sampler(free), self._pairs, 1).slopes

    def verdict(self, free: np.ndarray) -> Verdict:
        """Average independent sets of new points, as large as the target for the error needs."""
        sampler = self._sampler(free)
        pairs = max(self._search_pairs // 2, 8)
        most = _power_of_two(np.clip(_VERDICT_CELLS / (2 * _SETS * self._rows), 8, _MOST_PAIRS))
        while True:
            sets = [self._average(sampler, pairs, _SETS * pairs + k) for k in range(_SETS)]
            total = reduce(self._merged, sets)
            total = total._replace(log_mass=total.log_mass - np.log(_SETS))
            error = self._error(np.array([s.log_mass for s in sets]) - total.log_mass)
            hopeless = error > 1 and pairs >= most // 8  # more points would gain next to nothing
            if not error > _TARGET or pairs >= most or hopeless:
                return Verdict(*self._total(total), error)
            pairs = min(pairs * _power_of_two(2 * min(error / _TARGET, 4) ** 1.5), most)

    def _error(self, gaps: np.ndarray) -> float:
        """Three standard errors plus the bias, from each set's (row's) gap to the pooled value."""
        weights = self.data.block_weights
        variance = np.exp(gaps).var(axis=0, ddof=1) / _SETS
        # Pooling removed this much bias. Where that is much, as much or more is left.
        removed = -gaps.mean(axis=0)
        bias = removed * (1 / (_SETS - 1) + 4 * removed)
        return float(3 * np.sqrt(weights**2 @ variance) + weights @ bias)

    def by_block(self, free: np.ndarray) -> np.ndarray:
        self.prepare(free, rough=False)
        log_weights = np.hstack([logs for _, logs in self.draws(free, self._pairs, 1)])
        return np.logaddexp.reduce(log_weights, axis=1) - np.log(log_weights.shape[1])

    def draws(
        self, free: np.ndarray, pairs: int, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield runs of proposed effects (effects, points) and their log weights by block."""
        sampler = self._sampler(free)
        for run in self._runs(pairs):
            found = sampler.weigh(*self._warp(standard_points(self.model, pairs, seed, run)))
            yield sampler.loading @ found.coordinates, found.log_weights


def _power_of_two(limit: float) -> int:
    """The largest power of two up to a limit of at least 1."""
    return 1 << (int(limit).bit_length() - 1)
