"""β as one PyMC variable, whatever its priors, with the coordinates in which it is sampled."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

from ....core.layout import Layout
from ....design.design import Design
from ..pilot import least_squares, normal_priors
from ..priors import Priors, Replacement, default_transform, in_default_form, with_defaults


class MixedPriorsRV(SymbolicRandomVariable):
    """β under priors of several kinds. The inputs are the distributions of `blocks`.

    Those are independent distributions of parts of `matrix @ beta + shift`.
    """

    name = "mixed_priors"
    ndim_supp = 1
    default_output = 0
    _print_name = ("MixedPriors", "\\operatorname{MixedPriors}")

    def __init__(self, *args: Any, blocks: "_Blocks", **kwargs: Any) -> None:
        self.blocks = blocks
        super().__init__(*args, **kwargs)


class _Blocks:
    """Where each distribution's part stands, and the map from β to all the parts."""

    def __init__(self, priors: Priors) -> None:
        self.matrix, self.shift, blocks = with_defaults(priors)
        self.positions = [block.positions for block in blocks]
        self.dists = [block.dist for block in blocks]

    def beta(self, parts: Sequence[Tensor]) -> Tensor:
        whole = pt.concatenate(parts)[np.argsort(np.concatenate(self.positions))]
        return _times(np.linalg.inv(self.matrix), whole - self.shift)


@_logprob.register(MixedPriorsRV)
def _mixed_logp(op: MixedPriorsRV, values: Any, *dists: Any, **_: Any) -> Tensor:
    blocks = op.blocks
    whole = _times(blocks.matrix, values[0]) + blocks.shift
    parts = zip(dists, blocks.positions, strict=True)
    total = sum(pm.logp(dist, whole[positions]).sum() for dist, positions in parts)
    return total + np.linalg.slogdet(blocks.matrix)[1]


@_support_point.register(MixedPriorsRV)
def _mixed_support_point(op: MixedPriorsRV, rv: Tensor, *dists: Any) -> Tensor:
    return op.blocks.beta([support_point(dist) for dist in dists])


class Whitening(Transform):
    """A fixed affine map of the sampler's coordinates, after PyMC's own where priors end.

    It spares users the centring and scaling of the covariates, and changes no distribution.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, centre: np.ndarray, root: np.ndarray, own: Sequence[Replacement]) -> None:
        """β is about `centre + root @ w` for a standard normal w."""
        self.bounded = [block for block in own if default_transform(block.dist) is not None]
        # A bounded coefficient equals its w, and the others move with it along their regression.
        kept = np.array([j for block in self.bounded for j in block.positions], int)
        k = len(kept)
        order = np.r_[kept, np.setdiff1d(np.arange(len(root)), kept)]
        lower = np.linalg.qr(root[order].T, mode="r").T
        lower[:, :k] = lower[:, :k] @ np.linalg.inv(lower[:k, :k])
        lower[:k, :k] = np.eye(k)
        back = np.argsort(order)
        self.factor = lower[back][:, back]
        self.constant = centre - self.factor[:, kept] @ centre[kept]

    def _bounded(self, method: str, x: Tensor) -> Iterator[tuple[np.ndarray, Tensor]]:
        for block in self.bounded:
            apply = getattr(default_transform(block.dist), method)
            yield block.positions, apply(x[block.positions], *block.dist.owner.inputs)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        for positions, part in self._bounded("backward", value):
            value = value[positions].set(part)
        return _times(self.factor, value) + self.constant

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = _times(np.linalg.inv(self.factor), value - self.constant)
        for positions, part in self._bounded("forward", value):
            value = value[positions].set(part)
        return value

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        parts = (part.sum() for _, part in self._bounded("log_jac_det", value))
        return sum(parts, pt.as_tensor(np.log(np.abs(np.diag(self.factor))).sum()))


def _times(matrix: np.ndarray, x: Tensor) -> Tensor:
    return (matrix * x[..., None, :]).sum(axis=-1)


def _prior(priors: Priors) -> Tensor:
    """The prior of β as one unnamed distribution, which is PyMC's own wherever it has one."""
    p = len(priors.shift)
    if not priors.replaced:
        root = np.linalg.inv(priors.matrix)
        mean = -root @ priors.shift + 0.0
        if np.count_nonzero(root) == p:
            return pm.Normal.dist(mean, np.abs(np.diag(root)), shape=p)
        lower = np.linalg.qr(root.T, mode="r").T
        return pm.MvNormal.dist(mean, chol=lower * np.sign(np.diag(lower)))
    if len((first := priors.replaced[0]).positions) == p:
        return change_dist_size(first.dist, () if first.dist.owner.op.ndim_supp else (p,))
    blocks = _Blocks(priors)
    blanks = [dist.type() for dist in blocks.dists]
    return MixedPriorsRV(blanks, [blocks.beta(blanks)], blocks=blocks)(*blocks.dists)


def add_coefficients(model: pm.Model, design: Design, layout: Layout, priors: Priors) -> Tensor:
    """Register `beta` in the model."""
    if not design.terms:
        return model.register_rv(pm.Normal.dist(shape=0), "beta", dims=("term",))
    priors = in_default_form(priors, layout)
    centre, root = least_squares(design, layout.family, *normal_priors(priors))
    transform = Whitening(centre, root, priors.replaced)
    return model.register_rv(_prior(priors), "beta", dims=("term",), default_transform=transform)
