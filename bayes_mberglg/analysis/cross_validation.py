"""PSIS-LOO over the clusters."""

import textwrap
from typing import Any

import numpy as np

from .. import compat
from .._util.limits import MAX_LOO_CLUSTERS
from .._util.text import visible
from ..core.layout import Layout
from ..core.packed import starts_of
from ..design.design import Design
from ..errors import DataError, quoted, warn
from ..inference.bayes.posterior import parameter_variables
from ..likelihood.by_cluster import within_cluster
from .uncertainty.posterior_draws import PosteriorDraws


def leave_one_out(design: Design, draws: PosteriorDraws) -> Any:
    """ArviZ's result, in which a cluster of weight w counts w times."""
    if design.n_clusters > max(MAX_LOO_CLUSTERS, len(design.weights)):
        raise DataError(
            f"The weights stand for {design.n_clusters:,} clusters. LOO gives a value for "
            f"each, and its limit is {MAX_LOO_CLUSTERS:,}. With so many it would equal the AIC "
            "of fit(), so compare ML fits. For table(), pass criteria=False."
        )
    posterior = draws.groups["posterior"][parameter_variables(draws.layout)]
    parts = {"posterior": posterior, "log_likelihood": draws.groups["log_likelihood"]}
    return compat.loo(compat.from_groups(parts), design.weights.astype(np.int64))


def explained(design: Design, layout: Layout, result: Any) -> Any:
    """That result with a warning if it is unreliable, and a note on what was held fixed."""
    fields = compat.loo_fields(result)
    firsts = starts_of(design.weights.astype(np.int64))[:-1]
    high = design.cluster_labels[fields.pareto_k[firsts] > fields.good_k]
    if len(high):
        warn(
            f"LOO is unreliable for {len(high)} of the clusters ({quoted(high)}): their Pareto "
            f"k is above {fields.good_k:.2f}. Look at them with influence()."
        )
    if len(layout.groupings) < 2:
        return result
    names = [visible(grouping.name) for grouping in layout.groupings]
    cluster, *nested = (names[index] for index in within_cluster(layout.groupings))
    own = "its own effects" + "".join(f" and those of {name}" for name in nested)
    note = f"One level of {cluster} is left out at a time, with {own} integrated out."
    if others := [name for name in names if name not in (cluster, *nested)]:
        note += (
            f" The effects of {' and '.join(others)} are held at their sampled values, so a "
            "prediction uses what the remaining data say about them."
        )
    return compat.loo_with_note(result, textwrap.fill(note, 96))
