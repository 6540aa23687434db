"""The normal random effects as PyMC variables, in the usual non-centred form."""

from itertools import combinations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from ....compat import pm
from ....core.layout import Entry, Layout
from ....design.design import Design
from ....distributions import special
from ..posterior import Effects, effect_variables, variable_name
from ..priors import Priors
from .free_variables import add_data, add_scalar

_Factor = dict[tuple[int, int], Tensor]


def add_normal_effects(
    model: pm.Model, design: Design, layout: Layout, priors: Priors, codes: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Register every parameter but β, and the effects. Returns σ, λ and each row's effects.

    `codes` has each row's level of each grouping.
    """
    sigma, lam, total = pt.zeros(()), pt.zeros(()), pt.zeros(())
    variables = {variable.grouping: variable for variable in effect_variables(layout)}
    for index, grouping in enumerate(layout.groupings):
        _add_parameters(model, layout, priors, index)
        # The effects follow from the reported parameters, so that `pm.do` on any of them counts.
        unit = _unit_factor(model, layout, index)
        sds = [_named(model, layout, Entry(index, i, i)) for i in range(len(grouping.columns))]
        holds_b = index == 0 and layout.has_intercept
        if holds_b:
            sigma, lam, sds[0] = _split_intercept(model, layout, sds[0], unit[0, 0])
        if index in variables:
            loadings = (pt.stack(sds)[:, None] * _as_matrix(unit))[:, int(holds_b) :]
            own = _add_effects(model, variables[index], loadings)[codes[index]]
            if grouping.has_slopes:
                column = f"{variable_name(grouping.name)}_column"
                model.add_coord(column, grouping.columns)
                own *= add_data(model, design, f"Z_{grouping.name}", grouping.Z, "row", column)
            total = total + own.sum(axis=1)
    return sigma, lam, total


def _name(layout: Layout, entry: Entry) -> str:
    return layout.names[layout.position(entry)]


def _named(model: pm.Model, layout: Layout, entry: Entry) -> Tensor:
    return model[variable_name(_name(layout, entry))]


def _as_matrix(unit: _Factor) -> Tensor:
    size = range(max(unit)[0] + 1)
    return pt.stack([pt.stack([unit.get((i, j), pt.zeros(())) for j in size]) for i in size])


def _add_scale(model: pm.Model, layout: Layout, priors: Priors, entry: Entry) -> Tensor:
    name = _name(layout, entry)
    shown = f"centred {name}" if name in priors.centred else name
    return add_scalar(model, variable_name(shown), priors.spread[name])


def _split_intercept(
    model: pm.Model, layout: Layout, scale: Tensor, own: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """σ and λ, and the sd of the whole intercept, of which the slopes leave the share `own`."""
    if layout.family.random_effect == "normal":
        return scale * own, pt.zeros(()), scale
    lam = model["lambda"]
    return scale, lam, scale * pt.sqrt(special.glg_variance(lam)) / own


def _unit_factor(model: pm.Model, layout: Layout, index: int) -> _Factor:
    """The upper triangular factor of a grouping's reported correlations."""
    unit: _Factor = {}
    for term in layout.groupings[index].terms:
        for i in reversed(term):
            later = [j for j in reversed(term) if j > i]
            for j in later:
                shared = sum(unit[i, c] * unit[j, c] for c in later if c > j)
                unit[i, j] = (_named(model, layout, Entry(index, i, j)) - shared) / unit[j, j]
            left = pt.ones(()) - sum(unit[i, j] ** 2 for j in later)
            unit[i, i] = pt.sqrt(special.at_least(left, 1e-16))
    return unit


def _stretched_beta(shape: Tensor, size: Tensor) -> Tensor:
    return 2 * pm.Beta.dist(shape, shape, size=size) - 1


def _add_correlations(
    model: pm.Model, layout: Layout, priors: Priors, index: int
) -> tuple[_Factor, list[Entry]]:
    """The upper triangular factor of a grouping's correlations, and the entries that it sets.

    An LKJ prior makes independent Beta variables of the correlations given the later columns.
    """
    unit, entries = {}, []
    for term in layout.groupings[index].terms:
        left = dict.fromkeys(term, pt.ones(()))
        for i, j in reversed(list(combinations(term, 2))):
            name = _name(layout, Entry(index, i, j))
            shown = "centred " * (name in priors.centred) + "partial " * (j < term[-1]) + name
            if len(term) == 2 and name in priors.spread:
                partial = add_scalar(model, variable_name(name), priors.spread[name])
            else:
                with model:
                    partial = pm.CustomDist(
                        variable_name(shown),
                        priors.partial_shapes[name],
                        dist=_stretched_beta,
                        class_name="StretchedBeta",
                        default_transform=pm.distributions.transforms.Interval(-1.0, 1.0),
                    )
            unit[i, j] = partial * left[i]
            left[i] = left[i] * pt.sqrt(1 - partial**2)
            entries.append(Entry(index, i, j))
        unit |= {(i, i): value for i, value in left.items()}
    return unit, entries


def _add_parameters(model: pm.Model, layout: Layout, priors: Priors, index: int) -> None:
    """Register a grouping's parameters as the priors state them, and as they are reported."""
    unit, pairs = _add_correlations(model, layout, priors, index)
    rows = _as_matrix(unit)
    sds = [_add_scale(model, layout, priors, Entry(index, i, i)) for i in range(max(unit)[0] + 1)]
    if index == 0 and layout.has_intercept:
        if layout.family.random_effect == "glg":
            add_scalar(model, "lambda", priors.spread["lambda"])
        sds[0] = _split_intercept(model, layout, sds[0], unit[0, 0])[2]
    # The intercept where the covariates are 0.
    first = sds[0] * rows[0] - ((priors.centres[index] * pt.stack(sds))[:, None] * rows).sum(axis=0)
    sd = pt.sqrt((first**2).sum())
    if priors.centres[index].any():
        rows = rows[0].set(first / special.at_least(sd, 1e-150))
    for entry in [Entry(index, 0, 0), *reversed(pairs)]:
        name = _name(layout, entry)
        _, i, j = entry
        with model:
            if variable_name(name) not in model.named_vars:
                pm.Deterministic(variable_name(name), sd if i == j else (rows[i] * rows[j]).sum())
            if name in priors.spread and name in priors.partial_shapes:
                density = pm.logp(priors.spread[name], _named(model, layout, entry))
                pm.Potential(f"prior of {variable_name(name)}", density)


def _add_effects(model: pm.Model, variable: Effects, loadings: Tensor) -> Tensor:
    """Register the standard normal `z_` and the effects `u_`. Returns the effects [levels, q]."""
    model.add_coords({dim: np.asarray(labels) for dim, labels in variable.coords.items()})
    dims = tuple(variable.coords)
    with model:
        z = pm.Normal("z" + variable.name[1:], dims=dims)
        columns = z[:, None] if z.ndim == 1 else z
        effects = (columns[:, None, :] * loadings).sum(axis=-1)
        if z.ndim == 1:
            return pm.Deterministic(variable.name, effects[:, 0], dims=dims)[:, None]
        shown = pm.Deterministic(variable.name, effects[:, variable.first :], dims=dims)
    return pt.concatenate([effects[:, :1], shown], axis=1) if variable.first else shown
