"""What the table of one or several fits says."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from .._util.text import fixed, p_value, visible, with_interval
from ..core.grouping import INTERCEPT
from ..core.layout import Layout
from ..design.followup import EMPTY_PERIODS
from ..errors import Diagnosis, check_choice, check_count, check_level
from ..results.fit import Fit, has_likelihood
from ..results.ml_fit import WALD_METHODS, MLFit
from ..results.naming import Words, column_label
from ..results.side_by_side import Fits, all_rows, by_name, estimates
from ..results.summary import level_counts, mean_events
from .footnotes import MARK, doubts, notes
from .formats import Table
from .rows import Row

if TYPE_CHECKING:
    from ..results.bayes_fit import BayesFit


# The cells of one fit, by the section and the default label of their rows.
_Cells = dict[tuple[str, str], str]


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

    Returns
    -------
    Table
        Print it, leave it as a notebook cell's last line, or call its `save`.
    """
    check_level(level)
    check_choice("method", method, (*WALD_METHODS, "profile"))
    check_count("decimals", decimals, 0)
    named = by_name([cast("Fit", fits), *more] if more else fits)
    words = Words.of(labels)
    if ratios is None:
        ratios = all(fit.family.link.ratio for fit in named.values())
    intercept = any(fit.model.design.terms == (INTERCEPT,) for fit in named.values())
    found = [estimates(fit, level, ratios, words, method, intercept) for fit in named.values()]
    header = [("", "")]
    columns = []
    for (name, fit), own in zip(named.items(), found, strict=True):
        header.append(_titles(name, fit, ratios, level, method))
        cells = _parameters(fit, own, ratios, decimals) | _aliased(fit, words) | _sizes(fit, words)
        columns.append(cells | (_criteria(fit) if criteria else {}))
        if p_values and isinstance(fit, MLFit):
            header.append(("", "p"))
            columns.append(_tests(fit, own, method))
    rows = _rows(columns, all_rows(found)["label"], words)
    under = notes(named, words, ratios, method, p_values, criteria, intercept)
    words.check_all_used({name for fit in named.values() for name in fit.model.design.frame})
    return Table(
        tuple((visible(name), title) for name, title in header),
        tuple(rows),
        tuple(map(visible, under)),
        visible(caption or ""),
    )


def _titles(name: str, fit: Fit, ratios: bool, level: float, method: str) -> tuple[str, str]:
    """The two lines above a fit's estimates. The first that has text marks a doubtful fit."""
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


def _rows(columns: Sequence[_Cells], parameters: pd.Series, words: Words) -> list[Row]:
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
