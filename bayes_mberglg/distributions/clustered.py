"""Event counts in clusters under any family: the observed variable of a regression."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable as Tensor

from .. import compat
from ..core.family import Family
from . import graph, special
from .cluster_order import ClusterOrder
from .glg_rv import standard_draws
from .op import ClusterLoglik


def cluster_loglik(
    family: Family,
    eta: Tensor,
    ones: Tensor,
    zeros: Tensor,
    codes: Tensor,
    starts: Tensor,
    sigma: Tensor,
    lam: Tensor,
) -> Tensor:
    """Each cluster's log-likelihood, from rows sorted by cluster and scalar σ and λ."""
    each = pt.ones_like(starts[1:], dtype="float64")
    if family.random_effect == "none":
        return graph.cluster_sums(graph.row_loglik(family.link, eta, ones, zeros), codes, each)
    if family.is_mberglg:
        return ClusterLoglik(None)(eta, ones, zeros, codes, starts, lam * each)[0]
    op = ClusterLoglik(family.link_name)
    return op(eta, ones, zeros, codes, starts, sigma * each, lam * each)[0]


class ClusteredRV(SymbolicRandomVariable):
    """Counts out of `trials` [N]. Its logp is each cluster's, times that cluster's weight [C]."""

    name = "clustered"
    extended_signature = "[rng],(n),(n),(n),(c),(),()->[rng],(n)"
    _print_name = ("Clustered", "\\operatorname{Clustered}")

    def __init__(self, *args: Any, family: Family, **kwargs: Any) -> None:
        self.family = family
        super().__init__(*args, **kwargs)


def clustered(
    family: Family, eta: Any, trials: Any, codes: Any, weights: Any, sigma: Any, lam: Any
) -> Tensor:
    """An unnamed `ClusteredRV`, for `pm.Model.register_rv`."""
    parameters = [pt.as_tensor(x) for x in (eta, trials, codes, weights, sigma, lam)]
    blanks = [x.type() for x in parameters]
    eta, trials, codes, weights, sigma, lam = blanks
    rng = normalize_rng_param(None)
    next_rng, z = standard_draws(lam, weights.shape, rng)
    p = pt.exp(family.link.graph(pt, eta + sigma * z[codes], True))
    next_rng, counts = compat.draw(
        pt.random.binomial, trials.astype("int64"), p, size=eta.shape, rng=next_rng
    )
    op = ClusteredRV(inputs=[rng, *blanks], outputs=[next_rng, counts], family=family)
    return op(rng, *parameters)


@_logprob.register(ClusteredRV)
def _clustered_logp(op: ClusteredRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    _, eta, trials, codes, weights, sigma, lam = inputs
    layout = ClusterOrder.of(codes)
    ones = special.as_float(values[0])
    eta, ones, zeros = (x[layout.order] for x in (eta, ones, trials - ones))
    logp = cluster_loglik(op.family, eta, ones, zeros, layout.codes, layout.starts, sigma, lam)
    return check_parameters(weights * logp, sigma >= 0, msg="sigma >= 0")


@_support_point.register(ClusteredRV)
def _clustered_support_point(op: ClusteredRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.zeros_like(rv)
