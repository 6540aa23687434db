"""How far each cluster moves an ML estimate, and the cluster-robust covariance that follows."""

import numpy as np

from ..core.family import Family
from ..design.design import Design
from .ml import Optimum
from .objective import Objective, gram


def cluster_pulls(design: Design, family: Family, optimum: Optimum) -> np.ndarray:
    """H⁻¹ times each cluster's score: about the estimate with that cluster minus without it.

    The shape is (clusters, parameters). It is NaN for a scale at 0 and for a failed fit.
    """
    packed = design.packed
    pulls = np.full((len(packed.inverse), len(optimum.theta)), np.nan)
    if optimum.converged:
        inside = np.isfinite(optimum.cov).all()
        objective = Objective(family if inside else Family(family.link, "none"), packed)
        u = objective.from_theta(optimum.theta[: objective.size])
        outward = np.linalg.solve(objective.hessian(u), objective.to_theta.T)
        pulls[:, : objective.size] = (objective.scores(u) @ outward)[packed.inverse]
    return pulls


def robust_covariance(design: Design, family: Family, optimum: Optimum) -> np.ndarray:
    """The sandwich estimator over G clusters, times G / (G − 1)."""
    clusters = design.weights.sum()
    factor = clusters / (clusters - 1) if clusters > 1 else np.nan
    return factor * gram(cluster_pulls(design, family, optimum), design.weights)
