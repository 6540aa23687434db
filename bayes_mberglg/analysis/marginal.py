"""The population-average probability of an event."""

import numpy as np
from scipy import special

from ..core import conditional, links
from ..core.family import Family
from ..core.likelihood import evaluate
from ..core.mberglg import log_survival


class Marginal:
    """The probability with the effect integrated out, for each of a fixed set of θs.

    It is exact where a closed form exists, and for a single θ. Otherwise it is interpolated, to
    about six decimals, on a lattice that is kept from call to call.
    """

    def __init__(self, family: Family, thetas: np.ndarray) -> None:
        self.family, self.thetas = family, thetas
        self.beta, self.sigma, self.lam = (np.array(part) for part in family.split(thetas))
        self._lattice: np.ndarray | None = None

    def predictor(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The linear predictor, with shape (draws, rows)."""
        return self.beta @ X.T + offset

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        """The probability at linear predictors of shape (draws, rows)."""
        family = self.family
        if family.random_effect == "none":
            return links.probability(family.link, eta)
        if family.is_mberglg:
            return -np.expm1(log_survival(eta, np.abs(self.lam)[:, None]))
        if (family.link, family.random_effect) == ("probit", "normal"):
            return special.ndtr(eta / np.hypot(1.0, self.sigma[:, None]))
        if len(eta) == 1:
            ones, law = np.ones(eta.size), self.thetas[0, self.beta.shape[1] :]
            exact = Family(family.link, family.random_effect)
            logp = evaluate(exact, eta[0].copy(), ones, 0 * ones, np.arange(eta.size + 1), law)[0]
            return np.exp(logp)[None]
        if self._lattice is None:
            self._lattice = np.full((len(eta), 2 * conditional.LATTICE_HALF + 1, 2), np.nan)
        arrays = np.ascontiguousarray(eta), self.sigma, self.lam, self._lattice
        return conditional.marginal_on_lattice(family.link_code, *arrays)
