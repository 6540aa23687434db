"""A design and a family as a PyMC model."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from ....compat import pm
from ....core.family import Family
from ....core.layout import Layout
from ....design.design import Design
from ....distributions.clustered import cluster_loglik, clustered
from ....errors import DataError
from ..pilot import Pilot, approximate, least_squares, normal_priors
from ..posterior import observed_name
from ..priors import Priors
from .free_variables import add_coefficients, add_intercept_parameters, with_predictor
from .latent import add_effects, add_standard_effects
from .normal_effects import add_normal_effects


def build(design: Design, family: Family, latent: bool, priors: Priors) -> pm.Model:
    """The model with its response as an observed variable, so that all of PyMC's tools apply."""
    coords = {"cluster": design.cluster_labels, "row": np.arange(len(design.y))}
    model = pm.Model(coords={"term": design.terms, **coords}, model=None)
    add = _add_multilevel if Layout.of(design, family).is_multilevel else _add_one_intercept
    add(model, design, family, latent, priors)
    return model


def _add_one_intercept(
    model: pm.Model, design: Design, family: Family, latent: bool, priors: Priors
) -> None:
    pilot = approximate(design, family, priors)
    b_params = add_intercept_parameters(model, priors, latent)
    beta = add_coefficients(model, priors, pilot, list(b_params.values()))
    lam = b_params.get("lambda", pt.zeros(()))
    sigma = b_params.get("sigma", lam)
    b = add_effects(model, design, family, pilot.theta, beta, sigma, lam) if latent else None
    if latent and (design.weights != 1).any():
        with model:
            pm.Potential("repeats", _repeats(design, family, beta, sigma, lam))
    _add_response(model, design, family, beta, pt.zeros(()), sigma, lam, b)


def _add_multilevel(
    model: pm.Model, design: Design, family: Family, latent: bool, priors: Priors
) -> None:
    """All the normal effects are sampled."""
    if (design.weights != 1).any():
        raise DataError(
            "In a PyMC model each copy of a weighted cluster needs slopes of its own. Repeat the "
            "clusters under new labels, or call sample() with its usual arguments."
        )
    layout = Layout.of(design, family)
    start, basis = least_squares(design, family, *normal_priors(priors))
    beta = add_coefficients(model, priors, Pilot(start, np.empty((len(start), 0)), basis), [])
    sigma, lam, effects = add_normal_effects(model, layout, priors)
    b = add_standard_effects(model, sigma, lam) if latent and layout.has_intercept else None
    family = family if layout.has_intercept else family.with_effect("none")
    _add_response(model, design, family, beta, effects, sigma, lam, b)


def _add_response(
    model: pm.Model,
    design: Design,
    family: Family,
    beta: Tensor,
    effects: Tensor,
    sigma: Tensor,
    lam: Tensor,
    b: Tensor | None,
) -> None:
    """Register the outcomes, given the normal effects, and given `b` or with it integrated out."""
    linear, offset = with_predictor("design", design.X, beta, design.offset)
    eta = pt.specify_shape(linear + offset + effects, len(design.y))
    weights = design.weights
    if b is not None:
        eta = eta + b[design.cluster]
        weights = np.ones_like(weights)
        family = family.with_effect("none")
        sigma, lam = pt.zeros(()), pt.zeros(())
    response = clustered(family, eta, design.trials, design.cluster, weights, sigma, lam)
    observed = design.y.astype("int64")
    model.register_rv(response, observed_name(design), observed=observed, dims=("row",))


def _repeats(design: Design, family: Family, beta: Tensor, sigma: Tensor, lam: Tensor) -> Tensor:
    """A cluster of weight w has one sampled effect, and those of its w − 1 repeats integrated."""
    packed = design.packed
    weights = np.bincount(packed.inverse, design.weights - 1)
    codes = np.repeat(np.arange(len(weights)), np.diff(packed.starts))
    linear, offset = with_predictor("rows", packed.X, beta, packed.offset)
    rows = packed.ones, packed.zeros, codes, packed.starts
    ones, zeros, codes, starts = map(pt.as_tensor, rows)
    each = cluster_loglik(family, linear + offset, ones, zeros, codes, starts, sigma, lam)
    return (weights * each).sum()
