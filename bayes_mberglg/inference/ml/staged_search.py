"""The search when there are several random terms, and each evaluation is dear.

It integrates roughly while it is far from the maximum, accurately near it, and at its very best for
one last Newton step. The likelihood is even in each column of a factor, so a standard deviation of
0 or a correlation of ±1 is an ordinary smooth maximum.
"""

from dataclasses import replace

import numpy as np

from .objective import Objective, inverse_root
from .search import SearchEnd, descend

_ROUNDS = 6


def diagonal_positions(objective: Objective) -> list[int]:
    """Where the diagonal entries of the factors are in u."""
    kinds = objective.layout.kinds
    return [k for k, kind in enumerate(kinds) if kind == "scale"]


def off_the_boundary(objective: Objective, u: np.ndarray) -> np.ndarray:
    """A start near u whose diagonal entries are not 0, which a search could never leave."""
    u = u.copy()
    places = diagonal_positions(objective)
    u[places] = np.where(np.abs(u[places]) < 0.15, 0.15, u[places])
    return u


def _approach(objective: Objective, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Get near the maximum with rough integration. Returns u and moves of a standard error."""
    objective.prepare(u, rough=True)
    many = len(objective.weights) > 2 * len(u) + 10
    curvature = objective.outer_product(u) if many else objective.hessian(u)
    directions = inverse_root(np.nan_to_num(curvature, nan=0.0) + np.eye(len(u)))
    if objective.likelihood.follows_parameters:
        for _ in range(6 * many):  # far from the start, BFGS is slow to unlearn its curvature
            before = u
            u = descend(objective, u, directions, 0.5, 4).u
            if np.abs(u - before).max() < 1:
                break
            directions = inverse_root(objective.outer_product(u))
        u, _, directions = descend(objective, u, directions, 0.02)
        return u, directions
    for _ in range(15):
        before = u
        u, _, directions = descend(objective, u, directions, 0.3, 12)
        if np.linalg.norm(np.linalg.solve(directions, u - before)) < 2:
            break
        objective.prepare(u, rough=True)
    return u, directions


def _newton(objective: Objective, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Newton's step, cut short along directions whose curvature is lost in the error."""
    values, vectors = np.linalg.eigh(hessian)
    return -vectors @ (gradient @ vectors / np.maximum(values, _noise(objective)))


def _noise(objective: Objective) -> float:
    return 0.02 if objective.likelihood.follows_parameters else 0.4


def _refine(objective: Objective, u: np.ndarray, directions: np.ndarray) -> SearchEnd:
    """Find the maximum with accurate integration, and take the Hessian there."""
    exact = objective.likelihood.follows_parameters
    gain, reach = (1e-5, 0.05) if exact else (5e-3, 0.15)
    for attempt in range(_ROUNDS):
        objective.prepare(u)
        before = u
        tolerance = (1e-3 if exact else 0.03) / 2**attempt
        u, value, directions = descend(objective, u, directions, tolerance, 40 + 4 * len(u))
        if not exact and np.linalg.norm(np.linalg.solve(directions, u - before)) > 1.5:
            objective.prepare(u)
        value, gradient = objective(u)
        hessian = objective.hessian(u)
        if not np.isfinite(hessian).all():
            break
        values, vectors = np.linalg.eigh(hessian)
        step = _newton(objective, hessian, gradient)
        saddle = values[0] < -_noise(objective)
        if not saddle and -step @ gradient < gain and np.abs(step).max() < reach:
            return SearchEnd(u + step, value + step @ gradient / 2, hessian, True)
        if attempt + 1 < _ROUNDS:
            directions = inverse_root(hessian + 0.1 * np.eye(len(u)))
            u = u + 0.1 * vectors[:, 0] * saddle
    return SearchEnd(u, value, hessian, False)


def _snap(objective: Objective, point: SearchEnd) -> SearchEnd:
    """Set to 0 the small entries of the factors without which the fit is as good."""
    u, first = point.u, objective.terms
    small = [k for k in np.argsort(np.abs(u)) if k >= first and 0 < abs(u[k]) < 0.1]
    if not any(k in small for k in diagonal_positions(objective)):
        return point
    best = objective(u)[0] + (1e-6 if objective.likelihood.follows_parameters else 1e-3)
    for k in small:
        trial = np.where(np.arange(len(u)) == k, 0.0, u)
        u = trial if objective(trial)[0] <= best else u
    return replace(point, u=u)


def climb(objective: Objective, u: np.ndarray) -> SearchEnd:
    """Search from u. Entries that end on a boundary are exactly 0."""
    u, directions = _approach(objective, u)
    while True:
        point = _snap(objective, _refine(objective, u, directions))
        verdict = objective.verdict(point.u)
        point = replace(point, value=verdict.value, error=verdict.error)
        if not point.converged:
            return point
        gradient = verdict.gradient
        moving = point.u != 0
        step = np.zeros(len(u))
        step[moving] = _newton(objective, point.hessian[np.ix_(moving, moving)], gradient[moving])
        gain = -step @ gradient / 2
        if gain > 0.05 and point.error < 1 and objective.likelihood.sharpen():
            u = off_the_boundary(objective, point.u)
            directions = inverse_root(point.hessian + np.eye(len(u)))
        elif gain > 0.5 or np.abs(step).max() > 0.5:  # too far for the quadratic to be trusted
            return replace(point, error=point.error + gain)
        else:
            error = point.error + 0.3 * gain
            return replace(point, u=point.u + step, value=point.value - gain, error=error)
