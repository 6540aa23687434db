"""New outcomes from a model, for simulation, the bootstrap and the checks."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..core import glg, links
from ..core.family import Family
from ..core.grouping import Grouping
from ..core.layout import Layout
from ..core.packed import ranges, starts_of
from ..design.design import Design
from ..errors import DataError, quoted
from ..limits import MAX_DESIGN_CELLS


def draw_outcomes(
    rng: np.random.Generator, design: Design, family: Family, theta: np.ndarray
) -> np.ndarray:
    """Each row's number of events at θ, with new effects for every level of every grouping."""
    parameters = Layout.of(design, family).unpack(theta)
    if not parameters.factors:  # a seed gives the same data as with a scale of 0
        glg.rvs(rng, 0.0, 0.0, 0.0, len(design.weights))
    eta = parameters.predictor(design.X, design.offset) + parameters.draw(rng, design.groupings)
    p = links.probability(family.link, eta)
    if (design.trials == 1).all():
        return (rng.random(len(p)) < p).astype(float)
    return rng.binomial(design.trials.astype(np.int64), p).astype(float)


def named_grouping(design: Design, name: str) -> Grouping:
    """The grouping that an argument `group=` names."""
    for grouping in design.groupings:
        if sorted(grouping.name.split(":")) == sorted(str(name).split(":")):
            return grouping
    known = quoted(grouping.name for grouping in design.groupings) or "none"
    raise DataError(f"group={name!r} is not a grouping of the model, which has {known}.")


def repeated_grouping(design: Design) -> Grouping | None:
    """The cluster or, if that is an effect per row, the finest grouping that joins rows."""
    joining = [g for g in design.groupings if len(g.labels) < len(design.y)]
    if not joining or joining[0] is design.groupings[0]:
        return design.groupings[0] if design.groupings else None
    return max(joining, key=lambda grouping: len(grouping.labels))


def unweighted(design: Design) -> Design:
    """The design with each cluster written out as often as its weight says.

    A cluster of weight 40 stands for 40 clusters, whose simulated outcomes must differ.
    """
    if (design.weights == 1).all():
        return design
    counts, sizes = design.weights.astype(np.int64), np.bincount(design.cluster)
    if float(design.weights @ sizes) * (design.X.shape[1] + 4) > MAX_DESIGN_CELLS / 10:
        raise DataError(
            f"The weights stand for {design.n_clusters:,} clusters, too many to simulate one by "
            "one. Use Wald or profile intervals, and residuals()."
        )
    source = np.repeat(np.arange(len(counts)), counts)
    order = np.argsort(design.cluster, kind="stable")
    rows = order[ranges(starts_of(sizes)[source], sizes[source])]
    whole, codes = design.take(rows), np.repeat(np.arange(len(source)), sizes[source])
    groupings = tuple(replace(g, codes=codes, labels=g.labels[source]) for g in whole.groupings)
    return replace(whole, groupings=groupings, weights=np.ones(len(source)))


def stops_at_first_event(design: Design) -> bool:
    """Whether these are time-to-event rows, in which an event ends its cluster.

    The number of rows then depends on the outcomes, so new outcomes on the same rows are no
    replicate of the data. Every event must be in its cluster's last row, beyond chance.
    """
    sizes, last = np.bincount(design.cluster), np.zeros(len(design.weights), dtype=np.int64)
    np.maximum.at(last, design.cluster, np.arange(len(design.y)))
    if (design.trials != 1).any() or design.y[last].sum() != design.y.sum():
        return False
    return bool((design.weights * design.y[last]) @ np.log(sizes) > np.log(1e4))


def never_repeats(design: Design) -> bool:
    """Whether no cluster has two events, by design: time-to-event rows, sorted by time or not."""
    if (design.trials != 1).any() or np.bincount(design.cluster, design.y).max() != 1:
        return False
    rate = design.n_events / design.nobs
    # With independent rows this many clusters would have had two events or more.
    several = special.bdtrc(1, np.bincount(design.cluster), rate) @ design.weights
    return bool(several > 10) or stops_at_first_event(design)
