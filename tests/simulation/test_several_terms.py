"""Scenarios, studies and power with nested, crossed and slope effects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.simulation import Scenario, power, study
from bayes_mberglg.simulation.template import template

NORMAL = {"link": "probit", "random_effect": "normal"}
CENTRES = Scenario(
    {"Intercept": -0.3, "drug": 0.5, "sigma": 0.8, "sd(Intercept | centre)": 0.6},
    {"drug": "arm"},
    groups={"centre": {"size": 6}},
    **NORMAL,
)
ITEMS = Scenario(
    {"Intercept": 0, "x": 0.4, "sigma": 0.7, "sd(Intercept | item)": 0.5, "sd(x | cluster)": 0.3},
    {"x": "counterbalanced"},
    visits=6,
    groups={"item": "visit"},
    **NORMAL,
)


def both_events(first, second, covariance):
    """The chance of two events under the probit link, from the effects' covariance."""
    return stats.multivariate_normal(cov=np.eye(2) + covariance).cdf([first, second])


def test_outcomes_have_the_stated_covariances():
    params = {"Intercept": 0.2, "sigma": 0.9, "sd(t | cluster)": 0.7, "sd(Intercept|pair)": 0.8}
    params["cor(t, Intercept | cluster)"] = -0.6
    scenario = Scenario(params, {"t": [0, 2]}, visits=2, groups={"pair": {"size": 2}}, **NORMAL)
    y = scenario.simulate(80_000, random_seed=1)["y"].to_numpy().reshape(-1, 4)
    Z = np.array([[1, 0], [1, 2]])
    own = Z @ np.array([[0.81, -0.378], [-0.378, 0.49]]) @ Z.T
    covariance = np.kron(np.eye(2), own) + 0.64
    for pair in [0, 1], [0, 2], [1, 3]:
        expected = both_events(0.2, 0.2, covariance[np.ix_(pair, pair)])
        assert y[:, pair].all(axis=1).mean() == pytest.approx(expected, abs=4 * 0.5 / 200)


def test_groupings_and_their_covariates():
    groups = {"centre": 4, "item": "visit", "obs": "row", "rater": lambda _, c, v: (c + v) % 5}
    params = {"a": 0, "b": 0, "c": 0, "lambda": 1, **{f"sd(Intercept | {g})": 1 for g in groups}}
    kinds = {"a": "centre_arm", "b": "item_normal", "c": "arm"}
    data = Scenario(params, kinds, visits=3, groups=groups, trials=9).simulate(24, random_seed=0)
    assert data[list(groups)].nunique().tolist() == [4, 3, 72, 5]
    assert data.groupby("centre")["a"].mean().tolist() == [0, 1, 0, 1]
    assert (data.groupby("centre")["c"].mean() == 0.5).all()
    assert (data.groupby("item")["b"].nunique() == 1).all() and data["b"].nunique() == 3
    assert (data["trials"] == 9).all() and 1 < data["y"].max() <= 9


def test_the_fitted_model_may_leave_terms_out():
    assert ITEMS.formula == "y ~ x + (1 | cluster) + (0 + x | cluster) + (1 | item)"
    joined = replace(ITEMS, params={**ITEMS.params, "cor(Intercept, x | cluster)": 0.2})
    assert joined.formula == "y ~ x + (1 + x | cluster) + (1 | item)"
    simpler = replace(joined, fit_without="sd(x | cluster)")
    assert simpler.model(10, random_seed=1).formula == "y ~ x + (1 | cluster) + (1 | item)"
    assert simpler.simulate(10, random_seed=1).equals(joined.simulate(10, random_seed=1))


@pytest.mark.parametrize(
    ("params", "changes", "message"),
    [
        ({"sd(Intercept | site)": 1}, {}, "groups does not describe"),
        ({"sd(Intercept | cluster)": 1}, {}, "'sigma' or 'lambda'"),
        ({"sd(age | centre)": 1}, {}, "covariates does not describe"),
        ({"sd(drug | centre)": -1}, {}, "cannot be -1"),
        ({"cor(Intercept, drug | centre)": 0}, {}, r"Add 'sd\(drug \| centre\)'"),
        ({"sd(drug | centre)": 1, "cor(Intercept, drug | centre)": 1.2}, {}, "between -1 and 1"),
        ({"cor(drug | centre)": 0}, {}, "is no parameter"),
        ({}, {"groups": {"centre": 5, "ward": 9}}, "has no effect"),
        ({}, {"groups": {"centre": "many"}}, "Use a number of levels"),
        ({}, {"fit_without": ["sigma"]}, "fit_random_effect='none'"),
    ],
)
def test_bad_terms(params, changes, message):
    with pytest.raises(mb.DataError, match=message):
        replace(CENTRES, params={**CENTRES.params, **params}, **changes)


def test_a_pilot_gives_more_patients_or_more_centres():
    design, rng = CENTRES.model(30, random_seed=0).design, np.random.default_rng(0)
    arguments = design, CENTRES._family, CENTRES._theta, None
    patients, centres = template(*arguments)(90, rng), template(*arguments, "centre")(12, rng)
    assert [len(g.labels) for g in patients.groupings] == [90, 5]
    assert [len(g.labels) for g in centres.groupings] == [72, 12]
    for new in patients, centres:
        assert new.groupings[0].is_within(new.groupings[1])
    with pytest.raises(mb.DataError, match="'cluster', 'centre'"):
        template(*arguments, "ward")
    with pytest.raises(mb.DataError, match="is for a fit"):
        power(CENTRES, "drug", group="centre")


def test_a_study_fits_the_data_that_it_gives_back():
    result = study(CENTRES, 90, replications=2, profile=True, random_seed=1, n_jobs=1)
    assert dict(result.table[["parameter", "truth"]].to_numpy()) == CENTRES.params
    fit = mb.Model(CENTRES.formula, result.data("scenario", 90, 1), **NORMAL).fit()
    np.testing.assert_allclose(result.fits.query("replication == 1")["estimate"], fit.params)


@pytest.mark.slow
def test_power_of_a_trial_that_randomises_centres():
    trial, count = replace(CENTRES, covariates={"drug": "centre_arm"}), 60
    found = power(trial, "drug", clusters=180, replications=count, random_seed=1, n_jobs=1)
    fit = trial.model(3600, random_seed=0).fit()
    expected = stats.norm.cdf(0.5 / (fit.bse["drug"] * np.sqrt(20)) - 1.96)
    assert found.table["power"][0] == pytest.approx(expected, abs=3.5 * 0.5 / np.sqrt(count))
    pilot = power(fit, "drug", effect=2, group="centre", clusters=20, replications=5, random_seed=1)
    assert pilot.table.loc[0, ["visits", "power"]].tolist() == [24, 1]
