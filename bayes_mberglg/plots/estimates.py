"""Estimates with their intervals, profile likelihoods, and the effect's law."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy import special

from ..analysis.draws import COLUMNS
from ..core import glg
from ..errors import DataError, check_choice, check_level, quoted
from ..results.fit import Fit
from ..results.ml import MLFit
from . import style
from .style import BLUE, RED, text

_MOST_NAMED_CLUSTERS = 40


def coefficients(
    fits: Fit | Mapping[str, Fit],
    *,
    parameters: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of estimates with Wald or posterior intervals. One with none is hollow.

    Parameters
    ----------
    fits : MLFit, BayesFit, or a dict of them by name
    parameters : list of str, optional
        Those to show, by default all.
    level : float
        The intervals' probability.
    ax : Axes, optional
    """
    named = fits if isinstance(fits, Mapping) else {"": fits}
    tables = [fit.conf_int(level=level).assign(estimate=fit.params) for fit in named.values()]
    known = list(dict.fromkeys(name for table in tables for name in table.index))
    names = [parameters] if isinstance(parameters, str) else list(parameters or known)
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"There is no parameter {quoted(unknown)}. Use {quoted(known, 20)}.")
    looks, entries = style.series(len(tables), "fits"), []
    ax = style.axes(ax, f"Estimate and {100 * level:g}% interval", "Parameter", len(names))
    for k, (name, table) in enumerate(zip(named, tables, strict=True)):
        places = np.arange(len(names)) + 0.7 * ((k + 0.5) / len(tables) - 0.5)
        entries.append(
            (style.intervals(ax, places, table.reindex(names), *looks[k][:2]), text(name))
        )
    style.name_rows(ax, names)
    style.reference(ax, x=[0])
    if isinstance(fits, Mapping):
        style.legend(ax, entries)
    return ax


def effects(
    table: pd.DataFrame, measure: str = "risk difference", *, ax: Axes | None = None
) -> Axes:
    """A forest plot of one measure in the table from a fit's `effects`.

    Parameters
    ----------
    table : DataFrame
    measure : {"risk difference", "risk ratio", "odds ratio"}
    ax : Axes, optional
    """
    own = ["variable", "contrast", "measure", *COLUMNS]
    check_choice("measure", measure, ("risk difference", "risk ratio", "odds ratio"))
    style.need_columns(table, own, "fit.effects()")
    table = table[table["measure"] == measure]
    if table.empty:
        raise DataError(f"The table has no {measure}. The model needs a covariate to compare.")
    labels = [
        ", ".join(
            [
                f"{row['variable']} {row['contrast']}",
                *(f"{k} = {v}" for k, v in row.drop(own).items()),
            ]
        )
        for _, row in table.iterrows()
    ]
    ax = style.axes(ax, f"Population-average {measure}", "Contrast", len(table))
    style.intervals(ax, np.arange(len(table)), table, BLUE, "o")
    style.name_rows(ax, labels)
    style.reference(ax, x=[float("ratio" in measure)])
    if "ratio" in measure:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1,) if high > 300 * low else (1, 2, 5)
        ax.xaxis.set_major_locator(LogLocator(subs=steps) if high > 8 * low else MaxNLocator(5))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    return ax


def random_effects(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A caterpillar plot: each cluster's effect with its interval, from lowest to highest."""
    table, name = fit.random_effects(level=level), text(fit.model.design.cluster_name)
    table, places = table.sort_values("estimate", kind="stable"), np.arange(len(table))
    ax = style.axes(ax, f"{name}, by rank", f"Effect b and {100 * level:g}% interval")
    few = len(table) <= _MOST_NAMED_CLUSTERS
    lines = ax.vlines(places, table["lower"], table["upper"], BLUE, linewidth=1.2 if few else 0.8)
    lines.set(alpha=0.6 if few else 0.3, rasterized=len(table) > 500)
    style.points(ax, places, table["estimate"])
    style.reference(ax, y=[0])
    if few:
        ax.set_xticks(places, [text(label) for label in table.index], rotation=90, size="small")
    return ax


def profile(
    fit: MLFit, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """An ML fit's profile log-likelihood, beside the parabola that a Wald interval assumes.

    Parameters
    ----------
    fit : MLFit
    parameter : str, optional
        By default the last: `lambda` or `sigma`, if the model has one.
    level : float
        The interval at this level is where the curve lies above the horizontal line.
    ax : Axes, optional
    """
    if not isinstance(fit, MLFit):
        raise DataError("A profile likelihood needs an ML fit. For a posterior use ArviZ's plots.")
    check_level(level)
    name = fit.params.index[-1] if parameter is None else parameter
    fit._checked_draws()
    curve = fit.profile(name) - fit.llf
    ax = style.axes(ax, text(name), "Log-likelihood, less its maximum")
    entries = [(ax.plot(curve.index, curve, color=BLUE)[0], "profile")]
    cut = -(special.ndtri((1 + level) / 2) ** 2) / 2
    if fit.bse[name] > 0:
        parabola = -(((curve.index - fit.params[name]) / fit.bse[name]) ** 2) / 2
        entries.append((ax.plot(curve.index, parabola, "--", color=RED)[0], "Wald"))
    line = ax.axhline(cut, color=style.GREY, linewidth=0.8, linestyle=":")
    style.legend(ax, [*entries, (line, f"{100 * level:g}% limit")])
    ax.set_ylim(min(curve.min(), cut) * 1.1, 0.3)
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
    ax = style.axes(ax, text(period.name), "Probability of no event so far")
    numeric = period.dtype.kind in "iuf"
    times = period.to_numpy(float) if numeric else ranks[0]
    step = np.diff(np.unique(times))[:1].sum() or 1.0
    if not numeric:
        style.name_columns(ax, ranks[1])
    for rows, name, (colour, _, dash) in zip(curves, names, looks, strict=True):
        x = np.append(times[rows[0]] - step, times[rows])
        estimate, low, high = np.vstack([np.ones(3), table[COLUMNS].iloc[rows]]).T
        ax.fill_between(x, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        line = ax.step(x, estimate, where="post", color=colour, linestyle=dash)[0]
        entries.append((line, text(name)))
    if len(curves) > 1 or labels is not None:
        style.legend(ax, entries, None if table.index.name is None else text(table.index.name))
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
