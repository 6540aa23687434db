"""What the table of one or several fits says."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._util.text import fixed, p_value, visible, with_interval
from ..core.grouping import INTERCEPT
from ..core.layout import Layout
from ..design.followup import EMPTY_PERIODS
from ..errors import (
    DataError,
    Diagnosis,
    check_choice,
    check_count,
    check_flag,
    check_level,
    quoted,
)
from ..results.crude import crude_fits, main_effects
from ..results.fit import Fit, has_likelihood
from ..results.ml_fit import WALD_METHODS, MLFit
from ..results.naming import Words, column_label, parameter_labels
from ..results.side_by_side import Fits, all_rows, by_name, estimates
from ..results.summary import level_counts, mean_events
from . import between_groups
from .footnotes import MARK, doubt_notes, doubts, notes, same_outcomes
from .formats import Table
from .level_counts import LevelRow, level_rows
from .rows import Row

if TYPE_CHECKING:
    from ..results.bayes_fit import BayesFit


# The cells of one fit, by the section and the default label of their rows.
_Cells = dict[tuple[str, str], str]
_ABOUT_CRUDE = "A crude estimate is from a model of the same rows with no other fixed term."


class _Column(NamedTuple):
    titles: tuple[str, str]
    cells: _Cells


class _Options(NamedTuple):
    """The arguments of `table` that say how an estimate is shown."""

    level: float
    ratios: bool
    method: str
    decimals: int
    p_values: bool


def table(
    fits: Fits,
    *more: Fit,
    ratios: bool | None = None,
    labels: Mapping[Any, str] | None = None,
    level: float = 0.95,
    method: str = "wald",
    decimals: int = 2,
    p_values: bool = False,
    criteria: bool = True,
    caption: str | None = None,
    heterogeneity: bool | str | Sequence[str] = False,
    events: bool = False,
    crude: bool = False,
) -> Table:
    """Fits side by side, for a notebook, Markdown, LaTeX, HTML or Word.

    Parameters
    ----------
    fits, *more
        One fit or several: one after another, in a list, or in a dict by name. ML and Bayesian
        fits may be mixed.
    ratios : bool, optional
        Show odds or hazard ratios, and no intercept, in place of the coefficients. This is the
        default unless a fit has the probit link. If a fit has no other coefficient, the intercepts
        are shown too, as odds or hazards.
    labels : dict, optional
        New text for a column of the data, a level, a pair `(column, level)`, a parameter's name
        or a row's whole label.
    level : float
        The intervals' probability.
    method : {"wald", "robust", "jackknife", "profile"}
        How an ML fit's intervals are found, as in `conf_int`.
    decimals : int
        The number of decimals. More are shown where an estimate and its limits would look alike.
    p_values : bool
        Give each ML fit a column with the Wald tests of its coefficients.
    criteria : bool
        Show an ML fit's log-likelihood, AIC and BIC, and a Bayesian fit's `loo()`.
    caption : str, optional
        The table's title.
    heterogeneity : bool or list of str
        Add rows for each grouping's `"icc"`, its `"median ratio"` of odds or hazards, and its
        `"change in variance"` from the first fit. True gives all three.
    events : bool
        Add a column of the events out of n at each level of the factors, and of the numbers that
        are 0 or 1, with a row for each reference level.
    crude : bool
        Add a column with each main effect from a model of that fixed term alone. It is made from
        the last fit that has the term, with that one's rows, method, offsets and random intercepts.

    Returns
    -------
    Table
        Print it, leave it as a notebook cell's last line, or call its `save`.
    """
    check_level(level)
    check_choice("method", method, (*WALD_METHODS, "profile"))
    check_count("decimals", decimals, 0)
    check_flag("events", events)
    check_flag("crude", crude)
    measures = between_groups.chosen(heterogeneity)
    named = by_name([cast("Fit", fits), *more] if more else fits)
    words = Words.of(labels)
    if ratios is None:
        ratios = all(fit.family.link.ratio for fit in named.values())
    intercept = any(fit.model.design.terms == (INTERCEPT,) for fit in named.values())
    found = [estimates(fit, level, ratios, words, method, intercept) for fit in named.values()]
    robust = WALD_METHODS.get(method, False)
    between, about_groups = between_groups.rows_of(named, measures, level, robust, decimals, words)
    about_groups += " Those have Wald intervals." * bool(measures and method == "profile")
    options = _Options(level, ratios, method, decimals, p_values)
    if crude and list(named) == [""]:
        named = {"Adjusted": named[""]}
    alone, crude_columns = _crude(named, words, options) if crude else ({}, [])
    levels, columns = _events(named, words) if events else ([], [])
    columns += crude_columns
    for (name, fit), own, spreads in zip(named.items(), found, between, strict=True):
        cells = _parameters(fit, own, ratios, decimals) | _aliased(fit, words) | _sizes(fit, words)
        cells |= {("Random effects", key): text for key, text in spreads.items()}
        columns.append(
            _Column(_titles(name, fit, options), cells | (_criteria(fit) if criteria else {}))
        )
        if p_values and isinstance(fit, MLFit):
            columns.append(_Column(("", "p"), _tests(fit, own, method)))
    header = [("", ""), *(column.titles for column in columns)]
    rows = _rows([column.cells for column in columns], _labels(found, levels), words)
    sentences = [_ABOUT_CRUDE * crude, _about_events(named) * events, about_groups]
    under = notes(named, words, ratios, method, p_values, criteria, intercept, sentences)
    under += doubt_notes(alone, method)
    words.check_all_used({name for fit in named.values() for name in fit.model.design.frame})
    return Table(
        tuple((visible(name), title) for name, title in header),
        tuple(rows),
        tuple(map(visible, under)),
        visible(caption or ""),
    )


def _events(fits: Mapping[str, Fit], words: Words) -> tuple[list[LevelRow], list[_Column]]:
    """Every level's row, and a column of counts for each set of fits that have the same rows."""
    sets: dict[str, list[str]] = {}
    for name, fit in fits.items():
        alike = (k for k in sets if same_outcomes(fits[k].model.design, fit.model.design))
        sets.setdefault(next(alike, name), []).append(name)
    levels, columns = [], []
    for names in sets.values():
        rows = [row for name in names for row in level_rows(fits[name], words)]
        unit = "periods" if fits[names[0]].model.design.follow_up else "n"
        titles = ", ".join(names) * (len(sets) > 1), f"Events/{unit} (%)"
        columns += [_Column(titles, {("Fixed effects", r.key): r.text for r in rows})] * bool(rows)
        levels += rows
    if not levels:
        raise DataError("events=True counts by the levels of factors, and no fit has a factor.")
    return levels, columns


def _about_events(fits: Mapping[str, Fit]) -> str:
    weighted = any(fit.model.design.sample for fit in fits.values())
    pooled = any(fit._members for fit in fits.values())
    said = ["Percentages are weighted."] * weighted
    return " ".join(said + ["Counts are means over the imputations."] * pooled)


def _crude(
    fits: Mapping[str, Fit], words: Words, options: _Options
) -> tuple[dict[str, Fit], list[_Column]]:
    """The fit of each main effect alone, by a name for its notes, and their columns."""
    level, ratios, method, decimals, p_values = options
    owners = {term: fit for fit in fits.values() for term in main_effects(fit.model.design)}
    if not owners:
        raise DataError("crude=True needs a fit with a main effect, and there is none.")
    alone = {}
    cells: _Cells = {}
    tests: _Cells = {}
    for fit in dict.fromkeys(owners.values()):
        design, terms = fit.model.design, [term for term in owners if owners[term] is fit]
        keys = dict(zip(fit._names, parameter_labels(design, fit._layout), strict=True))
        for term, found in zip(terms, crude_fits(fit, terms), strict=True):
            own = estimates(found, level, ratios, Words(), method)
            own = own[own["name"].isin([c.name for c in design.columns if c.term == term])]
            own = own.set_axis(own["name"].map(keys))
            cells |= _parameters(found, own, ratios, decimals)
            tests |= _tests(found, own, method) if isinstance(found, MLFit) else {}
            alone[f"Crude, {words(term)}"] = found
    titles = {_titles("Crude", fit, options)[1] for fit in owners.values()}
    if len(titles) > 1:
        raise DataError(
            f"One crude column cannot hold {quoted(sorted(titles))}. Put last a fit that has every "
            "term, or make a table for each kind of fit."
        )
    mark = MARK * any(doubts(found, method) for found in alone.values())
    columns = [_Column((words("Crude") + mark, titles.pop()), cells)]
    return alone, columns + [_Column(("", "p"), tests)] * bool(p_values and tests)


def _titles(name: str, fit: Fit, options: _Options) -> tuple[str, str]:
    """The two lines above a fit's estimates. The first that has text marks a doubtful fit."""
    level, ratios, method = options[:3]
    scale = fit.family.link.ratio.capitalize() if ratios else fit.family.link.coefficient
    title = f"{scale} ({100 * level:g}% {'CI' if isinstance(fit, MLFit) else 'CrI'})"
    mark = MARK * bool(doubts(fit, method))
    return (name + mark, title) if name else ("", title + mark)


def _parameters(fit: Fit, own: pd.DataFrame, ratios: bool, decimals: int) -> _Cells:
    def named_by(diagnoses: Sequence[Diagnosis]) -> set[str]:
        return {name for diagnosis in diagnoses for name in diagnosis.parameters}

    marked = named_by(doubts(fit))
    separated = named_by([d for d in doubts(fit) if d.name in ("separation", EMPTY_PERIODS)])
    cells = {}
    for key, row in own.iterrows():
        is_fixed = row["kind"] == "coefficient"
        values = row[["estimate", "lower", "upper"]]
        text = with_interval(values.to_numpy(float), decimals, positive=ratios and is_fixed)
        if row["name"] in separated and is_fixed:
            limits = ", ".join(fixed(value, decimals) for value in values.iloc[1:])
            text = "not finite" + f" ({limits})" * bool(values.notna().all())
        section = "Fixed effects" if is_fixed else "Random effects"
        cells[section, key] = text + MARK * (row["name"] in marked)
    return cells


def _aliased(fit: Fit, words: Words) -> _Cells:
    design = fit.model.design
    dropped = [column for column in design.full_columns if column.name in design.aliased]
    return {("Fixed effects", column_label(design, c, words)): "aliased" for c in dropped}


def _tests(fit: MLFit, own: pd.DataFrame, method: str) -> _Cells:
    p = pd.Series(fit._covariance(WALD_METHODS.get(method, False)).p_values, fit.params.index)
    names = own.loc[own["kind"] == "coefficient", "name"]
    return {("Fixed effects", k): p_value(p[n]) for k, n in names.items()}


def _sizes(fit: Fit, words: Words) -> _Cells:
    design = fit.model.design
    events = mean_events(fit._data_sets)
    counts = {"Observations": design.nobs, "Events": events}
    if design.follow_up:
        subjects = round(design.weights[design.cluster[design.follow_up.last]].sum())
        counts = {"Subjects": subjects, "Periods at risk": design.nobs, "Events": events}
    elif len(design.y) != design.nobs:
        counts = {"Rows": len(design.y)} | counts
    if Layout.of(design, fit.family).groupings:
        counts |= {f"Groups ({words(name)})": n for name, n in level_counts(design).items()}
    if design.sample:
        counts["Primary units"] = len(design.sample.strata)
        counts |= {"Strata": len(design.sample.sizes)} if design.sample.survey.strata else {}
    if fit._members:
        counts["Imputations"] = len(fit._members)
    return {("Data", key): f"{count:,}" for key, count in counts.items()}


def _criteria(fit: Fit) -> _Cells:
    if not has_likelihood(fit):
        return {}
    if isinstance(fit, MLFit):
        values = {"Log-likelihood": fit.llf, "AIC": fit.aic, "BIC": fit.bic}
        return {
            ("Fit", key): f"{value:.1f}" for key, value in values.items() if not np.isnan(value)
        }
    from ..compat import loo_fields

    if (posterior := cast("BayesFit", fit)).prior_only:
        return {}
    loo = loo_fields(posterior.loo())
    mark = " (unreliable)" * bool(np.any(loo.pareto_k > loo.good_k))
    return {("Fit", "ELPD by LOO (SE)"): f"{loo.elpd:.1f} ({loo.se:.1f}){mark}"}


def _labels(tables: Sequence[pd.DataFrame], levels: Sequence[LevelRow]) -> dict[str, str]:
    """The labels of the parameters' rows, and of the levels that have none, in their order."""
    labels: dict[str, str] = {}
    for key, label in all_rows(tables)["label"].items():
        labels |= {row.key: row.label for row in levels if row.before == key}
        labels[key] = label
    return labels


def _rows(columns: Sequence[_Cells], parameters: Mapping[str, str], words: Words) -> list[Row]:
    """Each section that has cells, under its heading. A row that a fit lacks is blank for it."""
    rows = []
    for section in "Fixed effects", "Random effects", "Data", "Fit":
        present = [key for column in columns for own, key in column if own == section]
        labels = {key: label for key, label in parameters.items() if key in present}
        labels |= {key: words(key) for key in present if key not in labels}
        if labels:
            rows.append(Row(visible(words(section)), ("",) * len(columns), heading=True))
        for key, label in labels.items():
            cells = tuple(column.get((section, key), "") for column in columns)
            rows.append(Row(visible(label), cells))
    return rows
