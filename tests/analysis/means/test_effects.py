import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from tests.oracles import LINKS, dense_posterior, log_chances
from tests.samples import FORMULA, simulated


def test_effects_average_the_predictions(toenail, toenail_ml, toenail_bayes):
    base, risk = (
        toenail_ml.predict(toenail.assign(treatment=t))["estimate"].mean() for t in (0, 1)
    )
    table = toenail_ml.effects("treatment")
    expected = [risk - base, risk / base, risk / (1 - risk) / (base / (1 - base))]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-10)
    assert list(table["contrast"]) == ["1 vs 0"] * 3
    numbers = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        toenail_bayes.effects("treatment")[numbers], table[numbers], atol=0.04
    )


def test_effects_at_chosen_values(toenail_ml):
    table = toenail_ml.effects("treatment", at={"month": [0, 12]}).set_index(["month", "measure"])
    risks = toenail_ml.predict({"treatment": [0, 1], "month": [12, 12]})["estimate"]
    assert table.loc[(12, "risk ratio"), "estimate"] == pytest.approx(risks[1] / risks[0])
    assert set(toenail_ml.effects("month", values=[0, 6, 12])["contrast"]) == {"6 vs 0", "12 vs 0"}
    with pytest.raises(mb.DataError, match="'visit' is not a covariate"):
        toenail_ml.effects("visit")


def test_a_two_by_two_table_gets_the_textbook_intervals():
    data = pd.DataFrame({"arm": ["a", "b"], "y": [10, 25], "n": [50, 40]})
    table = mb.Model("y ~ arm", data, trials="n", random_effect="none").fit().effects()
    errors = np.sqrt(
        [
            0.2 * 0.8 / 50 + 0.625 * 0.375 / 40,
            0.8 / 10 + 0.375 / 25,
            1 / 10 + 1 / 40 + 1 / 25 + 1 / 15,
        ]
    )
    limits = np.transpose(stats.norm.interval(0.95, [0.425, np.log(3.125), np.log(20 / 3)], errors))
    np.testing.assert_allclose(
        table[["lower", "upper"]], [limits[0], *np.exp(limits[1:])], rtol=1e-4
    )


def test_correlations_match_the_closed_form(toenail, toenail_ml):
    X, theta = toenail_ml.model.design.X, toenail_ml.params.to_numpy()
    expected = mb.moments(eta=X[:7] @ theta[:4], lam=theta[4]).correlation
    got = toenail_ml.correlation(toenail[:7])
    np.testing.assert_allclose(got["estimate"], expected[np.triu_indices(7, 1)], rtol=1e-8)
    average = mb.moments(eta=[X.mean(axis=0) @ theta[:4]] * 2, lam=theta[4]).correlation[0, 1]
    assert toenail_ml.effects().iloc[-1]["estimate"] == pytest.approx(average)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("distribution", ["loggamma", "normal"])
def test_cluster_effects_match_a_dense_grid(link, distribution):
    data = simulated(1, 100, lam=1.8, link=link)
    fit = mb.Model(FORMULA, data, link=link, random_effect=distribution).fit()
    (intercept, slope, scale), table = fit.params, fit.random_effects()
    for label, own in data[data.id < 8].groupby("id"):
        outcomes = intercept + slope * own.x, own.y, 1 - own.y
        b, weight, _ = dense_posterior(
            link, *outcomes, scale, scale * (distribution == "loggamma"), 100_001
        )
        limits = np.interp([0.025, 0.975], np.cumsum(weight) - weight / 2, b)
        expected = [weight @ b, np.sqrt(weight @ (b - weight @ b) ** 2), *limits]
        np.testing.assert_allclose(table.loc[label], expected, atol=2e-5)


def test_a_model_without_effects_says_so():
    with pytest.raises(mb.DataError, match="no effects"):
        mb.Model(FORMULA, simulated(1), random_effect="none").fit().random_effects()


@pytest.fixture(scope="module")
def days():
    return mb.person_period(mb.datasets.load("veteran"), "days", "died")


def test_survival_is_q_of_the_cumulative_rate(days):
    fit = mb.Model("died ~ karno + (1 | patient)", days).fit()
    (intercept, slope, lam), curves = fit.params, fit.survival(pd.DataFrame({"karno": [30, 80]}))
    rate = np.exp(intercept + slope * 80) * np.arange(1, 1000)
    np.testing.assert_allclose(curves.loc[1, "estimate"], (1 + lam**2 * rate) ** -(lam**-2), 1e-9)
    assert (curves["lower"] < curves["estimate"]).all()
    assert (curves["estimate"] < curves["upper"]).all()
    rows = pd.DataFrame({"karno": 80, "period": [3, 1, 2]})
    np.testing.assert_allclose(fit.survival(rows), curves.loc[1].iloc[[2, 0, 1]])
    with pytest.raises(mb.DataError, match="skips the values"):
        fit.survival({"karno": [80]}, periods=[1, 30])
    with pytest.raises(mb.DataError, match="skips the values"):
        fit.survival({"karno": [80]}, periods=[30])
    with pytest.raises(mb.DataError, match="repeats within one curve"):
        fit.survival(pd.concat([rows, rows]))


def test_shuffled_time_to_event_rows_are_recognised(days):
    fit = mb.Model("died ~ karno + (1 | patient)", days.sample(frac=1, random_state=1)).fit()
    with pytest.warns(mb.FitWarning, match="past its first event"):
        fit.residuals("cluster")
    found = fit.residuals("conditional", 1)
    assert found.equals(fit.residuals("conditional", 1, order="period"))
    assert stats.kstest(found, "norm").pvalue > 0.01


def test_survival_under_another_link(days):
    fit = mb.Model("died ~ karno + (1 | patient)", days, link="logit", random_effect="normal").fit()
    intercept, slope, sigma = fit.params
    b, weight, _ = dense_posterior("logit", [], [], [], sigma, 0)
    expected = np.exp(
        np.outer(np.arange(1, 201), log_chances("logit", intercept + slope * 50 + b)[1])
    )
    got = fit.survival({"karno": [50]}, periods=range(1, 201))["estimate"]
    np.testing.assert_allclose(got, expected @ weight, atol=1e-9)


def test_quartiles_are_shown_short_and_named():
    data = simulated(1, 40)
    table = mb.Model(FORMULA, data).fit().effects("x")
    low, high = np.quantile(data.x, [0.25, 0.75], method="inverted_cdf")
    assert table["contrast"][0] == f"{high:.2f} vs {low:.2f}"
    assert "upper and lower quartiles" in table.attrs["note"]
