import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from tests.oracles import dense_posterior

pytestmark = pytest.mark.stack
FOLDER = Path(__file__).parents[2] / "models"
TOENAIL_MEANS = [0.91, -0.04, -0.293, -0.112, 2.53]


def script(name, run_name=None):
    return runpy.run_path(str(FOLDER / f"{name}.py"), run_name=run_name)


def observed_logp(model, point):
    function = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    return function({**model.initial_point(0), **point})


@pytest.mark.parametrize("name", ["toenail", "arthritis"])
def test_likelihood_at_the_reference_estimate(name, request, reference_fits):
    reference = reference_fits["loggamma"][name]
    *beta, lam = reference["params"].values()
    model = script(name)["build"](request.getfixturevalue(name))
    got = observed_logp(model, {"beta": beta, "lambda_log__": np.log(lam)})
    assert got == pytest.approx(reference["llf"], abs=1e-5)


def test_latent_likelihood_is_bernoulli_and_does_not_saturate(toenail):
    model, z = script("toenail_latent")["build"](toenail), np.linspace(-2, 0.5, 294)
    point = {"scaled_beta": [0.2, 0, -0.1 * 12, 0], "lambda_log__": np.log(2), "z": z}
    eta = 0.2 - 0.1 * toenail["month"] + 2 * z[toenail["patient"].factorize(sort=True)[0]]
    expected = stats.bernoulli.logpmf(toenail["severe"], 1 - np.exp(-np.exp(eta))).sum()
    assert observed_logp(model, point) == pytest.approx(expected)
    assert np.isfinite(observed_logp(model, {**point, "z": 20 * z}))


def test_the_latent_script_has_the_priors_of_the_marginal_one(toenail):
    """With the test above this makes the posteriors equal. Sampling it takes over a minute."""
    model, z = script("toenail_latent")["build"](toenail), np.linspace(-2, 0.5, 294)
    beta, size, lam = np.array([0.9, -0.1, -0.3, 0.2]), np.array([1, 1, 12, 12]), 2.0
    logp = model.compile_logp(model.free_RVs, jacobian=False, mode="FAST_COMPILE")
    got = logp({"scaled_beta": beta * size, "lambda_log__": np.log(lam), "z": z})
    frailty = np.exp(lam * z)
    effects = stats.gamma.logpdf(frailty, lam**-2, scale=lam**2) + np.log(lam * frailty)
    slopes = stats.norm.logpdf(beta, 0, 2.5) - np.log(size)
    assert got == pytest.approx(effects.sum() + slopes.sum() + stats.halfnorm.logpdf(lam, 0, 2.5))


def test_multicentre_gives_each_arm_its_own_lambda():
    module = script("multicentre")
    data = module["simulate"](1, patients=48).sample(frac=1, random_state=1)
    point = {"beta": [-0.5, 0, 0], "lambda_log__": np.log([0.5, 2])}
    expected = sum(
        mb.logpmf(rows["y"], eta=np.full(len(rows), -0.5), lam=lam, groups=rows["patient"]).sum()
        for lam, (_, rows) in zip([0.5, 2], data.groupby("arm"), strict=True)
    )
    assert observed_logp(module["build"](data), point) == pytest.approx(expected)


def run(name, names):
    """The script's posterior means, standard deviations, convergence table and namespace."""
    module = script(name, "__main__")
    groups = compat.groups(module["idata"])
    draws = np.dstack([groups["posterior"][name].values for name in names])
    table = compat.convergence_table(module["idata"], names)
    assert not groups["sample_stats"]["diverging"].any()
    assert table["r_hat"].max() < 1.03
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), table, module


@pytest.mark.slow
def test_toenail_script_reaches_the_known_posterior():
    mean, sd, table, _ = run("toenail", ["beta", "lambda"])
    assert (np.abs(mean - TOENAIL_MEANS) < 4 * table["mcse"] + 0.04 * sd).all()


@pytest.mark.slow
@pytest.mark.long
def test_arthritis_script_is_centred_near_the_estimate(arthritis, reference_fits):
    mean, sd, *_ = run("arthritis", ["beta", "lambda"])
    assert (
        np.abs(mean - list(reference_fits["loggamma"]["arthritis"]["params"].values())) < sd
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arthritis", "multicentre"])
def test_a_short_run_lands_near_the_truth(name, request, reference_fits, interpreted, monkeypatch):
    if name == "arthritis":
        request.getfixturevalue(name)
    short = {"chains": 1, "draws": 100, "tune": 100, "nuts_sampler": "pymc", "max_treedepth": 4}
    sample = compat.pm.sample
    monkeypatch.setattr(compat.pm, "sample", lambda **_: sample(random_seed=1, **short))
    module = script(name, "__main__")
    truth = module.get("TRUTH") or reference_fits["loggamma"][name]["params"]
    posterior = compat.groups(module["idata"])["posterior"]
    draws = np.dstack([posterior[x].values for x in ("beta", "lambda", "tau") if x in posterior])[0]
    assert (np.abs(draws.mean(0) - np.hstack(list(truth.values()))) < 5 * draws.std(0)).all()


@pytest.mark.slow
@pytest.mark.long
def test_multicentre_script_recovers_the_truth():
    mean, sd, _, module = run("multicentre", ["beta", "lambda", "tau"])
    assert (np.abs(mean - np.hstack(list(module["TRUTH"].values()))) < 3 * sd).all()


def test_the_slope_script_is_mberglg_given_the_slopes(toenail):
    z, codes = np.linspace(-2, 2, 294), toenail["patient"].factorize(sort=True)[0]
    point = {"beta": [1, 0, -6, 0], "lambda_log__": 1.0, "tau_log__": 2.0, "gamma": -0.1, "z": z}
    eta = 1 - toenail["month"] / 2 + np.exp(2) * z[codes] * (toenail["month"] / 12 - 0.1)
    expected = mb.logpmf(toenail["severe"], eta=eta, lam=np.e, groups=codes).sum()
    assert observed_logp(script("toenail_slope")["build"](toenail), point) == pytest.approx(
        expected
    )


def test_the_crossed_script_gives_each_item_its_effect():
    data = mb.datasets.load("verbagg")
    model, effect = script("verbagg_crossed")["build"](data), np.linspace(-1, 1, 24)
    eta = data["item"].map(dict(zip(model.coords["item"], effect, strict=True))).astype(float)
    eta += 0.3 * (data["gender"] == "M")
    expected = mb.logpmf(data["response"] == "Y", eta=eta, lam=1, groups=data["person"]).sum()
    point = {"beta": [0, 0.3], "effect": effect, "lambda_log__": 0.0}
    assert observed_logp(model, point) == pytest.approx(expected)


def cluster_total(data, group, y, eta, sigmas):
    """The log-likelihood of a logit model with normal intercepts, on a fine grid."""
    frame = pd.DataFrame({"y": np.asarray(y, float), "eta": np.asarray(eta, float)})
    clusters = [rows for _, rows in frame.groupby(data[group].to_numpy())]
    return sum(
        dense_posterior("logit", rows["eta"], rows["y"], 1 - rows["y"], sigma, 0, 801)[2]
        for rows, sigma in zip(clusters, np.broadcast_to(sigmas, len(clusters)), strict=True)
    )


def test_the_smooth_script_reports_the_curves_that_it_fits(toenail):
    """These patients are seen exactly in the months that are reported."""
    data = toenail[toenail["month"].isin([0, 3, 6, 9, 12]) & (toenail["patient"] < 60)]
    model = script("toenail_smooth")["build"](data.assign(actual_month=data["month"]))
    point = model.initial_point(0) | {"weights": np.random.default_rng(0).normal(size=(12, 2))}
    (curves,) = model.replace_rvs_by_values([model["log_odds"]])
    options = {"inputs": model.value_vars, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    curves = model.compile_fn(curves, **options)(point)
    assert np.abs(np.diff(curves, 2, axis=0)).max() > 0.1
    eta = curves[(data["month"] // 3).astype(int), data["treatment"]]
    expected = cluster_total(data, "patient", data["severe"], eta, 2.5)
    assert observed_logp(model, point) == pytest.approx(expected)


def test_the_horseshoe_script_caps_a_large_coefficient_and_shrinks_the_rest():
    data = mb.datasets.load("immunisation")
    model = script("immunisation_horseshoe")["build"](data)
    local = np.where(np.array(model.coords["term"]) == "rural_Y", 60.0, -60.0)
    point = {"local_log__": local, "z": np.full(15, -0.4), "intercept": 0.1, "sigma_log__": 0.0}
    rural = data["rural"] == "Y"
    eta = 0.1 - 0.4 * (rural - rural.mean()) / rural.std()
    expected = cluster_total(data, "comm", data["immun"] == "Y", eta, 1.0)
    assert observed_logp(model, point) == pytest.approx(expected)


def test_the_spread_script_gives_each_person_a_sigma():
    data = mb.datasets.load("verbagg").query("person <= 40").sample(frac=1, random_state=0)
    persons = data.groupby("person").first()
    sigmas = np.exp(0.2 + 0.03 * (persons["anger"] - 20) - 0.5 * (persons["gender"] == "M"))
    expected = cluster_total(data, "person", data["response"] == "Y", 0 * data["anger"], sigmas)
    model = script("verbagg_spread")["build"](data)
    assert observed_logp(model, {"gamma": [0.2, 0.3, -0.5]}) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", ["toenail_smooth", "immunisation_horseshoe", "verbagg_spread"])
def test_a_script_samples_without_divergences(name):
    assert run(name, ["gamma" if name == "verbagg_spread" else "sigma"])[2]["ess_bulk"].min() > 1000
