"""The penalised likelihood, against published values and its definition."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.likelihood.choice import likelihood_of
from tests.structures import structured_model

REFERENCE = json.loads((Path(__file__).parents[2] / "reference" / "inference.json").read_text())
LOGIT = {"link": "logit", "random_effect": "normal"}


@pytest.mark.parametrize("case", REFERENCE["penalised"], ids=["all rows", "nearly separated"])
def test_the_reference_values(case):
    data = mb.datasets.load("culcita")
    if case["n"] == 79:
        data = data.query("not (block == 10 and ttt == 'none' and predation == 0)")
    fit = mb.Model(case["formula"], data, **LOGIT).fit(method="penalized")
    assert (fit.method, fit.converged, fit.diagnoses) == ("penalised", True, ())
    found = fit.params.rename(lambda name: name.split("[T.")[-1].rstrip("]"))
    assert_allclose(found[list(case["params"])], list(case["params"].values()), atol=2e-4)
    assert np.isinf(fit.df).all()


def penalty(model, theta):
    """As published, for at most one slope in a term, whose covariate is standardised."""
    design, link = model.design, model.family.link
    eta = design.X @ theta[: len(design.terms)]
    density = (link.probability(eta + 1e-5) - link.probability(eta - 1e-5)) / 2e-5
    weights = design.trials * density**2 / (link.probability(eta) * link.no_event(eta))
    parameters = Layout.of(design, model.family).unpack(theta)
    entries = [parameters.lam] * (model.random_effect == "glg")
    for index, factor in enumerate(parameters.factors):
        factor = factor.copy()
        factor[0, 0] += parameters.sigma * (index == 0)
        root = np.linalg.cholesky(factor @ factor.T)
        entries += [*np.log(np.diag(root)), *root[np.tril_indices(len(root), -1)]]
    jeffreys = np.linalg.slogdet(design.X.T * weights @ design.X)[1] / 2
    strength = 2 * np.sqrt(len(design.terms) / design.nobs)
    return strength * (jeffreys - special.huber(1, entries).sum())


@pytest.mark.filterwarnings("ignore:Few groups")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | id)", {}),
        ("(1 | id)", {"link": "probit", "random_effect": "glg"}),
        ("(1 | id)", {"link": "logit", "random_effect": "none"}),
        ("(1 + t | id)", LOGIT),
        pytest.param("(1 + t | id)", {}, marks=pytest.mark.slow),
        pytest.param("(1 | id) + (1 | site)", {}, marks=pytest.mark.slow),
    ],
)
def test_under_separation_it_maximises_the_definition(terms, options):
    data = structured_model("slope").design.frame
    data = data.assign(y=data.y * data.arm, t=(data.t - data.t.mean()) / data.t.std(ddof=0))
    model = mb.Model(f"y ~ arm + t + {terms}", data, **options)
    fit, layout = model.fit(method="penalised"), Layout.of(model.design, model.family)
    likelihood = likelihood_of(model.design, layout)

    def llf(theta):
        return likelihood.value_and_grad(layout.to_free(layout.unpack(theta)))[0]

    theta = fit.params.to_numpy()
    values = [
        [llf(at) + penalty(model, at) for at in (theta + move, theta - move)]
        for move in 1e-3 * np.eye(len(theta))
    ]
    slopes = np.subtract(*np.transpose(values)) / 2e-3
    assert fit.converged
    assert abs(fit.params["arm"]) < 20
    assert_allclose(slopes * fit.bse, 0, atol=5e-3)
    assert fit.llf == pytest.approx(llf(theta), abs=1e-4)
    assert np.isfinite(fit.contrasts("arm")[["lower", "upper", "p"]]).all(axis=None)


def no_variation(clusters=40):
    """Every cluster has the same outcomes, so ML puts each variance at 0."""
    cluster, visit = np.divmod(np.arange(clusters * 9), 9)
    data = pd.DataFrame(
        {"c": cluster, "item": visit, "x": visit / 4, "f": np.array(list("abc"))[visit % 3]}
    )
    return data.assign(y=np.array([0, 1, 0, 1, 0, 1, 1, 1, 0])[visit])


@pytest.mark.parametrize(
    ("terms", "options"), [("(1 | c)", {}), ("(1 + x | c)", LOGIT), ("(1 + x || c)", LOGIT)]
)
def test_covariances_stay_off_the_boundary(terms, options):
    model = mb.Model(f"y ~ x + {terms}", no_variation(), **options)
    with pytest.warns(mb.FitWarning, match="Boundary fit.*method='penalised'"):
        model.fit()
    fit = model.fit(method="penalised")
    spreads = fit.params[2:]
    is_correlation = spreads.index.str.startswith("cor")
    assert (spreads[~is_correlation] > 0.01).all()
    assert (spreads[is_correlation].abs() < 0.99).all()
    assert np.isfinite(fit.bse).all()


def test_units_and_aggregation_do_not_matter():
    data = structured_model("slope").design.frame.assign(t=lambda d: d.t.round())
    counts = data.groupby(["id", "arm", "t"]).y.agg(["sum", "size"]).reset_index()
    counts["t"] = 1000 * counts.t + 5000
    first = mb.Model("y ~ arm + t + (1 + t | id)", data, **LOGIT).fit(method="penalised")
    second = mb.Model("sum ~ arm + t + (1 + t | id)", counts, trials="size", **LOGIT)
    second = second.fit(method="penalised")
    for name, factor in ("arm", 1), ("t", 1000), ("sd(t | id)", 1000):
        assert first.params[name] == pytest.approx(factor * second.params[name], rel=1e-3)


@pytest.mark.slow
def test_a_factors_coding_does_not_matter():
    data, found = no_variation(), []
    data["y"] = np.random.default_rng(0).permutation(data.y)
    for levels in "abc", "cab":
        data["f"] = pd.Categorical(data.f, list(levels))
        fit = mb.Model("y ~ f + (1 + f | c)", data, **LOGIT).fit(method="penalised")
        found.append([fit.llf, *fit.heterogeneity()["estimate"]])
    assert_allclose(*found, rtol=2e-3)


def test_arms_that_differ_completely_have_a_finite_estimate():
    data = pd.DataFrame({"c": range(40), "arm": [0, 1] * 20, "y": [0, 10] * 20})
    model = mb.Model("y ~ arm + (1 | c)", data, trials=10, **LOGIT)
    with pytest.warns(mb.FitWarning, match="method='penalised'"):
        assert not model.fit().converged
    with pytest.warns(mb.FitWarning, match="the penalty alone decides"):
        fit = model.fit(method="penalised")
    assert fit.converged
    lower, upper = fit.conf_int("profile").loc["arm"]
    assert 5 < lower < fit.params["arm"] < upper
