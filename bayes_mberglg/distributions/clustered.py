"""Counts in clusters that share a random intercept: what both public distributions are made of."""

import inspect
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    implicit_size_from_params,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.utils import normalize_size_param

from .. import compat
from ..core.family import Family
from . import graph, special
from .glg_rv import standard_draws
from .op import ClusterLoglik
from .rv_arguments import BY_CLUSTER, with_length


class Form(NamedTuple):
    """What is known about a variable before its parameters have values."""

    family: Family  # its `intercept_names` are the parameters by cluster, or a σ of 0 for "none"
    single: bool  # whether the last axis is one cluster, so that logp has no cluster axis
    counts: bool  # whether a row may have other than one trial
    weighted: bool = False  # whether each cluster's logp is multiplied by a weight


class ClusteredRV(SymbolicRandomVariable):
    """Parameters eta and trials [..., N], codes [N], those of b [..., C], and any weights [C]."""

    extended_signature = "[rng],[size],(n),(n),(n),(c)->[rng],(n)"

    def __init__(self, *args: Any, form: Form, **kwargs: Any) -> None:
        self.form = form
        super().__init__(*args, **kwargs)

    def rv_op(self, *parameters: Any, **options: Any) -> Tensor:
        """Another variable of this form. PyMC calls this to change the size."""
        return self.of(self.form, *parameters, **options)

    @classmethod
    def of(cls, form: Form, *parameters: Any, size: Any = None, rng: Any = None) -> Tensor:
        """An unnamed variable."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=[1] * len(parameters))
        blanks = [x.type() for x in parameters]
        outputs = _draw(form, tuple(size), rng, *blanks)
        signature = f"[rng],[size],(n),(n),(n){',(c)' * len(blanks[3:])}->[rng],(n)"
        op = cls([rng, size, *blanks], list(outputs), form=form, extended_signature=signature)
        return op(rng, size, *parameters)


def weighted(rv: Tensor, weights: Tensor) -> Tensor:
    """An unnamed variable like this one, whose clusters' logps are multiplied by the weights."""
    op = rv.owner.op
    return op.of(op.form._replace(weighted=True), *op.dist_params(rv.owner), weights)


def _draw(form: Form, batch: tuple[Any, ...], rng: Any, *parameters: Tensor) -> tuple[Any, Tensor]:
    """The next generator, and the counts."""
    eta, trials, codes, *b_params = parameters[: len(parameters) - form.weighted]
    family, scale = form.family, b_params[0]
    clusters, rows = (*batch, scale.shape[-1]), (*batch, eta.shape[-1])
    if "lambda" in family.intercept_names:
        rng, z = standard_draws(b_params[-1], clusters, rng)
    else:
        rng, z = compat.draw(pt.random.normal, 0.0, 1.0, size=clusters, rng=rng)
    eta = eta + (scale * z)[..., codes]
    if form.counts:
        risk = pt.exp(family.link.graph(pt, eta, True))
        return compat.draw(pt.random.binomial, trials.astype("int64"), risk, size=rows, rng=rng)
    # JAX draws these by itself, but needs NumPyro for a binomial.
    rng, threshold = compat.draw(pt.random.exponential, 1.0, size=rows, rng=rng)
    return rng, (threshold < -family.link.graph(pt, eta, False)).astype("int64")


def _loglik(
    family: Family, eta: Tensor, ones: Tensor, zeros: Tensor, codes: Tensor, *b_params: Tensor
) -> Tensor:
    """Each cluster's log-likelihood without binomial coefficients, from `Form`'s parameters [C]."""
    if family.random_effect == "none":
        rows = graph.row_loglik(family.link, eta, ones, zeros)
        return graph.cluster_sums(rows, codes, b_params[0])
    kernel = "mberglg" if family.is_mberglg else family.random_effect
    return ClusterLoglik(kernel, family.link_name)(eta, ones, zeros, codes, *b_params)[0]


def _log_binomial(trials: Tensor, ones: Tensor) -> Tensor:
    """The logarithm of each row's binomial coefficient."""
    return pt.gammaln(trials + 1) - pt.gammaln(ones + 1) - pt.gammaln(trials - ones + 1)


def _refuse_mixture(op: ClusteredRV) -> None:
    """`pm.Mixture` would draw one component for all the clusters, but mix their logps one by one.

    It gives its components no sign that they are such, except that it is the caller.
    """
    frame = None if op.form.single else inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pymc.distributions.mixture":
            name = op._print_name[0]
            raise ValueError(f"{name} with groups= cannot be part of a mixture. {BY_CLUSTER}")
        frame = frame.f_back


@_change_dist_size.register(ClusteredRV)
def _clustered_resized(op: ClusteredRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    _refuse_mixture(op)
    return _change_dist_size.dispatch(SymbolicRandomVariable)(op, rv, new_size, expand)


# Registered directly, because PyMC's metaclass would resize logp to one entry per batch.
@_logprob.register(ClusteredRV)
def _clustered_logp(op: ClusteredRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    _refuse_mixture(op)
    form = op.form
    _, size, eta, trials, codes, *b_params = inputs[: len(inputs) - form.weighted]
    value = special.as_float(values[0])
    shapes = [_known_shape(x)[:-1] for x in (value, eta, trials, *b_params)]
    batch = pt.broadcast_shape(*shapes, _known_shape(pt.empty(size)), arrays_are_shapes=True)
    n_rows = _known_shape(codes)[0]
    n_clusters = _known_shape(b_params[0])[-1]

    def flat(x: Tensor) -> Tensor:
        return pt.broadcast_to(x, (*batch, _known_shape(x)[-1])).ravel() if batch else x

    value = with_length(value, n_rows, "The value, eta and groups differ in length.")
    if batch:
        copy = pt.cumsum(pt.ones(batch, dtype="int64").ravel())[:, None] - 1
        codes = (codes + n_clusters * copy).ravel()
    y, totals, each = flat(value), flat(trials), [flat(x) for x in b_params]
    possible = (y >= 0) & (y <= totals) & pt.eq(y, pt.floor(y))
    ones, zeros = pt.switch(possible, y, 0.0), pt.switch(possible, totals - y, 0.0)
    logp = _loglik(form.family, flat(eta), ones, zeros, codes, *each)
    if form.counts:
        logp += graph.cluster_sums(_log_binomial(ones + zeros, ones), codes, each[0])
    impossible = graph.cluster_sums(special.as_float(~possible), codes, each[0]) > 0
    logp = pt.switch(impossible, -np.inf, logp)
    logp = logp.reshape(batch if form.single else (*batch, n_clusters))
    if form.weighted:
        logp *= inputs[-1]

    valid = [b_params[0] >= 0, *(pt.abs(x) < np.inf for x in b_params)]
    message = "sigma >= 0"
    if form.family.is_mberglg:
        valid.append(~pt.isnan(eta))
        message = "lam >= 0, phi > 0, mu >= 0"
    if form.counts:
        valid.append((trials >= 0) & pt.eq(trials, pt.floor(trials)))
        message += ", trials = 0, 1, 2, ..."
    return check_parameters(logp, *valid, msg=message)


@_support_point.register(ClusteredRV)
def _clustered_support_point(op: ClusteredRV, rv: Tensor, *inputs: Any) -> Tensor:
    _, _, eta, trials, *_ = inputs
    risk = pt.exp(op.form.family.link.graph(pt, eta, True))
    return pt.full(rv.shape, pt.round(trials * risk), dtype="int64")


def _known_shape(x: Tensor) -> tuple[Any, ...]:
    """The shape, in plain integers where it is static. Broadcasting and JAX both need that."""
    return tuple(x.shape[i] if n is None else n for i, n in enumerate(x.type.shape))
