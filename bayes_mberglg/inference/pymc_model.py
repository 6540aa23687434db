"""A design and a family as a PyMC model."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from ..compat import pm
from ..core.family import Family
from ..design.design import Design
from ..distributions import graph
from ..distributions.clustered import cluster_loglik, clustered
from .latent import add_effects
from .parameters import add_coefficients, add_law, product, shared
from .pilot import approximate
from .priors import Priors, PriorsArgument, resolve

_RESERVED = ("beta", "lambda", "sigma", "b", "term", "cluster", "row", "chain", "draw", "repeats")


def observed_name(design: Design) -> str:
    """The response's name, changed only if PyMC or ArviZ could not hold it."""
    name = design.response_name.replace("/", "_").replace(":", "_")
    return f"{name}_observed" if name in _RESERVED else name


def build(
    design: Design, family: Family, *, latent: bool = False, priors: PriorsArgument = None
) -> pm.Model:
    """The model with its response as an observed variable, so that all of PyMC's tools apply."""
    coords = {"cluster": design.cluster_labels, "row": np.arange(len(design.y))}
    model = pm.Model(coords={"term": design.terms, **coords}, model=None)
    beta, sigma, lam, b = _add_parameters(
        model, design, family, latent, resolve(design, family, priors)
    )
    eta = product(shared("X_rows", design.X), beta) + shared("offset_rows", design.offset)
    weights = design.weights
    if b is not None:
        with model:
            if (repeats := _repeats(design, family, beta, sigma, lam)) is not None:
                pm.Potential("repeats", repeats)
        eta, weights = eta + b[design.cluster], np.ones_like(weights)
        family, sigma, lam = Family(family.link, "none"), pt.zeros(()), pt.zeros(())
    response = clustered(family, eta, design.trials, design.cluster, weights, sigma, lam)
    observed = design.y.astype("int64")
    model.register_rv(response, observed_name(design), observed=observed, dims=("row",))
    return model


def build_packed(design: Design, family: Family, *, latent: bool, priors: Priors) -> pm.Model:
    """The same posterior at the least cost: repeats are merged, and the data are a potential."""
    coords = {"cluster": np.arange(len(design.weights))} if latent else {}
    model = pm.Model(coords={"term": design.terms, **coords}, model=None)
    beta, sigma, lam, b = _add_parameters(model, design, family, latent, priors)
    if b is None:
        total = _integrated(design, family, design.packed.weights, beta, sigma, lam)
    else:
        rows = shared("all_rows", np.array([design.offset, design.y, design.trials - design.y]))
        eta = product(shared("X_rows", design.X), beta) + rows[0]
        eta += b[shared("cluster_rows", design.cluster)]
        total = graph.row_loglik(family.link, eta, rows[1], rows[2]).sum()
        if (repeats := _repeats(design, family, beta, sigma, lam)) is not None:
            total += repeats
    with model:
        pm.Potential("likelihood", total)
    return model


def _add_parameters(
    model: pm.Model, design: Design, family: Family, latent: bool, priors: Priors
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Register the free variables, and return β, σ, λ and, if they are sampled, the effects."""
    if latent and not family.law_names:
        raise ValueError("latent=True samples the cluster effects, but random_effect is 'none'.")
    pilot = approximate(design, family, priors)
    beta = add_coefficients(model, priors, pilot)
    sigma, lam = add_law(model, priors, latent)
    b = add_effects(model, design, family, pilot.theta, beta, sigma, lam) if latent else None
    return beta, sigma, lam, b


def _integrated(design: Design, family: Family, weights: np.ndarray, *parameters: Tensor) -> Tensor:
    """The integrated log-likelihood at β, σ and λ, with these weights on the distinct clusters."""
    beta, sigma, lam = parameters
    packed = design.packed
    codes = np.repeat(np.arange(len(weights)), np.diff(packed.starts))
    rows = shared("rows", np.array([packed.offset, packed.ones, packed.zeros]))
    eta = product(shared("X", packed.X), beta) + rows[0]
    layout = shared("codes", codes), shared("starts", packed.starts)
    each = cluster_loglik(family, eta, rows[1], rows[2], *layout, sigma, lam)
    return (shared("weights", weights) * each).sum()


def _repeats(design: Design, family: Family, *parameters: Tensor) -> Tensor | None:
    """A cluster of weight w has one sampled effect, and those of its w − 1 repeats integrated."""
    if (design.weights == 1).all():
        return None
    extra = np.bincount(design.packed.inverse, design.weights - 1)
    return _integrated(design, family, extra, *parameters)
