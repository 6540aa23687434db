"""What is computed from a survey's fit uses its weights and its design, or is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_mberglg as mb
from tests.oracles import dense_posterior
from tests.surveys import LOGIT, pupils, survey_model

PLAIN = {"link": "logit", "random_effect": "none"}


@pytest.fixture(scope="module")
def fit():
    return survey_model().fit()


def risk(theta, data):
    """The population's, by Gauss–Hermite."""
    z, w = np.polynomial.hermite_e.hermegauss(60)
    eta = (theta[0] + theta[1] * data.x + theta[2] * data.girl).to_numpy()
    return np.average(special.expit(eta[:, None] + theta[3] * z) @ w / w.sum(), 0, data.w * data.ws)


def by_delta(fit, function):
    theta = fit.params.to_numpy()
    slopes = np.array([function(theta + m) - function(theta - m) for m in 1e-5 * np.eye(4)]) / 2e-5
    return function(theta), np.sqrt(slopes @ fit.cov_params() @ slopes)


def test_means_and_contrasts_use_the_weights_and_the_design(fit):
    data = pupils()
    assert_allclose(
        fit.means()[["estimate", "se"]].T[0], by_delta(fit, lambda t: risk(t, data)), 1e-4
    )
    subgroup = fit.means(over="region").estimate[2]
    assert subgroup == pytest.approx(risk(fit.params.values, data[data.region == 2]), rel=1e-6)
    gap, error = by_delta(
        fit, lambda t: risk(t, data.assign(girl=1)) - risk(t, data.assign(girl=0))
    )
    expected = gap, *stats.t.interval(0.95, 20, gap, error)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(fit.effects("girl")[limits].iloc[0], expected, atol=1e-5)
    found = fit.contrasts("girl", method="reference").iloc[0]
    assert_allclose(found[[*limits, "df"]].astype(float), [*expected, 20], atol=1e-5)
    assert found["p"] == pytest.approx(2 * stats.t.sf(abs(gap / error), 20), rel=1e-3)
    assert_allclose(fit.means("girl", robust=True), fit.means("girl"))


def test_a_wald_test_and_a_table_use_the_design(fit):
    names = ["x", "girl"]
    wald = fit.params[names] @ np.linalg.solve(
        fit.cov_params().loc[names, names], fit.params[names]
    )
    found = fit.wald_test("x = 0, girl = 0")
    assert found["p"] == pytest.approx(stats.f.sf(wald * 19 / 40, 2, 19))
    assert_allclose(fit.anova()["p"], fit.pvalues[names])
    text = " ".join(str(mb.table(fit, decimals=4, p_values=True)).split())
    assert "({:.4f}, {:.4f})".format(*np.exp(fit.conf_int().loc["girl"])) in text
    assert "Primary units 24 Strata 4" in text
    assert "design-based errors and 20 degrees of freedom" in text
    assert "AIC" not in text


def test_the_summary_describes_the_design(fit):
    facts = fit.summary().facts
    assert facts["Survey"] == "24 primary units (town) in 4 strata (region), 20 degrees of freedom"
    assert "w for rows and ws for school" in facts["Weights"]
    assert "scale='size'" in facts["Weights"]
    data = pupils()
    assert f"weighted {np.average(data.y, weights=data.w * data.ws):.1%}" in facts["Event"]
    assert "AIC" not in str(fit)
    assert "ikelihood-ratio" not in str(fit)


@pytest.mark.parametrize("options", [LOGIT, {}])
def test_a_group_is_predicted_from_its_weighted_rows(options):
    fit, rows = survey_model(options=options).fit(), pupils().query("school == 5")
    eta = fit.params["Intercept"] + fit.params["x"] * rows.x + fit.params["girl"] * rows.girl
    weights, scale = rows.w / rows.w.mean(), fit.params.iloc[-1]
    counts = weights * rows.y, weights * (1 - rows.y)
    b, chances, _ = dense_posterior(fit.model.link, eta, *counts, scale, 0 if options else scale)
    assert fit.random_effects().estimate[5] == pytest.approx(b @ chances, abs=1e-6)
    expected = fit.family.link.probability(eta.iloc[0] + b) @ chances
    assert fit.predict(rows[:1], "cluster").estimate.item() == pytest.approx(expected, abs=1e-6)


def test_survival_is_the_weighted_kaplan_meier_curve():
    data = pupils()
    fit = survey_model(data, "Surv(time, y) ~ C(period)", PLAIN, group_weights=None).fit()
    hazards = [
        data.w @ (data.y * (data.time == t)) / (data.w @ (data.time >= t)) for t in (1, 2, 3)
    ]
    assert_allclose(fit.survival().estimate, np.cumprod(1 - np.array(hazards)))
    fit = survey_model(data, "Surv(time, y) ~ C(period) + x", PLAIN, group_weights=None).fit()
    expected = np.average(fit.survival(data[["x"]], times=2).estimate, weights=data.w)
    assert fit.survival(times=2).estimate.item() == pytest.approx(expected)
    assert fit.means(time=2).estimate.item() == pytest.approx(1 - expected)


REFUSED = {
    "AIC and BIC do not hold": [lambda f: f.aic, lambda f: f.aicc, lambda f: f.bic],
    "likelihood-ratio tests do not hold": [lambda f: f.anova("lr"), lambda f: mb.compare(f, f)],
    "posterior would have the wrong spread": [
        lambda f: f.model.sample(),
        lambda f: f.model.to_pymc(),
        lambda f: f.model.fit("pymc"),
        lambda f: mb.simulation.calibrate(f.model),
    ],
    "has no method=": [lambda f, m=m: f.model.fit(method=m) for m in ("reml", "penalized")],
    "integration='exact'": [lambda f: f.model.fit(integration="laplace")],
    "profile gives no valid": [lambda f: f.profile("x"), lambda f: f.conf_int("profile")],
    "ignores a survey's strata": [
        lambda f: f.conf_int("bootstrap"),
        lambda f: f.means(robust="jackknife"),
        lambda f: f.permutation_test("girl"),
    ],
    "need not fit the sample": [
        mb.MLFit.check,
        mb.MLFit.residuals,
        mb.MLFit.envelope,
        lambda f: mb.plots.calibration(f),
    ],
    "no survey weights": [mb.MLFit.influence],
    "design effect": [lambda f: mb.simulation.power(f, "girl")],
}


@pytest.mark.stack
@pytest.mark.parametrize("reason", REFUSED)
def test_what_does_not_hold_under_weights_is_refused(fit, reason):
    for call in REFUSED[reason]:
        with pytest.raises(mb.DataError, match=reason):
            call(fit)


def test_weights_on_an_inner_grouping_limit_the_model_and_its_predictions():
    both = {"school": "ws", "room": "wr"}
    fit = survey_model(formula="y ~ x + (1 | school/room)", group_weights=both).fit()
    with pytest.raises(mb.DataError, match="weights on an inner grouping"):
        fit.random_effects()
    wide = survey_model(formula="y ~ x + (x + girl | school/room)", group_weights=both)
    with pytest.raises(mb.DataError, match=r"these have 5.*Drop some slopes"):
        wide.fit()


def test_few_units_and_a_level_in_one_unit_are_warned_of():
    with pytest.warns(mb.FitWarning, match="only 3 degrees of freedom"):
        fit = survey_model(
            formula="y ~ C(time) * girl + (1 | school)", strata=None, psu="region"
        ).fit()
    with pytest.warns(mb.FitWarning, match="no Wald test"):
        assert np.isnan(fit.wald_test([f"{name} = 0" for name in fit.params.index[1:5]])["p"])
    data = pupils().assign(kind=lambda d: np.where(d.school < 2, "rare", "usual"))
    with pytest.warns(mb.FitWarning, match="where 'kind' is 'rare'.*single primary unit"):
        survey_model(data, "y ~ kind + (1 | school)").fit()


def test_a_boundary_fit_has_the_errors_of_independent_rows_and_a_limit_in_any_units():
    data = pupils().assign(y=lambda d: (d.index % 3 == 0) * 1, w=1.0)
    with pytest.warns(mb.FitWarning, match="Boundary fit.*A survey allows no penalty"):
        fit, other = (survey_model(data.assign(ws=data.ws * k)).fit() for k in (1, 1e6))
    assert_allclose(fit.bse[:3], survey_model(data, options=PLAIN).fit().bse)
    assert 0.01 < fit.heterogeneity().upper[0] < 0.5
    assert_allclose(fit.heterogeneity().upper, other.heterogeneity().upper, 1e-4)


def test_separation_leaves_the_other_coefficients_their_errors():
    data = pupils().assign(sure=lambda d: d.y * (d.index % 5 == 0))
    with pytest.warns(mb.FitWarning, match="Separation"):
        fit = survey_model(data, "y ~ x + sure", PLAIN, group_weights=None).fit()
    rest = survey_model(data.eval("w = w * (1 - sure)"), "y ~ x", PLAIN, group_weights=None).fit()
    assert_allclose(fit.bse, [*rest.bse, np.nan], 1e-4)


@pytest.mark.slow
def test_the_report_says_what_it_leaves_out(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "24 primary units" in page
    assert "need not fit the sample" in page


def test_the_summary_says_when_groups_are_too_small_for_their_weights(fit):
    assert "vary within small groups" in fit.summary().notes[-1]
    even = survey_model(pupils().eval("w = 20 + w")).fit()
    assert "small groups" not in str(even)


def test_a_scale_that_is_clear_of_zero_has_its_interval_on_the_log_scale(fit):
    sigma, error = fit.params["sigma"], fit.bse["sigma"]
    expected = np.exp(stats.t.interval(0.95, 20, np.log(sigma), error / sigma))
    assert_allclose(fit.conf_int().loc["sigma"], expected)
    assert_allclose(fit.heterogeneity()[["lower", "upper"]].iloc[0], expected)
