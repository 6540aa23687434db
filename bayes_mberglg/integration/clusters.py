"""Each cluster's log-likelihood with its own effects integrated out, given the other effects."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.family import Family
from ..core.layout import Layout
from ..core.likelihood import Likelihood
from ..core.threads import map_threads
from .arrangement import Arrangement
from .nested import Nested
from .sampled import Sampled

_TOLERANCE = 1e-4  # for each cluster, which is far below the Monte Carlo error of any use


def cluster_loglik(
    design: Any, family: Family, thetas: np.ndarray, effects: tuple[np.ndarray, ...] | None = None
) -> np.ndarray:
    """The unweighted log-likelihood of each cluster (columns) of a `Design` at each θ (rows).

    `effects` holds each grouping's effects, of shape (θs, levels, columns). Those of the cluster
    are not used, so a design with one grouping needs none.
    """
    layout = Layout.of(design, replace(family, integration="exact"))
    if not layout.entries:
        return Likelihood(family, design.packed).by_cluster(thetas)
    if len(layout.groupings) > 1 and effects is None:
        raise ValueError("The clusters are independent only given the other groupings' effects.")
    data = Arrangement.of(design, layout, 0, merge=len(layout.groupings) == 1)
    own = replace(layout, groupings=layout.groupings[:1])
    frees = own.to_free(layout.unpack(thetas))
    packed = replace(data.packed, weights=np.ones(len(data.packed.weights)))
    alone = Arrangement(own, 0, packed, data.Z[:1], data.codes[:1], _cluster_of_rows(data))
    dimensions, out = data.Z[0].shape[1] - own.has_g, np.empty((len(thetas), len(packed.inverse)))

    def fill(draws: np.ndarray) -> None:
        offset = packed.offset.copy()
        shifted = replace(alone, packed=replace(packed, offset=offset))
        tolerance = _TOLERANCE * len(packed.weights)
        slopes = Nested(shifted, tolerance) if 0 < dimensions <= 2 else None
        sampled = Sampled(shifted) if dimensions > 2 else None
        for s in draws:
            offset[:] = packed.offset
            for Z, codes, values in list(zip(data.Z, data.codes, effects or (), strict=False))[1:]:
                offset += np.einsum("ij,ij->i", Z, values[s, codes])
            if integral := slopes or sampled:
                out[s] = integral.by_block(frees[s])[packed.inverse]
            else:
                out[s] = Likelihood(own.family, shifted.packed).by_cluster(frees[s, None])[0]

    map_threads(fill, np.array_split(np.arange(len(thetas)), 1 + len(thetas) // 100))
    return out


def _cluster_of_rows(data: Arrangement) -> np.ndarray:
    return np.repeat(np.arange(len(data.packed.weights)), np.diff(data.packed.starts))
