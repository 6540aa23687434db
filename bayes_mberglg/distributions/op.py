"""The compiled likelihood kernels as one PyTensor Op.

Values and gradients come from the kernels. Higher derivatives, and everything under JAX, come from
the plain graph, so nobody has to choose between the two.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.core import types
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph import Apply, Op, graph_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable as Tensor

from .. import compat
from ..core.links import LINKS
from ..likelihood.intercept import lattice
from ..likelihood.jit.by_address import by_address, table_by_address, vector
from ..likelihood.jit.kernel_cache import source_hash
from . import graph, op_kernels
from .special import as_float

# PyTensor's disk cache does not notice changes to the source.
_CACHE_SALT = int(source_hash(__file__), 16)
_N_DATA = 4


class ClusterLoglik(compat.OpMethods, Op):
    """Each cluster's log-likelihood, with its derivatives as further outputs.

    The inputs are eta, ones, zeros and codes [N], and the parameters [C]. The outputs are logp [C],
    d_eta [N] and a derivative [C] for each parameter.

    The `kernel` is "mberglg", whose parameter is λ, "normal" with σ, or "glg" with σ and λ.
    """

    __props__ = ("kernel", "link")

    def __init__(self, kernel: str, link: str) -> None:
        self.kernel, self.link = kernel, link

    def make_node(self, eta: Any, ones: Any, zeros: Any, codes: Any, *b_params: Any) -> Any:
        rows = [as_float(x) for x in (eta, ones, zeros)]
        parameters = [as_float(x) for x in b_params]
        outputs = [x.type() for x in (parameters[0], rows[0], *parameters)]
        return Apply(self, [*rows, pt.as_tensor(codes).astype("int64"), *parameters], outputs)

    def compiled_kernel(self, node: Apply) -> tuple[Any, tuple[Any, ...], tuple[Any, ...]]:
        """The kernel, its arguments before the Op's inputs, and the types of all its arguments."""
        code = LINKS[self.link].code
        kinds = tuple(vector(x.dtype) for x in node.inputs)
        if self.kernel == "mberglg":
            return op_kernels.mberglg, (), kinds
        if self.kernel == "glg":
            return op_kernels.glg, (code,), (types.int64, *kinds)
        tables = lattice.tables_of(code)
        return op_kernels.normal, (code, tables), (types.int64, types.float64[:, ::1], *kinds)

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[Any]]) -> None:
        kernel, leading, kinds = self.compiled_kernel(node)
        if kinds not in kernel.overloads:
            kernel.compile(kinds)
        # The kernel itself would compile again for each layout of the arrays.
        found = kernel.overloads[kinds].entry_point(*leading, *inputs)
        for cell, value in zip(storage, found, strict=True):
            cell[0] = value

    def output_shapes(self, shapes: list[Any]) -> list[Any]:
        return [shapes[_N_DATA], shapes[0], *shapes[_N_DATA:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0 or i >= _N_DATA] * len(node.outputs) for i in range(len(node.inputs))]

    def plain_graph(self, inputs: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Stand-ins for the inputs, which may depend on one another, and the outputs from them."""
        blanks = [x.type() for x in inputs]
        eta, ones, zeros, codes, *b_params = blanks
        if self.kernel == "mberglg":
            logp = graph.mberglg_loglik(eta, ones, zeros, codes, *b_params)
        else:
            sigma, lam = (*b_params, pt.zeros_like(b_params[0]))[:2]
            logp = graph.general_loglik(LINKS[self.link], eta, ones, zeros, codes, sigma, lam)
        return blanks, [logp, *grad(logp.sum(), [eta, *b_params])]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Any]) -> Any:
        used = [not isinstance(c.type, DisconnectedType) for c in cotangents]
        weight = cotangents[0] if used[0] else pt.zeros_like(outputs[0])
        totals = [weight[inputs[3]] * outputs[1], *(weight * d for d in outputs[2:])]
        if any(used[1:]):
            blanks, plain = self.plain_graph(inputs)
            known = {plain[i]: cotangents[i] for i in range(1, len(plain)) if used[i]}
            second = grad(None, [blanks[0], *blanks[_N_DATA:]], known_grads=known)
            second = graph_replace(second, dict(zip(blanks, inputs, strict=True)), strict=False)
            totals = [a + b for a, b in zip(totals, second, strict=True)]
        return [totals[0], *(DisconnectedType()() for _ in range(_N_DATA - 1)), *totals[1:]]


@register_funcify_default_op_cache_key(ClusterLoglik)
def _numba_cluster_loglik(op: ClusterLoglik, node: Apply, **_: Any) -> tuple[Any, int]:
    kernel, leading, kinds = op.compiled_kernel(node)
    call = by_address(kernel, *kinds)
    if op.kernel != "normal":

        def cluster_loglik(*inputs: Any) -> Any:
            return call(leading + inputs)

        return numba_njit(cluster_loglik), _CACHE_SALT
    code = leading[0]
    tables = table_by_address(f"mberglg_tables_{code}", leading[1])

    def normal_loglik(*inputs: Any) -> Any:
        return call((code, tables(), *inputs))

    return numba_njit(normal_loglik), _CACHE_SALT


@node_rewriter([ClusterLoglik])
def _use_plain_graph(fgraph: Any, node: Apply) -> list[Tensor]:
    blanks, plain = node.op.plain_graph(node.inputs)
    # JAX cannot raise an error, and would take a code that is too large for the last one.
    counted = pt.eq(blanks[3].max() + 1, blanks[_N_DATA].shape[0])
    plain = [pt.switch(counted, x, np.nan) for x in plain]
    return graph_replace(plain, dict(zip(blanks, node.inputs, strict=True)), strict=False)


optdb.register("mberglg_plain_graph", in2out(_use_plain_graph), "jax", position=0.01)
