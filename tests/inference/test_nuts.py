import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm
from bayes_mberglg.core.family import Family
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference import nuts

QUIET = {"random_seed": 1, "progressbar": False}
STATED = {"beta": pm.Normal.dist(0, 2.5), "lambda": pm.HalfNormal.dist(2.5)}


def convergence(fit):
    return compat.convergence_table(fit.idata, ["beta", *fit.family.law_names])


def test_toenail_under_the_stated_priors(toenail_model):
    fit = toenail_model.sample(priors=STATED, **QUIET)
    table = convergence(fit)
    assert not compat.groups(fit.idata)["sample_stats"]["diverging"].any()
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() > 3000
    # The known means have Monte Carlo error of their own, and are rounded.
    margin = 4 * table["mcse"] + 0.04 * fit.bse
    assert (np.abs(fit.params - [0.91, -0.04, -0.293, -0.112, 2.53]) < margin).all()


def test_groups_and_labels(toenail_bayes, toenail):
    groups = compat.groups(toenail_bayes.idata)
    posterior, pointwise = groups["posterior"], groups["log_likelihood"]["severe"]
    assert set(posterior.data_vars) == {"beta", "lambda"}
    assert not {"constant_data", "warmup_posterior"} & set(groups)
    assert list(posterior["term"]) == ["Intercept", "treatment", "month", "treatment:month"]
    assert pointwise.sizes == {"chain": 4, "draw": 1000, "cluster": 294}
    assert list(pointwise["cluster"]) == sorted(set(toenail["patient"]))
    assert groups["observed_data"]["severe"].dims == ("row",)
    one = posterior.isel(chain=2, draw=17)
    eta, lam = toenail_bayes.model.design.X @ one["beta"].values, float(one["lambda"])
    expected = mb.logpmf(toenail["severe"], eta=eta, lam=lam, groups=toenail["patient"])
    np.testing.assert_allclose(pointwise[2, 17], expected)


def test_a_short_run_warns_and_a_seed_repeats_it(toenail_model):
    options = {"draws": 30, "chains": 1, "tune": 50, "discard_tuned_samples": False, **QUIET}
    with pytest.warns(mb.FitWarning) as caught:
        first, second = (toenail_model.sample(cores=cores, **options) for cores in (1, 2))
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert first.params.equals(second.params)
    assert compat.groups(first.idata)["warmup_posterior"].sizes["draw"] == 50


def test_badly_scaled_covariates_cost_nothing():
    rng = np.random.default_rng(4)
    year, g = rng.integers(2000, 2021, 900), np.arange(900) // 4
    income = rng.lognormal(11, 0.5, 900)
    eta = -0.015 * (year - 2010) ** 2 + 1e-5 * (income - 7e4)
    y = mb.rvs(eta=eta, lam=0.8, groups=g, random_seed=rng)
    data = pd.DataFrame({"y": y, "g": g, "year": year, "income": income})
    model = mb.Model("y ~ income + year + I(year**2) + (1 | g)", data)
    fit, ml = model.sample(chains=2, **QUIET), model.fit()
    assert convergence(fit)["ess_bulk"].min() > 1000
    assert compat.groups(fit.idata)["sample_stats"]["n_steps"].mean() < 8
    assert (np.abs(fit.params - ml.params) < 0.3 * ml.bse).all()


@pytest.mark.slow
def test_a_bounded_prior_gives_the_truncated_posterior(toenail_model):
    free = toenail_model.sample(priors=STATED, draws=4000, **QUIET)
    bounded = toenail_model.sample(
        priors={**STATED, "treatment": pm.HalfNormal.dist(2.5)}, target_accept=0.95, **QUIET
    )
    beta = compat.groups(free.idata)["posterior"]["beta"].values.reshape(-1, 4)
    kept = beta[beta[:, 1] > 0]
    error = np.hypot(convergence(bounded)["mcse"][:4], kept.std(axis=0) / np.sqrt(len(kept) / 2))
    assert (np.abs(bounded.params[:4] - kept.mean(axis=0)) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {
            "nuts": {"max_treedepth": 8, "target_accept": 0.85},
            "idata_kwargs": {"log_likelihood": 1},
        },
        {"nuts_sampler": "pymc", "cores": 1, "tune": 500},
        {"initvals": {"lambda": 2.0}, "cores": 1},
    ],
)
def test_other_arguments_go_through_pm_sample(toenail_model, toenail_bayes, options):
    fit = toenail_model.sample(chains=2, **QUIET, **options)
    error = np.hypot(convergence(fit)["mcse"], convergence(toenail_bayes)["mcse"])
    assert (np.abs(fit.params - toenail_bayes.params) < 4 * error).all()
    assert set(compat.groups(fit.idata)) == set(compat.groups(toenail_bayes.idata))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws must be a whole number from 1 up"),
        ({"chains": 2.5}, ValueError, "chains must be"),
        ({"target_accept": 95}, ValueError, r"in \(0, 1\), not 95"),
        ({"var_names": ["beta"]}, TypeError, "needs every parameter"),
        ({"return_inferencedata": False}, TypeError, "idata"),
        ({"seed": 1}, TypeError, "seed"),
    ],
)
def test_bad_arguments_are_named(toenail_model, options, error, message):
    with pytest.raises(error, match=message):
        toenail_model.sample(progressbar=False, **options)


def test_each_problem_is_diagnosed_alone():
    layout = Layout(Family(random_effect="none"), ("u", "v"), ())

    def names(beta, divergences=0):
        diverging = np.arange(4000).reshape(4, 1000) < divergences
        posterior = xr.Dataset({"beta": (("chain", "draw", "term"), beta)}, {"term": ["u", "v"]})
        statistics = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
        idata = compat.from_groups({"posterior": posterior, "sample_stats": statistics})
        return {d.name: d.parameters for d in nuts.diagnose(idata, layout)}

    good = np.random.default_rng(1).normal(size=(4, 1000, 2))
    apart, stuck = good.copy(), good.copy()
    apart[0, :, 1] += 2
    stuck[:, :, 0] = 1.0
    assert names(good) == {}
    assert names(good, 1) == {"divergences": ()}
    assert names(apart) == {"r_hat": ("v",), "ess": ("v",)}
    assert names(stuck)["r_hat"] == ("u",)
