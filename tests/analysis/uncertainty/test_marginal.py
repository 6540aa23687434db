"""Marginal risks, correlations and heterogeneity at known parameters, for several random terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis import correlation
from bayes_mberglg.analysis.groups import heterogeneity
from bayes_mberglg.analysis.uncertainty.normal_draws import draws_around
from bayes_mberglg.core import glg, links
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.intervals.degrees import Degrees
from bayes_mberglg.inference.intervals.wald import Covariance
from bayes_mberglg.inference.ml.optimum import Optimum
from tests.oracles import LINKS, dense_posterior
from tests.samples import FORMULA, simulated

ROWS = pd.DataFrame({"id": np.arange(96) // 4, "t": np.tile([-3.0, 0.0, 0.5, 3.0], 24)})
ROWS = ROWS.assign(centre=ROWS["id"] // 6, item=ROWS.index % 3, y=ROWS.index % 5 == 0)
EVERYTHING = "y ~ t + (1 + t | id) + (1 | centre) + (1 | item)"
RANDOM_EFFECTS = {"normal": [1.3], "loggamma": [1.3], "glg": [0.9, -0.7]}
SLOPE, RHO, CENTRE, ITEM = 0.9, -0.4, 0.6, 0.5
NUMBERS = ["estimate", "lower", "upper"]


def known(link, distribution, formula=EVERYTHING, rest=(SLOPE, RHO, CENTRE, ITEM)):
    model = mb.Model(formula, ROWS, link=link, random_effect=distribution)
    layout, theta = (
        Layout.of(model.design, model.family),
        np.array([-0.7, 0.4, *RANDOM_EFFECTS[distribution], *rest]),
    )
    unknown = np.full((len(theta),) * 2, np.nan)
    optimum = Optimum(theta, unknown, 0.0, True, (), free=layout.to_free(layout.unpack(theta)))
    covariance = Covariance(unknown, unknown, Degrees(optimum, len(model.design.terms)))
    return model.design, draws_around(model.design, model.family, optimum, covariance)


def shape_of(distribution):
    return {"normal": (1.3, 0.0), "loggamma": (1.3, 1.3), "glg": (0.9, -0.7)}[distribution]


def drawn_effects(distribution, rng, size):
    """The cluster's g, the rest of its intercept, and its slope, from the model's definition."""
    sigma, lam = shape_of(distribution)
    slope = rng.standard_normal(size)
    if distribution == "normal":
        return sigma * (
            np.sqrt(1 - RHO**2) * rng.standard_normal(size) + RHO * slope
        ), SLOPE * slope
    g = sigma / lam * np.log(rng.gamma(lam**-2, lam**2, size))
    sd = sigma / abs(lam) * np.sqrt(special.polygamma(1, lam**-2))
    return g + sd * RHO / np.sqrt(1 - RHO**2) * slope, SLOPE * slope


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("distribution", RANDOM_EFFECTS)
def test_risks_match_a_dense_double_integral(link, distribution):
    _, draws = known(link, distribution)
    at = draws.at(np.tile(draws.point, (2, 1)))
    sd, eta = np.meshgrid([0.0, 0.1, 0.16, 0.3, 1.0, 7.0], [-7.3, -1.1, 0.4, 5.0])
    got = at(np.tile(eta.ravel(), (2, 1)), sd.ravel() ** 2)[1]
    g, weight, _ = dense_posterior(
        link, [], [], [], at.parameters.sigma[0], shape_of(distribution)[1], 801
    )
    z = np.linspace(-9, 9, 401)
    expected = [
        weight @ links.LINKS[link].probability(e + g[:, None] + s * z) @ stats.norm.pdf(z) * 0.045
        for e, s in zip(eta.ravel(), sd.ravel(), strict=True)
    ]
    np.testing.assert_allclose(got, expected, rtol=2e-5, atol=1e-9)


def test_probit_risks_and_correlations_match_the_closed_forms():
    design, draws = known("probit", "normal")
    t, eta = ROWS["t"].to_numpy()[:4], -0.7 + 0.4 * ROWS["t"].to_numpy()[:4]
    own = 1.3**2 + RHO * 1.3 * SLOPE * np.add.outer(t, t) + SLOPE**2 * np.outer(t, t)
    sd = np.sqrt(np.diag(own) + CENTRE**2 + ITEM**2 + 1)
    p = special.ndtr(eta / sd)
    np.testing.assert_allclose(draws.models[0].risk(design.X, design.offset, design.Z)[0, :4], p)
    same_item = np.equal.outer(*[ROWS["item"].to_numpy()[:4]] * 2)
    cases = {None: own + CENTRE**2 + ITEM**2 * same_item, "item": 0 * own + ITEM**2}
    cases |= {"centre": 0 * own + CENTRE**2, "id": own + CENTRE**2}
    for shared, covariance in cases.items():
        table = correlation.correlation(design, draws, ROWS[:4], shared, 0.95)
        for (i, j), got in table["estimate"].items():
            r, limits = covariance[i, j] / sd[i] / sd[j], (eta / sd)[[i, j]]
            both = stats.multivariate_normal.cdf(limits, cov=[[1, r], [r, 1]], abseps=1e-9)
            spread = np.sqrt(np.prod((p * (1 - p))[[i, j]]))
            assert got == pytest.approx((both - p[i] * p[j]) / spread, abs=1e-5)
    assert table.loc[(0, 3), "estimate"] < 0
    assert table.attrs["note"] == "The two rows share their id and centre, and no other grouping."


@pytest.mark.parametrize(("link", "distribution"), [("cloglog", "loggamma"), ("logit", "glg")])
def test_correlations_and_heterogeneity_match_simulated_effects(link, distribution):
    (design, draws), rng, size = known(link, distribution), np.random.default_rng(1), 400_000
    intercept, slope = drawn_effects(distribution, rng, size)
    t = np.array([[-3.0], [0.5]])
    shared = -0.7 + intercept + (0.4 + slope) * t + rng.normal(0, CENTRE, size)
    a, b = links.LINKS[link].probability(shared + rng.normal(0, ITEM, (2, size)))
    expected = np.cov(a, b)[0, 1] / np.sqrt(a.mean() * (1 - a.mean()) * b.mean() * (1 - b.mean()))
    table = correlation.correlation(design, draws, {"t": t.ravel()}, None, 0.95)
    assert table["estimate"].item() == pytest.approx(expected, abs=4 / np.sqrt(size))

    variance = np.var(intercept + slope * rng.choice(ROWS["t"], size))
    variances = np.array([variance, CENTRE**2, ITEM**2])
    total = variances.sum() + (stats.logistic if link == "logit" else stats.gumbel_l).var()
    table = heterogeneity.heterogeneity(design, draws, None, False, 0.95).set_index("measure")
    np.testing.assert_allclose(table.loc["sd", "estimate"] ** 2, variances, rtol=0.015)
    np.testing.assert_allclose(table.loc["icc", "estimate"], variances / total, rtol=0.015)
    whole = heterogeneity.heterogeneity(design, draws, None, True, 0.95)["estimate"][1]
    assert whole == pytest.approx(table.loc["icc", "estimate"].sum())
    fixed = 0.4**2 * ROWS["t"].var()
    expected = np.array([fixed, fixed + variances.sum()]) / (fixed + total)
    np.testing.assert_allclose(heterogeneity.r2(design, draws), expected, rtol=0.015)


def test_the_median_ratio_matches_the_f_distribution_and_simulation():
    lam = np.array([1e-4, 0.01, 0.5, 1.0, 2.5, 6.0])
    got = heterogeneity.median_gap(glg.var(0.0, lam, lam), lam, lam)
    np.testing.assert_allclose(got, -np.log(stats.f.ppf(0.25, 2 / lam**2, 2 / lam**2)), rtol=2e-5)
    rng, one = np.random.default_rng(1), np.ones(1)
    b = np.log(rng.gamma(0.25, 4, (2, 400_000))) + rng.normal(0, 1.5, (2, 400_000))
    got = heterogeneity.median_gap(glg.var(0.0, 2 * one, 2.0) + 1.5**2, 2 * one, 2 * one)
    assert got.item() == pytest.approx(np.median(np.abs(b[0] - b[1])), rel=0.008)


@pytest.mark.parametrize("distribution", ["normal", "loggamma"])
def test_merging_many_rows_leaves_their_average_unchanged(distribution):
    _, draws = known("cloglog", distribution, "y ~ t + (1 | id) + (1 | centre)", [CENTRE])
    rng = np.random.default_rng(1)
    at = draws.at(draws.point + rng.normal(0, 0.1, (20, 4)))
    X, shares = np.column_stack([np.ones(9_000), rng.normal(0, 3, 9_000)]), rng.random(9_000)
    rows = X, rng.random(9_000), np.ones((9_000, 2))
    assert at._binned(X, rows[1], shares) is not None
    for model, digits in (at, 1e-6), (draws.at(draws.centre), 1e-9):
        shift = rng.normal(size=len(model))
        eta = model.predictor(X, rows[1]) + shift[:, None]
        true = model(eta, model.parameters.variance(rows[2])) @ shares
        np.testing.assert_allclose(model.averager(*rows, shares)(shift), true, rtol=digits)


def test_intervals_of_heterogeneity_follow_that_of_sigma():
    fit = mb.Model(FORMULA, simulated(1, sigma=1.5), link="logit", random_effect="normal").fit()
    sd = np.array([fit.params["sigma"], *fit.conf_int().loc["sigma"]])
    expected = [sd, sd**2 / (sd**2 + np.pi**2 / 3), np.exp(2**0.5 * stats.norm.ppf(0.75) * sd)]
    np.testing.assert_allclose(fit.heterogeneity()[NUMBERS], expected, rtol=1e-6)
    with pytest.raises(mb.DataError, match="no random effect"):
        mb.Model(FORMULA, simulated(1), random_effect="none").fit().heterogeneity()


def test_a_posterior_summarises_heterogeneity_draw_by_draw(toenail_bayes, toenail_ml):
    k = toenail_bayes.idata["posterior"]["lambda"].values.ravel() ** -2
    variance, table = special.polygamma(1, k), toenail_bayes.heterogeneity()
    ratio = np.median(1 / stats.f.ppf(0.25, 2 * k, 2 * k))
    expected = [np.sqrt(variance).mean(), np.mean(variance / (variance + np.pi**2 / 6)), ratio]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-4)
    np.testing.assert_allclose(toenail_bayes.r2(), toenail_ml.r2(), atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Boundary")
@pytest.mark.parametrize("distribution", ["normal", "loggamma", "glg"])
@pytest.mark.parametrize("terms", ["(1 | id)", "(1 | id) + (1 | centre)"])
def test_a_boundary_fit_has_a_correlation_of_zero_inside_its_interval(distribution, terms):
    data = ROWS.assign(y=np.tile([1, 0, 0, 1, 0, 1, 1, 0], 12))
    fit = mb.Model(f"y ~ t + {terms}", data, link="logit", random_effect=distribution).fit()
    effects, spread = fit.effects(), fit.heterogeneity()
    tables = [fit.correlation(data[:3]), effects[effects["measure"] == "correlation"]]
    for table in (*tables, spread[spread["measure"].isin(["sd", "icc"])]):
        assert (table[["estimate", "lower"]] == 0).all(axis=None)
        assert (table["upper"] > 1e-3).all()
