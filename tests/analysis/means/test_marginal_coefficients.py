"""Population-averaged coefficients against closed forms, dense sums and a GEE."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.means.marginal_coefficients import _linked_risks
from bayes_mberglg.analysis.uncertainty.marginal import Marginal
from bayes_mberglg.compat import groups
from bayes_mberglg.core.family import Family
from bayes_mberglg.core.parameters import Parameters
from tests.oracles import dense_posterior
from tests.posteriors import normal_posterior
from tests.surveys import LOGIT, pupils, survey_model

PROBIT = {"link": "probit", "random_effect": "normal"}


@pytest.mark.parametrize("terms", ["(1 | school)", "(1 | school/room)"])
def test_the_closed_form_for_probit(terms):
    fit = mb.Model(f"y ~ x + girl + {terms}", pupils(), **PROBIT).fit()
    beta, sds = fit.params.to_numpy()[:3], fit.params.to_numpy()[3:]
    scale = np.sqrt(1 + sds @ sds)
    jacobian = np.column_stack([np.eye(3) / scale, -np.outer(beta, sds) / scale**3])
    errors = np.sqrt(np.diag(jacobian @ fit.cov_params() @ jacobian.T))
    found = fit.marginal_coefficients(level=0.9)
    assert list(found) == ["estimate", "se", "lower", "upper"]
    assert list(found.index) == ["Intercept", "x", "girl"]
    expected = beta / scale, errors, *stats.norm.interval(0.9, beta / scale, errors)
    assert_allclose(found.T, expected, atol=1e-6)


@pytest.mark.stack
def test_a_posterior_summarises_its_draws():
    fit = mb.Model("y ~ x + girl + (1 | school)", pupils(), **PROBIT).fit()
    posterior = normal_posterior(fit.model, fit.params, fit.cov_params())
    draws = groups(posterior.idata)["posterior"]
    values = (draws["beta"] / np.sqrt(1 + draws["sigma"] ** 2)).values.reshape(-1, 3)
    expected = values.mean(0), values.std(0, ddof=1), *np.quantile(values, [0.025, 0.975], axis=0)
    assert_allclose(posterior.marginal_coefficients().T, expected, atol=1e-9)


def test_weights_an_offset_and_slopes():
    data = pupils()
    fit = survey_model(data, "y ~ x + girl + offset(time / 3) + (x | school)").fit()
    linked, root = special.logit(fit.predict().estimate), np.sqrt(data.w * data.ws).to_numpy()
    X = np.column_stack([root, root * data.x, root * data.girl])
    found = fit.marginal_coefficients()
    assert_allclose(found.estimate, np.linalg.lstsq(X, root * (linked - data.time / 3))[0], 1e-6)
    assert_allclose(found.upper - found.estimate, stats.t.ppf(0.975, 20) * found.se)


def test_with_no_random_effect_they_are_the_coefficients():
    fit = mb.Model("y ~ x + girl + (1 | school)", pupils(), random_effect="none").fit()
    found = fit.marginal_coefficients(robust=True)
    assert_allclose(found[["estimate", "se"]].T, [fit.params, fit.robust_bse])


@pytest.mark.parametrize(
    ("link", "distribution", "lam"),
    [
        ("cloglog", "loggamma", 0.3),
        ("cloglog", "normal", 0),
        ("probit", "glg", -0.4),
        ("logit", "normal", 0),
    ],
)
@pytest.mark.parametrize("sd", [0.0, 0.4])
def test_a_risk_that_rounds_to_one_keeps_its_link(link, distribution, lam, sd):
    eta = np.array([-9.0, 0.0, 2.0, 3.0, 6.0, 8.0 if link == "cloglog" else 12.0])
    factors = np.zeros((1, 1, 1)), np.full((1, 1, 1), sd)
    parameters = Parameters(np.ones((1, 1)), np.array([0.3]), np.array([lam]), factors)
    at = Marginal(Family(link, distribution), parameters)
    found = _linked_risks(at, eta[:, None], 0 * eta, np.ones((len(eta), 2)))[0]
    z = np.arange(-16, 9, 0.5)

    def log_chance(e, event):
        logs = [
            dense_posterior(link, [e + sd * k], [event], [1 - event], 0.3, lam, 2001)[2] for k in z
        ]
        return special.logsumexp(logs + special.log_softmax(-(z**2) / 2))

    expected = [log_chance(e, e < 0) for e in eta]
    ours = [at.family.link.outcome(x, e < 0)[0] for x, e in zip(found, eta, strict=True)]
    assert_allclose(ours, expected, 1e-3)


def test_times_to_an_event_give_the_hazard_ratio_among_survivors(eyes):
    design = eyes.model.design
    linked = np.log(-np.log1p(-eyes.predict(kind="hazard").estimate))
    found = eyes.marginal_coefficients()
    assert_allclose(found.estimate, np.linalg.lstsq(design.X, linked)[0], atol=1e-8)
    assert eyes.params["trt"] < found.estimate["trt"] < 0


def test_a_period_with_no_event_has_no_coefficient():
    data = pupils().assign(y=lambda d: d.y * (d.time != 2))
    fit = mb.Model("Surv(time, y) ~ C(period) + x + (1 | school)", data).fit()
    assert list(fit.marginal_coefficients().se.isna()) == [False, True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("options", [LOGIT, {"link": "cloglog", "random_effect": "loggamma"}])
def test_a_gee_agrees_on_large_data(options):
    import statsmodels.api as sm

    rng, person = np.random.default_rng(1), np.repeat(np.arange(6_000), 4)
    data = pd.DataFrame({"id": person, "arm": person % 2, "t": np.tile([-1, 0, 1, 2], 6_000) / 2})
    eta = -0.8 + 0.7 * data.arm + 0.5 * data.t
    if options == LOGIT:
        risks, link = (
            special.expit(eta + rng.normal(0, 1.8, 6_000)[person]),
            sm.families.links.Logit(),
        )
    else:
        risks = -np.expm1(-np.exp(eta) * rng.gamma(0.7, 1 / 0.7, 6_000)[person])
        link = sm.families.links.CLogLog()
    data["y"] = rng.binomial(1, risks)
    fit = mb.Model("y ~ arm + t + (1 | id)", data, **options).fit()
    family, within = sm.families.Binomial(link), sm.cov_struct.Exchangeable()
    gee = sm.GEE.from_formula("y ~ arm + t", "id", data, family=family, cov_struct=within).fit()
    found = fit.marginal_coefficients()
    # Both use the same data nearly efficiently, so they differ by a fraction of a standard error.
    assert (abs(found.estimate - gee.params) < 0.5 * gee.bse).all()
    assert_allclose(found.se, gee.bse, 0.05)
    assert (abs(fit.params[:3] - gee.params) > 4 * gee.bse).all()
