"""A model's parameters in the form that computations use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import glg
from .grouping import Grouping


@dataclass(frozen=True, eq=False)
class Parameters:
    """One θ, or many along the leading axes."""

    beta: np.ndarray  # the coefficients, shape (..., p)
    # sigma, lam: the cluster's intercept has a part b ~ GLG(0, sigma, lam). Both are 0 if there is
    # none.
    sigma: np.ndarray
    lam: np.ndarray
    # An upper triangular matrix (..., q, q) for each grouping, which makes a level's normal effects
    # from standard normal variables. Where b stands, its first column is 0.
    factors: tuple[np.ndarray, ...]

    def __getitem__(self, draws: Any) -> "Parameters":
        factors = tuple(factor[draws] for factor in self.factors)
        return Parameters(self.beta[draws], self.sigma[draws], self.lam[draws], factors)

    def predictor(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The linear predictor without random effects, shape (..., rows)."""
        return self.beta @ X.T + offset

    def loadings(self, Z: np.ndarray) -> np.ndarray:
        """How each row depends on the standard normal variables, shape (..., rows, Q).

        `Z` holds the groupings' columns side by side. Without random effects Q is 0.
        """
        parts = [np.zeros((*self.beta.shape[:-1], len(Z), 0))]
        at = 0
        for factor in self.factors:
            parts.append(Z[:, at : at + factor.shape[-1]] @ factor)
            at += factor.shape[-1]
        return np.concatenate(parts, axis=-1)

    def variance(self, Z: np.ndarray) -> np.ndarray:
        """The variance of each row's normal effects, which leaves out b. Shape (..., rows)."""
        return np.square(self.loadings(Z)).sum(axis=-1)

    def covariances(self) -> list[np.ndarray]:
        """Each grouping's covariance matrix, in which the cluster's intercept includes b."""
        matrices = [factor @ np.swapaxes(factor, -1, -2) for factor in self.factors]
        if matrices:
            matrices[0][..., 0, 0] += glg.var(0.0, self.sigma, self.lam)
        return matrices

    def draw(self, rng: np.random.Generator, groupings: Sequence[Grouping]) -> np.ndarray | float:
        """For one θ, draw new effects for every level and return their sum in each row."""
        if not self.factors:
            return 0.0
        cluster = groupings[0]
        total = glg.rvs(rng, 0.0, self.sigma, self.lam, len(cluster.labels))[cluster.codes]
        for grouping, factor in zip(groupings, self.factors, strict=True):
            if factor.any():
                effects = rng.standard_normal((len(grouping.labels), len(factor))) @ factor.T
                total += np.einsum("ij,ij->i", grouping.Z, effects[grouping.codes])
        return total
