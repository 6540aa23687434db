"""A design and a family as a PyMC model."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from ....compat import pm
from ....core.family import Family
from ....core.layout import Layout
from ....design.design import Design
from ....distributions import special
from ....distributions.clustered import cluster_loglik, clustered
from ....errors import DataError
from ..arguments import check_latent
from ..pilot import Pilot, approximate, least_squares, normal_priors
from ..posterior import observed_name
from ..priors import Priors, PriorsArgument, resolve
from .free_variables import add_coefficients, add_law, table, with_predictor
from .latent import add_effects, add_standard_effects
from .normal_effects import add_normal_effects


def check_has_effects(family: Family, latent: bool) -> None:
    """Refuse to sample effects that the model lacks."""
    if latent and not family.law_names:
        raise ValueError("latent=True samples the cluster effects, but random_effect is 'none'.")


def build(
    design: Design, family: Family, *, latent: bool = False, priors: PriorsArgument = None
) -> pm.Model:
    """The model with its response as an observed variable, so that all of PyMC's tools apply."""
    check_latent(latent)
    check_has_effects(family, latent)
    resolved = resolve(design, family, priors)
    if Layout.of(design, family).entries:
        return _build_hierarchical(design, family, latent, resolved)
    model = _empty_model(design)
    beta, sigma, lam, b = _add_parameters(model, design, family, latent, resolved)
    if b is not None and (repeats := _repeats(design, family, beta, sigma, lam)) is not None:
        with model:
            pm.Potential("repeats", repeats)
    _add_response(model, design, family, beta, pt.zeros(()), sigma, lam, b)
    return model


def build_for_sampling(design: Design, family: Family, *, latent: bool, priors: Priors) -> pm.Model:
    """The cheapest PyMC model of the posterior."""
    if Layout.of(design, family).entries:
        return _build_hierarchical(design, family, latent, priors)
    return build_packed(design, family, latent=latent, priors=priors)


def _empty_model(design: Design) -> pm.Model:
    coords = {"cluster": design.cluster_labels, "row": np.arange(len(design.y))}
    return pm.Model(coords={"term": design.terms, **coords}, model=None)


def _build_hierarchical(design: Design, family: Family, latent: bool, priors: Priors) -> pm.Model:
    """A model with several random terms, whose normal effects are all sampled."""
    if (design.weights != 1).any():
        raise DataError(
            "In a PyMC model each copy of a weighted cluster needs slopes of its own. Repeat the "
            "clusters under new labels, or call sample() with its usual arguments."
        )
    model, layout = _empty_model(design), Layout.of(design, family)
    start, basis = least_squares(design, family, *normal_priors(priors))
    beta = add_coefficients(model, priors, Pilot(start, np.empty((len(start), 0)), basis), [])
    sigma, lam, effects = add_normal_effects(model, layout, priors)
    b = add_standard_effects(model, sigma, lam) if latent and layout.has_g else None
    family = family if layout.has_g else Family(family.link, "none")
    _add_response(model, design, family, beta, effects, sigma, lam, b)
    return model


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
    eta, weights = pt.specify_shape(linear + offset + effects, len(design.y)), design.weights
    if b is not None:
        eta, weights = eta + b[design.cluster], np.ones_like(weights)
        family, sigma, lam = Family(family.link, "none"), pt.zeros(()), pt.zeros(())
    response = clustered(family, eta, design.trials, design.cluster, weights, sigma, lam)
    observed = design.y.astype("int64")
    model.register_rv(response, observed_name(design), observed=observed, dims=("row",))


def build_packed(design: Design, family: Family, *, latent: bool, priors: Priors) -> pm.Model:
    """One intercept at the least cost: repeats are merged, and the data are a potential."""
    coords = {"cluster": np.arange(len(design.weights))} if latent else {}
    model = pm.Model(coords={"term": design.terms, **coords}, model=None)
    beta, sigma, lam, b = _add_parameters(model, design, family, latent, priors)
    if b is None:
        total = _integrated(design, family, design.packed.weights, beta, sigma, lam)
    else:
        total = _given_effects(design, family, beta, b)
        if (repeats := _repeats(design, family, beta, sigma, lam)) is not None:
            total += repeats
    with model:
        pm.Potential("likelihood", total)
    return model


def _add_parameters(
    model: pm.Model, design: Design, family: Family, latent: bool, priors: Priors
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Register the free variables, and return β, σ, λ and, if they are sampled, the effects."""
    pilot = approximate(design, family, priors)
    law = add_law(model, priors, latent)
    beta = add_coefficients(model, priors, pilot, list(law.values()))
    lam = law.get("lambda", pt.zeros(()))
    sigma = law.get("sigma", lam)
    b = add_effects(model, design, family, pilot.theta, beta, sigma, lam) if latent else None
    return beta, sigma, lam, b


def _integrated(design: Design, family: Family, weights: np.ndarray, *parameters: Tensor) -> Tensor:
    """The integrated log-likelihood at β, σ and λ, with these weights on the distinct clusters."""
    beta, sigma, lam = parameters
    packed = design.packed
    codes = np.repeat(np.arange(len(weights)), np.diff(packed.starts))
    columns = packed.offset, packed.ones, packed.zeros, codes
    linear, offset, ones, zeros, codes = with_predictor("rows", packed.X, beta, *columns)
    clusters = table("clusters", packed.starts, np.append(weights, 0))
    layout = codes.astype("int64"), clusters[0].astype("int64")
    each = cluster_loglik(family, linear + offset, ones, zeros, *layout, sigma, lam)
    return (clusters[1, :-1] * each).sum()


def _given_effects(design: Design, family: Family, beta: Tensor, b: Tensor) -> Tensor:
    """The log-likelihood given b. Events and non-events are kept apart, which halves the work."""
    total = pt.zeros(())
    for name, counts, log_probability in [
        ("events", design.y, special.log_event),
        ("non_events", design.trials - design.y, special.log_no_event),
    ]:
        X, *columns = (x[counts > 0] for x in (design.X, design.offset, counts, design.cluster))
        linear, offset, count, codes = with_predictor(name, X, beta, *columns)
        eta = linear + offset + b[codes.astype("int64")]
        total += (count * log_probability(family.link, eta)).sum()
    return total


def _repeats(design: Design, family: Family, *parameters: Tensor) -> Tensor | None:
    """A cluster of weight w has one sampled effect, and those of its w − 1 repeats integrated."""
    if (design.weights == 1).all():
        return None
    extra = np.bincount(design.packed.inverse, design.weights - 1)
    return _integrated(design, family, extra, *parameters)
