import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.analysis.checks.residuals import KINDS, locate
from bayes_mberglg.core.family import Family
from bayes_mberglg.design.design import Design
from tests.oracles import LINKS, dense_posterior, log_chances
from tests.samples import FORMULA, simulated


def one_cluster(eta, y, trials):
    eta = np.array(eta, dtype=float)
    return Design.from_arrays(eta[:, None], y, np.zeros(len(y)), ["x"], trials=trials)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("sigma", "lam"), [(0.4, 0.0), (3.0, 2.5), (6.0, -1.0)])
def test_tail_probabilities_match_a_dense_grid(link, sigma, lam):
    eta, y, trials = [-1.0, 0.5, 0.0, -2.0], np.array([1, 14, 0, 3]), np.array([1, 30, 1, 9])
    design, family, theta = (
        one_cluster(eta, y, trials),
        Family(link, "glg"),
        np.array([1, sigma, lam]),
    )
    b, prior, _ = dense_posterior(link, [], [], [], sigma, lam, 12_001)
    total = np.ones((1, len(b)))
    for j in range(4):
        p = np.maximum(np.exp(log_chances(link, eta[j] + b)[0]), 1e-200)
        pmf = stats.binom.pmf(np.arange(trials[j] + 1)[:, None], trials[j], p)
        earlier = dense_posterior(link, eta[:j], y[:j], (trials - y)[:j], sigma, lam, 12_001)[1]
        for kind, weight in ("marginal", prior), ("conditional", earlier):
            expected = [pmf[: y[j]].sum(axis=0) @ weight, pmf[y[j]] @ weight]
            np.testing.assert_allclose(
                locate(design, family, theta, kind)[:, j], expected, atol=1e-9
            )
        total = sum(np.pad(total * row, ((k, trials[j] - k), (0, 0))) for k, row in enumerate(pmf))
    expected = [total[: y.sum()].sum(axis=0) @ prior, total[y.sum()] @ prior]
    np.testing.assert_allclose(locate(design, family, theta, "cluster")[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("events", [0, 3, 40_000, 100_000])
def test_a_row_of_very_many_trials(events):
    b, prior, _ = dense_posterior("logit", [], [], [], 3.0, 0, 100_001)
    counts = stats.binom(100_000, np.exp(log_chances("logit", b)[0]))
    design = one_cluster([0.0], [events], [100_000])
    got = locate(design, Family("logit", "normal"), np.array([1.0, 3.0]), "cluster")[:, 0]
    np.testing.assert_allclose(
        got, [counts.cdf(events - 1) @ prior, counts.pmf(events) @ prior], atol=1e-9
    )


@pytest.mark.parametrize(
    ("link", "distribution", "sigma"), [("cloglog", "loggamma", None), ("probit", "normal", 1.5)]
)
def test_residuals_of_a_true_model_are_standard_normal(link, distribution, sigma):
    clusters = 3000
    data = simulated(1, clusters, lam=1.5, link=link, sigma=sigma)
    fit = mb.Model(FORMULA, data, link=link, random_effect=distribution).fit()
    marginal, conditional = (fit.residuals(k, 2).to_numpy().reshape(-1, 5) for k in KINDS[:2])
    for independent in (marginal[:, 2], conditional.ravel(), fit.residuals("cluster", 2)):
        assert stats.kstest(independent, "norm").pvalue > 0.01
    pairs = np.triu_indices(5, 1)
    assert np.abs(np.corrcoef(conditional.T)[pairs]).max() < 3.5 / np.sqrt(clusters)
    assert np.corrcoef(marginal.T)[pairs].min() > 5 / np.sqrt(clusters)


def test_cluster_residuals_reveal_an_ignored_effect():
    fit = mb.Model(FORMULA, simulated(3, 400, 8, lam=1.5), random_effect="none").fit()
    assert fit.residuals("cluster", 1).std() > 1.5
    assert fit.residuals("marginal", 1).std() == pytest.approx(1, abs=0.05)


def test_residuals_are_seeded_and_follow_an_order_column(toenail, toenail_ml):
    assert toenail_ml.residuals(random_seed=1).equals(toenail_ml.residuals(random_seed=1))
    assert not toenail_ml.residuals(random_seed=1).equals(toenail_ml.residuals(random_seed=2))
    shuffled = mb.Model(toenail_ml.model.formula, toenail.sample(frac=1, random_state=1)).design
    arguments = toenail_ml.family, toenail_ml.optimum.theta, "conditional"
    expected = locate(toenail_ml.model.design, *arguments)[:, shuffled.index]
    np.testing.assert_allclose(locate(shuffled, *arguments, "visit"), expected, atol=1e-12)
    with pytest.raises(mb.DataError, match="'when' is not a column"):
        toenail_ml.residuals("conditional", order="when")


def test_bayesian_residuals_are_near_the_ml_ones_and_kept(toenail_ml, toenail_bayes):
    for kind in KINDS:
        got = toenail_bayes.residuals(kind, 1)
        pd.testing.assert_index_equal(got.index, toenail_ml.residuals(kind).index)
        assert (got - toenail_ml.residuals(kind, 1)).abs().mean() < 0.02
        stored = compat.groups(toenail_bayes.idata)["residuals"][f"{kind}_residual"]
        assert stored.shape == (4, 50, len(got))
        assert np.abs(stored.mean(("chain", "draw")).values - got).mean() < 0.01
    group = compat.groups(toenail_bayes.idata)["residuals"]
    assert compat.az.ess(group[["cluster_residual"]])["cluster_residual"].shape == (294,)
