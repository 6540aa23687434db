"""The generalized log-gamma distribution."""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.random.utils import normalize_size_param

from .. import compat
from ..core import glg
from ..core.links import LINKS
from . import special

# Below these shapes the incomplete gamma function and its inverse give way to expansions in λ.
_CDF_SERIES_SHAPE = 0.02
_ICDF_SERIES_SHAPE = 1e-4
# Below this log x, the incomplete gamma function is x^k / Γ(k + 1) to rounding.
_TINY_LOG = -37.0


def standard_draws(lam: Tensor, size: Any, rng: Any) -> tuple[Any, Tensor]:
    """The next generator and draws from GLG(0, 1, λ), by the method of `core.glg.rvs`."""
    small, near, far = special.split(lam, glg.NEARLY_NORMAL)
    standard_gamma = partial(pt.random.gamma, scale=1.0)
    rng, gamma = compat.draw(standard_gamma, 1 / far**2 + 1, size=size, rng=rng)
    rng, exponential = compat.draw(pt.random.exponential, 1.0, size=size, rng=rng)
    rng, normal = compat.draw(pt.random.normal, 0.0, 1.0, size=size, rng=rng)
    exact = pt.log(gamma * far**2) / far - far * exponential
    return rng, pt.switch(small, normal - near * (normal**2 + 2) / 6, exact)


def _standard_logcdf(z: Tensor, lam: Tensor) -> Tensor:
    infinite = pt.isinf(z)
    limit = pt.switch(z > 0, 0.0, -np.inf)
    z = pt.switch(infinite, 0.0, z)
    small, near, far = special.split(lam, _CDF_SERIES_SHAPE)

    # Barndorff-Nielsen's adjusted signed root, with the next term of its value at the mode.
    central, inner, outer = special.split(special.at_most(near * z, 100.0), 1e-4)
    remainder = special.exp_remainder(outer)
    root = pt.sqrt(2 * remainder)
    adjustment = pt.log(pt.expm1(outer) / (outer * root)) / (outer * root)
    adjustment = pt.switch(central, 1 / 3 - inner / 36, adjustment) + 13 * near**2 / 1620
    signed_root = z * pt.sqrt(2 * special.exp_remainder(near * z))
    nearly_normal = LINKS["probit"].graph(pt, signed_root + near * adjustment, True)

    k = 1 / far**2
    log_x = special.at_most(pt.log(k) + far * pt.switch(small, 0.0, z), special.LARGEST_EXPONENT)
    tiny = log_x < _TINY_LOG
    log_lower = k * special.at_most(log_x, _TINY_LOG) - pt.gammaln(k + 1)
    x = pt.switch(tiny, k, pt.exp(log_x))
    body = pt.log(pt.switch(far > 0, pt.gammainc(k, x), pt.gammaincc(k, x)))
    tail = pt.switch(far > 0, log_lower, pt.log1mexp(log_lower))
    return pt.switch(infinite, limit, pt.switch(small, nearly_normal, pt.switch(tiny, tail, body)))


def _standard_icdf(p: Tensor, lam: Tensor) -> Tensor:
    small, near, far = special.split(lam, _ICDF_SERIES_SHAPE)
    z = -np.sqrt(2) * pt.erfcinv(2 * p)
    series = z - near * (z**2 + 2) / 6 + near**2 * (z**3 + 5 * z) / 36
    k = 1 / far**2
    log_x = (pt.switch(far > 0, pt.log(p), pt.log1p(-p)) + pt.gammaln(k + 1)) / k
    x = pt.switch(far > 0, pt.gammaincinv(k, p), pt.gammainccinv(k, p))
    exact = pt.switch(log_x < _TINY_LOG, log_x - pt.log(k), pt.log(x / k)) / far
    return pt.switch(pt.isinf(z), z, pt.switch(small, series, exact))


class GLGRV(SymbolicRandomVariable):
    name = "glg"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GLG", "\\operatorname{GLG}")

    @classmethod
    def rv_op(cls, mu: Any, sigma: Any, lam: Any, *, size: Any = None, rng: Any = None) -> Tensor:
        parameters = [special.as_float(x) for x in (mu, sigma, lam)]
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        # Stand-ins, because one variable is often passed as both sigma and lam.
        blanks = [x.type() for x in parameters]
        mu, sigma, lam = blanks
        next_rng, z = standard_draws(lam, size, rng)
        op = cls(inputs=[rng, size, *blanks], outputs=[next_rng, mu + sigma * z])
        return op(rng, size, *parameters)


class GLG(Continuous):
    r"""Generalized log-gamma distribution.

    With :math:`z = (x - \mu) / \sigma` and :math:`k = \lambda^{-2}` the density is

    .. math::

        f(x) = \frac{|\lambda| k^k}{\sigma \Gamma(k)} \exp\{k (\lambda z - e^{\lambda z})\},

    which passes smoothly through Normal(mu, sigma) at :math:`\lambda = 0`.

    ========  ==========================================================
    Support   :math:`x \in \mathbb{R}`
    Mode      :math:`\mu`
    Mean      :math:`\mu + \sigma (\psi(k) - \log k) / \lambda`
    Variance  :math:`\sigma^2 \psi'(k) / \lambda^2`
    ========  ==========================================================

    Parameters
    ----------
    mu : tensor_like of float, default 0
        Location.
    sigma : tensor_like of float, default 1
        Scale, positive.
    lam : tensor_like of float, default 0
        Shape, any real number. A positive shape gives a long left tail. With ``mu=0`` and
        ``sigma=lam``, ``exp(x)`` is a gamma frailty with mean 1 and standard deviation ``lam``.

    Examples
    --------
    >>> with pm.Model():
    ...     lam = pm.HalfNormal("lambda", 2.5)
    ...     b = GLG("b", mu=0, sigma=lam, lam=lam, shape=30)
    """

    rv_type = GLGRV
    rv_op = GLGRV.rv_op

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, lam: Any = 0.0, **kwargs: Any) -> Tensor:
        """The distribution as an unnamed variable, outside any model."""
        return super().dist([mu, sigma, lam], **kwargs)

    @staticmethod
    def moments(
        mu: ArrayLike = 0.0, sigma: ArrayLike = 1.0, lam: ArrayLike = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, from numbers or NumPy arrays."""
        if not np.all(np.asarray(sigma) > 0):
            raise ValueError(f"sigma must be positive, not {sigma!r}.")
        return glg.mean(mu, sigma, lam), glg.var(mu, sigma, lam)

    # PyMC registers the functions below and calls them without an instance.
    def support_point(rv: Any, size: Any, mu: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
        return pt.full(rv.shape, mu)

    def logp(value: Any, mu: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
        z = (value - mu) / sigma
        density = special.glg_log_kernel(z, lam) + special.glg_log_constant(lam) - pt.log(sigma)
        density = pt.switch(pt.isinf(value), -np.inf, density)
        return check_parameters(density, sigma > 0, msg="sigma > 0")

    def logcdf(value: Any, mu: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
        result = _standard_logcdf((value - mu) / sigma, lam)
        return check_parameters(result, sigma > 0, msg="sigma > 0")

    def logccdf(value: Any, mu: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
        result = _standard_logcdf((mu - value) / sigma, -lam)
        return check_parameters(result, sigma > 0, msg="sigma > 0")

    def icdf(value: Any, mu: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
        result = check_icdf_value(mu + sigma * _standard_icdf(special.as_float(value), lam), value)
        return check_icdf_parameters(result, sigma > 0, msg="sigma > 0")
