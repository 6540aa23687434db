"""The log posterior density and its gradient, from kernels that are the same for every model."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from ....compat import pm
from ....core.family import Family
from ....core.layout import Entry, Layout
from ....core.packed import starts_of
from ....core.parameters import Parameters
from ....design.design import Design
from ....design.resampling import with_copies_after
from ....likelihood.intercept.one_intercept import evaluate
from ..priors import Priors
from . import sampled_intercepts, transform

ReplacedPriors = Callable[[np.ndarray], tuple[float, np.ndarray]]


def affine(matrix: np.ndarray | sparse.sparray, constant: np.ndarray) -> transform.Rows:
    """x ↦ constant + matrix @ x, for the kernels. Unsigned positions spare them a check."""
    rows = sparse.csr_array(matrix, dtype=float)
    starts, columns = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32)
    return transform.Rows(np.array(constant, dtype=float), starts, columns, rows.data)


def constant(values: np.ndarray) -> transform.Rows:
    """The map that always gives these values."""
    return affine(np.empty((len(values), 0)), values)


@dataclass(frozen=True)
class Block:
    """Where one grouping's effects stand: `state[start:][:levels * q]`, level by level.

    `first` is 1 if its intercept holds g. `factor` is the start of its factor in `Point.derived`.
    """

    grouping: int
    levels: int
    q: int
    first: int
    start: int
    factor: int

    @property
    def state(self) -> slice:
        """Its part of the state."""
        return slice(self.start, self.start + self.levels * self.q)


class Density:
    """One data set's posterior, as a function of a position in a `maps.Chart`.

    It keeps nothing between calls, so chains may share it across threads.
    """

    def __init__(
        self, design: Design, family: Family, priors: Priors, replaced: ReplacedPriors | None
    ) -> None:
        design = with_copies_after(design)
        self.design = design.take(np.argsort(design.cluster, kind="stable"))
        self.layout, self.priors, self._replaced = Layout.of(design, family), priors, replaced
        self.family = family if self.layout.has_g else Family(family.link, "none")
        self.p = len(design.terms)
        self.k = self.layout.size - self.p
        self.ones, self.zeros = np.array(self.design.y), self.design.trials - self.design.y
        self.starts = starts_of(np.bincount(design.cluster))
        self._law = slice(self.k, self.k + len(self.family.law_names))
        self.blocks = self._blocks()
        self.size = self.k + self.p + sum(b.levels * (b.q - b.first) for b in self.blocks)
        self.structure = self._structure()

    def _blocks(self) -> list[Block]:
        """Groupings with few levels come first, so that the finer ones can follow them."""
        groupings, blocks = self.design.groupings, []
        start, factor = self.p, self.k + 2
        for g in sorted(range(len(groupings)), key=lambda g: len(groupings[g].labels)):
            q, first = len(groupings[g].columns), int(g == 0 and self.layout.has_g)
            blocks.append(Block(g, len(groupings[g].labels) * (q > first), q, first, start, factor))
            start, factor = blocks[-1].state.stop, factor + q * q
        return blocks

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """From the state to the linear predictor, without the offset and g."""
        parts, n = [sparse.csr_array(self.design.X)], len(self.ones)
        for block in (block for block in self.blocks if block.levels):
            grouping, q = self.design.groupings[block.grouping], block.q
            values = grouping.Z - self.priors.centres[block.grouping]
            columns = grouping.codes[:, None] * q + np.arange(q)
            cells = values.ravel(), columns.ravel(), q * np.arange(n + 1)
            parts.append(sparse.csr_array(cells, shape=(n, block.levels * q)))
        matrix = sparse.hstack(parts, format="csr")
        matrix.eliminate_zeros()
        return matrix

    def _structure(self) -> transform.Structure:
        layout, priors, p = self.layout, self.priors, self.p
        slots = [np.full((len(g.columns),) * 2, -1) for g in layout.groupings]
        for entry in (*[Entry(0, 0, 0)] * layout.has_g, *layout.entries):
            slots[entry.grouping][entry.row, entry.column] = layout.position(entry) - p
        names = layout.names[p:]
        default = np.ones(p, dtype=bool)
        for block in priors.replaced:
            default[block.positions] = False
        laws = {"loggamma": transform.LOGGAMMA, "glg": transform.FREE_SHAPE}
        return transform.Structure(
            sizes=np.array([(b.levels, b.q, b.first) for b in self.blocks]),
            slots=np.concatenate([slots[b.grouping].ravel() for b in self.blocks]),
            law=laws.get(self.family.random_effect, transform.NORMAL),
            precision=np.array([priors.default_sd.get(name, np.inf) ** -2 for name in names]),
            exponent=np.array([priors.partial_shapes.get(name, 1.0) - 1 for name in names]),
            standardise=affine(priors.matrix[default], priors.shift[default]),
            predictor=affine(self.matrix, self.design.offset),
        )

    def likelihood(
        self, point: transform.Point
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """`evaluate` at a point, with g integrated out."""
        law = point.derived[self._law]
        return evaluate(self.family, point.eta, self.ones, self.zeros, self.starts, law)

    def marginal(self, position: np.ndarray, chart: transform.Chart) -> tuple[float, np.ndarray]:
        """The log density, up to a constant, and its gradient."""
        point = transform.locate(position, self.structure, chart)
        if not np.isfinite(point.log_prior):
            return -np.inf, np.zeros(len(position))
        logp, d_eta, d_law = self.likelihood(point)
        return self._total(point, chart, logp.sum(), d_eta, [d.sum() for d in d_law])

    def latent(
        self, position: np.ndarray, chart: transform.Chart, expansion: sampled_intercepts.Expansion
    ) -> tuple[float, np.ndarray]:
        """As `marginal`, for a position that goes on with a coordinate for each cluster's g."""
        point = transform.locate(position, self.structure, chart)
        if not np.isfinite(point.log_prior):
            return -np.inf, np.zeros(len(position))
        value, d_eta, *d_law, d_w, _ = self.given_intercepts(point, position, expansion)
        value, slope = self._total(point, chart, value, d_eta, d_law)
        return value, np.concatenate([slope, d_w])

    def given_intercepts(
        self, point: transform.Point, position: np.ndarray, expansion: sampled_intercepts.Expansion
    ) -> tuple:
        """`intercepts.loglik` at a point."""
        rows = point.eta, self.ones, self.zeros, self.starts
        sigma, lam = point.derived[self.k : self.k + 2]
        w = position[self.size :]
        return sampled_intercepts.loglik(self.family.link_code, *rows, sigma, lam, w, expansion)

    def _total(
        self,
        point: transform.Point,
        chart: transform.Chart,
        value: float,
        d_eta: np.ndarray,
        d_law: list,
    ) -> tuple[float, np.ndarray]:
        size = self.p + self.k
        d_others = np.zeros(size + 2)
        d_others[size : size + len(d_law)] = d_law
        if self._replaced:
            theta = np.concatenate([point.state[: self.p], point.derived[: self.k]])
            log_prior, d_others[:size] = self._replaced(theta)
            value += log_prior
        slope = transform.gradient(point, self.structure, chart, d_eta, d_others)
        return float(value + point.log_prior), slope

    def read(
        self, derived: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """θ and each grouping's effects [..., levels, q], for the covariates as they were given."""
        lead, factors, effects = state.shape[:-1], [], []
        for block in sorted(self.blocks, key=lambda block: block.grouping):
            q, uncentre = block.q, np.eye(block.q)
            uncentre[0] -= self.priors.centres[block.grouping]
            factors.append(
                uncentre @ derived[..., block.factor :][..., : q * q].reshape(*lead, q, q)
            )
            effects.append(state[..., block.state].reshape(*lead, block.levels, q) @ uncentre.T)
        sigma, lam = derived[..., self.k], derived[..., self.k + 1]
        parameters = Parameters(state[..., : self.p], sigma, lam, tuple(factors))
        return self.layout.pack(parameters), tuple(effects)


def compile_replaced(layout: Layout, priors: Priors) -> ReplacedPriors | None:
    """The log density of the user's own priors at θ, with its gradient, if there are any."""
    theta, p = pt.dvector("theta"), len(layout.terms)
    parts = [pm.logp(block.dist, theta[block.positions]).sum() for block in priors.replaced]
    for position, name in enumerate(layout.names[p:], p):
        if name in priors.spread and name not in priors.default_sd:
            parts.append(pm.logp(priors.spread[name], theta[position]))
    if not parts:
        return None
    total = pm.pytensorf.rewrite_pregrad(sum(parts))
    slope = pt.grad(total, theta, disconnected_inputs="ignore")
    function = pm.compile([theta], [total, slope], mode="NUMBA", on_unused_input="ignore")
    function.trust_input, lock = True, threading.Lock()

    def replaced(values: np.ndarray) -> tuple[float, np.ndarray]:
        with lock:  # a PyTensor function keeps its inputs and outputs in shared storage
            value, gradient = function(values)
            return float(value), gradient.copy()

    return replaced
