import itertools
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.analysis import watched
from bayes_mberglg.analysis.checks.check_table import simulated_p
from bayes_mberglg.analysis.checks.replicates import Replicator, groups
from bayes_mberglg.analysis.means.multiplicity import holm
from bayes_mberglg.analysis.prediction import conditioning
from bayes_mberglg.likelihood.intercept.one_intercept import OneIntercept
from benchmarks.check_rates import SCENARIOS, Scenario, rates, simulate

CLUSTER_CHECKS = [
    "spread of totals",
    "all-zero clusters",
    "all-one clusters",
    "switches",
    "outlying pattern",
    "outlying total",
    "PIT of totals",
]


def fitted(seed=0, **options):
    return simulate(Scenario(**options), np.random.default_rng(seed)).fit()


@pytest.fixture(scope="module")
def table(toenail_ml):
    return toenail_ml.check(by="month", order="visit", random_seed=1)


def test_holm_by_hand():
    p = np.array([0.04, np.nan, 0.01, 0.03, 0.6])
    np.testing.assert_allclose(holm(p), [0.09, np.nan, 0.04, 0.09, 0.6])


def test_simulated_p_counts_the_data_and_ties():
    values = np.arange(99.0)
    assert simulated_p(200.0, values, two_sided=False) == 0.01
    assert simulated_p(98.0, values, two_sided=False) == 0.02
    assert simulated_p(-1.0, values) == 0.02
    assert simulated_p(0.0, np.zeros(99)) == 1


def test_observed_values_are_those_of_the_table(table, toenail):
    by_patient = toenail.groupby("patient")["severe"]
    assert list(table.index[:7]) == CLUSTER_CHECKS
    observed = table["observed"]
    assert observed["all-zero clusters"] == pytest.approx((by_patient.max() == 0).mean())
    assert observed["all-one clusters"] == pytest.approx((by_patient.min() == 1).mean())
    assert observed["switches"] == by_patient.diff().abs().sum()
    np.testing.assert_allclose(observed[7:], toenail.groupby("month")["severe"].mean())


def test_expected_values_match_the_exact_ones(table, toenail, toenail_ml):
    predicted = toenail_ml.predict()["estimate"].groupby(toenail["month"]).mean()
    np.testing.assert_allclose(table["expected"][7:], predicted)
    eta = toenail_ml.model.design.X @ toenail_ml.params[:-1].to_numpy()
    distribution = {"eta": eta, "lam": toenail_ml.params["lambda"], "groups": toenail["patient"]}
    for name, value in ("all-zero clusters", 0), ("all-one clusters", 1):
        p = np.exp(mb.logpmf(np.full(len(eta), value), **distribution))
        error = np.sqrt((p * (1 - p)).sum() / 999) / len(p)
        assert table.loc[name, "expected"] == pytest.approx(p.mean(), abs=4 * error)


def test_toenail_has_serial_dependence_and_a_bend_in_time(table):
    assert table.loc[["switches", "rate at month = 6"], "flagged"].all()
    assert "persist" in table.loc["switches", "reading"]
    assert table.loc["rate at month = 6", "reading"].startswith("fewer events")
    assert table.loc["all-zero clusters", "reading"] == "as expected"


def test_outlying_total_is_the_enumerated_tail():
    data = pd.DataFrame({"id": np.repeat(np.arange(200), 6), "y": 0})
    data.loc[np.random.default_rng(0).choice(1200, 90), "y"] = 1
    data.loc[data["id"] == 17, "y"] = [1, 1, 1, 0, 1, 1]
    fit = mb.Model("y ~ 1 + (1 | id)", data).fit()
    patterns = np.array([y for y in itertools.product([0, 1], repeat=6) if sum(y) >= 5])
    eta = np.full(patterns.shape, fit.params["Intercept"])
    tail = np.exp(mb.logpmf(patterns, eta=eta, lam=fit.params["lambda"])).sum()
    row = fit.check(random_seed=0).loc["outlying total"]
    assert row["p"] == pytest.approx(200 * tail, rel=1e-6)  # no lower tail can be so small
    assert row["observed"] == 5 and "(id 17)" in row["reading"]


def test_order_restores_shuffled_rows_and_missing_ones_are_dropped(table, toenail, toenail_model):
    extra = toenail.head(3).assign(severe=np.nan)
    shuffled = pd.concat([toenail, extra]).sample(frac=1, random_state=0)
    with pytest.warns(mb.FitWarning):
        fit = mb.Model(toenail_model.formula, shuffled).fit()
    again = fit.check(by="month", order="visit", random_seed=1)
    pd.testing.assert_frame_equal(again, table, atol=1e-3)
    assert not fit.check(random_seed=1).loc["switches", "flagged"]


def test_weights_equal_copies():
    data = simulate(Scenario(clusters=30, rows=4), np.random.default_rng(1)).design.frame
    data = data.assign(w=1 + data["id"] % 3, exposure=0.1 * (data["id"] % 4))
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(id=10 * copies["id"] + copies.groupby(level=0).cumcount())
    formula = "y ~ time + offset(exposure) + (1 | id)"
    fits = mb.Model(formula, data, weights="w").fit(), mb.Model(formula, copies).fit()
    first, second = (fit.check(by="group", random_seed=0).drop(columns="reading") for fit in fits)
    pd.testing.assert_frame_equal(first, second, atol=1e-3)


@pytest.mark.parametrize(
    ("link", "distribution"), [("probit", "normal"), ("logit", "loggamma"), ("cloglog", "glg")]
)
def test_other_families_with_counts(link, distribution):
    scenario = {
        "clusters": 60,
        "rows": 3,
        "trials": 8,
        "link": link,
        "fitted_distribution": distribution,
    }
    fit = fitted(distribution="normal" if distribution == "normal" else "loggamma", **scenario)
    found = fit.check(by="group", replications=399, random_seed=0)
    assert list(found.index[:7]) == CLUSTER_CHECKS
    assert found["p"].between(0, 1).all() and not found["flagged"].any()


def test_overdispersed_counts_without_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.binomial(30, rng.beta(3, 6, 50)), "n": 30})
    found = mb.Model("y ~ 1", data, trials="n", random_effect="none").fit().check(random_seed=0)
    assert "differ more" in found.loc["spread of totals", "reading"]
    assert "switches" not in found.index and "(row " in found.loc["outlying total", "reading"]


def test_single_outcomes_get_rates_by_their_covariates(toenail):
    fit = mb.Model("severe ~ month", toenail, random_effect="none").fit()
    assert all(name.startswith("rate at month") for name in fit.check(random_seed=0).index)
    fit = mb.Model("severe ~ 1", toenail, random_effect="none").fit()
    assert list(fit.check(random_seed=0).index) == ["overall rate"]


def test_event_times_that_cannot_be_drawn_get_only_rates_from_hazards():
    rows = simulate(Scenario(clusters=600, time_to_event=True), np.random.default_rng(0))
    rows = rows.design.frame.assign(x=lambda d: np.cos(d.index))  # unknown after a subject's event
    declared = {"subject": "id", "period": "time"}
    fit = mb.Model("y ~ group + time + x + (1 | id)", rows, **declared).fit()
    design, found = fit.model.design, fit.check(by="group", random_seed=0)
    assert found["reading"].iloc[-1].startswith("not checked") and len(found) == 3
    mu, phi = pd.Series(np.exp(design.X @ fit.params[:-1])), fit.params["lambda"] ** -2
    so_far = mu.groupby(design.cluster).cumsum()
    hazard = 1 - ((phi + so_far) / (phi + so_far - mu)) ** -phi
    expected = hazard.groupby(design.frame["group"].to_numpy()).mean()
    np.testing.assert_allclose(found["expected"][:2], expected, rtol=1e-6)

    without = mb.Model("y ~ time + x + (1 | id)", design.frame, random_effect="none", **declared)
    assert without.fit().check(by="group", random_seed=0)["flagged"][:2].any()

    shuffled = mb.Model(
        design.formula, design.frame.sample(frac=1, random_state=0), **declared
    ).fit()
    pd.testing.assert_frame_equal(shuffled.check(by="group", random_seed=0), found, atol=1e-3)


def test_groups_of_numbers_levels_and_missing_values():
    found = groups(pd.Series([*range(80), None], dtype="Int64"))
    assert found.labels[0] == "0 to 9" and found.labels[-1] == "missing"
    assert list(np.bincount(found.codes)) == [10] * 8 + [1]
    levels = pd.Series(pd.Categorical(["a", "z", "a"], ["z", "unused", "a"]))
    assert groups(levels).labels == ["z", "a"]
    assert len(set(groups(pd.Series([1.00001, 1.00002])).labels)) == 2
    days = groups(pd.Series(pd.date_range("2020-01-01", periods=16)))
    assert days.labels[0] == "2020-01-01 to 2020-01-02"
    with pytest.raises(mb.DataError, match="100 levels"):
        groups(pd.Series([f"s{k}" for k in range(100)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "nope"}, "'nope' is not a column"),
        ({"by": "severe"}, "is the response"),
        ({"order": "nope"}, "is not a column"),
        ({"replications": 100}, "replications must be a whole number from 280"),
        ({"alpha": 5}, "alpha must lie"),
    ],
)
def test_bad_options(toenail_ml, options, message):
    with pytest.raises(ValueError, match=message):
        toenail_ml.check(**options)


def test_bayesian_checks_agree_with_ml(table, toenail_bayes):
    found = toenail_bayes.check(by="month", order="visit", random_seed=1)
    assert found.index[6] == "LOO-PIT of totals"
    ratios = found["expected"].to_numpy() / table["expected"].to_numpy()
    np.testing.assert_allclose(np.delete(ratios, 6), 1, rtol=0.1)
    assert ratios[6] > 1  # replicates at different draws stray further from uniform
    assert found.loc["switches", "flagged"] and not found.loc["spread of totals", "flagged"]


@pytest.mark.slow
def test_true_models_are_seldom_rejected():
    runs = 25
    rejected = runs * rates(SCENARIOS["true, 30 clusters of 4"], "ml", runs)[0]
    assert rejected <= stats.binom.ppf(0.99, runs, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ignored random effect, λ = 0.7",
        "serial dependence, ρ = 0.4",
        "outlier: 20 events in 20 rows",
        "outlier: reversed trend in 20 rows",
    ],
)
def test_faults_are_found_by_their_own_check(name):
    assert rates(SCENARIOS[name], "ml", 3)[1] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("runs", [8, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name.startswith("true")])
def test_level_of_every_true_scenario(name, runs):
    rejected = runs * rates(SCENARIOS[name], "ml", runs, seed=1)[0]
    assert rejected <= stats.binom.ppf(0.99, runs, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [2, pytest.param(10, marks=pytest.mark.long)])
def test_level_and_power_of_bayesian_checks(runs):
    rejected = runs * rates(SCENARIOS["true MBerGLG"], "bayes", runs)[0]
    assert rejected <= stats.binom.ppf(0.99, runs, 0.05)
    assert rates(SCENARIOS["serial dependence, ρ = 0.4"], "bayes", min(runs - 1, 3))[1] > 0.5


@pytest.mark.parametrize("distribution", ["normal", "loggamma"])
def test_logit_scores_from_the_table_of_totals_are_the_likelihood(distribution):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": rng.integers(30, size=150), "x": rng.normal(size=150)})
    data["n"] = rng.integers(1, 5, size=150)
    data["y"] = rng.binomial(data["n"], rng.random(30)[data["id"]])
    options = {"trials": "n", "link": "logit", "random_effect": distribution}
    fit = mb.Model("y ~ x + (1 | id)", data, **options).fit()
    source = Replicator(*fit._inputs())
    assert source._by_total is not None
    likelihood = OneIntercept(fit.family, source.design.packed)
    expected = likelihood.by_cluster(fit.params.to_numpy()[None])[0]
    np.testing.assert_allclose(source.log_score(source.design.y), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["check", "residuals", "predict", "random_effects"])
def test_long_work_reports_its_progress_unless_told_not_to(toenail_ml, method, monkeypatch):
    asked = []

    @contextmanager
    def recorded(label, total, wanted):
        reports = []
        yield reports.append
        asked.append(wanted)
        assert reports[-1] == total

    for module in watched, conditioning:
        monkeypatch.setattr(module, "progress", recorded)
    for wanted in True, False:
        asked.clear()
        getattr(toenail_ml, method)(progressbar=wanted)
        assert set(asked) == {wanted}
