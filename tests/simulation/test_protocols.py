"""A protocol's numbers come back from the simulated trials, and small ones keep their level."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.simulation import cluster_trial, power, study

QUIET = {"random_seed": 1, "progressbar": False, "n_jobs": 1}
MBERGLG = {"link": "cloglog", "random_effect": "loggamma"}


@pytest.mark.parametrize("model", [{}, MBERGLG])
@pytest.mark.parametrize("more", [{}, {"periods": 2, "autocorrelation": 0.6}])
@pytest.mark.parametrize(("control", "treated", "icc"), [(0.3, 0.2, 0.05), (0.05, 0.5, 0.2)])
def test_the_data_have_the_risks_and_the_icc(control, treated, icc, more, model):
    data = cluster_trial(control, treated, icc, 20, **more, **model).simulate(40_000, random_seed=1)
    data = data.drop_duplicates("cluster")
    untreated, others = (data.y[data.treated == arm] for arm in (0, 1))
    pairs = untreated * (untreated - 1) / (20 * 19)
    both = control**2 + icc * control * (1 - control)
    for values, expected in (untreated / 20, control), (others / 20, treated), (pairs, both):
        assert abs(values.mean() - expected) < 3.5 * values.sem()


def test_the_autocorrelation_divides_the_variance():
    params = cluster_trial(0.3, 0.2, 0.05, 20, "crossover", 2, autocorrelation=0.8).params
    assert (params["sd(Intercept | cluster_period)"] / params["sigma"]) ** 2 == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("design", "clusters", "expected"),
    [
        ("parallel", 2, ["0000", "1111"]),
        ("crossover", 2, ["0101", "1010"]),
        ("stepped wedge", 6, ["0111", "0111", "0011", "0011", "0001", "0001"]),
        ("stepped wedge", 2, ["0111", "0001"]),
    ],
)
def test_the_schedules(design, clusters, expected):
    data = cluster_trial(0.3, 0.2, 0.05, 20, design, 4).simulate(clusters)
    table = data.pivot(index="cluster", columns="period", values="treated")
    assert ["".join(f"{value:.0f}" for value in row) for row in table.to_numpy()] == expected
    assert (data["period3"] == (data["period"] == 3)).all()


def test_sizes_vary_between_clusters_alone():
    data = cluster_trial(0.3, 0.2, 0.05, 42.5, periods=2, cv=0.6).simulate(20_000, random_seed=1)
    sizes = data.groupby("cluster")["trials"].agg(["min", "max"])
    assert sizes["min"].equals(sizes["max"])
    assert abs(sizes["min"].mean() - 42.5) < 3.5 * sizes["min"].sem()
    assert sizes["min"].std() / 42.5 == pytest.approx(0.6, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, MBERGLG])
def test_a_large_trial_has_the_power_of_the_design_effect(model):
    variance = (0.3 * 0.7 + 0.25 * 0.75) / (60 * 40) * (1 + 39 * 0.03)
    expected = stats.norm.cdf(0.05 / np.sqrt(variance) - 1.96)
    trial = cluster_trial(0.3, 0.25, 0.03, 40, **model)
    found = power(trial, "treated", clusters=120, replications=800, **QUIET).table["power"].item()
    assert abs(found - expected) < 3.5 * np.sqrt(expected * (1 - expected) / 800)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, MBERGLG])
def test_a_small_trial_keeps_its_level_with_reml_alone(model):
    """A small form of the benchmark. The margin is 3 Monte Carlo errors of a rate of 5%."""
    trial, margin = cluster_trial(0.3, 0.3, 0.05, 50, **model), 3 * np.sqrt(0.05 * 0.95 / 600)
    ml, restricted = (
        power(trial, "treated", clusters=8, replications=600, method=method, **QUIET)
        for method in ("ml", "reml")
    )
    assert ml.table["power"].item() > 0.05 + margin
    assert abs(restricted.table["power"].item() - 0.05) < margin


def test_studies_and_power_use_each_fits_own_interval(tmp_path):
    trial = cluster_trial(0.3, 0.15, 0.1, 50)
    options = {"replications": 25, "method": "reml", **QUIET}
    found = study(trial, 10, level=0.6, folder=tmp_path, **options)
    model = partial(mb.Model, trial.formula, trials=50, link="logit", random_effect="normal")
    fits = [model(found.data("scenario", 10, k)).fit(method="reml") for k in range(25)]
    limits = np.array([fit.conf_int(level=0.6).loc["treated"] for fit in fits])
    covered = np.prod(limits - trial.params["treated"], axis=1) < 0
    assert found.table.set_index("parameter").loc["treated", "coverage"] == covered.mean()
    assert study(trial, 10, level=0.6, folder=tmp_path, **options).table.equals(found.table)
    with pytest.raises(mb.DataError, match="other settings"):
        study(trial, 10, folder=tmp_path, replications=25, **QUIET)
    rate = power(trial, "treated", clusters=10, **options).table["power"].item()
    assert rate == np.mean([fit.pvalues["treated"] < 0.05 for fit in fits])
    assert power(fits[0], "treated", clusters=10, replications=2, **QUIET).method == "reml"


def test_a_z_tests_power_is_doubted_with_few_clusters():
    trial = cluster_trial(0.4, 0.2, 0.05, 50)
    found = power(trial, "treated", clusters=[4, 14, 40], replications=60, **QUIET)
    assert "up to 14 clusters" in str(found)
    with pytest.warns(mb.FitWarning, match="overstated. method='reml'"):
        found.sample_size()
    assert "overstated" not in str(power(trial, "treated", clusters=20, replications=2, **QUIET))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"control": 30}, "control is a risk between 0 and 1.*30"),
        ({"treated": "0.2"}, "treated is a number"),
        ({"icc": -0.1}, "icc is a correlation"),
        ({"icc": 0.99}, "too high"),
        ({"size": 0}, "size is the number of people"),
        ({"cv": -1}, "cv is"),
        ({"design": "stepped wedge"}, "stepped wedge trial, periods must be .* from 3"),
        ({"design": "wedge"}, "design must be one of"),
        ({"autocorrelation": 0.8}, "periods=2 or more"),
        ({"periods": 2, "autocorrelation": 0}, "a share above 0"),
    ],
)
def test_bad_numbers_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        cluster_trial(**{"control": 0.3, "treated": 0.2, "icc": 0.05, "size": 50} | given)


def test_refusals():
    trial = cluster_trial(0.3, 0.2, 0.05, 50)
    with pytest.raises(mb.DataError, match="visits=3 cannot change"):
        power(trial, "treated", visits=3)
    with pytest.raises(ValueError, match="test='lr' needs the profile"):
        power(trial, "treated", test="lr", method="reml")
    with pytest.raises(ValueError, match="profile=True needs the profile"):
        study(trial, 10, profile=True, method="reml")
