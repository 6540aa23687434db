"""The log marginal likelihood, against sums over the parameters that use no sampler."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.compat import pm
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.bayes.evidence_bridge import bridge
from bayes_mberglg.likelihood.choice import likelihood_of
from tests.oracles import log_chances
from tests.posteriors import normal_posterior

pytestmark = pytest.mark.stack
LOGIT = {"link": "logit", "random_effect": "normal"}
QUIET = {"random_seed": 1, "progressbar": False, "target_accept": 0.95}


@cache
def herds():
    rng = np.random.default_rng(4)
    herd, t = np.divmod(np.arange(48), 3)
    eta = rng.normal(-0.5, 0.9, 16)[herd] + rng.normal(0, 0.5, 16)[herd] * t
    columns = {"herd": herd, "farm": herd // 2, "t": t + 1.0, "n": 6, "w": 1 + herd % 2}
    return pd.DataFrame({**columns, "y": rng.binomial(6, special.expit(eta))})


def nodes(low, high, count):
    x, weights = np.polynomial.legendre.leggauss(count)
    return (low + (high - low) * (x + 1) / 2), weights * (high - low) / 2


def by_quadrature(link, distribution, intercept, scale, weights):
    """Integrate over each herd's effect, the intercept and the scale."""
    totals = herds().groupby("herd")[["y", "n"]].sum().to_numpy().T[..., None, None]
    (betas, d_beta), (sds, d_sd) = nodes(*intercept[1], 60), nodes(*scale[1], 60)
    z, values = np.linspace(-45, 9, 2161), []
    for sd in sds:
        k = sd**-2
        skewed = stats.loggamma.logpdf(sd * z + np.log(k), k) + np.log(sd)
        density = stats.norm.logpdf(z) if distribution == "normal" else skewed
        hit, miss = log_chances(link, betas[:, None] + sd * z)
        joint = totals[0] * hit + (totals[1] - totals[0]) * miss + density
        values.append(weights @ special.logsumexp(joint, axis=-1, b=z[1] - z[0]))
    values = np.array(values) + scale[0].logpdf(sds)[:, None] + intercept[0].logpdf(betas)
    return special.logsumexp(values, b=np.outer(d_sd, d_beta))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "distribution", "own", "weighted"),
    [
        ("logit", "normal", False, False),
        ("cloglog", "loggamma", False, True),
        ("logit", "normal", True, False),
    ],
)
def test_one_intercept_against_quadrature(link, distribution, own, weighted):
    options = {"link": link, "random_effect": distribution, "weights": "w" if weighted else None}
    model = mb.Model("y ~ 1 + (1 | herd)", herds(), trials="n", **options)
    intercept, scale = (stats.norm(0, 5), (-3.5, 2.5)), (stats.halfnorm(0, 2.5), (0, 4))
    priors = None
    if own:
        priors = {"Intercept": pm.Uniform.dist(-0.6, 2), "sigma": pm.Gamma.dist(2, 3)}
        intercept, scale = (stats.uniform(-0.6, 2.6), (-0.6, 2)), (stats.gamma(2, 0, 1 / 3), (0, 4))
    found = model.sample(priors=priors, **QUIET).log_evidence()
    expected = by_quadrature(link, distribution, intercept, scale, model.design.weights)
    assert found["se"] < 0.02
    assert found["estimate"] == pytest.approx(expected, abs=4 * found["se"])


def log_likelihood(model):
    """The likelihood of `fit()`, which integrates the effects that the sampler draws."""
    layout = Layout.of(model.design, model.family)
    likelihood = likelihood_of(model.design, layout)

    def at(theta):
        free = layout.to_free(layout.unpack(np.array(theta)))
        return likelihood.by_block(free) @ likelihood.block_weights

    return at


@pytest.mark.slow
def test_nested_intercepts_against_quadrature():
    model = mb.Model("y ~ 1 + (1 | herd) + (1 | farm)", herds(), trials="n", **LOGIT)
    axes = nodes(-3.5, 2.5, 28), nodes(0, 3.2, 20), nodes(0, 4.5, 20)
    grid, sizes = (np.array(list(product(*each))) for each in zip(*axes, strict=True))
    values = np.array(list(map(log_likelihood(model), grid)))
    values += stats.norm.logpdf(grid[:, 0], 0, 5) + stats.halfnorm.logpdf(grid[:, 1:], 0, 2.5).sum(
        1
    )
    found = model.sample(**QUIET).log_evidence()
    expected = special.logsumexp(values, b=sizes.prod(axis=1))
    assert found["estimate"] == pytest.approx(expected, abs=4 * found["se"] + 0.003)


@pytest.mark.slow
def test_correlated_slopes_against_importance_sampling():
    """The default priors are for the intercept's sd and correlation at the mean of t."""
    model = mb.Model("y ~ t + (1 + t | herd)", herds(), trials="n", **LOGIT)
    spread, count = 2.5 / herds()["t"].std(ddof=0), 4000
    proposals = [stats.t(5, -0.4, 0.35), stats.t(5, 0, 0.22), stats.gamma(7, 0, 0.17)]
    proposals += [stats.gamma(2, 0, 0.25), stats.uniform(-1, 2)]
    priors = [stats.norm(0, 5), stats.norm(0, spread), stats.halfnorm(0, 2.5)]
    priors += [stats.halfnorm(0, spread), stats.beta(2, 2, -1, 2)]
    draws = [each.rvs(count, random_state=k) for k, each in enumerate(proposals)]
    logs = sum(p.logpdf(x) - q.logpdf(x) for p, q, x in zip(priors, proposals, draws, strict=True))
    centre, slope, sd, tau, rho = draws
    at_zero = np.sqrt(sd**2 - 4 * rho * sd * tau + 4 * tau**2)
    thetas = np.c_[centre - 2 * slope, slope, at_zero, tau, (rho * sd - 2 * tau) / at_zero]
    logs += list(map(log_likelihood(model), thetas))
    expected = special.logsumexp(logs, b=1 / count)
    found = model.sample(**QUIET).log_evidence()
    error = np.hypot(found["se"], stats.sem(np.exp(logs - expected)))
    assert error < 0.06
    assert found["estimate"] == pytest.approx(expected, abs=4 * error)


def test_the_standard_error_is_that_of_repeated_runs():
    """The target is three times a standard normal density, and its chains are autocorrelated."""
    rng, other, found = np.random.default_rng(0), stats.norm(0.7, 1.4), []
    for _ in range(200):
        x = rng.normal(size=(4, 250))
        for k in range(1, 250):
            x[:, k] = 0.6 * x[:, k - 1] + 0.8 * x[:, k]
        both = x, other.rvs(2000, random_state=rng)
        found.append(bridge(*(np.log(3) + stats.norm.logpdf(v) - other.logpdf(v) for v in both)))
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() - np.log(3)) < 4 * stats.sem(estimates)
    assert estimates.std() / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * 200))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")
def test_what_has_no_evidence_is_refused():
    model, short = mb.Model("y ~ t + (1 | herd)", herds(), trials="n"), {"tune": 50, **QUIET}
    flat = model.sample(priors={"t": pm.Flat.dist()}, draws=50, **short)
    with pytest.raises(mb.DataError, match="needs proper priors, so none may be flat"):
        flat.log_evidence()
    with pytest.raises(mb.DataError, match="at least 100 draws, and this fit has 40"):
        normal_posterior(model, [0, 0, 1], np.eye(3) / 100, draws=20).log_evidence()
    slopes = mb.Model("y ~ t + (1 + t | herd)", herds(), trials="n", weights="w")
    with pytest.raises(mb.DataError, match="every copy of a weighted cluster"):
        slopes.sample(draws=50, **short).log_evidence()
