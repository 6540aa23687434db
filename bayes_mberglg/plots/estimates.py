"""Random effects, profile likelihoods, survival curves and the densities of an effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from ..analysis.draws import COLUMNS
from ..core import glg
from ..core.layout import Layout
from ..errors import DataError, check_level, quoted
from ..inference.resampling import named_grouping
from ..results.base import draws_of
from ..results.fit import Fit
from ..results.ml import MLFit
from . import forests, style
from .style import BLUE, RED

_MOST_NAMED_CLUSTERS = 40


def random_effects(
    fit: Fit,
    *,
    group: str | None = None,
    term: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A caterpillar plot: each level's effect with its interval, in order of size.

    Parameters
    ----------
    fit : MLFit or BayesFit
    group : str, optional
        The grouping, by default the cluster.
    term : str, optional
        For a grouping with slopes, which effect to show. By default it is the first, and the
        axis says that there are others.
    level : float
        The intervals' probability.
    ax : Axes, optional
    """
    design = fit.model.design
    table = fit.random_effects(group=group, level=level)
    grouping = design.groupings[0] if group is None else named_grouping(design, group)
    terms = grouping.columns
    if term is not None and term not in terms:
        raise DataError(f"{grouping.name!r} has no effect {term!r}. Use {quoted(terms, 20)}.")
    shown = terms[0] if term is None else term
    if table.index.nlevels > 1:
        table = table.xs(shown, level=table.index.nlevels - 1)
    what = "Random intercept" if shown == "Intercept" else f"Random slope of {shown}"
    what += f" (1 of {len(terms)} effects)" * (term is None and len(terms) > 1)
    what += f" and {100 * level:g}% interval"
    table, places = table.sort_values("estimate", kind="stable"), np.arange(len(table))
    if len(table) <= _MOST_NAMED_CLUSTERS:
        ax = forests.named_rows(ax, list(table.index[::-1]), what, grouping.name)
        forests.intervals(ax, places, table[::-1], BLUE, "o")
        forests.scale(ax, ratios=False)
        return ax
    ax = style.axes(ax, f"{grouping.name}, by rank", what)
    lines = ax.vlines(places, table["lower"], table["upper"], BLUE, linewidth=0.8)
    lines.set(alpha=0.3, rasterized=len(table) > 500)
    style.points(ax, places, table["estimate"])
    style.reference(ax, y=[0])
    return ax


def profile(
    fit: MLFit, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """An ML fit's profile log-likelihood, beside the parabola that a Wald interval assumes.

    Parameters
    ----------
    fit : MLFit
    parameter : str, optional
        By default the cluster's `lambda` or `sigma`, and without one the last parameter.
    level : float
        The interval at this level is where the curve lies above the horizontal line.
    ax : Axes, optional
    """
    if not isinstance(fit, MLFit):
        raise DataError("A profile likelihood needs an ML fit. For a posterior use ArviZ's plots.")
    check_level(level)
    layout = Layout.of(fit.model.design, fit.family)
    name = (layout.law_names or layout.names)[-1] if parameter is None else parameter
    draws_of(fit)  # warns of a doubtful fit
    curve = fit.profile(name) - fit.llf
    ax = style.axes(ax, name, "Log-likelihood, less its maximum")
    entries = [(ax.plot(curve.index, curve, color=BLUE)[0], "profile")]
    cut = -(special.ndtri((1 + level) / 2) ** 2) / 2
    if fit.bse[name] > 0:
        parabola = -(((curve.index - fit.params[name]) / fit.bse[name]) ** 2) / 2
        entries.append((ax.plot(curve.index, parabola, "--", color=RED)[0], "Wald"))
    line = ax.axhline(cut, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set_ylim(min(curve.min(), cut) * 1.1, 0.3)
    style.legend(ax, [*entries, (line, f"{100 * level:g}% limit")])
    return ax


def survival(
    table: pd.DataFrame, *, labels: Sequence[object] | None = None, ax: Axes | None = None
) -> Axes:
    """Step curves with pointwise bands, from a fit's `survival`.

    Parameters
    ----------
    table : DataFrame
        A new curve starts wherever the period stops rising.
    labels : list, optional
        A name for each curve, by default the label of its first row.
    ax : Axes, optional
    """
    style.need_columns(table, COLUMNS, "fit.survival()")
    period = table.iloc[:, 0]
    ranks = pd.factorize(period, sort=True)
    curves = np.split(np.arange(len(table)), np.flatnonzero(np.diff(ranks[0]) <= 0) + 1)
    if any(
        ranks[0][rows[0]] or table["estimate"].iloc[rows].diff().max() > 1e-6 for rows in curves
    ):
        raise DataError(
            "The curves are mixed or start at different periods. Sort the table by subject, then "
            "by period."
        )
    names = [table.index[rows[0]] for rows in curves] if labels is None else labels
    if len(names) != len(curves):
        raise ValueError(f"labels has {len(names)} names for {len(curves)} curves.")
    looks, entries = style.series(len(curves), "curves"), []
    ax = style.axes(ax, period.name, "Probability of no event so far")
    numeric = period.dtype.kind in "iuf"
    times = period.to_numpy(float) if numeric else ranks[0]
    step = np.diff(np.unique(times))[:1].sum() or 1.0
    if not numeric:
        style.name_columns(ax, ranks[1])
        ax.set_xlim(left=-1.1)
    for rows, name, (colour, _, dash) in zip(curves, names, looks, strict=True):
        x = np.append(times[rows[0]] - step, times[rows])
        estimate, low, high = np.vstack([np.ones(3), table[COLUMNS].iloc[rows]]).T
        ax.fill_between(x, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        line = ax.step(x, estimate, where="post", color=colour, linestyle=dash)[0]
        entries.append((line, name))
    if len(curves) > 1 or labels is not None:
        style.legend(ax, entries, table.index.name)
    ax.set_ylim(0, 1.02)
    return ax


def densities(
    lam: float | Sequence[float] = (-2, 0, 2), *, sigma: float = 1.0, ax: Axes | None = None
) -> Axes:
    """Densities of GLG(0, `sigma`, λ) for each λ in `lam`. λ = 0 is the normal law."""
    shapes = np.atleast_1d(np.asarray(lam, dtype=float))
    if not (len(shapes) and np.isfinite(shapes).all() and 0 < sigma < np.inf):
        raise ValueError(f"lam must be finite and sigma positive, not {lam!r} and {sigma!r}.")
    looks, entries = style.series(len(shapes), "densities"), []
    low, high = -4 - 3 * max(shapes.max(), 0), 4 - 3 * min(shapes.min(), 0)
    b, ax = sigma * np.linspace(low, high, 801), style.axes(ax, "Effect b", "Density")
    for shape, (colour, _, dash) in zip(shapes, looks, strict=True):
        line = ax.plot(b, np.exp(glg.logpdf(b, 0.0, sigma, shape)), color=colour, linestyle=dash)[0]
        entries.append((line, f"λ = {shape:.3g}".replace("-", "−")))
    style.legend(ax, entries, f"GLG(0, {sigma:.3g}, λ)")
    ax.set_ylim(bottom=0)
    return ax
