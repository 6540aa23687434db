import numpy as np
import pytest
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.simulation import Scenario

PARAMS = {"Intercept": 0.0, "x": 1.0, "lambda": 1.0}


def assert_share(events, expected):
    assert abs(np.mean(events) - expected) < 4 * np.sqrt(expected * (1 - expected) / len(events))


def test_outcomes_follow_the_closed_form():
    params = {"Intercept": -0.5, "arm:t": 0.4, "lambda": 1.5}
    scenario = Scenario(params, {"arm": "arm", "t": [0, 3]}, visits=2)
    y = scenario.simulate(40_000, random_seed=1)["y"].to_numpy().reshape(-1, 2, 2)
    for arm in (0, 1):
        mu = np.exp(-0.5 + 0.4 * arm * np.array([0, 3]))
        q = (1 + 1.5**2 * np.array([*mu, mu.sum()])) ** (-1 / 1.5**2)
        assert_share(y[:, arm, 0] == 0, q[0])
        assert_share(y[:, arm, 1] == 0, q[1])
        assert_share(y[:, arm].sum(axis=1) == 0, q[2])


def test_another_link_and_distribution():
    scenario = Scenario(
        {"sigma": 2, "Intercept": 1}, visits=1, link="probit", random_effect="normal"
    )
    assert_share(scenario.simulate(20_000, random_seed=1)["y"], special.ndtr(1 / np.sqrt(5)))


def test_unbalanced_sizes():
    data = Scenario(PARAMS, {"x": "visit"}, visits=[2, 2, 5]).simulate(5000, random_seed=1)
    sizes = data.groupby("cluster").size()
    assert set(sizes) == {2, 5}
    assert_share(sizes == 5, 1 / 3)
    assert (data["x"] == data.groupby("cluster").cumcount()).all()


@pytest.mark.parametrize("prefix", ["", "cluster_"])
@pytest.mark.parametrize(
    ("kind", "below"), [("uniform", 0.3), ("normal", special.ndtr(0.3)), ("binary", 0.5)]
)
def test_kinds_of_covariate(prefix, kind, below):
    x = Scenario(PARAMS, {"x": prefix + kind}).simulate(5000, random_seed=1).groupby("cluster")["x"]
    assert_share(x.first() < 0.3, below)
    assert (x.nunique().max() == 1) == bool(prefix)


def test_a_function_as_covariate():
    scenario = Scenario(PARAMS, {"x": lambda rng, cluster, visit: 10 * cluster + visit}, visits=2)
    assert scenario.simulate(2)["x"].tolist() == [0, 1, 10, 11]


@pytest.mark.parametrize(
    ("params", "covariates", "options", "message"),
    [
        ([0, 1], {}, {}, "must be a dict"),
        ({"Intercept": 0}, {}, {}, "coefficients and 'lambda'"),
        (PARAMS, {"x": "arm"}, {"random_effect": "normal"}, "coefficients and 'sigma'"),
        ({"lambda": 1}, {}, {}, "no coefficient"),
        ({**PARAMS, "lambda": -1}, {"x": "arm"}, {}, "is a scale"),
        ({**PARAMS, "x": np.nan}, {"x": "arm"}, {}, "finite number for 'x'"),
        (PARAMS, {}, {}, "uses 'x'"),
        (PARAMS, {"x": "arm", "z": "arm"}, {}, "No term in params uses 'z'"),
        (PARAMS, {"x": "gauss"}, {}, "Use one of 'uniform'"),
        (PARAMS, {"x": [0, 1]}, {}, "lists 2 values"),
        (PARAMS, {"x": lambda *_: 1.0}, {}, "one finite number for each"),
        (PARAMS, {"y": "arm"}, {}, "cannot be called 'y'"),
        (PARAMS, {"x": "arm"}, {"visits": 10**9}, "too large"),
    ],
)
def test_bad_scenarios(params, covariates, options, message):
    with pytest.raises(mb.DataError, match=message):
        Scenario(params, covariates, **options).simulate(5)


@pytest.mark.parametrize("options", [{"visits": 0}, {"visits": []}, {"fit_link": "log"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=r"visits|link"):
        Scenario(PARAMS, {"x": "arm"}, **options)


def test_the_formula_gives_the_columns_from_which_the_data_came():
    params = {**PARAMS, "x:x": -0.3, "x:dose (mg)": 0.2, "sd(x:x | study site)": 0.1}
    scenario = Scenario(params, {"x": "normal", "dose (mg)": "uniform"}, groups={"study site": 4})
    design = scenario.model(20, random_seed=1).design
    x, dose = design.frame["x"], design.frame["dose (mg)"]
    np.testing.assert_allclose(design.X[:, 1:], np.c_[x, x**2, x * dose])
    np.testing.assert_allclose(design.Z[:, 1], x**2)
