"""Data that cannot tell the parameters apart, whichever way they are fitted."""

import numpy as np

from ..core.family import Family
from ..design.design import Design
from ..errors import Diagnosis

# No finite maximum exists with these.
HOPELESS = ("constant_outcome", "constant_within_clusters")


def diagnose_data(design: Design, family: Family) -> tuple[Diagnosis, ...]:
    """Name what is wrong with the outcomes or the clusters as a whole."""
    packed, law = design.packed, family.law_names
    counted = packed.weights > 0
    ones = np.add.reduceat(packed.ones, packed.starts[:-1])[counted]
    zeros = np.add.reduceat(packed.zeros, packed.starts[:-1])[counted]
    response, cluster, everything = design.response_name, design.cluster_name, (*design.terms, *law)
    if not ones.any() or not zeros.any():
        message = (
            f"Constant outcome: {response!r} is {'always' if ones.any() else 'never'} an event, "
            "so the data cannot estimate anything. Check the response and event=."
        )
        return (Diagnosis("constant_outcome", message, everything),)
    if not law:
        return ()
    if packed.weights.sum() <= 1:
        message = (
            f"Single cluster: {cluster!r} has one value, so its effect cannot be told from the "
            "intercept. Check the cluster column, or use random_effect='none'."
        )
        return (Diagnosis("single_cluster", message, law),)
    if (ones + zeros <= 1).all():
        message = (
            f"One row per cluster: no value of {cluster!r} repeats, so {law[0]} rests on the "
            "shape of the link alone. Check the cluster column, or use random_effect='none'."
        )
        return (Diagnosis("one_row_clusters", message, law),)
    if not (ones * zeros).any():
        message = (
            f"Constant within clusters: {response!r} never varies within a {cluster!r}, so the "
            f"likelihood keeps rising as {law[0]} grows. Keep one row per cluster and use "
            "random_effect='none'."
        )
        return (Diagnosis("constant_within_clusters", message, everything),)
    return ()
