"""The methods that have no sound meaning for some kinds of fit, each with the reason."""

from collections.abc import Mapping

from ..errors import DataError

_TEST = "Test terms with anova() or wald_test()."
_PSEUDO = "A survey's weights give a pseudo-likelihood"
_SAMPLE = (
    "judges the sample by the model, which under a survey's weights describes the population "
    "and need not fit the sample. To check the model's form, fit it without survey=, and with "
    "the design's variables in the formula."
)
_RESAMPLES = "ignores a survey's strata and weights. The fit's usual errors are the design's."
UNDER_WEIGHTS = {
    "criterion": f"{_PSEUDO}, for which AIC and BIC do not hold. {_TEST}",
    "compare": f"{_PSEUDO}, for which AIC and likelihood-ratio tests do not hold. {_TEST}",
    "lr": f"{_PSEUDO}, for which likelihood-ratio tests do not hold. Use test='wald'.",
    "profile": f"{_PSEUDO}, whose profile gives no valid interval. Use conf_int().",
    "bootstrap": f"The parametric bootstrap {_RESAMPLES}",
    "jackknife": f"This jackknife {_RESAMPLES}",
    "permutation_test": f"A permutation test {_RESAMPLES}",
    "influence": "influence() leaves out groups as if they had no survey weights. Refit without "
    "a group instead, by Survey(subpopulation=).",
    "power": "power() simulates simple random samples, and this fit is to a survey. State the "
    "design as a Scenario, and multiply its sample size by the design effect.",
    **{name: f"{name}() {_SAMPLE}" for name in ("check", "residuals", "envelope")},
    "observed": f"This plot {_SAMPLE}",
    **{
        name: f"A {name} plot takes each group's count as binomial, which a survey's is not. "
        "group_risks() allows for the weights."
        for name in ("forest", "funnel")
    },
}

_NO_LIKELIHOOD = "A pooled fit has no likelihood"
_ONE = "belongs to one completed data set. Use one imputation's fit, such as fit.fits[0]."
_OF_ONE_DATA_SET = (
    *("check", "envelope", "influence", "log_evidence", "loo", "permutation_test"),
    *("posterior_predictive", "random_effects", "residuals", "simulate", "simulate_events"),
)
WHEN_POOLED = {
    "llf": f"{_NO_LIKELIHOOD}. {_TEST}",
    "criterion": f"{_NO_LIKELIHOOD}, and so no AIC or BIC. {_TEST}",
    "compare": f"{_NO_LIKELIHOOD}. {_TEST} Or compare the fits within each imputation.",
    "lr": f"{_NO_LIKELIHOOD}, and so no likelihood-ratio test. Use test='wald'.",
    "profile": f"{_NO_LIKELIHOOD}, and so no profile. Use conf_int().",
    "bootstrap": f"The bootstrap {_ONE}",
    **dict.fromkeys(("observed", "forest", "funnel"), f"This plot {_ONE}"),
    "power": "power() needs one completed data set. Pass one fit, such as fit.fits[0].",
    "own rows": f"A prediction for the fitted rows or groups {_ONE} For other rows, pass a table "
    "and keep kind='marginal'.",
    **{name: f"{name}() {_ONE}" for name in _OF_ONE_DATA_SET},
}
WITH_UNLIKE_COLUMNS = {
    "new rows": "The imputations give the formula's terms different centres, scales or knots, so "
    "new rows have no single encoding. Fix those in the formula, or use means(at=)."
}

FROM_PRIORS = {
    name: f"{name}() judges a fit to the outcomes, and these draws are from the priors alone. "
    "Sample without prior_only=True."
    for name in (
        *("envelope", "group_risks", "influence", "log_evidence", "loo", "report", "residuals"),
        *("forest", "funnel", "validate"),
    )
}


def refuse(reasons: Mapping[str, str], what: str) -> None:
    """Stop, if there is a reason to."""
    if what in reasons:
        raise DataError(reasons[what])
