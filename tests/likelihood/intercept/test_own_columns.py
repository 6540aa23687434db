"""A design that is mostly zeros gives what its dense form gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bayes_mberglg as mb
from bayes_mberglg.core import mostly_zero
from bayes_mberglg.core.family import RANDOM_EFFECTS, Family
from bayes_mberglg.core.packed import pack
from bayes_mberglg.likelihood.intercept.one_intercept import OneIntercept
from tests.oracles import central_difference, error

FAMILIES = [Family("cloglog", each) for each in RANDOM_EFFECTS]
FAMILIES += [Family("logit", "normal"), Family("logit", "normal", "laplace")]


def packed():
    """Clusters of very different widths, one with many events, and one with only zeros in X."""
    rng = np.random.default_rng(1)
    cluster = np.r_[np.zeros(20, int), 1 + np.arange(180) % 60]
    X = np.column_stack([rng.normal(size=200), np.eye(30)[rng.integers(30, size=200)]])
    X[cluster == 5] = 0.0
    y, trials = rng.integers(0, 2, 200) * 1.0, np.ones(200)
    y[-1], trials[-1] = 60, 100
    return pack(X, rng.normal(size=200), y, trials, cluster, 1.0 + np.arange(61) % 3)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_derivatives_match_those_of_the_dense_matrix(family, monkeypatch):
    dense = OneIntercept(family, packed())
    monkeypatch.setattr(mostly_zero, "_FEWEST_CELLS", 0)
    target = OneIntercept(family, packed())
    assert sparse.issparse(target._compact.X) and not sparse.issparse(dense._compact.X)
    theta = np.r_[np.linspace(-0.6, 0.5, 31), 1.2, -0.7][: 31 + len(family.intercept_names)]
    assert target.has_hessian
    value, gradient, hessian = target.hessian(theta)
    assert error([value, *gradient], np.hstack(dense.value_and_grad(theta))) < 1e-8
    assert error(target.scores(theta), dense.scores(theta)) < 1e-10
    true = central_difference(lambda t: dense.value_and_grad(t)[1], theta, 1e-4)
    np.testing.assert_allclose(hessian, true, atol=1e-6 * np.abs(true).max())


@pytest.mark.parametrize("terms", ["x", "year + I(year**2)"])
def test_a_fit_with_a_factor_of_many_levels(terms, monkeypatch):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.normal(size=3_000), "id": np.arange(3_000) // 5})
    data["f"], data["year"] = rng.integers(40, size=3_000), 2_000 + 3 * data["x"]
    data["y"] = data["x"] + rng.normal(size=600)[data["id"]] > rng.logistic(size=3_000)
    model = mb.Model(f"y ~ {terms} + C(f) + (1 | id)", data, link="logit", random_effect="normal")
    assert sparse.issparse(mostly_zero.compact(model.design.X))
    fit = model.fit()
    monkeypatch.setattr(mostly_zero, "_FEWEST_CELLS", np.inf)
    dense = model.fit()
    assert fit.converged and fit.llf == pytest.approx(dense.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params / dense.bse, dense.params / dense.bse, atol=1e-5)
    np.testing.assert_allclose(fit.bse, dense.bse, rtol=1e-5)
