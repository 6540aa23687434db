"""Which rows form which cluster, in the form that the likelihood Op takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable as Tensor

from .._util.labels import group_codes
from ..errors import DataError


def cluster_codes(groups: Any) -> Tensor:
    """Number the labels 0, 1, ... in sorted order. A symbolic `groups` stays symbolic."""
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        return pt.as_tensor(group_codes(groups))
    if groups.ndim != 1:
        raise DataError(f"groups must hold one label per row, not have {groups.ndim} axes.")
    order = pt.argsort(groups)
    labels = groups[order]
    changes = pt.neq(labels[1:], labels[:-1]).astype("int64")
    return pt.zeros_like(order)[order[1:]].set(pt.cumsum(changes))


def count_clusters(codes: Tensor) -> Tensor:
    """How many clusters there are. JAX needs this to be a constant wherever it can be."""
    if isinstance(codes, Constant):
        return pt.as_tensor(np.int64(codes.data.max() + 1))
    return codes.max() + 1


@dataclass(frozen=True)
class ClusterOrder:
    """`order` [N] sorts rows by cluster, giving `codes` [N]; `starts` [C + 1] bounds the runs."""

    order: Tensor
    codes: Tensor
    starts: Tensor

    @classmethod
    def of(cls, codes: Tensor) -> "ClusterOrder":
        """The layout of rows with these cluster codes."""
        if isinstance(codes, Constant):
            order = np.argsort(codes.data, kind="stable")
            starts = np.append(0, np.cumsum(np.bincount(codes.data)))
            return cls(*(pt.as_tensor(x) for x in (order, codes.data[order], starts)))
        order = pt.argsort(codes)
        sizes = pt.zeros(count_clusters(codes) + 1, dtype="int64")[codes + 1].inc(1)
        return cls(order, codes[order], pt.cumsum(sizes))
