"""What the summary of a maximum-likelihood fit says."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..analysis.significance import ratio_test
from ..core.family import Family
from ..core.layout import Layout
from ..design.design import Design
from ..design.followup import EMPTY_PERIODS
from ..inference.intervals.wald import wald_limits
from ..inference.ml.maximum import maximise
from ..inference.ml.optimum import Optimum
from .summary import (
    Summary,
    add_ratios,
    data_facts,
    intercept_note,
    limit_names,
    model_name,
    random_terms,
)

_VISIBLE_ERROR = 0.001  # the log-likelihood is printed to three decimals


def independence_test(design: Design, family: Family, optimum: Optimum) -> str:
    """The likelihood-ratio test of no cluster effect as a sentence, if one scale says it all."""
    names = Layout.of(design, family).names[len(design.terms) :]
    if len(names) != 1 or names != family.intercept_names or not optimum.converged:
        return ""
    plain = maximise(design, family.with_effect("none"), objective=optimum.objective)
    statistic, p = ratio_test(optimum.llf, plain.llf, 1, boundary=True)
    shown = "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
    return f"Likelihood-ratio test of {names[0]} = 0: {statistic:.2f}, {shown} (50:50 mixture)."


def ml_summary(
    design: Design,
    family: Family,
    optimum: Optimum,
    *,
    errors: np.ndarray,
    level: float,
    robust: bool,
    engine: str,
    integration_error: float,
    test: str,
) -> Summary:
    """The result of `MLFit.summary`. `test` is that of `independence_test`."""
    diagnoses = (*design.notes, *optimum.diagnoses)
    table = _estimates(Layout.of(design, family), optimum.theta, errors, level)
    with np.errstate(over="ignore"):
        ratios = np.exp(table["estimate"].where(table["std. error"].notna()))
    notes = [add_ratios(table, design, family, ratios), intercept_note(family, design), test]
    if family.random_effect == "loggamma":
        table = _with_phi(table, len(design.terms))
    if robust:
        notes.append("Standard errors, tests and intervals are cluster-robust.")
    method = "maximum likelihood" + " (pm.find_MAP)" * (engine == "pymc")
    if family.integration == "laplace":
        method += ", Laplace approximation"
        notes.append(
            "The likelihood is lme4's Laplace approximation, which can be far off for small "
            "clusters. fit() without integration='laplace' gives the exact one."
        )
    return Summary(
        f"{model_name(design, family)}, {method}",
        data_facts(design) | _fit_facts(optimum, design.nobs, integration_error),
        table,
        (*(d.message for d in diagnoses if d.name == EMPTY_PERIODS), *filter(None, notes)),
        tuple(d for d in diagnoses if d.name != EMPTY_PERIODS),
        random_terms(design, family, optimum.theta),
    )


def _estimates(layout: Layout, theta: np.ndarray, errors: np.ndarray, level: float) -> pd.DataFrame:
    """Wald tests and intervals. Those tests are not valid for scales and correlations."""
    untested = np.isin(layout.kinds, ("scale", "correlation"))
    table = pd.DataFrame({"estimate": theta, "std. error": errors}, list(layout.names))
    table["z"] = (table["estimate"] / table["std. error"]).mask(untested)
    table["p"] = 2 * special.ndtr(-table["z"].abs())
    table[limit_names(level)] = wald_limits(layout, theta, errors, level)
    return table


def _with_phi(table: pd.DataFrame, position: int) -> pd.DataFrame:
    """Add the paper's φ = 1/λ² under λ, which is at `position`."""
    lam, error, _, _, lower, upper = table.iloc[position].to_numpy(float)[:6]
    name = "phi = 1/lambda^2" if "phi" in table.index else "phi"
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        values = [lam**-2, 2 * error / lam**3, np.nan, np.nan, upper**-2, lower**-2]
    row = pd.DataFrame([values], [name], table.columns[:6])
    return pd.concat([table[: position + 1], row, table[position + 1 :]])


def _fit_facts(optimum: Optimum, nobs: int, error: float) -> dict[str, str]:
    verdict = "converged" if optimum.converged else "NOT converged"
    criteria = f"AIC {optimum.criterion(2.0):.2f}, BIC {optimum.criterion(np.log(nobs)):.2f}"
    facts = {"Fit": f"log-likelihood {optimum.llf:.3f}, {criteria}, {verdict}"}
    parts = [optimum.method]
    if error > _VISIBLE_ERROR:
        parts.append(f"error in the log-likelihood about {error:.2g}")
    elif np.isnan(error) and optimum.method and optimum.converged:
        parts.append("the error in the log-likelihood cannot be estimated")
    if any(parts):
        facts["Method"] = "; ".join(filter(None, parts))
    return facts
