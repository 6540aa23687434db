"""The population-average probability of an event."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.family import Family
from ...core.mberglg import log_survival
from ...core.mostly_zero import Matrix
from ...core.packed import slices
from ...core.parameters import Parameters
from ...likelihood.conditional import from_panels, smoothing
from ...likelihood.intercept.independent import Rows
from ...likelihood.intercept.one_intercept import evaluate
from ...likelihood.jit.threads import map_threads

_BATCH_CELLS = 500_000
_FARTHEST = 256.0  # the risk given b is tabulated for linear predictors up to this size
_MANY_ROWS = 1_000
# The gaps between the nodes onto which rows are merged, for seven digits and for eleven.
_BIN, _EXACT_BIN = 1 / 32, 1 / 256
_WIDEST = 64.0  # range of linear predictors that is merged


class Marginal:
    """The probability with every effect integrated out, for each of a fixed set of θs.

    It is exact where a closed form exists, and for one θ with one random intercept unless
    `is_exact` is false. Otherwise it is interpolated, to six digits or more, in tables that are
    kept from call to call.

    In a pooled fit, `member` is the imputation that the θs belong to.
    """

    def __init__(
        self, family: Family, parameters: Parameters, member: int = 0, is_exact: bool = True
    ) -> None:
        self.family = family.with_effect(family.random_effect)
        self.parameters, self.member = parameters, member
        self._sigma, self._lam = np.array(parameters.sigma), np.array(parameters.lam)
        self._has_normal_effects = any(factor.any() for factor in parameters.factors)
        self._is_exact = is_exact and len(self._sigma) == 1
        self._lattice: np.ndarray | None = None
        self._nodes: tuple[float, float, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self._sigma)

    def without_b(self) -> "Marginal":
        """The model whose only effects are those that a call's `variance` describes."""
        zero = np.zeros(len(self))
        return Marginal(self.family, replace(self.parameters, sigma=zero, lam=zero))

    def batches(self, rows: int, width: int = 1) -> list[slice]:
        """Runs of rows that are small enough to hold `width` numbers for every θ at once."""
        return slices(rows, _BATCH_CELLS // max(len(self) * width, 1))

    def predictor(self, X: Matrix, offset: np.ndarray) -> np.ndarray:
        """The linear predictor without random effects, with shape (draws, rows)."""
        return self.parameters.predictor(X, offset)

    def risk(self, X: np.ndarray, offset: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The probability in each row, with shape (draws, rows)."""
        return self(self.predictor(X, offset), self._variance(Z))

    def averager(
        self, X: Matrix, offset: np.ndarray, Z: np.ndarray, shares: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The weighted sum of the rows' probabilities at each θ, as a function of a shift in η.

        The shift has a value for each θ, which is added to every row.
        """
        # Where rows differ in η alone, many of them can be merged onto a few nodes.
        alike = not self._has_normal_effects or (Z[0] == Z).all()
        if alike and len(shares) > _MANY_ROWS and (binned := self._binned(X, offset, shares)):
            nodes, weights = binned
            variance = self._variance(Z[:1])
            return lambda shift: (weights * self(nodes + shift[:, None], variance)).sum(axis=1)

        def part(shift: np.ndarray, batch: slice) -> np.ndarray:
            eta = self.predictor(X[batch], offset[batch]) + shift[:, None]
            return self(eta, self._variance(Z[batch])) @ shares[batch]

        batches = self.batches(len(shares))
        return lambda shift: np.sum(map_threads(partial(part, shift), batches), axis=0)

    def _binned(
        self, X: Matrix, offset: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Nodes in η and each θ's weights on them, unless there would be too many to save time."""
        width = _BIN if len(self) > 1 else _EXACT_BIN

        def part(run: slice) -> tuple[int, np.ndarray] | None:
            eta = np.ascontiguousarray(self.parameters.beta[run] @ X.T)
            eta += offset
            low, high = eta.min() // width - 1, eta.max() // width + 3
            if not high - low < min(len(shares), _WIDEST / width):
                return None
            return int(low), smoothing.spread(eta, shares, low * width, width, int(high - low))

        found = map_threads(part, slices(len(self), _BATCH_CELLS // 4 // len(shares)))
        parts = [one for one in found if one is not None]
        if len(parts) < len(found):
            return None
        low, high = min(k for k, _ in parts), max(k + own.shape[1] for k, own in parts)
        padded = [np.pad(own, ((0, 0), (k - low, high - k - own.shape[1]))) for k, own in parts]
        return np.arange(low, high) * width, np.vstack(padded)

    def _variance(self, Z: np.ndarray) -> np.ndarray | None:
        """As `Parameters.variance`, but by one matrix product. None if there is only b."""
        if not self._has_normal_effects:
            return None
        loadings = self.parameters.loadings(np.eye(Z.shape[1]))
        covariance = loadings @ loadings.swapaxes(1, 2)
        first, second = np.nonzero(covariance.any(axis=0))
        return np.maximum(covariance[:, first, second] @ (Z[:, first] * Z[:, second]).T, 0.0)

    def __call__(self, eta: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """The probability at linear predictors (draws, rows), to which b is added.

        So is a normal effect of the given `variance`, which broadcasts to that shape.
        """
        if not eta.size or variance is None or not (self._has_normal_effects or np.any(variance)):
            return self._given_normal_effects(eta)
        if not self._lam.any():
            return smoothing.normal_risk(
                self.family.link, eta, self._sigma[:, None] ** 2 + variance
            )
        sd = np.sqrt(np.broadcast_to(variance, eta.shape), order="C")
        low = np.fmin.reduce(eta - smoothing.REACH * sd, None)
        high = np.fmax.reduce(np.maximum(eta, 0.0) + smoothing.REACH * sd, None)
        start, _, risks = self._tabulated(*np.nan_to_num([low - 1, high + 1]))
        return smoothing.convolve(risks, start, np.array(eta, order="C"), sd).clip(0.0, 1.0)

    def _tabulated(self, low: float, high: float) -> tuple[float, float, np.ndarray]:
        """The first and last node of a table that covers this range, and the risks at its nodes."""
        low, high = np.clip([low, high], -_FARTHEST, _FARTHEST)
        known = self._nodes
        if known is None or low < known[0] or high > known[1]:
            if known is not None:
                low = min(low, known[0])
                high = max(high, known[1])
            low, high = 8 * np.floor(min(low, -1) / 8), 8 * np.ceil(max(high, 1) / 8)
            nodes = np.arange(low, high + smoothing.STEP / 2, smoothing.STEP)
            risks = self._given_normal_effects(np.tile(nodes, (len(self), 1)))
            known = float(low), float(high), risks
            self._nodes = known
        return known

    def _given_normal_effects(self, eta: np.ndarray) -> np.ndarray:
        family = self.family
        if not self._sigma.any() or not eta.size:
            return family.link.probability(eta)
        if family.is_mberglg:
            return -np.expm1(log_survival(eta, np.abs(self._lam)[:, None]))
        if family.random_effect == "normal" and (not self._is_exact or family.link.normal_average):
            return smoothing.normal_risk(self.family.link, eta, self._sigma[:, None] ** 2)
        if self._is_exact:
            ones, starts = np.ones(eta.size), np.arange(eta.size + 1)
            b_params = family.b_params(self._sigma[0], self._lam[0])
            return np.exp(
                evaluate(family, Rows(eta[0].copy(), ones, 0 * ones), starts, b_params)[0]
            )[None]
        if self._lattice is None:
            self._lattice = np.full((len(eta), 2 * from_panels.LATTICE_HALF + 1, 2), np.nan)
        arrays = np.ascontiguousarray(eta), self._sigma, self._lam, self._lattice
        return from_panels.marginal_on_lattice(family.link.code, *arrays)
