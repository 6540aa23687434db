"""The scales, shapes and correlations as PyMC variables, and the data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import LogExpM1
from pymc.logprob.transforms import LogTransform, Transform
from pymc.util import get_transformed_name
from pytensor.tensor import TensorVariable as Tensor

from ....design.design import Design
from ..posterior import observed_name, variable_name
from ..priors import Priors, default_transform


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


def use_pymc_names(model: pm.Model) -> None:
    """Call `Softplus` by PyMC's own name, which callbacks and `initvals` of `sample()` may use."""
    for rv, transform in model.rvs_to_transforms.items():
        if isinstance(transform, Softplus):
            transform.name = LogExpM1.name
            model.rvs_to_values[rv].name = get_transformed_name(rv.name, transform)


def add_data(model: pm.Model, design: Design, name: str, values: np.ndarray, *dims: str) -> Tensor:
    """Register a `pm.Data`. Its name gives way to that of the response or of a grouping."""
    taken = {observed_name(design), *(variable_name(each.name) for each in design.groupings)}
    name = variable_name(name)
    while name in taken or name in model.named_vars or name in model.coords:
        name += "_data"
    return pm.Data(name, np.array(values), dims=dims, model=model)
