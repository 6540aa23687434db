"""`tidy()`, and fits in the package maketables."""

import maketables
import numpy as np
import pandas as pd
import pytest
from maketables.extractors import PluginExtractor
from numpy.testing import assert_allclose

import bayes_mberglg as mb
from tests.imputed import completed
from tests.posteriors import normal_posterior
from tests.surveys import LOGIT, pupils, survey_model

FORMULA = "y ~ x + (1 | school)"
COLUMNS = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def posterior():
    fit = mb.Model(FORMULA, pupils(), **LOGIT).fit()
    return normal_posterior(fit.model, fit.params, fit.cov_params())


FITS = {
    "restricted": lambda: mb.Model(FORMULA, pupils(), **LOGIT).fit(method="reml"),
    "survey": lambda: survey_model(formula=FORMULA).fit(),
    "pooled": lambda: mb.pool(mb.Model(FORMULA, d, **LOGIT).fit() for d in completed(3)),
    "posterior": posterior,
}


@pytest.mark.parametrize("name", FITS)
def test_tidy_has_the_fit_s_own_numbers(name):
    fit = FITS[name]()
    table = fit.tidy(level=0.8)
    assert type(table) is pd.DataFrame and list(table) == COLUMNS
    assert list(table.term) == ["Intercept", "x", "sigma"]
    expected = np.column_stack([fit.params, fit.bse, fit.conf_int(level=0.8)])
    assert_allclose(table[["estimate", "std_error", "conf_low", "conf_high"]], expected)
    tests = np.full((3, 2), np.nan)
    if name != "posterior":
        tests[:2] = np.column_stack([fit.tvalues, fit.pvalues])[:2]
    assert_allclose(table[["statistic", "p_value"]], tests)
    ratios = fit.tidy(exponentiate=True).set_index("term")
    assert_allclose(ratios.loc[["x"], ["estimate", "conf_low", "conf_high"]], fit.odds_ratios())
    assert ratios.estimate["sigma"] == fit.params["sigma"]


def test_tidy_takes_a_robust_covariance_and_refuses_a_probit_s_ratios(toenail_ml):
    assert_allclose(toenail_ml.tidy(robust=True).std_error, toenail_ml.robust_bse)
    with pytest.raises(mb.DataError, match="probit link"):
        toenail_ml.model.update(link="probit").fit().tidy(exponentiate=True)


@pytest.mark.parametrize("name", FITS)
def test_maketables_takes_a_fit(name):
    fit, plug_in = FITS[name](), PluginExtractor()
    assert_allclose(plug_in.coef_table(fit)[["b", "se", "p"]], fit.tidy().iloc[:, [1, 2, 4]])
    statistics = [plug_in.stat(fit, key) for key in ("N", "n_clusters", "aic", "r2")]
    assert statistics == [864, 48, None, None]
    text = maketables.ETable([fit], model_stats=["N", "se_type"]).make("tex")
    kind = getattr(fit, "cov_type", "posterior SD")
    assert all(part in text for part in (f"{fit.params['x']:.3f}", f"({fit.bse['x']:.3f})", kind))


def test_maketables_names_the_response_of_a_fit_that_it_takes_for_statsmodels(toenail_ml):
    assert "severe" in maketables.ETable([toenail_ml]).make("tex")
