"""Profile likelihoods and the intervals that they give."""

import numpy as np
from scipy import linalg, optimize, special

from ..core.family import Family
from ..design.design import Design
from .ml import Optimum
from .objective import Objective, inverse_root

_FAR = 200.0  # on the scale of the linear predictor, a limit beyond this is infinite


class Profile:
    """The log-likelihood as a function of one parameter, maximised over the others."""

    def __init__(self, design: Design, family: Family, optimum: Optimum, index: int) -> None:
        self._objective = objective = Objective(family, design.packed)
        self._optimum, self._index = optimum, index
        self.estimate, self.is_scale = float(optimum.theta[index]), index == objective.terms
        row = objective.to_theta[index]
        self._unit = float(np.linalg.norm(row))
        self._push, self._others = row / self._unit**2, linalg.null_space(row[None] / self._unit)
        self._solved = {self.estimate: objective.from_theta(optimum.theta)}
        error = np.sqrt(optimum.cov[index, index])
        self.step = float(min(error, 2 * self._unit) if error > 0 else 0.25 * self._unit)
        self._ridge = self._push
        if np.isfinite(optimum.cov).all():
            self._ridge = objective.from_theta(optimum.cov[index] / error**2)

    def __call__(self, value: float) -> float:
        """The profile log-likelihood at `value`."""
        objective, p = self._objective, self._objective.terms
        nearest = min(self._solved, key=lambda known: abs(known - value))
        moves = (self._solved[nearest] + (value - nearest) * d for d in (self._ridge, self._push))
        u = min(moves, key=lambda start: objective(start)[0])
        if len(u) > p and not self.is_scale and abs(u[p]) < 0.1:
            u[p] = 0.1  # 0 is a stationary point, which the search could never leave
        for tolerance in (0.1, 1e-4):
            curvature = self._others.T @ objective.outer_product(u) @ self._others
            u, lowest = objective.descend(u, self._others @ inverse_root(curvature), tolerance)
        if len(u) > p + 1 and self._index == p + 1 and u[p] < 0:  # the mirrored shape, not ours
            return min(-lowest, -objective(np.append(u[:p], [0.0, value]))[0])
        self._solved[value] = u
        return -lowest

    def limit(self, side: int, level: float) -> float:
        """The end of the interval below (`side` −1) or above (+1) the estimate."""
        z = special.ndtri((1 + level) / 2)

        def excess(value: float) -> float:
            return float(np.sqrt(2 * max(self._optimum.llf - self(value), 0.0)) - z)

        inside, step = self.estimate, z * self.step
        while abs(inside - self.estimate) < _FAR * self._unit:
            outside = inside + side * step
            outside = max(outside, 0.0) if self.is_scale else outside
            if excess(outside) > 0:
                return float(optimize.brentq(excess, inside, outside, xtol=1e-5 * self.step))
            if self.is_scale and outside == 0:
                return 0.0
            inside, step = outside, 2 * step
        return side * np.inf
