"""Many log-concave integrals of one to three dimensions at once, each to a given tolerance.

A rule is laid over each integrand's mean and covariance. Since ∫ ∇f = 0 and ∫ x ∇f = −∫ f, the
gradients at its nodes tell how well it integrates, without a second rule. An integral that fails
this test is centred again and gets a rule of higher order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .rules import Rule, highest_order, rule

_PROBE = 0.2  # standard deviations over which the search for the mode measures the curvature
_ROUGH = 1e-3  # the tolerance of inner integrals during that search
_ATTEMPTS = 24
_SETTLED = {0: 0.1, 1: 1.0, 2: 1.0}  # by attempt: a smaller move calls for a higher order
_PASS_CELLS = 2_500  # a pass over any integrals costs as much as this many rows times nodes


class Heights(NamedTuple):
    """The log integrand (K, integrals) and its gradient (K, integrals, d) at K points each.

    `keep` takes the points' probabilities, and stores the averages that the caller wants.
    """

    value: np.ndarray
    gradient: np.ndarray
    keep: Callable[[np.ndarray], None]


class Integrand(Protocol):
    """A numbered set of log-concave functions. `costs` says what a node of each costs, in rows."""

    costs: np.ndarray

    def heights(self, which: np.ndarray, points: np.ndarray, tolerance: np.ndarray) -> Heights:
        """Evaluate some of them at `points` (K, integrals, d), each value within its tolerance."""

    def in_parts(self, work: Callable[[np.ndarray], Any], which: np.ndarray, nodes: int) -> None:
        """Do work on runs of `which` that are small enough to hold at so many nodes each."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Where each integral's rule lies: at `centre + root @ node`. It is updated in place."""

    centre: np.ndarray
    root: np.ndarray
    order: np.ndarray

    @classmethod
    def standard(cls, count: int, dimensions: int) -> "Placement":
        """The standard normal distribution, with the lowest order."""
        root = np.tile(np.eye(dimensions), (count, 1, 1))
        return cls(np.zeros((count, dimensions)), root, np.zeros(count, dtype=np.int64))

    def points(self, which: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The nodes (K, d) in each integral's own coordinates, shape (K, integrals, d)."""
        moves = nodes @ self.root[which].reshape(-1, nodes.shape[1]).T
        return moves.reshape(len(nodes), len(which), -1) + self.centre[which]


def _power(matrices: np.ndarray, power: float, low: float, high: float) -> np.ndarray:
    """A power of symmetric matrices, with their eigenvalues first held within bounds."""
    matrices = np.where(np.isfinite(matrices), matrices, 1.0)
    if matrices.shape[-1] == 1:
        return matrices.clip(low, high) ** power
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(low, high)[:, None] ** power) @ vectors.swapaxes(1, 2)


def find_modes(integrand: Integrand, placement: Placement, which: np.ndarray) -> None:
    """Move the placement to the modes and their curvatures, by Newton steps with backtracking."""
    centre, root = placement.centre, placement.root
    d = centre.shape[1]
    probes = np.vstack([np.zeros(d), _PROBE * np.eye(d)])
    best = np.full(len(centre), -np.inf)
    origin = centre.copy()
    unsettled = np.zeros(len(centre), dtype=bool)

    def step(part: np.ndarray) -> None:
        points = placement.points(part, probes)
        value, gradient, _ = integrand.heights(part, points, np.full(points.shape[:2], _ROUGH))
        worse = ~(value[0] > best[part] - 0.01)
        back, part = part[worse], part[~worse]
        centre[back] = (centre[back] + origin[back]) / 2
        unsettled[back] = True
        slopes = np.einsum("kmi,mij->mkj", gradient[:, ~worse], root[part])
        bends = (slopes[:, :1] - slopes[:, 1:]) / _PROBE
        shrink = _power((bends + bends.swapaxes(1, 2)) / 2, -0.5, 0.1, 1e6)
        move = np.einsum("mij,mj->mi", shrink, slopes[:, 0])
        best[part] = value[0, ~worse]
        origin[part] = centre[part]
        root[part] = root[part] @ shrink
        centre[part] += np.einsum("mij,mj->mi", root[part], move)
        change = np.abs(shrink - np.eye(d)).max(axis=(1, 2))
        unsettled[part] = (np.square(move).sum(axis=1) > 0.25) | (change > 0.6)

    for _ in range(60):
        integrand.in_parts(step, which, d + 1)
        which = which[unsettled[which]]
        if not len(which):
            return
    centre[which] = origin[which]


def _apply(
    integrand: Integrand, placement: Placement, part: np.ndarray, used: Rule, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Use one rule, then centre it anew. Returns the log integrals, residuals and moves."""
    nodes, log_weights = used
    root, d = placement.root[part], nodes.shape[1]
    # Far nodes carry little weight, so what is inside them may be integrated roughly.
    share = np.exp(log_weights - np.minimum(np.square(nodes) / 2, 1.5 * np.abs(nodes)).sum(axis=1))
    allowed = np.minimum(np.outer(0.3 * share.mean() / share, tolerance), _ROUGH)
    value, gradient, keep = integrand.heights(part, placement.points(part, nodes), allowed)
    value = np.where(np.isnan(value), -np.inf, value) + log_weights[:, None]
    top = value.max(axis=0)
    weights = np.exp(value - top)
    total = weights.sum(axis=0)
    weights /= total
    keep(weights)

    powers = np.column_stack([np.ones(len(nodes)), nodes])
    weighted = (weights[..., None] * gradient).reshape(len(nodes), -1)
    stein = (powers.T @ weighted).reshape(d + 1, -1, d).swapaxes(0, 1) @ root
    residual = np.abs(stein + np.eye(d + 1, d, -1)).max(axis=(1, 2))
    mean = weights.T @ nodes
    squares = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
    spread = (weights.T @ squares).reshape(-1, d, d) - mean[:, :, None] * mean[:, None]
    stretch = _power(spread, 0.5, 0.1, 10.0)
    placement.centre[part] += np.einsum("mij,mj->mi", root, np.where(np.isnan(mean), 0.0, mean))
    placement.root[part] = root @ stretch
    moved = np.abs(mean).max(axis=1) + 2 * np.abs(stretch - np.eye(d)).max(axis=(1, 2))
    volume = np.abs(root[:, 0, 0] if d == 1 else np.linalg.det(root))
    return top + np.log(total * volume), residual, moved


def _gathered(orders: np.ndarray, rows: np.ndarray, d: int) -> np.ndarray:
    """Raise small sets of integrals to the next order in use, where that costs less than a pass."""
    totals = np.bincount(orders, rows)
    raised = np.arange(orders.max() + 1)
    above = int(orders.max())
    for order in map(int, np.flatnonzero(totals)[::-1]):
        extra = totals[order] * (len(rule(d, above).nodes) - len(rule(d, order).nodes))
        if extra >= _PASS_CELLS:
            above = order
        raised[order] = above
    return raised[orders]


def integrate(integrand: Integrand, placement: Placement, tolerance: np.ndarray) -> np.ndarray:
    """The logarithm of each integral. The placement is left ready for a similar integrand."""
    count, d = placement.centre.shape
    results = np.empty((3, count))
    todo = np.arange(count)
    order = placement.order
    top = highest_order(d)
    for attempt in range(_ATTEMPTS):
        used_orders = _gathered(order[todo], integrand.costs[todo], d)
        for own in np.unique(used_orders):
            used = rule(d, int(own))

            def work(part: np.ndarray, used: Rule = used) -> None:
                results[:, part] = _apply(integrand, placement, part, used, tolerance[part])

            integrand.in_parts(work, todo[used_orders == own], len(used.nodes))
        # Rounding sets a floor, and a value that is not finite will not become so.
        excess = results[1, todo] / (tolerance[todo] + 1e-12 * np.abs(results[0, todo]))
        todo, used_orders, excess = (values[excess > 1] for values in (todo, used_orders, excess))
        order[todo] = used_orders
        moved = results[2, todo]
        climbs = moved < _SETTLED.get(attempt, np.inf)
        stuck = climbs & (order[todo] == top)
        order[todo] = np.minimum(order[todo] + climbs * (1 + (excess > 300)), top)
        lost = todo[(moved > 1.5) & ~climbs]
        if len(lost):
            find_modes(integrand, placement, lost)
        todo = todo[~stuck]
        if not len(todo):
            break
    return results[0]
