"""Groups' standardised risks against plain sums over a grid, and the funnel's limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.groups.profiling import against_size
from bayes_mberglg.core import glg
from bayes_mberglg.plots.funnels import control_limit
from benchmarks import reporting
from tests.imputed import completed
from tests.posteriors import normal_posterior
from tests.structures import structured_fit
from tests.surveys import LOGIT, pupils, survey_model

GRID = np.linspace(-14, 5, 1500)


def on_grid(fit, data, theta, weights=1.0):
    """One hospital's probabilities of its effect, its events at each, and its events at 0."""
    spread = abs(theta[2])
    eta, link = theta[0] + theta[1] * data.x.to_numpy(), fit.family.link
    p, y = link.probability(eta + GRID[:, None]), data.y.to_numpy()
    logs = (weights * np.log(np.where(y, p, 1 - p).clip(1e-300))).sum(axis=1)
    logs += glg.logpdf(GRID, 0, spread, spread * (fit.model.random_effect == "loggamma"))
    return special.softmax(logs), (weights * p).sum(axis=1), np.sum(weights * link.probability(eta))


@pytest.mark.parametrize("model", reporting.MODELS)
def test_the_table_matches_sums_over_a_grid(model):
    data = reporting.patients(np.random.default_rng(1), model, 12, 0.7)
    fit = reporting.profiled(data, model, 0).fit()
    posterior = normal_posterior(fit.model, fit.params, fit.cov_params(), 60)
    table, drawn = fit.group_risks(), posterior.group_risks(level=0.9)
    assert list(table) == ["n", "observed", "expected", "ratio", "estimate", "lower", "upper"]
    assert_allclose(table[["n", "observed"]], data.groupby("hospital").y.agg(["size", "sum"]))
    assert_allclose(table.estimate, data.y.mean() * table.ratio)
    for label in table.ratio.idxmin(), table.ratio.idxmax():
        own = data[data.hospital == label]
        masses, events, expected = on_grid(fit, own, fit.params.to_numpy())
        found = table.loc[label, ["expected", "ratio"]]
        assert_allclose(found, [expected, masses @ events / expected], rtol=3e-4)
        parts = [on_grid(fit, own, theta) for theta in posterior._draws().thetas]
        below = [
            np.mean([np.interp(limit, e / zero, np.cumsum(m) - m / 2) for m, e, zero in parts])
            for limit in drawn.loc[label, ["lower", "upper"]] / data.y.mean()
        ]
        assert_allclose(below, [0.05, 0.95], atol=0.003)


def test_an_outer_grouping_integrates_out_the_groups_within_it():
    fit = structured_fit("nested")
    design, table = fit.model.design, fit.group_risks("site")
    k, eta = fit.params["lambda"] ** -2, design.X @ fit.params[:3]
    expected = pd.Series(1 - (1 + np.exp(eta) / k) ** -k).groupby(design.frame.site).sum()
    assert_allclose(table.expected, expected, rtol=1e-5)
    assert np.corrcoef(np.log(table.ratio), fit.random_effects("site").estimate)[0, 1] > 0.99
    assert "effects of id are integrated out" in table.attrs["note"]


def test_a_survey_weighs_the_events_and_the_overall_risk():
    data = pupils()
    fit = survey_model(formula="y ~ x + (1 | school)").fit()
    table, own = fit.group_risks(), data[data.school == 3]
    assert table.attrs["overall"] == pytest.approx(np.average(data.y, weights=data.w * data.ws))
    weights = (own.w / own.w.mean()).to_numpy()
    masses, events, expected = on_grid(fit, own, fit.params.to_numpy(), weights)
    found = table.loc[3, ["n", "observed", "expected", "ratio"]]
    assert_allclose(found, [18, weights @ own.y, expected, masses @ events / expected], rtol=1e-3)
    with pytest.raises(mb.DataError, match="funnel plot takes each group's count as binomial"):
        mb.plots.funnel(fit)


def test_a_pooled_fit_mixes_its_imputations():
    fit = mb.pool(mb.Model("y ~ x + (1 | school)", d, **LOGIT).fit() for d in completed(3))
    table, each = (
        fit.group_risks(),
        pd.concat(own.group_risks() for own in fit.fits).groupby(level=0),
    )
    assert_allclose(
        table[["n", "observed", "expected"]], each.mean()[["n", "observed", "expected"]]
    )
    assert table.upper.between(0.99 * each.upper.min(), 1.01 * each.upper.max()).all()
    coefficients = np.mean([own.group_coefficients() for own in fit.fits], axis=0)
    assert_allclose(fit.group_coefficients(), coefficients)
    assert fit.random_covariance().iloc[0, 0] == pytest.approx(fit.params["sigma"] ** 2)


def test_copies_of_a_cluster_count_in_the_overall_risk(toenail):
    data = toenail.assign(w=toenail.patient % 2 + 1)
    doubled = pd.concat([data, data[data.w == 2].assign(patient=lambda d: d.patient + 1000)])
    formula = "severe ~ month + (1 | patient)"
    weighted = mb.Model(formula, data, weights="w").fit().group_risks()
    assert_allclose(weighted, mb.Model(formula, doubled).fit().group_risks()[:294], 0.03, 1e-6)


def test_a_scale_at_zero_still_gives_intervals():
    data = pd.DataFrame({"id": range(20), "y": [9, 11] * 10})
    with pytest.warns(mb.FitWarning, match="Boundary"):
        table = mb.Model("y ~ 1 + (1 | id)", data, trials=50, **LOGIT).fit().group_risks()
    assert_allclose(table.ratio, 1)
    assert (table.lower < 0.195).all() and (table.upper > 0.205).all()


def test_what_has_no_group_risks_says_why(toenail, toenail_ml, diabetic):
    with pytest.raises(mb.DataError, match="group='ward' is not a grouping"):
        toenail_ml.group_risks("ward")
    with pytest.raises(mb.DataError, match="random_effect='none'"):
        mb.Model("severe ~ month", toenail, random_effect="none").fit().group_risks()
    data = diabetic.assign(site=diabetic.risk.groupby(diabetic.id).transform("sum") * 2)
    data["site"] += diabetic.id % 2
    model = mb.Model("Surv(time, status) ~ trt + (1 | site/id)", data, width=40)
    with pytest.raises(mb.DataError, match="periods at risk in a"):
        model.fit().group_risks("site")


def test_without_covariates_the_effective_size_is_the_size():
    data = mb.datasets.load("hannum")
    fit = mb.Model("events ~ 1 + (1 | study)", data, trials="n", **LOGIT).fit()
    table, risk = against_size(fit.model.design, fit._draws(), None)
    assert_allclose(table["size"], data.n)
    assert_allclose(table.ratio * risk, data.events / data.n)


def test_the_control_limits_are_a_binomial_s_mid_p_quantiles():
    for size, risk, tail in (200, 0.1, 0.025), (3000, 0.02, 0.001), (400, 0.6, 0.999):
        limit = control_limit(risk, np.array([size]), tail)[0] * risk * size
        counts = np.arange(size + 1)
        mid_p = stats.binom.sf(counts, size, risk) + stats.binom.pmf(counts, size, risk) / 2
        assert limit == pytest.approx(np.interp(-tail, -mid_p, counts), abs=0.2)
    assert np.isnan(control_limit(0.1, np.array([5]), 0.999))


@pytest.mark.slow
@pytest.mark.parametrize("model", reporting.MODELS)
def test_the_intervals_cover(model):
    """A small form of `benchmarks/reporting.py`, as is the next."""
    shares = reporting.simulate(reporting.hospitals, 10, model, 150, 0.5, "ml", n_jobs=1)
    assert abs(shares.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 1500)


@pytest.mark.slow
def test_the_funnel_allows_for_doctors_within_hospitals():
    shares = reporting.simulate(reporting.false_alarms, 5, "Logit", 100, 0.8, n_jobs=1)
    assert abs(shares[:, 0].mean() - 0.05) < 4 * np.sqrt(0.95 * 0.05 / 500)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Few groups")
def test_inner_slopes_are_integrated_out_too():
    fit = mb.Model("y ~ x + (1 | region) + (1 + x | school)", pupils(), **LOGIT).fit(
        method="penalised"
    )
    data, (nodes, weights) = pupils(), special.roots_hermitenorm(40)
    Z = np.column_stack([np.ones(len(data)), data.x])
    sd = np.sqrt(np.sum(Z @ fit.random_covariance("school").values * Z, axis=1))
    risks = special.expit((Z @ fit.params[:2])[:, None] + np.outer(sd, nodes)) @ weights
    expected = np.bincount(data.region, risks / weights.sum())
    assert_allclose(fit.group_risks("region").expected, expected, rtol=1e-5)


def test_a_shift_of_all_the_estimates_is_pointed_out():
    data = pd.DataFrame({"id": range(40), "effect": stats.norm.ppf(np.arange(0.5, 40) / 40)})
    data["y"] = np.round(5000 * special.expit(data.effect - 3))
    table = mb.Model("y ~ 1 + (1 | id)", data, trials=5000, **LOGIT).fit().group_risks()
    factor = np.median(table.estimate * table.n / table.observed)
    assert f"In all, {factor:.2f} times as many events" in table.attrs["note"]
