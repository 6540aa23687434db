"""What the summary of a maximum-likelihood fit says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ..core.layout import Layout
from ..design.followup import EMPTY_PERIODS
from .summary import Summary, add_ratios, data_facts, law_note, model_name, random_terms

if TYPE_CHECKING:
    from .ml_fit import MLFit

_VISIBLE_ERROR = 0.001  # the log-likelihood is printed to three decimals


def ml_summary(fit: MLFit, level: float, robust: bool, independence_test: str) -> Summary:
    """The result of `MLFit.summary`. `independence_test` is a sentence, or empty."""
    design, family = fit.model.design, fit.family
    table = _estimates(fit, level, robust)
    with np.errstate(over="ignore"):
        ratios = np.exp(table["estimate"].where(table["std. error"].notna()))
    notes = [add_ratios(table, design, family, ratios), law_note(family, design), independence_test]
    if family.random_effect == "loggamma":
        table = _with_phi(table, len(design.terms))
    if robust:
        notes.append("Standard errors, tests and intervals are cluster-robust.")
    method = "maximum likelihood" + " (pm.find_MAP)" * (fit.engine == "pymc")
    if family.integration == "laplace":
        method += ", Laplace approximation"
        notes.append(
            "The likelihood is lme4's Laplace approximation, which can be far off for small "
            "clusters. fit() without integration='laplace' gives the exact one."
        )
    return Summary(
        f"{model_name(design, family)}, {method}",
        data_facts(design) | _fit_facts(fit),
        table,
        (*(d.message for d in fit.diagnoses if d.name == EMPTY_PERIODS), *filter(None, notes)),
        tuple(d for d in fit.diagnoses if d.name != EMPTY_PERIODS),
        random_terms(design, family, fit.params.to_numpy()),
    )


def _estimates(fit: MLFit, level: float, robust: bool) -> pd.DataFrame:
    """Wald tests and intervals. Those tests are not valid for scales and correlations."""
    errors = fit.robust_bse if robust else fit.bse
    untested = np.isin(Layout.of(fit.model.design, fit.family).kinds, ("scale", "correlation"))
    table = pd.DataFrame({"estimate": fit.params, "std. error": errors})
    table["z"] = (fit.params / errors).mask(untested)
    table["p"] = 2 * special.ndtr(-table["z"].abs())
    limits = fit.conf_int("robust" if robust else "wald", level=level)
    table[[f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"]] = limits
    return table


def _with_phi(table: pd.DataFrame, position: int) -> pd.DataFrame:
    """Add the paper's φ = 1/λ² under λ, which is at `position`."""
    lam, error, _, _, lower, upper = table.iloc[position].to_numpy(float)[:6]
    name = "phi = 1/lambda^2" if "phi" in table.index else "phi"
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        values = [lam**-2, 2 * error / lam**3, np.nan, np.nan, upper**-2, lower**-2]
    row = pd.DataFrame([values], [name], table.columns[:6])
    return pd.concat([table[: position + 1], row, table[position + 1 :]])


def _fit_facts(fit: MLFit) -> dict[str, str]:
    verdict = "converged" if fit.converged else "NOT converged"
    facts = {
        "Fit": f"log-likelihood {fit.llf:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, {verdict}"
    }
    parts, error = [fit.optimum.method], fit.integration_error
    if error > _VISIBLE_ERROR:
        parts.append(f"error in the log-likelihood about {error:.2g}")
    if any(parts):
        facts["Method"] = "; ".join(filter(None, parts))
    return facts
