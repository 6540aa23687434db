"""Every public method of a fit, on every structure of random terms, for both kinds of fit.

Each entry checks a value or an identity, and returns numbers that must all be finite.
"""

import inspect
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.compat import groups, loo_fields
from bayes_mberglg.core.layout import Layout
from tests.structures import STRUCTURES, structured_fit, structured_posterior

pytestmark = pytest.mark.slow
LIMITS = ["estimate", "lower", "upper"]
DRAWS = 40_000


def rows(fit):
    return fit.model.design.frame.head(3)


def thetas(fit):
    """The estimate, or the posterior's draws, by name."""
    if isinstance(fit, mb.MLFit):
        return fit.params.to_frame().T
    posterior = groups(fit.idata)["posterior"]
    beta = posterior["beta"].values.reshape(-1, 3)
    others = [posterior[name].values.ravel() for name in fit.params.index[3:]]
    return pd.DataFrame(np.column_stack([beta, *others]), columns=fit.params.index)


def predictor(theta, arm, t):
    return theta[["Intercept"]].values + theta[["arm"]].values * arm + theta[["t"]].values * t


def risk(fit, eta):
    return special.expit(eta) if fit.model.link == "logit" else -np.expm1(-np.exp(eta))


@cache
def simulated_risks(fit):
    """The risks of one person's first three rows under new effects, drawn without the package."""
    rng, new = np.random.default_rng(0), rows(fit)
    theta = thetas(fit).sample(DRAWS, replace=True, random_state=0)
    eta, t = predictor(theta, new.arm.values, new.t.values), new.t.values
    z, zeros = rng.normal(size=(3, DRAWS, 1)), np.zeros((DRAWS, 1))

    def value(name):
        return theta[[name]].values if name in theta else zeros

    if "lambda" in theta:
        eta += np.log(rng.gamma(value("lambda") ** -2, value("lambda") ** 2))
    rho = value("cor(Intercept, t | id)")
    eta += value("sigma") * z[0] + value("sd(Intercept | site)") * z[1]
    eta += value("sd(t | id)") * (rho * z[0] + np.sqrt(1 - rho**2) * z[2]) * t
    return risk(fit, eta + value("sd(Intercept | item)") * rng.normal(size=(DRAWS, 3)))


def predict(fit, _):
    found = [fit.predict(rows(fit), kind) for kind in ("marginal", "cluster", "zero")]
    p, new = simulated_risks(fit), rows(fit)
    assert (abs(found[0]["estimate"] - p.mean(axis=0)) < 4 * stats.sem(p)).all()
    expected = risk(fit, predictor(thetas(fit), new.arm.values, new.t.values)).mean(axis=0)
    assert_allclose(found[2]["estimate"], expected)
    found.append(fit.predict(rows(fit), "new group"))
    below = np.array([(p < found[3][name].values).mean(axis=0) for name in LIMITS])
    assert_allclose(
        below.T, [[0.5, 0.025, 0.975]] * 3, atol=0.01 + 0.02 * isinstance(fit, mb.MLFit)
    )
    assert all(
        (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
        for table in found
    )
    return found


def correlation(fit, _):
    found, p = fit.correlation(rows(fit)), simulated_risks(fit)
    spread = np.sqrt(p.mean(axis=0) * (1 - p.mean(axis=0)))
    expected = (np.cov(p.T) / np.outer(spread, spread))[np.triu_indices(3, 1)]
    # These rows also share a draw of the coefficients, which the correlation holds fixed.
    assert_allclose(found["estimate"], expected, atol=0.01 if isinstance(fit, mb.MLFit) else 0.05)
    return found


def simulate(fit, _):
    found, p = fit.simulate(1000, data=rows(fit), random_seed=1), simulated_risks(fit).mean(axis=0)
    assert (abs(found.mean(axis=1) - p) < 4 * np.sqrt(p * (1 - p) / 1000)).all()
    return found


def means(fit, _):
    found, t = fit.means("arm", average="grid"), fit.model.design.frame.t.mean()
    assert_allclose(found["estimate"], risk(fit, predictor(thetas(fit), [0, 1], t)).mean(axis=0))
    return found[["estimate", "se"]]


def contrasts(fit, _):
    found, arms = fit.contrasts("arm"), fit.means("arm")["estimate"]
    assert found["estimate"].item() == pytest.approx(arms[0] - arms[1])
    return found[LIMITS]


def effects(fit, _):
    found, held = fit.effects(), fit.effects("arm", at={"t": 0.5})
    base, treated = fit.predict({"arm": [0, 1], "t": [0.5, 0.5]})["estimate"]
    assert held["estimate"][0] == pytest.approx(treated - base, abs=1e-5)
    return found[LIMITS]


def marginal_coefficients(fit, _):
    found, design = fit.marginal_coefficients(), fit.model.design
    risks = fit.predict().estimate if isinstance(fit, mb.MLFit) else fit.predict_draws().values
    linked = fit.family.link.predictor(np.reshape(risks, (-1, len(design.y)))).mean(axis=0)
    assert_allclose(found["estimate"], np.linalg.lstsq(design.X, linked)[0], atol=1e-4)
    return found


def conf_int(fit, _):
    found = fit.conf_int()
    if isinstance(fit, mb.MLFit):
        assert_allclose(found[:3].T, stats.norm.interval(0.95, fit.params[:3], fit.bse[:3]))
    else:
        assert_allclose(found.T, thetas(fit).quantile([0.025, 0.975]))
    return found


def ratios(fit, _):
    found = fit.odds_ratios() if fit.model.link == "logit" else fit.hazard_ratios()
    assert_allclose(found["estimate"], np.exp(thetas(fit)[["arm", "t"]].median()))
    return found


def random_variance(fit):
    """The variance that the effects add to a row, on average over the rows, at each θ."""
    theta, t = thetas(fit), fit.model.design.frame.t
    own = theta.filter(regex=r"^sigma|^sd\(Intercept").pow(2).sum(axis=1)
    if "lambda" in theta:
        own += special.polygamma(1, theta["lambda"] ** -2)
    slope, rho = (theta.get(name, 0) for name in ("sd(t | id)", "cor(Intercept, t | id)"))
    return own + slope**2 * (t**2).mean() + 2 * rho * slope * theta.get("sigma", 0) * t.mean()


def residual_variance(fit):
    return np.pi**2 / (3 if fit.model.link == "logit" else 6)


def heterogeneity(fit, _):
    found, variance = fit.heterogeneity(), random_variance(fit)
    icc = fit.heterogeneity(combined=True).query("measure == 'icc'")["estimate"].iloc[-1]
    assert icc == pytest.approx(np.mean(variance / (variance + residual_variance(fit))), rel=1e-3)
    return found[LIMITS]


def r2(fit, _):
    frame, found, random = fit.model.design.frame, fit.r2(), random_variance(fit)
    fixed = predictor(thetas(fit), frame.arm.values, frame.t.values).var(axis=1, ddof=1)
    total = fixed + random + residual_variance(fit)
    assert_allclose(found, [np.mean(fixed / total), np.mean((fixed + random) / total)], rtol=5e-3)
    return found


def random_effects(fit, _):
    """At the maximum, a normal variance is the mean square of its effects given the outcomes."""
    tables = {g.name: fit.random_effects(g.name) for g in fit.model.design.groupings}
    name, table = list(tables.items())[-1]
    if table.index.nlevels > 1:
        table = table.xs("t", level="term")
    sd = fit.params["sd(t | id)" if name == "id" else f"sd(Intercept | {name})"]
    # With few levels, a posterior's mean lies above the maximum.
    tolerance = 0.02 if isinstance(fit, mb.MLFit) else 0.25
    assert np.sqrt(np.mean(table.estimate**2 + table.sd**2)) == pytest.approx(sd, rel=tolerance)
    return pd.concat(tables)


def group_coefficients(fit, _):
    found, effects = fit.group_coefficients(), fit.random_effects()["estimate"]
    columns = list(fit.model.design.groupings[0].columns)
    assert_allclose((found[columns] - fit.params[columns]).values.ravel(), effects, atol=1e-12)
    assert_allclose(found["arm"], fit.params["arm"])
    return found


def random_covariance(fit, _):
    found = [(g.Z, fit.random_covariance(g.name).values) for g in fit.model.design.groupings]
    total = sum(np.sum(Z @ matrix * Z, axis=1).mean() for Z, matrix in found)
    assert total == pytest.approx(random_variance(fit).mean(), rel=1e-6)
    return total


def group_risks(fit, _):
    """The cluster's predicted events are its rows' own."""
    found, frame = fit.group_risks(), fit.model.design.frame
    predicted = fit.predict(kind="cluster")["estimate"].groupby(frame.id).sum()
    assert_allclose(found.ratio * found.expected, predicted, rtol=0.04)
    assert found.estimate.between(found.lower, found.upper).all()
    return found


def validate(fit, _):
    found, p, y = fit.validate(), fit.predict()["estimate"], fit.model.design.y
    auc = stats.mannwhitneyu(p[y == 1], p[y == 0]).statistic / (y.sum() * (1 - y).sum())
    assert_allclose(found["estimate"][:2], [auc, np.mean((y - p) ** 2)], rtol=1e-5)
    return found


def tidy(fit, _):
    found = fit.tidy().set_index("term")[["estimate", "conf_low", "conf_high"]]
    assert_allclose(found, np.column_stack([thetas(fit).mean(), fit.conf_int()]))
    return found["estimate"]


def residuals(fit, _):
    found = [fit.residuals(kind, 1) for kind in ("marginal", "cluster")]
    threshold = stats.norm.isf(fit.predict(rows(fit))["estimate"])
    slack = 0.0 if isinstance(fit, mb.MLFit) else 0.05  # a posterior's residuals use fewer draws
    assert (np.where(rows(fit).y == 1, 1, -1) * (found[0][:3] - threshold) > -slack).all()
    assert 0.7 < found[0].std() < 1.3
    return np.hstack(found)


def check(fit, _):
    found, frame = fit.check(by="arm", replications=599, random_seed=1), fit.model.design.frame
    rates = found.filter(like="rate at arm", axis=0)
    assert_allclose(rates["observed"], frame.groupby("arm").y.mean())
    assert_allclose(rates["expected"], fit.predict().groupby(frame.arm).estimate.mean(), atol=0.02)
    return found["p"]


def envelope(fit, _):
    found = fit.envelope(replications=19, random_seed=1, n_jobs=1)
    table = found.table
    assert table["observed"].is_monotonic_increasing
    assert table["quantile"].between(table["lower"], table["upper"]).mean() > 0.9
    assert 0.05 <= found.pvalue <= 1
    return found.pvalue


def influence(fit, _):
    found, model = fit.influence(refits=1), fit.model
    if isinstance(fit, mb.MLFit):
        rest = model.design.frame.query(f"id != {found.index[0]}")
        refit = mb.Model(model.formula, rest, link=model.link, random_effect=model.random_effect)
        expected = refit.fit().params["t"] - fit.params["t"]
        assert found["change in t"].iloc[0] == pytest.approx(expected, abs=2e-3)
    # The clusters' pulls cancel, so their sum is small beside their sizes.
    assert abs(found["change in t"].sum()) < 0.3 * found["change in t"].abs().sum()
    return found["distance"]


def summary(fit, _):
    found = fit.summary().table.iloc[:, 0]
    assert_allclose(found[fit.params.index], thetas(fit).mean())
    return found


def saved(fit, folder):
    fit.save(folder / "fit.nc")
    again = mb.load(folder / "fit.nc")
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(
        again.predict(rows(fit), "cluster"), fit.predict(rows(fit), "cluster")
    )
    return again.params


def reported(fit, folder):
    fit.report(folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    assert f"{fit.params['arm']:.3f}" in page
    return [float(grouping.name in page) or np.nan for grouping in fit.model.design.groupings]


def anova(fit, _):
    found, model = fit.anova(), fit.model
    options = {"link": model.link, "random_effect": model.random_effect}
    smaller = mb.Model(model.formula.replace("arm + ", ""), model.design.frame, **options).fit()
    slack = 2 * (fit.integration_error + smaller.integration_error) + 1e-4
    assert found.loc["arm", "statistic"] == pytest.approx(2 * (fit.llf - smaller.llf), abs=slack)
    return found["p"]


def cov_params(fit, _):
    found = fit.cov_params()
    assert_allclose(np.diag(found), fit.bse**2)
    assert np.linalg.eigvalsh(found).min() > 0
    return found


def permutation_test(fit, _):
    found = fit.permutation_test("arm", permutations=3, random_seed=0)
    assert found["estimate"] == fit.params["arm"]
    assert found["p"] in (0.25, 0.5, 0.75, 1.0)
    assert found.name.endswith("over id")
    return found


def profile(fit, _):
    """Near the maximum, the profile falls as the standard error says."""
    found = fit.profile("t", fit.params["t"] + fit.bse["t"] * np.array([-1, 1]))
    assert fit.llf - found.mean() == pytest.approx(0.5, abs=0.02 + 2 * fit.integration_error)
    return found


def wald_test(fit, _):
    found, names = fit.wald_test("arm = 0, t = 0"), ["arm", "t"]
    statistic = fit.params[names] @ np.linalg.solve(
        fit.cov_params().loc[names, names], fit.params[names]
    )
    assert found["p"] == pytest.approx(stats.chi2.sf(statistic, 2))
    return found["p"]


def loo(fit, _):
    """Smoothing changes plain importance sampling little."""
    found, values = loo_fields(fit.loo()), groups(fit.idata)["log_likelihood"]
    values = next(iter(values.data_vars.values())).values.reshape(-1, 48)
    plain = np.log(len(values)) - special.logsumexp(-values, axis=0)
    assert np.median(abs(found.pointwise - plain)) < 0.01
    return found.pointwise


def posterior_predictive(fit, _):
    found = fit.posterior_predictive(random_seed=1).posterior_predictive["y_total"]
    totals = found.sum("cluster").values.ravel()
    assert abs(totals.mean() - fit.predict()["estimate"].sum()) < 4 * stats.sem(totals)
    return found


def predict_draws(fit, _):
    found, table = fit.predict_draws(rows(fit), "cluster"), fit.predict(rows(fit), "cluster")
    values = found.values.reshape(-1, 3)
    assert (abs(values.mean(axis=0) - table["estimate"]) < 4 * stats.sem(values)).all()
    return values


def hypothesis(fit, _):
    found, theta = fit.hypothesis("arm > t"), thetas(fit)
    assert found["probability"].item() == (theta["arm"] > theta["t"]).mean()
    return found


def log_evidence(fit, _):
    """Laplace's approximation, with the posterior's covariance and its mean log prior."""
    found, terms = fit.log_evidence(), groups(fit.idata)["log_prior"].mean(("chain", "draw"))
    expected = fit.model.fit().llf + sum(float(term.sum()) for term in terms.values())
    expected += np.linalg.slogdet(2 * np.pi * thetas(fit).cov())[1] / 2
    assert found["estimate"] == pytest.approx(expected, abs=1)
    return found


SHARED = [check, conf_int, contrasts, correlation, effects, envelope, heterogeneity, influence]
SHARED += [
    marginal_coefficients,
    means,
    predict,
    r2,
    random_effects,
    ratios,
    reported,
    residuals,
    saved,
    simulate,
    summary,
]
SHARED += [group_coefficients, group_risks, random_covariance, tidy, validate]
ML = [anova, cov_params, permutation_test, profile, wald_test]
BAYES = [hypothesis, log_evidence, loo, posterior_predictive, predict_draws]
# The first four have other names here, and the rest need time-to-event data.
ELSEWHERE = {"report", "save", "hazard_ratios", "odds_ratios", "survival", "survival_differences"}
ELSEWHERE |= {"median_survival", "restricted_mean", "simulate_events"}


def test_no_method_is_left_out():
    for kind in mb.MLFit, mb.BayesFit:
        public = {n for n, _ in inspect.getmembers(kind, inspect.isfunction) if n[0] != "_"}
        assert public <= {*(call.__name__ for call in (*SHARED, *ML, *BAYES)), *ELSEWHERE}


def assert_right(fit, calls, folder):
    for call in calls:
        assert np.isfinite(np.asarray(call(fit, folder), dtype=float)).all(), call.__name__


@pytest.mark.parametrize("name", STRUCTURES)
def test_an_ml_fit(name, tmp_path):
    assert_right(structured_fit(name), SHARED + ML, tmp_path)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_posterior(name, tmp_path):
    posterior = structured_posterior(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LOO is unreliable")
        assert_right(posterior, SHARED + BAYES, tmp_path)


@pytest.mark.parametrize("name", STRUCTURES)
def test_both_kinds_of_fit_tell_one_story(name):
    """With the estimate moved to the posterior mean, they differ by a fraction of an interval."""
    posterior = structured_posterior(name)
    fit, past, theta = structured_fit(name), rows(posterior).assign(y=1), posterior.params.values
    layout = Layout.of(fit.model.design, fit.family)
    moved = replace(fit.optimum, theta=theta, free=layout.to_free(layout.unpack(theta)))
    fit = mb.MLFit(fit.model, moved, fit.engine)
    calls = [
        lambda f: f.random_effects(),
        lambda f: f.random_effects(f.model.design.groupings[-1].name),
        lambda f: f.predict(rows(f), "cluster"),
        lambda f: f.predict(rows(f), "cluster", history=past),
    ]
    for call in calls:
        ours, theirs = call(fit), call(posterior)
        gaps = (ours["estimate"] - theirs["estimate"]) / (theirs["upper"] - theirs["lower"])
        assert gaps.abs().max() < 0.12
