import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm
from bayes_mberglg.core.family import Family
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.bayes import nuts
from bayes_mberglg.inference.bayes.arguments import checked
from bayes_mberglg.inference.bayes.priors import resolve
from bayes_mberglg.inference.bayes.sampler.chains import CompiledSampler
from bayes_mberglg.inference.bayes.sampler.density import Density

pytestmark = pytest.mark.compiles
QUIET = {"random_seed": 1, "progressbar": False}
STATED = {"beta": pm.Normal.dist(0, 2.5), "lambda": pm.HalfNormal.dist(2.5)}


def convergence(fit):
    return compat.convergence_table(fit.idata, ["beta", *fit.family.intercept_names])


@pytest.mark.slow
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


def test_a_short_run_warns_and_only_its_seed_decides_it(toenail_model):
    options = {"draws": 30, "chains": 1, "tune": 50, "discard_tuned_samples": False, "quiet": True}
    with pytest.warns(mb.FitWarning) as caught:
        first, second, other = (toenail_model.sample(random_seed=s, **options) for s in (1, 1, 2))
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert first.params.equals(second.params)
    assert not first.params.equals(other.params)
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


@pytest.mark.parametrize(
    "prior",
    [pm.HalfNormal.dist(1000), pytest.param(pm.Uniform.dist(0, 1000), marks=pytest.mark.slow)],
)
def test_a_vague_prior_leaves_the_posterior_at_the_likelihood(toenail_model, toenail_ml, prior):
    fit = toenail_model.sample(priors={"lambda": prior, "beta": pm.Normal.dist(0, 1e4)}, **QUIET)
    assert (np.abs(fit.params - toenail_ml.params) < 0.5 * toenail_ml.bse).all()


def statistics(fit):
    return compat.groups(fit.idata)["sample_stats"]


@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")
@pytest.mark.parametrize(
    "route",
    [
        {},
        pytest.param({"blas_cores": 1}, marks=pytest.mark.slow),
        pytest.param({"nuts_sampler": "pymc", "cores": 1}, marks=pytest.mark.slow),
    ],
)
def test_both_samplers_have_the_same_defaults_and_obey_the_options(
    toenail_model, toenail_bayes, route
):
    options = {"chains": 2, "draws": 500, "discard_tuned_samples": False, **QUIET, **route}
    fit = toenail_model.sample(nuts={"max_treedepth": 2}, target_accept=0.97, **options)
    steps = statistics(fit)["n_steps"].values
    accepted = statistics(fit).get("mean_tree_accept", statistics(fit).get("acceptance_rate"))
    assert steps.shape == (2, 500)
    assert steps.max() == 3 < statistics(toenail_bayes)["n_steps"].max()
    assert accepted.mean() > 0.94 > statistics(toenail_bayes)["mean_tree_accept"].mean()
    assert compat.groups(fit.idata)["warmup_posterior"].sizes["draw"] == 400
    assert ("tree_depth" in statistics(fit)) == ("nuts_sampler" in route)
    error = np.hypot(convergence(fit)["mcse"], convergence(toenail_bayes)["mcse"])
    assert (np.abs(fit.params - toenail_bayes.params) < 4 * error).all()
    assert set(compat.groups(fit.idata)) > {"posterior", "log_likelihood", "observed_data"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")
def test_arguments_that_nutpie_would_drop_reach_pymc(toenail_model, interpreted):
    seen = []

    def stop_early(trace, draw):
        seen.append(float(draw.point["lambda_log_exp_m1__"]))
        if len(seen) == 8:
            raise KeyboardInterrupt

    options = {"init": "adapt_diag", "initvals": {"lambda": 30.0}, "step_scale": 1e-4, "tune": 0}
    with pytest.raises(KeyboardInterrupt):
        toenail_model.sample(chains=1, callback=stop_early, max_treedepth=1, **options, **QUIET)
    assert seen == pytest.approx([30.0] * 8, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"n_init": 5},
        {"mp_ctx": "spawn"},
        {"jitter_max_retries": 2},
        {"keep_warning_stat": True},
        {"compile_kwargs": {"mode": "FAST_COMPILE"}},
        {"backend": "c"},
        {"initvals": [{"lambda": 1.0}]},
        {"idata_kwargs": {"include_transformed": True}},
        {"step_scale": 0.1},
    ],
)
def test_such_an_argument_chooses_pymc_or_is_refused(toenail_model, options):
    (name,) = options
    assert compat.sample_arguments(checked(options))["nuts_sampler"] == "pymc"
    with pytest.raises(TypeError, match=f"would ignore {name}=.*nuts_sampler='pymc'"):
        toenail_model.sample(nuts_sampler="nutpie", **options)


@pytest.mark.parametrize("options", [{}, {"nuts": {"max_treedepth": 9}}, {"nuts_sampler": "pymc"}])
def test_the_latent_default_survives_other_options(options):
    assert checked(options, latent=True)["target_accept"] == 0.9


def test_without_nutpies_private_module_the_run_goes_through_pymc(toenail_model, monkeypatch):
    design, family = toenail_model.design, toenail_model.family
    arguments = Layout.of(design, family), resolve(design, family, None), False, checked({})
    assert isinstance(nuts.choose_sampler(*arguments), CompiledSampler)
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    assert nuts.choose_sampler(*arguments).func is nuts._through_pymc


@pytest.mark.slow
def test_a_step_method_works_on_the_pymc_model(toenail_model, interpreted):
    with toenail_model.to_pymc():
        idata = pm.sample(5, tune=5, chains=1, step=pm.Metropolis(), **QUIET)
    assert "accepted" in compat.groups(idata)["sample_stats"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws must be a whole number from 1 up"),
        ({"chains": 2.5}, ValueError, "chains must be"),
        ({"target_accept": 95}, ValueError, r"in \(0, 1\), not 95"),
        ({"var_names": ["beta"]}, TypeError, "needs every parameter"),
        ({"return_inferencedata": False}, TypeError, "idata"),
        ({"seed": 1}, TypeError, "seed"),
        ({"latent": 500}, TypeError, r"sample\(draws=500\)"),
        ({"step": object()}, TypeError, r"no step=.*to_pymc\(\)"),
        ({"nuts_sampler": "stan"}, ValueError, "nuts_sampler must be one of"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, TypeError, "twice"),
        ({"initvals": {"lamda": 1}}, ValueError, "'lamda'.*samples 'lambda', 'beta'"),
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


def test_the_greatest_tree_depth_is_a_diagnosis(toenail_model, toenail_bayes):
    options = {"chains": 1, "draws": 50, "tune": 50, "max_treedepth": 1, **QUIET}
    with pytest.warns(mb.FitWarning) as caught:
        fit = toenail_model.sample(**options)
    (found,) = (d for d in fit.diagnoses if d.name == "tree_depth")
    assert "greatest tree depth of 1" in found.message
    assert found.message in [str(warning.message) for warning in caught]
    assert not toenail_bayes.diagnoses


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")
def test_the_log_prior_is_kept_with_the_draws(toenail_model, interpreted):
    options = {"chains": 1, "draws": 10, "tune": 10, "max_treedepth": 1, **QUIET}
    fit = toenail_model.sample(idata_kwargs={"log_prior": True}, **options)
    groups = compat.groups(fit.idata)
    expected = stats.halfnorm.logpdf(groups["posterior"]["lambda"], 0, 2.5)
    np.testing.assert_allclose(groups["log_prior"]["lambda"], expected)
    assert "tree_depth" in [d.name for d in fit.diagnoses]


@pytest.mark.compiles
def test_nutpie_gives_the_same_draws_through_python(toenail_model, monkeypatch):
    """That is the way in for a release of nutpie whose compiled models are not as expected."""
    options = {"chains": 2, "draws": 20, "tune": 50, "compute_convergence_checks": False, **QUIET}
    calls, marginal = [], Density.marginal
    monkeypatch.setattr(Density, "marginal", lambda *a, **k: calls.append(1) or marginal(*a, **k))
    direct, in_tuning = toenail_model.sample(**options), len(calls)
    monkeypatch.setitem(sys.modules, "nutpie.compile_pymc", None)
    through_python = toenail_model.sample(**options)
    assert len(calls) > 2 * in_tuning + 140
    assert direct.params.equals(through_python.params)
