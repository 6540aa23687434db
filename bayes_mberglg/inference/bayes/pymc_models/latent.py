"""The hierarchical form of the models, with one sampled GLG effect per cluster.

Neither the centred nor the non-centred form suits every cluster, and a skewed effect has a wall
beside a long tail. So the sampler sees u, with b = mode + sd · warp(u, skew). The mode, sd and
skew approximate b's conditional distribution and follow β, σ and λ as they move. A cluster that
says little comes out non-centred, and one that says much comes out centred.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable as Tensor

from ....core.family import Family
from ....core.layout import Layout
from ....design.design import Design
from ....distributions import GLG, special
from ....distributions.glg_rv import GLGRV, standard_draws
from ....likelihood.intercept.independent import Rows
from ..pilot import expand_effects
from .free_variables import with_predictor

_LOG_2 = float(np.log(2))
# log(softplus(v) / log 2) / v and its inverse's counterpart are (1 + _BEND v) at small v.
_BEND = (1 - 1 / _LOG_2) / 4
_SERIES_BELOW = 1e-5


class EffectsRV(GLGRV):
    """GLG(0, σ, λ) effects. The inputs after σ and λ are each cluster's, for the transform."""

    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        rng = normalize_rng_param(rng)
        size = pt.as_tensor(parameters[-1].shape if size is None else size, ndim=1)
        blanks = [x.type() for x in parameters]
        sigma, lam, *_ = blanks
        next_rng, z = standard_draws(lam, size, rng)
        return cls([rng, size, *blanks], [next_rng, sigma * z])(rng, size, *parameters)


@_logprob.register(EffectsRV)
def _effects_logp(op: EffectsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    return pm.logp(GLG.dist(0.0, inputs[2], inputs[3]), values[0])


@_support_point.register(EffectsRV)
def _effects_support_point(op: EffectsRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.zeros(inputs[1])


def _log_softplus(v: Tensor) -> Tensor:
    return pt.switch(v < -35, v, pt.log(pt.softplus(special.at_least(v, -35.0))))


class Conditional(Transform):
    """b = mode + sd · warp(u), with warp(u) = 2 log(softplus(v) / log 2) / skew, v = skew u log 2.

    The warp is linear in the distribution's long tail, and turns its wall into a normal tail.
    """

    name = "conditional"
    ndim_supp = 0

    def _shape(self, inputs: tuple[Any, ...]) -> tuple[Tensor, Tensor, Tensor]:
        sigma, lam, score, information, third = inputs[2:]
        share = 1 / pt.sqrt(1 + information * sigma**2)
        sd = sigma * share
        return sd**2 * score, sd, lam * share**3 + third * sd**3

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        mode, sd, skew = self._shape(inputs)
        small, near, far = special.split(_LOG_2 * skew * value, _SERIES_BELOW)
        ratio = 2 * _LOG_2 * (_log_softplus(far) - np.log(_LOG_2)) / far
        return mode + sd * value * pt.switch(small, 1 + _BEND * near, ratio)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        mode, sd, skew = self._shape(inputs)
        z = (value - mode) / sd
        small, near, far = special.split(_LOG_2 * skew * z, _SERIES_BELOW)
        softplus = _LOG_2 * pt.exp(far / (2 * _LOG_2))
        ratio = (softplus + pt.log1mexp(-softplus)) / far
        return z * pt.switch(small, 1 - _BEND * near, ratio)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        _, sd, skew = self._shape(inputs)
        v = _LOG_2 * skew * value
        return pt.log(2 * _LOG_2 * sd) - pt.softplus(-v) - _log_softplus(v)


def add_effects(
    model: pm.Model, design: Design, family: Family, theta: np.ndarray, *parameters: Tensor
) -> Tensor:
    """Register `b`, given β, σ and λ as `parameters` and a point `theta` near their mode."""
    beta, sigma, lam = parameters
    at = Layout.of(design, family).unpack(theta)
    packed = design.packed
    rows = Rows(at.predictor(packed.X, packed.offset), packed.ones, packed.zeros)
    expansion, shares = expand_effects(family, rows, packed.starts, float(at.sigma), float(at.lam))
    means = np.add.reduceat(shares[:, None] * packed.X, packed.starts[:-1])[packed.inverse]
    expansion = expansion[:, packed.inverse]
    # The score falls as β raises the cluster's predictor. The table holds its value at β = 0.
    expansion[0] += expansion[1] * (means @ at.beta)
    drift, score, information, third = with_predictor("expansion", means, beta, *expansion)
    effects = EffectsRV.rv_op(sigma, lam, score - information * drift, information, third)
    return model.register_rv(effects, "b", dims=("cluster",), default_transform=Conditional())


def add_standard_effects(model: pm.Model, sigma: Tensor, lam: Tensor) -> Tensor:
    """Register `b` in non-centred coordinates, which need no approximation to the posterior."""
    nothing = pt.zeros(len(model.coords["cluster"]))
    effects = EffectsRV.rv_op(sigma, lam, nothing, nothing.copy(), nothing.copy())
    return model.register_rv(effects, "b", dims=("cluster",), default_transform=Conditional())
