"""Which rows form which cluster, in the form that the likelihood Op takes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, Variable, graph_inputs, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable as Tensor

from .. import compat
from .._util.labels import group_codes
from ..errors import DataError
from ..likelihood.jit.by_address import by_address, vector
from ..likelihood.jit.kernel_cache import source_hash
from . import op_kernels

# PyTensor's disk cache does not notice changes to the source.
_CACHE_SALT = int(source_hash(__file__), 16)


def cluster_codes(groups: Any) -> tuple[Tensor, Tensor]:
    """Number the labels 0, 1, ... in sorted order, and count them. Symbolic ones stay symbolic."""
    if isinstance(groups, Constant):
        groups = groups.data
    if not isinstance(groups, Variable):
        codes = group_codes(groups)
        return pt.as_tensor(codes), pt.as_tensor(np.int64(codes.max() + 1))
    if groups.ndim != 1:
        raise DataError(f"groups must hold one label per row, not have {groups.ndim} axes.")
    return NumberLabels()(groups)


class NumberLabels(compat.OpMethods, Op):
    """From labels [N] to their codes [N] and the number of clusters."""

    __props__ = ()

    def make_node(self, labels: Tensor) -> Any:
        labels = labels.astype("float64" if labels.dtype.startswith("float") else "int64")
        return Apply(self, [labels], [labels.type.clone(dtype="int64")(), pt.lscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[Any]]) -> None:
        storage[0][0], storage[1][0] = op_kernels.number_labels(np.array(inputs[0]))

    def output_shapes(self, shapes: list[Any]) -> list[Any]:
        return [shapes[0], ()]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False]]

    def pullback(self, *_: Any) -> list[Any]:
        return [DisconnectedType()()]


@register_funcify_default_op_cache_key(NumberLabels)
def _numba_number_labels(op: NumberLabels, node: Apply, **_: Any) -> tuple[Any, int]:
    call = by_address(op_kernels.number_labels, vector(node.inputs[0].dtype))

    def number_labels(labels: np.ndarray) -> Any:
        return call((labels,))

    return numba_njit(number_labels), _CACHE_SALT


@node_rewriter([NumberLabels])
def _number_by_sorting(fgraph: Any, node: Apply) -> list[Tensor]:
    """JAX needs a constant number of clusters, so data have the one that they have now.

    `ClusterLoglik` gives NaN if the number has changed since.
    """
    (labels,) = node.inputs
    order = pt.argsort(labels)
    changes = pt.neq(labels[order][1:], labels[order][:-1]).astype("int64")
    codes = pt.zeros_like(order)[order[1:]].set(pt.cumsum(changes))
    if all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([labels])):
        return [codes, pt.as_tensor(np.int64(len(np.unique(labels.eval(mode="FAST_COMPILE")))))]
    return [codes, codes.max() + 1]


optdb.register("mberglg_number_labels", in2out(_number_by_sorting), "jax", position=0.01)
