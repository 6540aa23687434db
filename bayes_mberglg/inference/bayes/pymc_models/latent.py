"""The clusters' intercepts as a PyMC variable, sampled in non-centred coordinates."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

from ....distributions import GLG, special

_LOG_2 = float(np.log(2))
# log(softplus(v) / log 2) / v and its inverse's counterpart are (1 + _BEND v) at small v.
_BEND = (1 - 1 / _LOG_2) / 4
_SERIES_BELOW = 1e-5


def _log_softplus(v: Tensor) -> Tensor:
    return pt.switch(v < -35, v, pt.log(pt.softplus(special.at_least(v, -35.0))))


class NonCentred(Transform):
    """b = σ warp(u), with warp(u) = 2 log(softplus(v) / log 2) / λ and v = λ u log 2.

    A skewed GLG has a wall beside a long tail. The warp is linear in that tail, turns the wall
    into a normal tail, and is the identity at λ = 0.
    """

    name = "noncentred"
    ndim_supp = 0

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        sigma, lam = inputs[-2:]
        small, near, far = special.split(_LOG_2 * lam * value, _SERIES_BELOW)
        ratio = 2 * _LOG_2 * (_log_softplus(far) - np.log(_LOG_2)) / far
        return sigma * value * pt.switch(small, 1 + _BEND * near, ratio)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        sigma, lam = inputs[-2:]
        z = value / sigma
        small, near, far = special.split(_LOG_2 * lam * z, _SERIES_BELOW)
        softplus = _LOG_2 * pt.exp(far / (2 * _LOG_2))
        ratio = (softplus + pt.log1mexp(-softplus)) / far
        return z * pt.switch(small, 1 - _BEND * near, ratio)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        sigma, lam = inputs[-2:]
        v = _LOG_2 * lam * value
        return pt.log(2 * _LOG_2 * sigma) - pt.softplus(-v) - _log_softplus(v)


def add_intercepts(model: pm.Model, sigma: Tensor, lam: Tensor) -> Tensor:
    """Register `b`."""
    with model:
        return GLG("b", 0.0, sigma, lam, dims="cluster", default_transform=NonCentred())
