import warnings
from dataclasses import replace

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.simulation import Scenario, study

SCENARIO = Scenario({"Intercept": 1, "x": -1, "lambda": 0.4}, {"x": "uniform"}, visits=[2, 5])


@pytest.fixture(scope="module")
def small():
    return study(SCENARIO, 30, replications=30, level=0.7, profile=True, random_seed=1, n_jobs=1)


@pytest.mark.slow
def test_the_table_is_what_fitting_each_data_set_gives(small):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        data = [small.data("scenario", 30, r) for r in range(30)]
        fits = [mb.Model("y ~ x + (1 | cluster)", one).fit() for one in data]
    truth, table = np.array([1, -1, 0.4]), small.table
    errors = np.array([fit.params for fit in fits]) - truth
    np.testing.assert_allclose(table["bias"], errors.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(table["bias_se"], stats.sem(errors), atol=1e-6)
    np.testing.assert_allclose(table["rmse"], np.sqrt((errors**2).mean(axis=0)), atol=1e-6)
    for method, column in (("wald", "coverage"), ("profile", "profile_coverage")):
        limits = np.array([fit.conf_int(method, level=0.7) for fit in fits])
        covered = (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        np.testing.assert_allclose(table[column], covered.mean(axis=0))
    assert table["boundary"].iloc[0] == sum(fit.params["lambda"] == 0 for fit in fits) > 0


def test_a_proportion_matches_enumeration():
    scenario = Scenario({"Intercept": -0.8}, visits=1, link="logit", random_effect="none")
    row = study(scenario, 40, replications=500, random_seed=1, n_jobs=1).table.iloc[0]
    k = np.arange(1, 40)
    chance, error = stats.binom.pmf(k, 40, 1 / (1 + np.exp(0.8))), np.log(k / (40 - k)) + 0.8
    exact = {
        "bias": chance @ error,
        "rmse": np.sqrt(chance @ error**2),
        "coverage": chance @ (np.abs(error) < 1.959964 * np.sqrt(1 / k + 1 / (40 - k))),
    }
    for name, value in exact.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_se"]
    spread = np.sqrt((chance @ error**4 - exact["rmse"] ** 4) / 500) / (2 * exact["rmse"])
    assert row["rmse_se"] == pytest.approx(spread, rel=0.35)


def test_fits_without_an_estimate_are_counted():
    scenario = Scenario(
        {"Intercept": -1, "x": -1}, {"x": "arm"}, link="logit", random_effect="none"
    )
    with pytest.warns(mb.FitWarning, match="of 40 fits failed or were separated"):
        result = study(scenario, 2, replications=40, random_seed=1, n_jobs=1)
    rates = np.array([result.data("scenario", 2, r).groupby("x")["y"].mean() for r in range(40)])
    constant, extreme = (rates == 0).all(axis=1), (rates % 1 == 0).any(axis=1)
    row, rest = result.table.iloc[0], rates[~extreme, 0]
    assert row["failed"] == constant.sum() > 0
    assert row["separated"] == (extreme & ~constant).sum() > 0
    assert row["bias"] == pytest.approx(np.log(rest / (1 - rest)).mean() + 1, abs=1e-5)


def test_data_that_cannot_be_fitted_are_a_failed_fit():
    constant = replace(SCENARIO, covariates={"x": lambda _, cluster, __: 0 * cluster})
    with pytest.warns(mb.FitWarning, match="3 of 3"):
        result = study(constant, 30, replications=3, n_jobs=1)
    assert result.table["bias"].isna().all()
    assert (result.fits["status"] == "failed").all() and (result.fits["cause"] != "").all()


def test_rival_fits_share_data_and_leave_other_rows_alone(small):
    rivals = {"glg": replace(SCENARIO, fit_random_effect="glg"), "true": SCENARIO}
    rivals["plain"] = replace(SCENARIO, fit_random_effect="none")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        result = study(rivals, [30, 20], replications=2, random_seed=1, n_jobs=1)
    assert result.data("plain", 30, 1).equals(small.data("scenario", 30, 1))
    same = result.fits.query("scenario == 'true' and clusters == 30")["estimate"]
    assert same.tolist() == small.fits["estimate"][:6].tolist()
    truth = result.table.query("scenario == 'glg' and clusters == 20")
    assert truth.set_index("parameter")["truth"].to_dict() == {**SCENARIO.params, "sigma": 0.4}


def test_display(small):
    figure = small.plot(parameters=["x", "lambda"])
    assert len(figure.axes) == 4
    assert figure.axes[0].lines[0].get_ydata()[0] == small.table["bias"][1]
    plt.close(figure)
    assert "separated" in repr(small)
    assert "<table" in small._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": [SCENARIO]}, "needs a Scenario"),
        ({"scenarios": {}}, "needs a Scenario"),
        ({"scenarios": {1: SCENARIO}}, "must be text"),
        ({"clusters": 1}, "clusters must be"),
        ({"replications": 0}, "replications must be"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        study(**{"scenarios": SCENARIO, "clusters": 30, **arguments})


def again(**options):
    return study(SCENARIO, 30, replications=30, level=0.7, profile=True, random_seed=1, **options)


@pytest.mark.slow
def test_processes_give_the_same_results(small):
    assert again(n_jobs=2).fits.equals(small.fits)


@pytest.mark.slow
def test_dask_gives_the_same_results(small):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        result = again()
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) > 0
    assert result.fits.equals(small.fits)
    assert result.table.equals(small.table)
