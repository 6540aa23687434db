"""The parameters as PyMC variables, with the coordinates in which they are sampled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import LogExpM1
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogTransform, Transform
from pymc.util import get_transformed_name
from pytensor.tensor import TensorVariable as Tensor

from ..pilot import Pilot
from ..priors import Priors, Replacement, default_transform

# The affine maps between β, the priors' own variables and the sampler's coordinates. Each has
# columns for the vector that it maps, the parameters of b, and a constant.
_TO_PRIOR, _FROM_PRIOR, _FROM_SAMPLER, _TO_SAMPLER = range(4)


class CoefficientsRV(SymbolicRandomVariable):
    """β as an affine image of independent blocks.

    The inputs are the maps, the w of `_whitening` at the start, the parameters of b followed by 1,
    and each block's distribution. Only the transform really depends on those parameters.
    """

    name = "coefficients"
    ndim_supp = 1
    default_output = 0
    _print_name = ("Coefficients", "\\operatorname{Coefficients}")

    def __init__(self, *args: Any, positions: list[np.ndarray], **kwargs: Any) -> None:
        self.positions = positions
        super().__init__(*args, **kwargs)


@_logprob.register(CoefficientsRV)
def _coefficients_logp(op: CoefficientsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    maps, _start, b_params, *dists = inputs
    whole = _apply(maps[_TO_PRIOR], values[0], b_params)
    parts = [whole[where] for where in op.positions] if len(dists) > 1 else [whole]
    blocks = (pm.logp(dist, part).sum() for dist, part in zip(dists, parts, strict=True))
    return sum(blocks, _log_determinant(maps[_TO_PRIOR]))


@_support_point.register(CoefficientsRV)
def _coefficients_support_point(op: CoefficientsRV, rv: Tensor, *inputs: Any) -> Tensor:
    return _apply(inputs[0][_FROM_SAMPLER], inputs[1], inputs[2])


class Whitening(Transform):
    """An affine map of the sampler's coordinates, after PyMC's own transform where priors end."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, positions: list[np.ndarray]) -> None:
        self.positions = positions

    def _bounded(self, method: str, x: Tensor, inputs: Any) -> Iterator[tuple[np.ndarray, Tensor]]:
        for positions, dist in zip(self.positions, inputs[3:], strict=True):
            if (transform := default_transform(dist)) is not None:
                yield positions, getattr(transform, method)(x[positions], *dist.owner.inputs)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        for positions, part in self._bounded("backward", value, inputs):
            value = value[positions].set(part)
        return _apply(inputs[0][_FROM_SAMPLER], value, inputs[2])

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = _apply(inputs[0][_TO_SAMPLER], value, inputs[2])
        for positions, part in self._bounded("forward", value, inputs):
            value = value[positions].set(part)
        return value

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        parts = (part.sum() for _, part in self._bounded("log_jac_det", value, inputs))
        return sum(parts, _log_determinant(inputs[0][_FROM_SAMPLER]))


class Softplus(LogExpM1):
    """PyMC's own, renamed because its tools cannot parse a transform's name with underscores."""

    name = "softplus"


class Folded(Transform):
    """A scale as |u|. The likelihood is even in it, so a maximum at 0 is an ordinary one."""

    name = "folded"
    ndim_supp = 0

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.abs(value)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return value

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(value)


def add_coefficients(
    model: pm.Model, priors: Priors, pilot: Pilot, b_params: list[Tensor]
) -> Tensor:
    """Register `beta` in the model, after the parameters of b."""
    matrix, shift = priors.matrix.copy(), priors.shift.copy()
    blocks = list(priors.replaced)
    if (p := len(shift)) == 0:
        return model.register_rv(pm.Normal.dist(shape=0), "beta", dims=("term",))
    default = np.ones(p, dtype=bool)
    for block in blocks:
        default[block.positions] = False
    matrix[~default] = np.eye(p)[~default]
    shift[~default] = 0.0
    if default.any():
        blocks.append(
            Replacement(np.flatnonzero(default), pm.Normal.dist(shape=int(default.sum())))
        )

    mode = pilot.theta[:p]
    start = np.zeros(p)
    bounded = [block for block in blocks if default_transform(block.dist) is not None]
    for block in bounded:
        guess = mode[block.positions]
        outside = pt.isinf(pm.logp(block.dist, guess))
        inside = pt.switch(outside, support_point(block.dist), guess)
        start[block.positions] = inside.eval(mode="FAST_COMPILE")
    whitening = _whitening(pilot, np.array([j for b in bounded for j in b.positions], int))
    to_prior = np.c_[matrix, np.zeros_like(pilot.slopes), shift]
    maps = np.array([to_prior, _inverse(to_prior), whitening, _inverse(whitening)])

    inputs = [pytensor.shared(maps, "maps", shape=maps.shape), pt.as_tensor(start)]
    inputs += [pt.stack([*b_params, pt.ones(())]), *(block.dist for block in blocks)]
    blanks = [x.type() for x in inputs]
    positions = [block.positions for block in blocks]
    whole = pt.concatenate(blanks[3:])[np.argsort(np.concatenate(positions))]
    op = CoefficientsRV(
        blanks, [_apply(blanks[0][_FROM_PRIOR], whole, blanks[2])], positions=positions
    )
    transform = Whitening(positions)
    return model.register_rv(op(*inputs), "beta", dims=("term",), default_transform=transform)


def _whitening(pilot: Pilot, kept: np.ndarray) -> np.ndarray:
    """The map to β from a w that is about standard normal, whatever the parameters of b.

    The `kept` coefficients equal their w, and the others move with them along their regression.
    """
    p, k = len(pilot.root), len(kept)
    order = np.r_[kept, np.setdiff1d(np.arange(p), kept)]
    lower = np.linalg.qr(pilot.root[order].T, mode="r").T
    lower[:, :k] = lower[:, :k] @ np.linalg.inv(lower[:k, :k])
    lower[:k, :k] = np.eye(k)
    back = np.argsort(order)
    factor = lower[back][:, back]
    rest = np.c_[pilot.slopes, pilot.theta[:p] - pilot.slopes @ pilot.theta[p:]]
    return np.c_[factor, rest - factor[:, kept] @ rest[kept]]


def _inverse(affine: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(affine[:, : len(affine)])
    return np.c_[inverse, -inverse @ affine[:, len(affine) :]]


def add_intercept_parameters(model: pm.Model, priors: Priors, latent: bool) -> dict[str, Tensor]:
    """Register `sigma` and `lambda`, as far as the distribution of b has them."""
    folded = len(priors.spread) == 1 and not latent
    return {name: add_scalar(model, name, dist, folded) for name, dist in priors.spread.items()}


def add_scalar(model: pm.Model, name: str, dist: Tensor, folded: bool = False) -> Tensor:
    """Register a scale, a shape or a correlation. A flat scale may be `folded`."""
    transform = default_transform(dist)
    if folded and isinstance(dist.owner.op, pm.HalfFlat):
        transform = Folded()
    elif isinstance(transform, LogTransform):
        # On the log scale the posterior of a small scale ends in a wall, where NUTS diverges.
        transform = Softplus()
    return model.register_rv(change_dist_size(dist, ()), name, default_transform=transform)


def with_predictor(name: str, X: np.ndarray, beta: Tensor, *columns: np.ndarray) -> list[Tensor]:
    """Xβ and the other columns, as views of one `table`.

    The product avoids BLAS, whose threads would compete with the chains.
    """
    rows = table(name, *columns, *X.T)
    n = len(columns)
    return [(rows[n:] * beta[:, None]).sum(axis=0), *(rows[i] for i in range(n))]


def table(name: str, *columns: np.ndarray) -> Tensor:
    """Data that stay out of the compiled code, which is then reused for other data.

    Columns share one variable because nutpie spends a third of a second compiling each.
    """
    values = np.array(columns, dtype=float)
    return pytensor.shared(values, name, shape=(len(values), None))


def _apply(affine: Tensor, x: Tensor, b_params: Tensor) -> Tensor:
    return pt.specify_shape(
        (affine * pt.concatenate([x, b_params])).sum(axis=1), affine.type.shape[:1]
    )


def _log_determinant(affine: Tensor) -> Tensor:
    """Of a map that some ordering of the coefficients makes triangular."""
    return pt.log(pt.abs(pt.diagonal(affine))).sum()


def use_pymc_names(model: pm.Model) -> None:
    """Call `Softplus` by PyMC's own name, which callbacks and `initvals` of `sample()` may use."""
    for rv, transform in model.rvs_to_transforms.items():
        if isinstance(transform, Softplus):
            transform.name = LogExpM1.name
            model.rvs_to_values[rv].name = get_transformed_name(rv.name, transform)
