"""Draws from the priors, their log density, and draws that outlive a failure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import az, pm
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.bayes.prior_values import log_prior
from bayes_mberglg.inference.bayes.priors import resolve

pytestmark = pytest.mark.stack
LOGIT = {"link": "logit", "random_effect": "normal"}
PRIOR = {"prior_only": True, "random_seed": 1}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"g": np.arange(60) // 5, "h": np.arange(60) % 4, "y": RNG.integers(2, size=60)}
)
DATA[["x", "t"]] = RNG.normal([3, -2], [1, 2], (60, 2))


def draws_of(fit):
    return compat.groups(fit.idata)["posterior"].stack(sample=("chain", "draw"))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 + x + t | g) + (1 | h)", LOGIT),
        pytest.param("(1 + x | g)", {}, marks=pytest.mark.slow),
        pytest.param("(1 | g) + (1 + x || h)", {"random_effect": "glg"}, marks=pytest.mark.slow),
    ],
)
def test_the_draws_are_those_of_the_pymc_model(terms, options):
    model, priors = mb.Model(f"y ~ x + t + {terms}", DATA, **options), {"t": pm.Gamma.dist(2, 1)}
    ours, plain = draws_of(model.sample(priors=priors, **PRIOR)), model.to_pymc(priors=priors)
    theirs = pm.draw([plain[name] for name in ours], 400, random_seed=1, mode="FAST_COMPILE")
    for name, expected in zip(ours, theirs, strict=True):
        found = ours[name].values.reshape(-1, 4000)[:3]
        for a, b in zip(found, expected.reshape(400, -1).T, strict=False):
            assert stats.ks_2samp(a, b).pvalue > 1e-4, name


@pytest.fixture(scope="module")
def prior():
    priors = {"beta": pm.Normal.dist([-1, 0.2], [1, 0.3]), "sigma": pm.HalfNormal.dist(1)}
    return mb.Model("y ~ x + (1 | g)", DATA, **LOGIT).sample(priors=priors, **PRIOR)


def test_predictions_follow_the_priors_and_ignore_the_outcomes(prior):
    rng, n = np.random.default_rng(1), 200_000
    eta = rng.normal(-1, 1, n) + abs(rng.normal(size=n)) * rng.normal(size=n)
    risks = special.expit(eta + 2 * rng.normal(0.2, 0.3, n))
    error = 4 * risks.std() / np.sqrt(4000)
    new = pd.DataFrame({"x": 2.0, "g": range(12)})
    assert prior.means("x", at={"x": 2})["estimate"].item() == pytest.approx(
        risks.mean(), abs=error
    )
    by_cluster = prior.predict(new, "cluster")
    assert (by_cluster.nunique() == 1).all()
    np.testing.assert_allclose(
        by_cluster.iloc[0, 1:], np.quantile(risks, [0.025, 0.975]), atol=0.01
    )
    assert prior.means(data=new, kind="cluster")["estimate"].item() == pytest.approx(
        risks.mean(), abs=error
    )
    events = prior.simulate(2000, data=new[:1], random_seed=1).to_numpy()
    assert events.mean() == pytest.approx(risks.mean(), abs=4 * 0.5 / np.sqrt(2000 / 1.5))
    assert prior.random_effects()["estimate"].abs().max() < 1e-6
    assert "prior means" in prior.means().attrs["note"]


def test_it_says_what_it_is_and_stays_so_when_saved(prior, tmp_path):
    prior.save(tmp_path / "prior.nc")
    for fit in prior, mb.load(tmp_path / "prior.nc"):
        assert fit.prior_only
        assert fit.converged
        assert "draws from the priors alone" in fit.summary().title
        assert "draws from the priors alone" in " ".join(str(mb.table(fit)).split())
        assert "prior_predictive" in compat.groups(fit.posterior_predictive(random_seed=1))
        for method in "loo", "log_evidence", "residuals", "envelope", "influence":
            with pytest.raises(mb.DataError, match=rf"{method}\(\) judges a fit.*prior_only=True"):
                getattr(fit, method)()
        with pytest.raises(mb.DataError, match="from the priors alone"):
            fit.report(tmp_path / "report.html")


def test_the_plot_shows_the_share_of_each_range_of_risks(prior):
    from matplotlib.figure import Figure

    single, overall = (
        p.get_data().values for p in mb.plots.prior(prior, ax=Figure().subplots()).patches
    )
    middles, mean = np.arange(0.02, 1, 0.04), prior.means()["estimate"].item()
    assert [single @ middles, overall @ middles] == pytest.approx([mean, mean], abs=0.005)
    assert single[0] > 2 * overall[0]
    with pytest.raises(mb.DataError, match="An ML fit has no priors"):
        mb.plots.prior(mb.Model("y ~ x", DATA, random_effect="none").fit())


def test_priors_without_draws_are_refused():
    model = mb.Model("y ~ x + (1 | g)", DATA)
    with pytest.raises(mb.DataError, match="none may be flat"):
        model.sample(priors="flat", prior_only=True)
    with pytest.raises(TypeError, match="prior_only must be True or False"):
        model.sample(prior_only="only")


def log_prior_of(fit, priors=None):
    design, family = fit.model.design, fit.family
    draws = compat.groups(fit.idata)["posterior"]
    return log_prior(Layout.of(design, family), resolve(design, family, priors), draws)


def test_the_log_prior_is_that_of_the_stated_priors():
    model = mb.Model("y ~ x + t + (1 + x + t | g)", DATA, **LOGIT)
    priors = {"x": pm.StudentT.dist(3, 0, sigma=2), "sd(t | g)": pm.Exponential.dist(2)}
    fit = model.sample(priors=priors, chains=1, draws=20, **PRIOR)
    found, draws = log_prior_of(fit, priors).isel(chain=0), draws_of(fit)
    beta, X = draws["beta"].values, model.design.X
    expected = [stats.norm.logpdf(X.mean(axis=0) @ beta, 0, 5), stats.t.logpdf(beta[1], 3, 0, 2)]
    expected += [stats.norm.logpdf(beta[2], 0, 2.5 / X[:, 2].std())]
    np.testing.assert_allclose(found["beta"].T, expected, rtol=1e-6)
    np.testing.assert_allclose(found["sd(t | g)"], stats.expon.logpdf(draws["sd(t | g)"], 0, 0.5))

    sds = np.array([draws[name] for name in ("sigma", "sd(x | g)", "sd(t | g)")]).T
    names = [name for name in draws if name.startswith("cor")]
    cor, (i, j) = np.tile(np.eye(3), (20, 1, 1)), np.triu_indices(3, 1)
    cor[:, i, j] = cor[:, j, i] = np.array([draws[name] for name in names]).T
    move = np.vstack([X.mean(axis=0), np.eye(3)[1:]])
    cov = move @ (cor * sds[:, None] * sds[..., None]) @ move.T
    variances = np.diagonal(cov, 0, 1, 2)
    np.testing.assert_allclose(
        found["sigma"], stats.halfnorm.logpdf(variances[:, 0] ** 0.5, 0, 2.5)
    )
    # The LKJ(2) density of a 3 × 3 matrix is its determinant over 3π²/16.
    expected = np.log(np.linalg.det(cov) / variances.prod(axis=1) / (3 * np.pi**2 / 16))
    np.testing.assert_allclose(sum(found[name] for name in names), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(az, "psense"), reason="ArviZ has psense from version 1")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
def test_arviz_finds_a_prior_that_conflicts_with_the_data(toenail_model, toenail_bayes):
    tight = {"month": pm.Normal.dist(0, 0.03)}
    fit = toenail_model.sample(priors=tight, random_seed=1, progressbar=False)
    verdicts = [az.psense_summary(each.idata)["diagnosis"] for each in (toenail_bayes, fit)]
    assert ["conflict" in table["beta[month]"] for table in verdicts] == [False, True]


@pytest.mark.compiles
def test_a_warning_that_is_raised_still_hands_over_the_draws(toenail_model):
    options = {"chains": 1, "draws": 20, "tune": 20, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings(), pytest.raises(mb.FitWarning) as caught:
        warnings.simplefilter("error", mb.FitWarning)
        toenail_model.sample(**options)
    again = toenail_model.sample(compute_convergence_checks=False, **options)
    kept, expected = (compat.groups(x)["posterior"] for x in (caught.value.idata, again.idata))
    assert kept.equals(expected)
    assert "attribute `idata`" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "options",
    [{"log_likelihod": True}, {"dims": {"beta": ["a", "b"]}}, {"coords": {"term": ["a"]}}, "all"],
)
def test_bad_idata_kwargs_are_found_before_any_draw(toenail_model, options):
    def fail(**_):
        raise AssertionError("Sampling has started.")

    with pytest.raises((ValueError, TypeError), match="idata_kwargs"):
        toenail_model.sample(idata_kwargs=options, callback=fail, cores=1, progressbar=False)
