"""Every method of checking on every structure, and the terms that `check` names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.analysis.checks.totals import PLACES, pit_curve
from bayes_mberglg.simulation import Scenario

LOGIT = {"link": "logit", "random_effect": "normal"}
BASE = {"Intercept": -0.3, "x": 0.5, "sigma": 1.0}


def scenario(name, sd, **options):
    return Scenario({**BASE, name: sd}, {"x": "normal"}, **LOGIT, **options)


STRUCTURES = {
    "nested": (scenario("sd(Intercept | centre)", 1.0, groups={"centre": 20}, visits=6), 80),
    "crossed": (scenario("sd(Intercept | item)", 1.0, groups={"item": "visit"}, visits=12), 30),
    "slope": (scenario("sd(x | cluster)", 1.2, visits=8), 60),
    "row": (scenario("sd(Intercept | row)", 0.7, groups={"row": "row"}, trials=12), 25),
}


def changes(table):
    return table.filter(like="change in ").to_numpy()


@pytest.fixture(scope="module")
def fits():
    models = {name: own.model(n, random_seed=2) for name, (own, n) in STRUCTURES.items()}
    rows, sloped = (models[name].design.frame for name in ("row", "slope"))
    models["row"] = mb.Model(models["row"].formula, rows, trials="trials", **LOGIT)
    models["no intercept"] = mb.Model("y ~ x + (0 + x | cluster)", sloped, **LOGIT)
    return {name: model.fit() for name, model in models.items()}


@pytest.mark.parametrize("name", STRUCTURES)
def test_true_models_pass_with_a_check_of_each_grouping(fits, name):
    fit = fits[name]
    table = fit.check(replications=600, random_seed=0)
    assert table["p"].between(0, 1).all() and not table["flagged"].any()
    for grouping in fit.model.design.groupings[1:]:
        assert {
            f"{c} total{s} by {grouping.name}" for c, s in [("spread of", "s"), ("outlying", "")]
        } < set(table.index)
    assert stats.kstest(fit.residuals("conditional", 0), "norm").pvalue > 0.001


@pytest.mark.parametrize("name", [*STRUCTURES, "no intercept"])
def test_one_step_follows_refits_in_each_grouping(fits, name):
    fit = fits[name]
    for grouping in fit.model.design.groupings:
        quick = fit.influence(refits=0, group=grouping.name)
        exact = fit.influence(refits=1, group=grouping.name).loc[quick.index[:1]]
        assert quick.index.name == grouping.name and exact["method"].iloc[0] == "refit"
        step, refit = (changes(table)[0] / fit.bse.to_numpy() for table in (quick, exact))
        assert np.linalg.norm(step - refit) < 0.35 * np.linalg.norm(refit)


def test_a_refit_is_the_fit_without_that_level(fits):
    fit = fits["nested"]
    table, data = (
        fit.influence(refits=1, group="centre").query("method == 'refit'"),
        fit.model.design.frame,
    )
    without = mb.Model(fit.model.formula, data[data["centre"] != table.index[0]], **LOGIT).fit()
    np.testing.assert_allclose(changes(table)[0], without.params - fit.params, atol=1e-3)
    with pytest.raises(mb.DataError, match="'cluster', 'centre'"):
        fit.influence(group="ward")


def test_new_rows_share_the_effects_of_their_own_groups(fits):
    fit, size = fits["nested"], 4000
    rows = pd.DataFrame({"cluster": list("aabc"), "centre": list("uuuv"), "x": 0.0})
    y = fit.simulate(size, data=rows, random_seed=0).to_numpy()
    rng, (b, _, own, shared) = np.random.default_rng(0), fit.params
    centre, first, second, other = rng.standard_normal((4, 200_000))
    p, q, r = (
        stats.logistic.cdf(b + shared * u + own * v)
        for u, v in [(centre, first), (centre, second), (other, second)]
    )
    expected = [np.mean(p * p), np.mean(p * q), np.mean(p * r)]
    np.testing.assert_allclose((y[0] * y[1:]).mean(axis=1), expected, atol=2 / np.sqrt(size))
    with pytest.raises(mb.DataError, match="needs the column 'centre'"):
        fit.simulate(data=rows.drop(columns="centre"))


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("incidence", {"trials": "size"}),
        ("cbind(incidence, size - incidence)", {}),
        ("I(incidence > 0)", {"frequencies": "size"}),
    ],
)
def test_simulate_uses_the_trials_in_the_table(response, options):
    cbpp = mb.datasets.load("cbpp")
    fit = mb.Model(f"{response} ~ period + (1 | herd)", cbpp, **options, **LOGIT).fit()
    assert fit.simulate(3, data=cbpp, random_seed=1).equals(fit.simulate(3, random_seed=1))
    assert fit.simulate(20, data=cbpp[["period", "herd"]], random_seed=1).max(axis=None) == 1
    holed = cbpp.assign(size=cbpp["size"].mask(cbpp.index == 2))
    assert list(fit.simulate(data=holed)[0].isna()) == list(cbpp.index == 2)


@pytest.mark.slow
def test_overdispersion_is_named_and_its_remedy_works():
    data = STRUCTURES["row"][0].simulate(40, random_seed=1)
    options = {"trials": "trials", **LOGIT}
    table = mb.Model("y ~ x + (1 | cluster)", data, **options).fit().check(random_seed=0)
    assert table.loc["overdispersion", "flagged"] and not table.loc["switches", "flagged"]
    assert "row-level effect, (1 | row)" in table.loc["overdispersion", "reading"]
    mended = mb.Model("y ~ x + (1 | cluster) + (1 | row)", data, **options).fit()
    assert not mended.check(random_seed=0)["flagged"].any()
    alone = mb.Model("y ~ x", data, trials="trials", random_effect="none").fit()
    assert "overdispersion" in alone.check(random_seed=0).loc["spread of totals", "reading"]


def test_borderline_overdispersion_gets_its_remedy_too():
    cbpp = mb.datasets.load("cbpp")
    fit = mb.Model("incidence ~ period + (1 | herd)", cbpp, trials="size", **LOGIT).fit()
    readings = fit.check(random_seed=0)["reading"]
    assert "overdispersion: try a row-level effect" in readings["overdispersion"]
    assert readings["switches"] == "as expected"


def test_a_missing_slope_is_named(toenail_ml):
    reading = toenail_ml.check(order="visit", random_seed=0).loc["switches", "reading"]
    assert reading.endswith("try (1 + month | patient)")
    params = {**BASE, "sd(Intercept | centre)": 0.7, "sd(x | centre)": 1.0}
    options = {"groups": {"centre": 15}, "fit_without": "sd(x | centre)", **LOGIT}
    fit = Scenario(params, {"x": "normal"}, **options).model(150, random_seed=0).fit()
    table = fit.check(random_seed=0)
    row = table.loc["slopes of x by centre"]
    assert not table.loc["slopes of x by cluster", "flagged"]
    assert row["flagged"] and row["reading"].endswith("try (1 + x | centre)")


def test_no_observed_value_moves_with_the_seed(toenail_ml):
    first, second = (toenail_ml.check(random_seed=seed) for seed in (1, 2))
    assert first["observed"].equals(second["observed"])
    # A two-sided p from 999 replicates has a standard error of at most 1 / √999.
    np.testing.assert_allclose(first["p"], second["p"], atol=4 * np.sqrt(2 / 999))


def test_the_pit_curve_is_the_mean_over_randomizations():
    below, equal = np.array([0.0, 0.6, 0.9]), np.array([0.6, 0.3, 0.02])
    drawn = below + np.random.default_rng(0).random((40_000, 3)) * equal
    expected = (drawn.reshape(-1, 1) <= PLACES).mean(axis=0)
    np.testing.assert_allclose(pit_curve(below, equal), expected, atol=0.005)


def test_frequencies_are_not_taken_for_overdispersed_counts():
    data = Scenario(BASE, {"x": "counterbalanced"}, visits=10, **LOGIT).simulate(60, random_seed=0)
    tally, formula = data.value_counts().rename("n").reset_index(), "y ~ x + (1 | cluster)"
    fit = mb.Model(formula, tally, frequencies="n", **LOGIT).fit()
    table, plain = fit.check(random_seed=0), mb.Model(formula, data, **LOGIT).fit()
    assert not table["flagged"].any() and not {"switches", "overdispersion"} & set(table.index)
    np.testing.assert_allclose(
        fit.residuals("cluster", 0), plain.residuals("cluster", 0), atol=1e-4
    )
    with pytest.raises(mb.DataError, match="grouped by their outcome"):
        fit.residuals("conditional")
    with pytest.raises(mb.DataError, match="grouped by their outcome"):
        fit.envelope("marginal")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested", "slope"])
def test_envelopes_refit_every_term(fits, name):
    found = fits[name].envelope("cluster", replications=19, random_seed=0, n_jobs=1)
    assert found.failed == 0 and found.method == "each refitted by ML"
    assert (found.table["median"] - found.table["quantile"]).abs().mean() < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # the chains are short
@pytest.mark.parametrize("name", ["nested", "crossed", "slope"])
def test_a_posterior_is_checked_like_the_estimate(fits, name):
    fit = fits[name]
    post = fit.model.sample(
        chains=2, draws=400, tune=300, cores=1, random_seed=0, progressbar=False
    )
    assert not post.check(random_seed=0)["flagged"].any()
    for kind in "marginal", "conditional", "cluster":
        assert (post.residuals(kind, 0) - fit.residuals(kind, 0)).abs().mean() < 0.15
    for grouping in fit.model.design.groupings:
        sampled = post.influence(group=grouping.name).sort_index()["change in x"]
        exact = fit.influence(refits=0, group=grouping.name).sort_index()["change in x"]
        assert sampled.corr(exact) > 0.8
    totals = compat.groups(post.posterior_predictive(random_seed=0))["posterior_predictive"]
    simulated = post.simulate(800, random_seed=1).sum()
    assert float(totals["y_total"].sum("cluster").std()) == pytest.approx(simulated.std(), rel=0.2)


def test_the_check_of_slopes_does_not_depend_on_rounding(fits):
    """A column that is constant within the levels explains none of their slopes' scores."""
    rows = fits["nested"].model.design.frame
    rows = rows.assign(size=rows["centre"].factorize()[0] % 4)
    others = rows.sample(frac=1, random_state=1).assign(x=lambda d: 100 * d["x"] + 3)
    formula = "y ~ x + size + (1 | cluster) + (1 | centre)"
    first, second = (
        mb.Model(formula, data, **LOGIT).fit().check(replications=499, random_seed=1)
        for data in (rows, others)
    )
    names = ["slopes of x by cluster", "slopes of x by centre"]
    np.testing.assert_allclose(first.loc[names, "observed"], second.loc[names, "observed"], 1e-4)
