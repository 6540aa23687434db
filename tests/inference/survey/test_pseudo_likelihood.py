"""The pseudo-likelihood and its sandwich, against plain sums over grids."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.core.family import Family
from bayes_mberglg.inference.ml.objective import Objective
from bayes_mberglg.likelihood.intercept.independent import Rows
from bayes_mberglg.likelihood.intercept.one_intercept import evaluate
from bayes_mberglg.likelihood.nested import convolved
from tests import brute, pseudo
from tests.brute import ONE, Case
from tests.oracles import LINKS, central_difference, dense_posterior

CASES = {name: case for name, case in brute.CASES.items() if "crossed" not in name}
CASES["nested MBerGLG"] = replace(
    brute.CASES["nested"],
    params={"lambda": 0.8, "sd(Intercept | a)": 0.6},
    link="cloglog",
    distribution="loggamma",
)


def repeated(case, copies):
    """The case with so many copies of its groups, each with outcomes of its own."""
    own = pd.DataFrame(case.table)
    table = pd.concat([own + k * (own.max() + 1) for k in range(copies)], ignore_index=True)
    return replace(case, table=table.to_dict("list"))


def model_of(case, data, scale, **design):
    survey = mb.Survey("wt", {name: f"wt_{name}" for name in case.groups}, scale=scale, **design)
    family = {"link": case.link, "random_effect": case.distribution}
    return mb.Model(case.formula, data, trials="n", survey=survey, **family, **case.options)


def value_and_gradient(case, model):
    objective = Objective(model.design, model.family)
    layout = objective.layout
    u = objective.from_free(layout.to_free(layout.unpack(case.theta[list(layout.names)].values)))
    objective.prepare(u)
    return objective, u, -objective(u)[0] * model.design.sample.divisor


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("distribution", "b_params"), [("normal", [1.6]), ("loggamma", [0.9]), ("glg", [1.1, -0.5])]
)
@pytest.mark.parametrize(
    ("ones", "zeros"),
    [
        ([0.5, 0.5, 0], [0, 0, 2]),  # the events add up to one
        ([0.5, 1.5], [0, 0]),  # and here to the number of their rows
        ([0.2], [0]),
        ([0, 0], [0.3, 1.1]),
        ([2.5, 0.01, 1], [0.5, 0, 0.7]),
        ([180.3, 0, 22.2], [0, 950.5, 3.3]),
    ],
)
def test_a_kernel_takes_fractions_of_an_outcome(link, distribution, b_params, ones, zeros):
    family, p = Family(link, distribution), len(ones)
    ones, zeros, at = np.array(ones, float), np.array(zeros, float), np.linspace(-1, 0.5, p)

    def dense(x):
        return dense_posterior(link, x[:p], ones, zeros, *family.to_sigma_lam @ x[p:])[2]

    x = np.r_[at, b_params]
    logp, d_eta, d_b = evaluate(family, Rows(at, ones, zeros), np.array([0, p]), x[p:])
    assert logp[0] == pytest.approx(dense(x), abs=1e-8)
    assert_allclose(np.r_[d_eta, np.ravel(d_b)], central_difference(dense, x), 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        pytest.param(name, scale, marks=[pytest.mark.slow] * (name != "nested"))
        for k, name in enumerate(CASES)
        for scale in [("size", "effective", "none")[k % 3]]
    ],
)
def test_every_nested_structure(name, scale):
    case = repeated(CASES[name], 2)
    data = pseudo.weighted(case, case.data)
    objective, u, value = value_and_gradient(case, model_of(case, data, scale))
    assert value == pytest.approx(pseudo.by_top_group(case, data, scale).sum(), abs=2e-4)
    gradient = objective(u)[1]
    assert_allclose(objective.weights @ objective.scores(u), -gradient, atol=1e-9)
    assert_allclose(central_difference(lambda v: objective(v)[0], u, 1e-3), gradient, atol=2e-4)
    if objective.has_hessian:
        moves = 1e-4 * np.eye(len(u))
        bends = [(objective(u + m)[1] - objective(u - m)[1]) / 2e-4 for m in moves]
        assert_allclose(objective.hessian(u), bends, atol=2e-3)


def test_blocks_that_no_lattice_serves_keep_their_weights(monkeypatch):
    case = repeated(CASES["nested"], 3)
    model = model_of(case, pseudo.weighted(case, case.data), "size")
    objective, u, value = value_and_gradient(case, model)
    expected = objective.scores(u), objective.hessian(u)

    def all_but_the_last(setting, walk, spread, rows, tops, task, out):
        return sweep(setting, walk, spread, rows, tops, (task[0], task[1] - 1), out)

    sweep = convolved.sweep
    monkeypatch.setattr(convolved, "sweep", all_but_the_last)
    objective, u, again = value_and_gradient(case, model)
    assert again == pytest.approx(value, abs=1e-5)
    assert_allclose(objective.scores(u), expected[0], atol=1e-4)
    assert_allclose(objective.hessian(u), expected[1], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_importance_sampling_takes_weights_too(link):
    """Four slopes are beyond quadrature. With three of them at 0, one is left to integrate."""
    case = repeated(replace(CASES["slope"], link=link, distribution="normal"), 6)
    case = replace(case, params={"sigma": 1.2, "sd(x | b)": 0.8, "cor(Intercept, x | b)": 0.0})
    data = pseudo.weighted(case, case.data.assign(n=1).eval("y = y % 2"))
    data["wt"] /= 3  # so that every row is less than one outcome
    wide = replace(case, terms="(x + w + I(w**2) + I(x**2) || b)")
    model = model_of(wide, data, "none")
    objective = Objective(model.design, model.family)
    u = objective.from_free(np.array([-0.3, 0.5, 1.2, 0.8, 1e-3, 1e-3, 1e-3]))
    objective.prepare(u)
    value, _, error = objective.verdict(u)
    assert objective.likelihood.method == "importance sampling"
    expected = pseudo.by_top_group(case, data, "none").sum() / model.design.sample.divisor
    assert -value == pytest.approx(expected, abs=error + 1e-4)
    objective.prepare(u, rough=True)  # the approximation behind it must be close too
    assert -objective(u)[0] == pytest.approx(expected, abs=0.02)


FITTED = {
    "MBerGLG": Case("(1 | b)", {"b": ONE}, {"lambda": 1}, {"b": [0] * 6}, "cloglog", "loggamma"),
    "probit": Case("(1 | b)", {"b": ONE}, {"sigma": 1}, {"b": [0] * 6}, "probit"),
    "nested": CASES["nested"],
    "slope": replace(CASES["independent slope"], table={"b": [0] * 8}, link="logit"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_the_estimate_is_the_maximum_and_the_covariance_is_the_sandwich(name):
    case = repeated(FITTED[name], 24)
    data, rng = pseudo.weighted(case, case.data), np.random.default_rng(1)
    eta = sum(rng.normal(size=data[g].max() + 1)[data[g]] for g in case.groups)
    eta += data.x * rng.normal(0.5, 1.2 * (name == "slope"), data.b.max() + 1)[data.b]
    top = data[pseudo.chain(case, data)[0]]
    data = data.assign(y=rng.binomial(data.n, special.expit(eta)), h=top // 6, unit=top // 2 % 3)
    fit = model_of(case, data, "effective", strata="h", psu="unit").fit()

    def values(theta):
        moved = replace(case, params=dict(zip(fit.params.index, theta, strict=True)))
        return pseudo.by_top_group(moved, data, "effective", 16).to_numpy()

    def scores(theta):
        return np.column_stack([(values(theta + m) - values(theta - m)) / 2e-3 for m in moves])

    theta, moves = fit.params.to_numpy(), 1e-3 * np.eye(len(fit.params))
    here = scores(theta)
    bread = np.linalg.inv([(scores(theta + m) - scores(theta - m)).sum(0) / 2e-3 for m in moves])
    assert fit.llf == pytest.approx(values(theta).sum(), abs=2e-3)
    assert np.abs(bread @ here.sum(axis=0) / fit.bse).max() < 5e-3
    totals = here.reshape(4, 3, 2, -1).sum(axis=2)
    deviations = (totals - totals.mean(axis=1, keepdims=True)).reshape(12, -1)
    expected = bread @ (1.5 * deviations.T @ deviations) @ bread
    sizes = np.outer(fit.bse, fit.bse)
    assert_allclose(fit.cov_params() / sizes, expected / sizes, atol=0.01)
    assert (fit.df == 8).all()
