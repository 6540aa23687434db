"""The compiled likelihood kernels as one PyTensor Op.

Values and gradients come from the kernels. Higher derivatives, and everything under JAX, come from
the plain graph, so nobody has to choose between the two.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph import Apply, Op, graph_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable as Tensor

from .. import compat
from ..core.links import LINKS
from ..likelihood.intercept import frailty, quadrature
from ..likelihood.intercept.independent import Rows
from ..likelihood.jit.kernel_cache import source_hash
from . import graph
from .special import as_float

# PyTensor's disk cache does not notice changes to the source.
_CACHE_SALT = int(source_hash(__file__), 16)
_MISMATCH = "The outcomes, linear predictor and groups must have one entry per row each."
_N_DATA = 5


class ClusterLoglik(compat.OpMethods, Op):
    """Each cluster's log-likelihood, with its derivatives as further outputs.

    The inputs are eta, ones, zeros and codes [N], sorted by cluster, starts [C + 1], and the
    parameters [C]. The outputs are logp [C], d_eta [N] and a derivative [C] for each of those.

    With `link=None` this is the paper's model, whose one parameter is λ. With a link the
    parameters are σ and λ, each the same in every cluster.
    """

    __props__ = ("link",)

    def __init__(self, link: str | None) -> None:
        self.link = link

    def make_node(
        self, eta: Any, ones: Any, zeros: Any, codes: Any, starts: Any, *b_params: Any
    ) -> Any:
        rows = [as_float(x) for x in (eta, ones, zeros)]
        layout = [pt.as_tensor(x).astype("int64") for x in (codes, starts)]
        parameters = [as_float(x) for x in b_params]
        outputs = [x.type() for x in (parameters[0], rows[0], *parameters)]
        return Apply(self, [*rows, *layout, *parameters], outputs)

    def function(self) -> Callable[..., tuple[np.ndarray, ...]]:
        """The computation, as a function that runs in Python and that numba can compile."""
        paper, general = frailty.loglik, quadrature.loglik
        link_code = LINKS[self.link or "cloglog"].code

        # The kernels check no bounds. Copies give them writable, contiguous arrays of one type.
        def paper_model(eta, ones, zeros, codes, starts, lam):  # type: ignore[no-untyped-def]
            if not len(eta) == len(ones) == len(zeros) == starts[-1] or len(lam) != len(starts) - 1:
                raise ValueError(_MISMATCH)
            return paper(eta.copy(), ones.copy(), zeros.copy(), starts.copy(), lam.copy())

        def any_model(eta, ones, zeros, codes, starts, sigma, lam):  # type: ignore[no-untyped-def]
            if not len(eta) == len(ones) == len(zeros) == starts[-1]:
                raise ValueError(_MISMATCH)
            rows = Rows(eta.copy(), ones.copy(), zeros.copy())
            return general(link_code, rows, starts.copy(), sigma[0], lam[0])

        return paper_model if self.link is None else any_model

    def perform(self, node: Apply, inputs: list[np.ndarray], storage: list[list[Any]]) -> None:
        for cell, value in zip(storage, self.function()(*inputs), strict=True):
            cell[0] = value

    def output_shapes(self, shapes: list[Any]) -> list[Any]:
        return [shapes[_N_DATA], shapes[0], *shapes[_N_DATA:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0 or i >= _N_DATA] * len(node.outputs) for i in range(len(node.inputs))]

    def plain_graph(self, inputs: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Stand-ins for the inputs, which may depend on one another, and the outputs from them."""
        blanks = [x.type() for x in inputs]
        eta, ones, zeros, codes, _, *b_params = blanks
        if self.link is None:
            logp = graph.mberglg_loglik(eta, ones, zeros, codes, *b_params)
        else:
            logp = graph.general_loglik(LINKS[self.link], eta, ones, zeros, codes, *b_params)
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
def _numba_cluster_loglik(op: ClusterLoglik, **_: Any) -> tuple[Any, int]:
    return numba_njit(op.function()), _CACHE_SALT


@node_rewriter([ClusterLoglik])
def _use_plain_graph(fgraph: Any, node: Apply) -> list[Tensor]:
    blanks, plain = node.op.plain_graph(node.inputs)
    return graph_replace(plain, dict(zip(blanks, node.inputs, strict=True)), strict=False)


optdb.register("mberglg_plain_graph", in2out(_use_plain_graph), "jax", position=0.01)
