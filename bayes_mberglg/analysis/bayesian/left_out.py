"""What cross-validation leaves out at a time, and its log-likelihood given the other outcomes.

Importance sampling works best when all that the left-out rows inform is integrated out. So are
therefore the effects of every grouping whose levels each lie within one unit. Where none does, the
b of a small cluster is, by dividing its likelihood by that without the unit's rows. Other effects
are held at a draw.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.grouping import Grouping
from ...core.layout import Layout
from ...core.packed import ranges, slices, starts_of
from ...design.design import Design
from ...design.encoding.groups import group_labels
from ...errors import DataError, quoted
from ...formula import columns
from ...likelihood.by_cluster import cluster_loglik
from ...likelihood.conditional import effect_draws
from ...likelihood.intercept.independent import Rows, independent
from ...likelihood.intercept.one_intercept import evaluate, predictor
from ...likelihood.jit.threads import map_threads
from ...likelihood.multilevel.arrangement import blocks_of
from ..prediction.joint import own_intercepts
from ..uncertainty.draws import Draws

ROW = "row"
_SMALL_CLUSTER = 12  # rows. The division takes time in proportion to their square.
_RUN = 50  # draws


@dataclass(frozen=True, eq=False)
class Units:
    """The sets of rows that are left out in turn. Each stands for `counts` like it."""

    name: str
    codes: np.ndarray
    labels: pd.Index
    counts: np.ndarray
    is_cluster: bool = False

    def holding(self, layout: Layout) -> list[int]:
        """The groupings whose effects go with a unit."""
        whole = Grouping.intercepts(self.name, self.codes, self.labels)
        return [k for k, grouping in enumerate(layout.groupings) if grouping.is_within(whole)]


def units_of(design: Design, group: str | None) -> Units:
    """What the argument `group` names: a grouping, another column, or the rows."""
    weights = design.weights.astype(np.int64)
    named = [
        g for g in design.groupings if sorted(g.name.split(":")) == sorted(str(group).split(":"))
    ]
    if group is None or (named and named[0] is design.groupings[0]):
        name = design.cluster_name or ROW
        return Units(name, design.cluster, design.cluster_labels, weights, is_cluster=True)
    if named:
        return Units(
            named[0].name, named[0].codes, named[0].labels, np.ones(named[0].shape[0], int)
        )
    if group == ROW:
        if design.tallied:
            raise DataError(
                "Rows that frequencies= counts were formed by their outcomes, so leaving one out "
                "would give its outcome away. Write each row out, or leave out whole groups."
            )
        if (follow_up := design.follow_up) is not None:
            last = follow_up.last
            counts = weights[design.cluster[last]]
            return Units("subject", follow_up.subject, pd.RangeIndex(len(last)), counts)
        labels = pd.Index(np.flatnonzero(design.kept))
        return Units(ROW, np.arange(len(design.y)), labels, weights[design.cluster])
    if not (isinstance(group, str) and columns.is_present(design.frame, group)):
        known = quoted([ROW, *(grouping.name for grouping in design.groupings)])
        raise DataError(f"group={group!r} is no column of the data. Use {known}, or a column.")
    if (weights != 1).any():
        raise DataError(
            f"With weights, it is not clear which copies of a cluster share a value of {group!r}. "
            "Leave out the clusters or the rows."
        )
    codes, labels = group_labels([group], design.frame)
    if len(labels) < 2:
        raise DataError(f"{group!r} has only one value, so nothing would be left to predict it.")
    return Units(group, codes, labels, np.ones(len(labels), int))


class LeftOut:
    """Each unit's log-likelihood given the other units, at each draw.

    `informing` is the design with the outcomes that the draws were given.
    """

    def __init__(self, design: Design, draws: Draws, units: Units, informing: Design) -> None:
        self._design, self._draws, self._units = design, draws, units
        self._informing = informing
        self._own = units.holding(draws.layout)

    def __call__(self, draws: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The values for these draws (rows), and these sorted and distinct units (columns)."""
        rows = np.isin(self._units.codes, units)
        found = self._integrated(rows) if self._own else self._by_rows(rows)
        values, owners = found
        out = np.zeros((len(units), len(values)))
        np.add.at(out, np.searchsorted(units, owners), values.T)
        return out.T[draws]

    @cached_property
    def _given(self) -> effect_draws.EffectDraws:
        draws = self._draws
        effects = draws.effects or ()
        return effect_draws.as_sampled(self._informing, draws.layout, draws.thetas, effects)

    def _integrated(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the blocks that the effects within the units form, and each one's unit."""
        design, draws = self._design, self._draws
        part = replace(design, frame=design.frame[[]]).take(rows)
        levels = [np.unique(grouping.codes[rows]) for grouping in design.groupings]
        effects = [u[:, used] for u, used in zip(draws.effects or (), levels, strict=False)]
        if 0 not in self._own and draws.layout.has_intercept:
            effects[0][..., 0] += own_intercepts(self._given, levels[0])
        values = cluster_loglik(part, draws.family, draws.thetas, tuple(effects) or None, self._own)
        blocks = blocks_of([part.groupings[index] for index in self._own])
        return values, self._units.codes[rows][np.unique(blocks, return_index=True)[1]]

    def _by_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of each unit's part in each cluster, and each part's unit."""
        design, draws, unit = self._design, self._draws, self._units.codes
        sizes = np.bincount(design.cluster)
        small = draws.layout.has_intercept & (sizes <= _SMALL_CLUSTER)
        divided = rows & small[design.cluster]
        plain = np.flatnonzero(rows & ~divided)
        clusters, places = np.unique(design.cluster[plain], return_inverse=True)
        b = np.zeros((len(draws.thetas), len(clusters)))
        if draws.layout.has_intercept and len(clusters):
            b = own_intercepts(self._given, clusters)

        # Each small cluster comes once whole, and then once without each unit's rows.
        cluster, owner = np.unique([design.cluster[divided], unit[divided]], axis=1)
        wholes, whole_of = np.unique(cluster, return_inverse=True)
        copies, without = np.r_[wholes, cluster], np.r_[np.full(len(wholes), -1), owner]
        order = np.argsort(design.cluster, kind="stable")
        members = order[ranges(starts_of(sizes)[copies], sizes[copies])]
        copy = np.repeat(np.arange(len(copies)), sizes[copies])
        kept = unit[members] != without[copy]
        members, starts = members[kept], starts_of(np.bincount(copy[kept], minlength=len(copies)))

        needed, at = np.unique(np.r_[members, plain], return_inverse=True)
        X, offset = design.X[needed], design.offset[needed]
        pairs = zip(design.groupings, draws.effects or (), strict=False)
        normal = [(each.Z[needed], each.codes[needed], u) for each, u in pairs]
        misses = design.trials - design.y
        outcomes = [(design.y[own], misses[own]) for own in (members, plain)]
        parameters, family = draws.sampled.parameters, draws.family
        out = np.empty((len(b), len(owner) + len(plain)))
        each_row = np.arange(len(plain) + 1)

        def fill(run: slice) -> None:
            for s in range(len(out))[run]:
                eta = predictor(X, np.array(parameters.beta[s]), offset)
                for Z, codes, u in normal:
                    eta += np.einsum("ij,ij->i", Z, u[s, codes])
                in_copies, alone = np.split(eta[at], [len(members)])
                if len(owner):
                    b_params = family.b_params(parameters.sigma[s], parameters.lam[s])
                    logp = evaluate(family, Rows(in_copies, *outcomes[0]), starts, b_params)[0]
                    out[s, : len(owner)] = logp[whole_of] - logp[len(wholes) :]
                given_b = Rows(alone + b[s, places], *outcomes[1])
                out[s, len(owner) :] = independent(family.link.code, given_b, each_row)[0]

        map_threads(fill, slices(len(out), _RUN))
        return out, np.r_[owner, unit[plain]]
