"""The multivariate Bernoulli distribution with a log-gamma random intercept."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable as Tensor

from ..core.family import Family
from . import special
from .clustered import ClusteredRV, Form
from .rv_arguments import is_always, parameters_of, with_checked_observed


class MBerGLGRV(ClusteredRV):
    name = "mberglg"
    _print_name = ("MBerGLG", "\\operatorname{MBerGLG}")


def _one_of(**pair: Any) -> tuple[str, Tensor]:
    given = [(name, value) for name, value in pair.items() if value is not None]
    if len(given) != 1:
        raise ValueError("Pass exactly one of {}= and {}=.".format(*pair))
    return given[0][0], special.as_float(given[0][1])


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
    trials : tensor_like of int, default 1
        The number of outcomes in each row. The value then counts their events, and the pmf has
        the binomial coefficients.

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
        predictor = args[0] if args else kwargs.get("eta", kwargs.get("mu"))
        return super().__new__(cls, name, *args, **with_checked_observed(predictor, kwargs))

    @classmethod
    def rv_op(cls, form: Form, *parameters: Tensor, **kwargs: Any) -> Tensor:
        return MBerGLGRV.of(form, *parameters, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any = None,
        phi: Any = None,
        *,
        eta: Any = None,
        lam: Any = None,
        groups: Any = None,
        trials: Any = 1,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as an unnamed variable, outside any model."""
        name, eta = _one_of(mu=mu, eta=eta)
        eta = pt.log(eta) if name == "mu" else eta
        name, lam = _one_of(phi=phi, lam=lam)
        lam = 1 / pt.sqrt(lam) if name == "phi" else lam
        found = parameters_of("mu or eta", eta, trials, groups, {name: lam}, kwargs.get("shape"))
        form = Form(Family(), single=groups is None, counts=not is_always(trials, 1))
        return super().dist([form, *found], **kwargs)
