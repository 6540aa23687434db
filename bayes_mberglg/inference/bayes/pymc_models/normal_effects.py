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
        holds_b = index == 0 and layout.has_intercept
        q = len(grouping.columns)
        unit, correlations = _add_correlations(model, layout, priors, index)
        sds = [_add_scale(model, layout, priors, Entry(index, i, i)) for i in range(q)]
        if holds_b:
            sigma, lam, sds[0] = _add_intercept_parameters(
                model, layout, priors, sds[0], unit[0, 0]
            )
        cells = [[sds[i] * unit.get((i, j), 0.0) for j in range(q)] for i in range(q)]
        factor = pt.stack([pt.stack(row) for row in cells])
        factor = factor[0].inc(-(priors.centres[index][:, None] * factor).sum(axis=0))
        _add_named(model, layout, priors, index, factor, correlations)
        if index in variables:
            effects = _add_effects(model, variables[index], factor[:, int(holds_b) :])
            own = effects[codes[index]]
            if grouping.has_slopes:
                column = f"{variable_name(grouping.name)}_column"
                model.add_coord(column, grouping.columns)
                own *= add_data(model, design, f"Z_{grouping.name}", grouping.Z, "row", column)
            total = total + own.sum(axis=1)
    return sigma, lam, total


def _name(layout: Layout, entry: Entry) -> str:
    return layout.names[layout.position(entry)]


def _add_scale(model: pm.Model, layout: Layout, priors: Priors, entry: Entry) -> Tensor:
    name = _name(layout, entry)
    shown = f"centred {name}" if name in priors.centred else name
    return add_scalar(model, variable_name(shown), priors.spread[name])


def _add_intercept_parameters(
    model: pm.Model, layout: Layout, priors: Priors, scale: Tensor, own: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """σ and λ, and the sd of the whole intercept, of which the slopes leave the share `own`."""
    if layout.family.random_effect == "normal":
        return scale * own, pt.zeros(()), scale
    lam = scale
    if layout.family.random_effect == "glg":
        lam = add_scalar(model, "lambda", priors.spread["lambda"])
    return scale, lam, scale * pt.sqrt(special.glg_variance(lam)) / own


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
                        default_transform=pm.distributions.transforms.Interval(-1.0, 1.0),
                    )
            unit[i, j] = partial * left[i]
            left[i] = left[i] * pt.sqrt(1 - partial**2)
            entries.append(Entry(index, i, j))
        unit |= {(i, i): value for i, value in left.items()}
    return unit, entries


def _add_named(
    model: pm.Model, layout: Layout, priors: Priors, index: int, factor: Tensor, pairs: list[Entry]
) -> None:
    """Register the parameters that are functions of the sampled ones."""
    sds = pt.sqrt((factor**2).sum(axis=1))
    for entry in [Entry(index, 0, 0), *reversed(pairs)]:
        name = _name(layout, entry)
        _, i, j = entry
        value = sds[i] if i == j else (factor[i] * factor[j]).sum() / (sds[i] * sds[j])
        with model:
            if variable_name(name) not in model.named_vars:
                pm.Deterministic(variable_name(name), value)
            if name in priors.spread and name in priors.partial_shapes:
                pm.Potential(f"prior of {variable_name(name)}", pm.logp(priors.spread[name], value))


def _add_effects(model: pm.Model, variable: Effects, loadings: Tensor) -> Tensor:
    """Register the standard normal `z_` and the effects `u_`. Returns the effects [levels, q]."""
    model.add_coords({dim: np.asarray(labels) for dim, labels in variable.coords.items()})
    dims = tuple(variable.coords)
    with model:
        z = pm.Normal("z" + variable.name[1:], dims=dims)
        columns = z[:, None] if z.ndim == 1 else z
        effects = (columns[:, None, :] * loadings).sum(axis=-1)
        shown = effects[:, 0] if z.ndim == 1 else effects[:, variable.first :]
        pm.Deterministic(variable.name, shown, dims=dims)
    return effects
