"""The multivariate Bernoulli distribution with a log-gamma random intercept."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    convert_shape,
    implicit_size_from_params,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.utils import normalize_size_param

from .. import compat
from ..errors import DataError, quoted
from . import special
from .cluster_order import ClusterOrder, cluster_codes, count_clusters
from .glg_rv import standard_draws
from .graph import cluster_sums
from .op import ClusterLoglik

_BY_CLUSTER = (
    "Leave out groups=, and give eta and observed the shape (clusters, outcomes), so that each "
    "cluster is one row."
)


class MBerGLGRV(SymbolicRandomVariable):
    """Parameters eta [..., N], lam [..., C] and the rows' cluster codes [N]."""

    name = "mberglg"
    extended_signature = "[rng],[size],(n),(c),(n)->[rng],(n)"
    _print_name = ("MBerGLG", "\\operatorname{MBerGLG}")

    @classmethod
    def rv_op(cls, eta: Any, lam: Any, codes: Any, *, size: Any = None, rng: Any = None) -> Tensor:
        parameters = [eta, lam, codes]
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        blanks = [x.type() for x in parameters]
        eta, lam, codes = blanks
        batch = tuple(size)
        next_rng, z = standard_draws(lam, (*batch, lam.shape[-1]), rng)
        next_rng, threshold = compat.draw(
            pt.random.exponential, 1.0, size=(*batch, eta.shape[-1]), rng=next_rng
        )
        events = pt.log(threshold) < eta + (lam * z)[..., codes]
        op = cls(inputs=[rng, size, *blanks], outputs=[next_rng, events.astype("int64")])
        return op(rng, size, *parameters)


class SingleClusterRV(MBerGLGRV):
    """The last axis is one cluster, so logp has no cluster axis."""


def _refuse_mixture(op: MBerGLGRV) -> None:
    """`pm.Mixture` would draw one component for all the clusters, but mix their logps one by one.

    It gives its components no sign that they are such, except that it is the caller.
    """
    frame = None if isinstance(op, SingleClusterRV) else inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pymc.distributions.mixture":
            raise ValueError(f"MBerGLG with groups= cannot be part of a mixture. {_BY_CLUSTER}")
        frame = frame.f_back


@_change_dist_size.register(MBerGLGRV)
def _mberglg_resized(op: MBerGLGRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    _refuse_mixture(op)
    return _change_dist_size.dispatch(SymbolicRandomVariable)(op, rv, new_size, expand)


# Registered directly, because PyMC's metaclass would resize logp to one entry per batch.
@_logprob.register(MBerGLGRV)
def _mberglg_logp(op: MBerGLGRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    _refuse_mixture(op)
    _, size, eta, lam, codes = inputs
    value = special.as_float(values[0])
    shapes = [_known_shape(x)[:-1] for x in (value, eta, lam)]
    batch = pt.broadcast_shape(*shapes, _known_shape(pt.empty(size)), arrays_are_shapes=True)
    layout = ClusterOrder.of(codes)
    n_rows = _known_shape(codes)[0]
    n_clusters = _known_shape(lam)[-1]

    def flat(x: Tensor) -> Tensor:
        return pt.broadcast_to(x, (*batch, _known_shape(x)[-1])).ravel() if batch else x

    value, eta = (
        _require(x, pt.eq(x.shape[-1], n_rows), "The value, eta and groups differ in length.")
        for x in (value, eta)
    )
    y = flat(value[..., layout.order])
    codes, starts = layout.codes, layout.starts
    if batch:
        copy = pt.cumsum(pt.ones(batch, dtype="int64").ravel())[:, None] - 1
        codes = (codes + n_clusters * copy).ravel()
        starts = pt.concatenate([[0], (starts[1:] + n_rows * copy).ravel()])
    ones, zeros = pt.eq(y, 1), pt.eq(y, 0)
    lams = flat(lam)
    logp = ClusterLoglik(None)(
        flat(eta[..., layout.order]), ones, zeros, codes, starts, pt.abs(lams)
    )[0]
    impossible = cluster_sums(special.as_float(~(ones | zeros)), codes, lams) > 0
    logp = pt.switch(impossible, -np.inf, logp)
    logp = logp.reshape(batch if isinstance(op, SingleClusterRV) else (*batch, n_clusters))
    valid = (lam >= 0) & (lam < np.inf), ~pt.isnan(eta)
    return check_parameters(logp, *valid, msg="lam >= 0, phi > 0, mu >= 0")


@_support_point.register(MBerGLGRV)
def _mberglg_support_point(op: MBerGLGRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.full(rv.shape, inputs[2] > np.log(np.log(2)), dtype="int64")


def _known_shape(x: Tensor) -> tuple[Any, ...]:
    """The shape, in plain integers where it is static. Broadcasting and JAX both need that."""
    return tuple(x.shape[i] if n is None else n for i, n in enumerate(x.type.shape))


def _require(x: Tensor, condition: Tensor, message: str) -> Tensor:
    return CheckAndRaise(ValueError, message)(x, condition)


def _one_of(**pair: Any) -> tuple[str, Tensor]:
    given = [(name, value) for name, value in pair.items() if value is not None]
    if len(given) != 1:
        raise ValueError("Pass exactly one of {}= and {}=.".format(*pair))
    return given[0][0], special.as_float(given[0][1])


def _stretch(x: Tensor, length: Any, message: str) -> Tensor:
    """Give the last axis this length, by repeating a single entry."""
    x = pt.atleast_1d(x)
    length = pt.as_tensor(length)
    known = x.type.shape[-1]
    if known == 1:
        return pt.broadcast_to(x, (*tuple(x.shape)[:-1], length))
    if not isinstance(length, Constant):
        return _require(x, pt.eq(x.shape[-1], length), message)
    if known is None:
        checked = _require(x, pt.eq(x.shape[-1], length), message)
        return pt.specify_shape(checked, (*x.type.shape[:-1], int(length.data)))
    if known != length.data:
        raise DataError(f"{message} Expected {length.data}, got {known}.")
    return x


def _check_observed(observed: Any) -> None:
    """Refuse what PyMC would round to an integer or impute."""
    if isinstance(observed, SharedVariable):
        observed = observed.get_value()
    if observed is None or isinstance(observed, Variable):
        return
    values = np.ravel(observed)
    if np.ma.is_masked(observed) or pd.isna(values).any():
        raise DataError(
            "observed has missing values. Leave those rows out and pass groups=: "
            "that is the exact likelihood of the rest."
        )
    others = values[(values != 0) & (values != 1)]
    if others.size:
        raise DataError(f"observed must hold only 0 and 1, but has {quoted(pd.unique(others))}.")


def _is_minibatch(*values: Any) -> bool:
    tensors = [value for value in values if isinstance(value, Variable)]
    return any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in ancestors(tensors))


def _refuse_split_clusters(groups: Any, *rows: Any, scaled: bool = False) -> None:
    """A random sample of rows breaks up the clusters, and no scaling puts that right."""
    along_rows = [x for x in rows if groups is not None or getattr(x, "ndim", 0) == 1]
    if _is_minibatch(groups, *along_rows) or (scaled and groups is not None):
        raise ValueError(
            f"A minibatch of rows would split the clusters. {_BY_CLUSTER} Then pm.Minibatch and "
            "total_size= work on whole clusters."
        )


def _as_column(observed: Any, groups: Any, predictor: Any) -> Any:
    """A table of one column as a vector, unless its rows are meant as clusters of one outcome."""
    shape: tuple[int, ...] = () if isinstance(observed, Variable) else np.shape(observed)
    if len(shape) != 2 or shape[1] != 1 or shape[0] == 1:
        return observed
    lengths = () if predictor is None else special.as_float(predictor).type.shape
    if groups is None and (len(lengths) != 1 or lengths == (1,)):
        return observed
    return np.asarray(observed)[:, 0].astype("int64")


class MBerGLG(Discrete):
    r"""Yes/no outcomes that share a log-gamma random intercept within each cluster.

    Given a frailty :math:`t \sim \text{Gamma}(\phi, \phi)`, the outcomes of a cluster are
    independent with :math:`P(y_j = 1) = 1 - \exp(-\mu_j t)`. The frailty is integrated out:

    .. math::

        P(y) = E \prod_j (1 - e^{-\mu_j t})^{y_j} (e^{-\mu_j t})^{1 - y_j}.

    ==========  ================================================================
    Support     :math:`y \in \{0, 1\}^n`
    Mean        :math:`1 - q(\mu_j)`, where :math:`q(s) = (1 + s/\phi)^{-\phi}`
    Covariance  :math:`q(\mu_j + \mu_k) - q(\mu_j) q(\mu_k)` within a cluster
    ==========  ================================================================

    Parameters
    ----------
    mu, eta : tensor_like of float
        Each row's hazard, or its logarithm. Pass one of them.
    phi, lam : tensor_like of float
        The frailty's precision, or its standard deviation ``lam = phi ** -0.5``. Pass one of them,
        as one number or one per cluster. ``lam=0`` gives independent outcomes.
    groups : array_like or pm.Data, optional
        One cluster label per row, in any order. The value is then a flat vector, and logp (like
        ``phi`` or ``lam``) has one entry per cluster in sorted label order, which for a pandas
        categorical is that of its categories. Without ``groups`` the last axis is one cluster and
        the other axes are batches.

    Examples
    --------
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
    ...     lam = pm.HalfNormal("lambda", 2.5)
    ...     MBerGLG("y", eta=X @ beta, lam=lam, groups=patient, observed=y)
    ...     idata = pm.sample()
    """

    rv_type = MBerGLGRV

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        observed, groups = kwargs.get("observed"), kwargs.get("groups")
        _check_observed(observed)
        _refuse_split_clusters(groups, observed, scaled=kwargs.get("total_size") is not None)
        if observed is not None:
            predictor = args[0] if args else kwargs.get("eta", kwargs.get("mu"))
            kwargs["observed"] = _as_column(observed, groups, predictor)
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def rv_op(cls, eta: Tensor, lam: Tensor, codes: Tensor | None, **kwargs: Any) -> Tensor:
        if codes is not None:
            return MBerGLGRV.rv_op(eta, lam, codes, **kwargs)
        codes = pt.zeros(eta.shape[-1], dtype="int64")
        return SingleClusterRV.rv_op(eta, lam[..., None], codes, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any = None,
        phi: Any = None,
        *,
        eta: Any = None,
        lam: Any = None,
        groups: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as an unnamed variable, outside any model."""
        name, eta = _one_of(mu=mu, eta=eta)
        eta = pt.log(eta) if name == "mu" else eta
        name, lam = _one_of(phi=phi, lam=lam)
        lam = 1 / pt.sqrt(lam) if name == "phi" else lam
        _refuse_split_clusters(groups, eta)
        codes = None
        shape = convert_shape(kwargs.get("shape"))
        if groups is not None:
            codes = cluster_codes(groups)
            rows = codes.type.shape[0] or codes.shape[0]
            eta = _stretch(eta, rows, "mu or eta must have one entry per row of groups.")
            message = f"{name} must be one number, or have one entry per cluster."
            lam = _stretch(lam, count_clusters(codes), message)
        elif shape is not None and len(tuple(shape)) and eta.type.shape[-1:] in ((), (1,)):
            eta = _stretch(eta, shape[-1], "")
        elif eta.ndim == 0:
            raise ValueError("mu or eta is a single number, so pass shape= for the cluster's size.")
        return super().dist([eta, lam, codes], **kwargs)
