"""Rules of rising order for integrals that are about standard normal.

The low orders are Gauss–Hermite rules. Those converge slowly where the integrand is skewed or has a
wall, so the high orders are trapezoid rules in a coordinate that stretches the tails.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_HERMITE_NODES = (3, 5, 7, 9, 11, 14, 18)
_STEPS = (0.6, 0.45, 0.33, 0.24, 0.17, 0.12, 0.08, 0.05, 0.03, 0.018, 0.01)
_STRETCH, _REACH = 3.0, 8.4  # the last node is 24 standard deviations out
_MOST_NODES = 25_000


class Rule(NamedTuple):
    """∫ f is about the sum of f(nodes) exp(log_weights). `nodes` has shape (K, dimensions)."""

    nodes: np.ndarray
    log_weights: np.ndarray


@cache
def rule(dimensions: int, order: int) -> Rule:
    """The product rule of an order, without the corners of its cube."""
    nodes: np.ndarray
    radii: np.ndarray
    if order < len(_HERMITE_NODES):
        nodes, weights = hermegauss(_HERMITE_NODES[order])
        log_weights = np.log(weights) + nodes**2 / 2
        radii = nodes
        reach = max(nodes[-1] + 0.8, 6.0)
    else:
        step = _STEPS[order - len(_HERMITE_NODES)]
        half = int(_REACH / step)
        reach = _REACH
        radii = step * np.arange(-half, half + 1, dtype=float)
        nodes = _STRETCH * np.sinh(radii / _STRETCH)
        log_weights = np.log(step * np.cosh(radii / _STRETCH))
    grid = np.indices([len(nodes)] * dimensions).reshape(dimensions, -1).T
    grid = grid[np.square(radii[grid]).sum(axis=1) <= reach**2]
    return Rule(nodes[grid], log_weights[grid].sum(axis=1))


def highest_order(dimensions: int) -> int:
    """The last order that is affordable in so many dimensions."""
    affordable = [(2 * _REACH / step) ** dimensions <= _MOST_NODES for step in _STEPS]
    return len(_HERMITE_NODES) - 1 + sum(affordable)
