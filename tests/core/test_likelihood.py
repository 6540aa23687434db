import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg.core import likelihood, threads
from bayes_mberglg.core.family import LAWS, Family
from bayes_mberglg.core.likelihood import Likelihood
from bayes_mberglg.core.packed import distinct_rows, pack
from tests.oracles import LINKS, central_difference, error

FAMILIES = [Family(link, law) for link in LINKS for law in LAWS]
FAMILIES += [Family(link, "normal", "laplace") for link in LINKS]


def arrays(seed, clusters, rows, discrete):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, rows) if discrete else rng.normal(size=rows)
    cluster = rng.permutation(np.arange(rows) % clusters)
    X, y = np.column_stack([np.ones(rows), x]), rng.integers(0, 2, rows) * 1.0
    return (
        X,
        0.5 * rng.integers(0, 2, rows),
        y,
        np.ones(rows),
        cluster,
        1.0 + np.arange(clusters) % 3,
    )


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_gradient_and_scores_match_differences(family):
    packed = pack(*arrays(1, 12, 60, discrete=True))
    target = Likelihood(family, packed)
    theta = np.array([-0.3, 0.6, 1.4, -0.7])[: 2 + len(family.law_names)]
    gradient = target.value_and_grad(theta)[1]
    assert error(gradient, central_difference(lambda t: target.value_and_grad(t)[0], theta)) < 1e-7
    assert error(packed.weights @ target.scores(theta), gradient) < 1e-12


@pytest.mark.parametrize("discrete", [True, False])
def test_packing_keeps_every_cluster(discrete):
    X, offset, y, _, cluster, weights = data = arrays(2, 300, 700, discrete)
    packed, theta = pack(*data), np.array([0.2, -0.5, 1.3])
    assert (len(packed.weights) < 150) == discrete
    expected = mb.logpmf(y, eta=X @ theta[:2] + offset, lam=theta[2], groups=cluster)
    target = Likelihood(Family(), packed)
    assert error(target.by_cluster(theta[None])[0], expected) < 1e-11
    assert error(target.value_and_grad(theta)[0], weights @ expected) < 1e-12


def test_rows_with_equal_keys_are_not_merged():
    X = np.array([[1e30, 1.0], [1e30, 2.0], [1e30, 2.0]])
    examples, kinds = distinct_rows(X, np.zeros(3))
    np.testing.assert_array_equal(X[examples[kinds]], X)


def test_threads_do_not_change_a_single_bit(monkeypatch):
    X, offset, y, _, cluster, weights = data = arrays(3, 10_000, 50_000, discrete=False)
    packed, theta, results = pack(*data), np.array([0.2, -0.5, 1.3]), []
    assert len(likelihood.chunks(packed)) == 4
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        results.append(np.hstack(Likelihood(Family(), packed).value_and_grad(theta)))
    np.testing.assert_array_equal(*results)
    expected = weights @ mb.logpmf(y, eta=X @ theta[:2] + offset, lam=theta[2], groups=cluster)
    assert error(results[0][0], expected) < 1e-12


def test_threads_respect_the_environment_and_do_not_nest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.map_threads(lambda _: threads.thread_count(), [0, 1]) == [1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1
