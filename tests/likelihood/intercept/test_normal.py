"""The lattice under a normal intercept, against the panels and against slower oracles."""

from itertools import product

import numpy as np
import pytest

from bayes_mberglg.core import links
from bayes_mberglg.likelihood.intercept import normal, quadrature
from bayes_mberglg.likelihood.intercept.independent import Rows, independent
from bayes_mberglg.likelihood.jit import threads
from tests.likelihood.intercept.test_quadrature import CLUSTERS, ETA
from tests.oracles import LINKS, dense_posterior, error, log_chances, precise_loglik

KERNELS = {link: link for link in LINKS} | {"products": "logit"}


def simulate(rng, kernel, clusters, size, sigma, spread=1.0, trials=1, centre=0.0):
    eta = rng.normal(centre, spread, clusters * size)
    effects = np.repeat(rng.normal(0, abs(sigma), clusters), size)
    ones = 1.0 * rng.binomial(trials, links.LINKS[KERNELS[kernel]].probability(eta + effects))
    return Rows(eta, ones, trials - ones), np.arange(clusters + 1) * size


def loglik(kernel, rows, starts, sigma):
    link = LINKS.index(KERNELS[kernel])
    return normal.loglik(link, rows, starts, float(sigma), products=kernel == "products")


def one_cluster(kernel, eta, ones, zeros, sigma):
    rows = Rows(*(np.array(a, dtype=float) for a in (eta, ones, zeros)))
    return loglik(kernel, rows, np.array([0, len(eta)]), sigma)


def errors(kernel, rows, starts, sigma):
    got = loglik(kernel, rows, starts, sigma)
    true = quadrature.loglik(LINKS.index(KERNELS[kernel]), rows, starts, sigma, 0.0)
    return np.array([error(a, b) for a, b in zip(got, true, strict=False)])


@pytest.mark.parametrize("link", KERNELS)
def test_ordinary_clusters_need_no_panels_and_agree_with_them(link, monkeypatch):
    monkeypatch.delattr(normal, "_by_panels")
    rng = np.random.default_rng(1)
    shapes = [(1, 1, 1), (2, 1, 1), (7, 30, 1), (6, 1, 4), (24, 1, 1), (50, 2, 1), (3, 1, 300)]
    for (size, spread, trials), sigma in product(shapes, [1e-12, 1e-3, 0.05, -0.7, 2.3, 7.0]):
        if trials < 300 or sigma < 1:
            data = simulate(rng, link, 60, size, sigma, spread, trials)
            np.testing.assert_array_less(errors(link, *data, sigma), [1e-10, 1e-9, 3e-9])


@pytest.mark.parametrize("link", KERNELS)
def test_hard_clusters_agree_with_the_panels(link):
    """Lopsided counts, outcomes that belie their predictors, and scales from tiny to absurd."""
    rng = np.random.default_rng(2)
    for _ in range(400):
        size, trials = rng.choice([1, 2, 3, 10, 100]), rng.choice([1, 1, 4, 13, 50, 1000])
        sigma, centre = rng.choice([-1, 1]) * np.exp(rng.uniform(-6, 5)), rng.normal(0, 10)
        rows, starts = simulate(rng, link, 4, size, sigma, rng.choice([0, 1, 20]), trials, centre)
        rows.eta[: 2 * size] += rng.normal(0, 8)
        # The derivatives sum terms of the order of the cluster's size, whose rounding shows.
        bounds = [1e-10, 1e-9 + 1e-14 * size * trials, 3e-9 + 1e-12 * size * trials]
        np.testing.assert_array_less(errors(link, rows, starts, sigma), bounds)


@pytest.mark.parametrize("link", KERNELS)
def test_against_a_dense_grid(link):
    for (ones, zeros), sigma in product(CLUSTERS, [0.15, 2, 10]):
        true = dense_posterior(KERNELS[link], ETA, ones, zeros, sigma, 0, 40_001)[2]
        assert abs(one_cluster(link, ETA, ones, zeros, sigma)[0][0] - true) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("link", KERNELS)
def test_against_high_precision_quadrature(link):
    for (ones, zeros), sigma in product(CLUSTERS, [1.5, 7]):
        true = precise_loglik(KERNELS[link], ETA, ones, zeros, sigma, 0)
        assert error(one_cluster(link, ETA, ones, zeros, sigma)[0], true) < 1e-10


@pytest.mark.parametrize("link", LINKS)
def test_no_effect_gives_independent_rows(link):
    rows, starts = simulate(np.random.default_rng(3), link, 7, 3, 1.0, trials=3)

    def by_row(eta):
        hit, miss = log_chances(link, eta)
        return rows.ones * hit + rows.zeros * miss

    up, here, down = (by_row(rows.eta + step) for step in (1e-4, 0.0, -1e-4))
    logp, d_eta, d_sigma = normal.loglik(LINKS.index(link), rows, starts, 0.0)
    assert error(logp, here.reshape(7, 3).sum(axis=1)) < 1e-13
    assert error(d_eta, (up - down) / 2e-4) < 1e-7
    assert not d_sigma.any()
    bends = independent(LINKS.index(link), rows, starts)[2]
    assert error(bends, (up - 2 * here + down) / 1e-8) < 1e-5


def test_products_serve_small_clusters_of_unequal_rows_alone(monkeypatch):
    monkeypatch.delattr(normal, "on_lattice")
    rng = np.random.default_rng(5)
    starts = np.r_[0, np.cumsum(rng.integers(0, 12, 400))]
    trials, eta = rng.integers(0, 5, starts[-1]), rng.normal(0, 3, starts[-1])
    ones = 1.0 * rng.binomial(trials, links.LINKS["logit"].probability(eta))
    for sigma in 1e-20, 0.01, -1.0, 7.0:
        found = errors("products", Rows(eta, ones, trials - ones), starts, sigma)
        np.testing.assert_array_less(found, [1e-10, 1e-9, 3e-9])


@pytest.mark.parametrize("kernel", ["logit", "products"])
@pytest.mark.parametrize("sigma", [0.0, 2.0])
def test_empty_rows_and_clusters_count_for_nothing(kernel, sigma):
    rows = Rows(np.array([5.0, 0.3, -9.0, 1.0]), np.array([0.0, 1, 0, 0]), np.zeros(4))
    logp, d_eta, d_sigma = loglik(kernel, rows, np.array([0, 3, 3, 4]), sigma)
    alone = one_cluster(kernel, [0.3], [1], [0], sigma)
    np.testing.assert_array_equal(logp, [alone[0][0], 0, 0])
    np.testing.assert_array_equal(d_eta, [0, alone[1][0], 0, 0])
    np.testing.assert_array_equal(d_sigma, [alone[2][0], 0, 0])
    nothing = loglik(kernel, Rows(*np.empty((3, 0))), np.array([0]), sigma)
    assert [len(a) for a in nothing] == [0, 0, 0]


@pytest.mark.parametrize("link", KERNELS)
def test_absurd_values_give_no_nan_and_nan_gives_nan(link):
    etas, scales = [-1e300, -1e7, -800, 0, 800, 1e7, 1e300], [0, 1e-200, 1e-29, 1, 1e6, 1e200]
    counts = [
        ([0, 0], [1, 1]),
        ([0, 1], [1, 0]),
        ([1, 1], [0, 0]),
        ([2, 1], [1, 1e15]),
        ([2, 1], [1, 2]),
    ]
    for a, b, sigma, (ones, zeros) in product(etas, etas, scales, counts):
        got = one_cluster(link, [a, b], ones, zeros, sigma)
        assert got[0] <= 0
        assert not np.isnan(np.concatenate(got)).any()
    for eta, sigma in (np.nan, 1.0), (np.nan, 0.0), (0.0, np.nan):
        assert np.isnan(one_cluster(link, [eta, 0], [1, 0], [0, 1], sigma)[0])


@pytest.mark.parametrize("kernel", ["logit", "products"])
def test_a_cluster_does_not_depend_on_its_batch_or_on_threads(kernel, monkeypatch):
    rows, starts = simulate(np.random.default_rng(4), "logit", 20_001, 4, 1.5)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    whole = loglik(kernel, rows, starts, 1.5)
    last = loglik(kernel, Rows(*(a[-40:] for a in rows)), starts[:11], 1.5)
    for a, b in zip(whole, last, strict=True):
        np.testing.assert_array_equal(a[-len(b) :], b)
