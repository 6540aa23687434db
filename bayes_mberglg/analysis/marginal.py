"""The population-average probability of an event."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..core import conditional, links
from ..core.family import Family
from ..core.likelihood import evaluate
from ..core.mberglg import log_survival
from ..core.parameters import Parameters

_REACH = 6.5  # standard deviations of the normal effects


class Marginal:
    """The probability with every effect integrated out, for each of a fixed set of θs.

    It is exact where a closed form exists, and for a single θ. Otherwise it is interpolated, to
    about six decimals, on a lattice that is kept from call to call.
    """

    def __init__(self, family: Family, parameters: Parameters) -> None:
        self.family, self.parameters = Family(family.link, family.random_effect), parameters
        self._sigma, self._lam = np.array(parameters.sigma), np.array(parameters.lam)
        self._wide: Marginal | None = None
        self._lattice: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self._sigma)

    def predictor(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The linear predictor without random effects, with shape (draws, rows)."""
        return self.parameters.predictor(X, offset)

    def risk(self, X: np.ndarray, offset: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The probability in each row, with shape (draws, rows)."""
        return self(self.predictor(X, offset), self.parameters.variance(Z))

    def __call__(self, eta: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """The probability at linear predictors (draws, rows), to which g is added.

        So is a normal effect of the given `variance`, which broadcasts to that shape.
        """
        if variance is None or not np.any(variance) or not eta.size:
            return self._given_normal_effects(eta)
        if self.family.random_effect == "normal":
            if self.family.link == "probit":
                return special.ndtr(eta / np.sqrt(1 + self._sigma[:, None] ** 2 + variance))
            if np.ndim(variance) == 2 and (variance == variance[:, :1]).all():
                return self._widened(variance[:, 0])(eta)
        # The trapezoid rule converges geometrically, at a rate set by the link's own scale.
        sd = np.sqrt(variance)
        largest, total = min(float(np.nanmax(sd)), 200.0), np.zeros(eta.shape)
        step = 0.7 / np.hypot(1.0, 1.4 * largest / self._smoothness)
        half = np.arange(step / 2, _REACH + min(largest, 2.0), step)
        weights = np.exp(-0.5 * half**2)
        for z, weight in zip(half, weights / (2 * weights.sum()), strict=True):
            for side in (-z, z):
                total += weight * self._given_normal_effects(eta + side * sd)
        return total

    @property
    def _smoothness(self) -> float:
        """About the least distance in η over which the probability given g's distribution bends."""
        if self.family.random_effect != "normal":
            return 1.0
        return float(np.hypot(1.0, 1.4 * np.abs(self._sigma).min()))

    def _widened(self, variance: np.ndarray) -> "Marginal":
        """The normal model whose g has this much more variance. The last one is kept."""
        sigma = np.sqrt(self._sigma**2 + variance)
        wide = self._wide
        if wide is None or not np.array_equal(wide._sigma, sigma):
            wide = self._wide = Marginal(self.family, replace(self.parameters, sigma=sigma))
        return wide

    def _given_normal_effects(self, eta: np.ndarray) -> np.ndarray:
        family = self.family
        if not self._sigma.any():
            return links.probability(family.link, eta)
        if family.is_mberglg:
            return -np.expm1(log_survival(eta, np.abs(self._lam)[:, None]))
        if (family.link, family.random_effect) == ("probit", "normal"):
            return special.ndtr(eta / np.hypot(1.0, self._sigma[:, None]))
        if len(eta) == 1:
            ones, starts = np.ones(eta.size), np.arange(eta.size + 1)
            law = np.array([self._sigma[0], self._lam[0]])[: len(family.law_names)]
            return np.exp(evaluate(family, eta[0].copy(), ones, 0 * ones, starts, law)[0])[None]
        if self._lattice is None:
            self._lattice = np.full((len(eta), 2 * conditional.LATTICE_HALF + 1, 2), np.nan)
        arrays = np.ascontiguousarray(eta), self._sigma, self._lam, self._lattice
        return conditional.marginal_on_lattice(family.link_code, *arrays)
