"""Adjusted means, their contrasts, and the default values of `effects`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.means.multiplicity import Adjustment

NUMBERS = ["estimate", "lower", "upper"]


def logit(right, data, **options):
    formula = f"severe ~ {right} + (1 | patient)"
    return mb.Model(formula, data, link="logit", random_effect="normal", **options).fit()


def differences(fit, variable):
    table = fit.effects(variable)
    return table[table["measure"] == "risk difference"].set_index("contrast")


def average_risk(fit, data, **setting):
    return fit.predict(data.assign(**setting))["estimate"].mean()


@pytest.fixture(scope="module")
def data(toenail):
    stage = pd.cut(toenail["visit"], [0, 2, 4, 7], labels=["start", "middle", "end"])
    site = np.array(list("abcde"))[toenail["patient"] % 5]
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(toenail["month"] * 30, "D")
    m = toenail["month"].mask(toenail.index % 3 == 0)
    return toenail.assign(stage=stage, site=site, day=day, m=m)


@pytest.mark.parametrize(
    ("term", "variable", "contrasts"),
    [
        ("I(month > 9)", "month", ["12 vs 1"]),
        ("treatment:as.numeric(month > 9)", "month", ["12 vs 1"]),
        ("I(month > 9 & treatment == 1)", "month", ["12 vs 1"]),
        ("I(month == 2)", "month", ["2 vs 1"]),
        ("np.maximum(month - 9, 0)", "month", ["12 vs 1"]),
        ("C(pd.cut(month, [-1, 0.5, 10, 20]))", "month", ["1 vs 0", "12 vs 0"]),
        ("I(site == 'c')", "site", ["c vs a"]),
        ("I(stage >= 'middle')", "stage", ["middle vs start"]),
        ("I(day > '2020-12-01')", "day", ["2020-12-26 vs 2020-01-31"]),
        ("m.fillna(0) + m.isna()", "m", ["9 vs 1"]),
        ("m.isna()", "m", ["missing vs 3"]),
        ("log(month + 1)", "month", ["9 vs 1"]),
    ],
)
def test_default_values_are_told_apart_by_the_term(data, term, variable, contrasts):
    table = differences(logit(term, data), variable)
    assert list(table.index) == contrasts
    assert (table["upper"] - table["lower"] > 1e-3).all()
    expected = {"I(month > 9)": -0.154, "I(stage >= 'middle')": -0.186}
    if term in expected:
        assert table["estimate"].item() == pytest.approx(expected[term], abs=6e-4)


def test_a_threshold_that_few_rows_pass_is_found(data):
    threshold = data["actual_month"].nlargest(60).min()
    fit = logit(f"I(actual_month > {threshold})", data)
    high, low = (average_risk(fit, data, actual_month=month) for month in (99, 0))
    assert differences(fit, "actual_month")["estimate"].item() == pytest.approx(high - low)


def test_means_contrasts_and_effects_average_the_same_predictions(toenail, toenail_ml):
    at = {"month": [0, 6]}
    means = toenail_ml.means("treatment", at=at)
    expected = [
        average_risk(toenail_ml, toenail, treatment=t, month=m) for m in (0, 6) for t in (0, 1)
    ]
    np.testing.assert_allclose(means["estimate"], expected, rtol=1e-10)
    np.testing.assert_allclose(means[NUMBERS], toenail_ml.predict(means), rtol=1e-8)
    np.testing.assert_allclose(means["se"], (means["upper"] - means["lower"]) / 3.92, rtol=0.03)
    for measure, effects in toenail_ml.effects("treatment", at=at).groupby("measure"):
        table = toenail_ml.contrasts("treatment", at=at, method="reference", measure=measure)
        np.testing.assert_allclose(table[NUMBERS], effects[NUMBERS], rtol=1e-10)
    both = toenail_ml.contrasts(["treatment", "month"], at=at, method="interaction")
    assert both["contrast"].item() == "(0 vs 1) x (0 vs 6)"
    assert both["estimate"].item() == pytest.approx(np.dot(expected, [1, -1, -1, 1]))


def test_slopes_are_derivatives_of_the_average_risk(toenail, toenail_ml):
    table = toenail_ml.contrasts("month", "treatment", method="slope")
    for arm in (0, 1):
        up, down = (
            average_risk(toenail_ml, toenail, treatment=arm, month=toenail["month"] + step)
            for step in (1e-3, -1e-3)
        )
        assert table["estimate"][arm] == pytest.approx((up - down) / 2e-3, rel=1e-4)
    options = {"method": "slope", "average": "grid", "measure": "hazard ratio"}
    ratio = toenail_ml.contrasts(["month", "treatment"], at={"treatment": [1, 0]}, **options)
    np.testing.assert_allclose(ratio[NUMBERS], toenail_ml.hazard_ratios().tail(1), rtol=1e-6)


def test_a_spline_has_a_slope_and_a_step_has_none(data):
    curved = logit("bs(month, df=4)", data).contrasts(
        "month", at={"month": [0, 12]}, method="slope"
    )
    assert np.isfinite(curved[NUMBERS]).all(axis=None)
    stepped = logit("I(month > 9) + month", data)
    with pytest.raises(mb.DataError, match="no slope in 'month'"):
        stepped.contrasts("month", method="slope")
    assert len(stepped.contrasts("month", method="consecutive")) == 1


def test_the_grid_averages_many_factors_without_crossing_them():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({f"f{k}": rng.choice(list("abcde"), 600) for k in range(10)})
    table["y"] = rng.integers(2, size=600)
    formula = "y ~ " + " + ".join(table.columns[:10])
    fit = mb.Model(formula, table, link="logit", random_effect="none").fit()
    eta = fit.params["Intercept"] + fit.params.iloc[5:].sum() / 5
    assert fit.means("f0", average="grid")["estimate"][0] == pytest.approx(special.expit(eta))


def test_a_relabelled_factor_is_a_factor_on_the_grid(data):
    data = data[data["visit"] < 4]
    plain, named = (
        logit(f"treatment + {v}", data)
        for v in ("C(visit)", "factor(visit, labels=c('x', 'y', 'z'))")
    )
    pd.testing.assert_frame_equal(*(f.means("treatment", average="grid") for f in (plain, named)))


def test_swapping_the_arms_of_a_posterior_gives_the_reciprocal(toenail_bayes):
    forward, back = (toenail_bayes.effects("treatment", values=v) for v in ([0, 1], [1, 0]))
    assert list(forward) == ["variable", "contrast", "measure", *NUMBERS]
    swapped = back[["estimate", "upper", "lower"]].to_numpy()
    np.testing.assert_allclose(forward[NUMBERS], [-swapped[0], *1 / swapped[1:]], rtol=1e-12)
    assert "posterior medians" in forward.attrs["note"]
    beta = toenail_bayes.idata["posterior"]["beta"].values[..., 1]
    options = {"average": "grid", "measure": "hazard ratio", "method": "reference"}
    ratio = toenail_bayes.contrasts("treatment", at={"month": 0}, **options)
    assert "p" not in ratio
    np.testing.assert_allclose(ratio[NUMBERS], [np.exp(np.quantile(beta, [0.5, 0.025, 0.975]))])
    np.testing.assert_allclose(ratio[NUMBERS], toenail_bayes.hazard_ratios().head(1))


def test_a_posterior_has_means_like_those_of_ml(toenail_ml, toenail_bayes):
    ml, bayes = (fit.means("month", "treatment") for fit in (toenail_ml, toenail_bayes))
    np.testing.assert_allclose(bayes[NUMBERS], ml[NUMBERS], atol=0.01)
    np.testing.assert_allclose(bayes["se"], ml["se"], rtol=0.15)


def test_every_ratio_says_where_it_holds(data, toenail_ml):
    fit = logit("treatment + month", data)
    ratios = fit.odds_ratios()
    np.testing.assert_allclose(ratios, np.exp(pd.concat([fit.params, fit.conf_int()], axis=1)[1:3]))
    grid = fit.contrasts("treatment", average="grid", measure="odds ratio")
    for table in (ratios, ratios.round(2), toenail_ml.hazard_ratios(), grid):
        assert "within a cluster" in repr(table)
        assert "within a cluster" in table._repr_html_()
    for table in (fit.effects(), fit.contrasts("treatment", measure="odds ratio")):
        assert "in the population" in repr(table)
    with pytest.raises(mb.DataError, match=r"Use hazard_ratios\(\)"):
        toenail_ml.odds_ratios()


@pytest.mark.filterwarnings("ignore:Separation", "ignore:This result rests on a doubtful fit")
@pytest.mark.parametrize(("site", "outcome"), [("c", 0), ("a", 1)])
def test_separation_in_one_level_leaves_the_rest_whole(data, site, outcome):
    separated = data.assign(severe=data["severe"].mask(data["site"] == site, outcome))
    fit, rest = logit("site + month", separated), logit("site + month", data[data["site"] != site])
    with pytest.warns(mb.FitWarning, match=f"NaN: 'site = {site}'"):
        means = fit.means("site").set_index("site")
    assert list(means.index[means.isna().any(axis=1)]) == [site]
    for kind in ({"average": "grid", "measure": "odds ratio"}, {}):
        options = {"at": {"month": 3}, **kind}
        with pytest.warns(mb.FitWarning, match="Not estimable"):
            pairs = fit.contrasts("site", **options).dropna()
        expected = rest.contrasts("site", **options)
        np.testing.assert_allclose(pairs[NUMBERS], expected[NUMBERS], rtol=2e-3, atol=1e-4)
    assert (differences(fit, "month")["upper"] < 0).all()
    with pytest.warns(mb.FitWarning, match="Not estimable"):
        assert fit.effects().iloc[-1][NUMBERS].isna().all()  # the average row has that site in it
    rows = {"site": ["b", "d", site], "month": [0, 3, 3]}
    pairs, expected = fit.correlation(rows), rest.correlation(pd.DataFrame(rows)[:2])
    np.testing.assert_allclose(pairs[:1], expected, rtol=2e-3)
    assert pairs[1:].isna().all(axis=None)
    assert np.isfinite(fit.effects("month", robust=True)[NUMBERS]).all(axis=None)
    np.testing.assert_allclose(fit.odds_ratios().tail(1), rest.odds_ratios().tail(1), rtol=1e-3)
    np.testing.assert_allclose(fit.heterogeneity()[NUMBERS], rest.heterogeneity()[NUMBERS], 2e-3)
    with pytest.warns(mb.FitWarning, match="'site' cannot be tested"):
        wald = fit.anova("wald")
    np.testing.assert_allclose(wald.loc["month"], rest.anova("wald").loc["month"], rtol=0.05)
    ratio = fit.anova()["statistic"]
    assert ratio["site"] == pytest.approx(2 * (fit.llf - logit("month", separated).llf), abs=1e-3)
    same = "site[T.b] = site[T.d]"
    np.testing.assert_allclose(
        fit.wald_test(same), rest.wald_test(same if site == "c" else "site[T.d]"), 2e-3
    )
    with pytest.warns(mb.FitWarning, match="has no Wald test"):
        assert np.isnan(fit.wald_test("site[T.c] = 0")["p"])


def test_an_effect_that_is_not_estimable_is_nan(data):
    treated = data[data["treatment"] == 1].assign(weeks=lambda d: 4 * d["month"])
    with pytest.warns(mb.FitWarning, match="aliased"):
        fit = logit("month + weeks + site", treated)
    with pytest.warns(mb.FitWarning, match="NaN: 'month 9 vs 1', 'weeks 36 vs 4'"):
        table = fit.effects()
    assert list(table["variable"][table["estimate"].isna()].unique()) == ["month", "weeks"]
    expected = logit("month + site", treated).means("site", average="grid")
    pd.testing.assert_frame_equal(fit.means("site", average="grid"), expected, rtol=1e-6)
    with pytest.warns(mb.FitWarning, match="'month', 'weeks' cannot be tested"):
        assert list(fit.anova()["df"]) == [0, 0, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "visit"}, "'visit' is not a covariate"),
        ({"by": "treatment"}, "named twice"),
        ({"at": {"treatment": 1}}, "nothing to compare"),
        ({"at": {"month": []}}, "no value for 'month'"),
        ({"at": {"month": np.nan}}, "missing"),
        ({"method": "interaction"}, "needs two variables"),
        ({"adjust": "fdr"}, "adjust must be one of"),
        ({"average": "mean"}, "average must be one of"),
        ({"variable": "month", "at": {"month": range(200)}}, "19,900 comparisons"),
    ],
)
def test_bad_arguments_are_named(toenail_ml, options, message):
    with pytest.raises(ValueError, match=message):
        toenail_ml.contrasts(**{"variable": "treatment"} | options)


@pytest.mark.parametrize(
    ("adjust", "rule"), [("bonferroni", lambda p: 3 * p), ("sidak", lambda p: 1 - (1 - p) ** 3)]
)
def test_adjustments_that_have_a_formula(toenail_ml, adjust, rule):
    options = {"variable": "month", "at": {"month": [0, 1, 12]}}
    found = toenail_ml.contrasts(**options, adjust=adjust)
    assert f"by {adjust.title()}'s method" in found.attrs["note"]
    z = np.array([0.1, 2.0])
    expected = np.minimum(rule(2 * stats.norm.sf(z)), 1)
    np.testing.assert_allclose(Adjustment(adjust, 3, 3).p_values(z, np.full(2, np.inf)), expected)


@pytest.mark.parametrize(
    "adjustment", [Adjustment("tukey", 10, 5), Adjustment("tukey", 4), Adjustment("bonferroni", 4)]
)
def test_an_adjusted_p_value_crosses_the_level_where_the_interval_does(adjustment):
    df = np.array([np.inf, 4.5])
    t = stats.t.isf((1 - adjustment.level(0.9, df)) / 2, df)
    np.testing.assert_allclose(adjustment.p_values(t, df), 0.1, rtol=1e-6)


def joint_coverage(clusters, runs, seed):
    """Five arms of clusters of four: how often all ten intervals hold, by three methods."""
    rng, eta = np.random.default_rng(seed), np.array([-0.6, -0.3, 0.0, 0.2, 0.6])
    (first, second), risks = np.triu_indices(5, 1), special.ndtr(eta / np.hypot(1, 0.9))
    cases = [
        ({"average": "grid", "measure": "link difference"}, eta[first] - eta[second]),
        ({}, risks[first] - risks[second]),
        ({"adjust": "none"}, risks[first] - risks[second]),
    ]
    table = pd.DataFrame({"id": range(25), "arm": np.arange(25) // 5, "y": np.arange(25) % 5})
    options = {"link": "probit", "random_effect": "normal", "trials": 4, "weights": "n"}
    covered = np.zeros(3)
    for _ in range(runs):
        totals = rng.binomial(4, special.ndtr(eta + rng.normal(0, 0.9, (clusters, 5))))
        table["n"] = np.bincount((totals + 5 * np.arange(5)).ravel(), minlength=25)
        fit = mb.Model("y ~ C(arm) + (1 | id)", table[table["n"] > 0], **options).fit()
        for k, (chosen, truth) in enumerate(cases):
            found = fit.contrasts("arm", **chosen)
            covered[k] += ((found["lower"] < truth) & (truth < found["upper"])).all()
    return covered / runs


@pytest.mark.slow
@pytest.mark.parametrize("runs", [60, pytest.param(1_000, marks=pytest.mark.long)])
def test_tukey_intervals_hold_jointly(runs):
    *adjusted, unadjusted = joint_coverage(clusters=400, runs=runs, seed=2)
    np.testing.assert_allclose(adjusted, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / runs))
    assert unadjusted < 0.8


@pytest.mark.parametrize("terms", ["x + C(f)", "x * z + C(f)", "x + C(f) + z:C(f)"])
def test_means_of_many_rows_and_levels_are_averaged_predictions(terms):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(4_000, 2)) / 2, columns=["x", "z"])
    data["id"], data["f"] = np.arange(4_000) // 5, rng.integers(30, size=4_000)
    data["y"] = data["x"] + rng.normal(size=800)[data["id"]] > rng.logistic(size=4_000)
    model = mb.Model(f"y ~ {terms} + (1 | id)", data, link="logit", random_effect="normal")
    fit = model.fit()
    z, w = special.roots_hermitenorm(40)
    for name, value in ("f", 0), ("f", 17), ("x", 0.4):
        X = model.design.encode(data.assign(**{name: value})).X
        p = special.expit(X @ fit.params.to_numpy()[:-1, None] + fit.params["sigma"] * z)
        moves = p * (1 - p) * w / w.sum() / len(X)
        gradient = np.append(moves.sum(axis=1) @ X, moves.sum(axis=0) @ z)
        got = fit.means(name, at={name: [value]}).iloc[0]
        assert got["estimate"] == pytest.approx(np.mean(p @ w) / w.sum(), abs=1e-9)
        assert got["se"] == pytest.approx((gradient @ fit.optimum.cov @ gradient) ** 0.5, rel=1e-4)
