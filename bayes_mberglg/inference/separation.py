"""Find directions in which the coefficients can grow for ever while the likelihood rises."""

import numpy as np
from scipy import optimize

from .coordinates import gram
from .objective import Objective


def _null_space(objective: Objective, rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the directions, in u, that move none of these rows."""
    inner = objective.inner[: objective.terms, : objective.terms]
    values, vectors = np.linalg.eigh(inner.T @ gram(objective.packed.X, rows / len(rows)) @ inner)
    return vectors[:, values < 1e-9]


def find_unreached(objective: Objective) -> np.ndarray:
    """The directions that move no row, as when nobody in a replicate reaches the last period."""
    return _null_space(objective, objective.packed.ones + objective.packed.zeros > 0)


def find_separation(objective: Objective, u: np.ndarray) -> np.ndarray:
    """Return the unbounded directions of β as columns, in the objective's coordinates.

    Near the supremum a separated row is fitted almost perfectly. A separating direction must leave
    all other rows alone, which usually rules one out. If not, a linear program decides.
    """
    packed, p = objective.packed, objective.terms
    slopes = objective.likelihood.row_slopes(objective.inner @ u)
    empty = packed.ones + packed.zeros == 0
    suspect = (packed.ones * packed.zeros == 0) & ~(np.abs(slopes) > 0.01) & ~empty
    free = _null_space(objective, ~suspect & ~empty) if suspect.any() else np.zeros((p, 0))
    if free.shape[1] == 0:
        return free
    sign = np.where(packed.ones[suspect] > 0, 1.0, -1.0)
    moves = sign[:, None] * (packed.X[suspect] @ (objective.inner[:p, :p] @ free))
    moves[np.abs(moves) < 1e-7] = 0.0
    walls = np.unique(moves, axis=0)
    separated = np.zeros(len(moves), dtype=bool)
    for _ in range(free.shape[1]):
        goal = -moves[~separated].sum(axis=0)
        found = optimize.linprog(goal, -walls, np.zeros(len(walls)), bounds=(-1, 1))
        gained = ~separated & (moves @ found.x > 1e-5) if found.success else separated[:0]
        if not gained.any():
            break
        separated |= gained
    if not separated.any():
        return free[:, :0]
    suspect[suspect] = separated
    return _null_space(objective, ~suspect & ~empty)
