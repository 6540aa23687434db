import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg.core.family import RANDOM_EFFECTS, Family
from bayes_mberglg.core.packed import distinct_rows, pack
from bayes_mberglg.likelihood.intercept import one_intercept
from bayes_mberglg.likelihood.intercept.one_intercept import OneIntercept
from bayes_mberglg.likelihood.jit import threads
from tests.oracles import LINKS, central_difference, error

FAMILIES = [Family(link, distribution) for link in LINKS for distribution in RANDOM_EFFECTS]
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
    target = OneIntercept(family, packed)
    theta = np.array([-0.3, 0.6, 1.4, -0.7])[: 2 + len(family.intercept_names)]
    gradient = target.value_and_grad(theta)[1]
    assert error(gradient, central_difference(lambda t: target.value_and_grad(t)[0], theta)) < 1e-7
    assert error(packed.weights @ target.scores(theta), gradient) < 1e-12


def hessian_error(target, theta):
    """The Hessian's error against differences of the gradient, on the scale of correlations."""
    value, gradient, hessian = target.hessian(theta)
    assert error([*gradient, value], np.hstack(target.value_and_grad(theta)[::-1])) < 1e-8
    true = central_difference(lambda t: target.value_and_grad(t)[1], theta, 1e-4)
    scale = np.sqrt(np.abs(np.diag(true)))
    return np.abs((hessian - true) / scale / scale[:, None]).max()


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("scale", [1.4, -0.6, 0.01, 0.0])
def test_the_hessian_matches_differences(family, scale):
    data = pack(*arrays(1, 12, 60, discrete=True)), pack(*arrays(1, 30, 120, discrete=False))
    theta = np.array([-0.3, 0.6, scale, -0.7])[: 2 + len(family.intercept_names)]
    tuned = family.integration == "exact" and family.random_effect in ("normal", "none")
    for target in (OneIntercept(family, packed) for packed in data):
        if tuned or family.is_mberglg:
            assert hessian_error(target, theta) < 1e-6
        else:
            assert not target.has_hessian


@pytest.mark.parametrize("family", [Family(), Family("logit", "normal")], ids=repr)
def test_the_hessian_of_large_data_with_clusters_of_every_regime(family):
    X, offset, y, trials, cluster, weights = arrays(4, 5_000, 20_000, discrete=False)
    y[:3], trials[:3], offset[:3] = [60, 2, 0], [100, 1e9, 1e9], [0, -20, -25]
    target = OneIntercept(family, pack(X, offset, y, trials, cluster, weights))
    assert hessian_error(target, np.array([0.2, -0.5, 1.3])) < 1e-5


@pytest.mark.parametrize(
    ("family", "scale"), [(Family(), 1.3), (Family("probit", "normal"), 500.0)], ids=repr
)
def test_the_hessian_includes_clusters_that_have_no_analytic_one(family, scale):
    X, offset, y, trials, cluster, weights = arrays(5, 12, 36, discrete=False)
    y[0], trials[0] = 60, 100
    target = OneIntercept(family, pack(X, offset, y, trials, cluster, weights))
    assert hessian_error(target, np.array([0.2, -0.5, scale])) < 1e-3 * (scale > 2) + 1e-6


def test_mberglg_has_no_hessian_where_most_clusters_have_many_events():
    X, offset, y, trials, cluster, weights = arrays(5, 12, 36, discrete=False)
    target = OneIntercept(Family(), pack(X, offset, y + 50, trials + 99, cluster, weights))
    assert not target.has_hessian


@pytest.mark.parametrize("family", [Family(), Family("logit", "normal")], ids=repr)
def test_the_hessian_of_a_model_with_no_coefficients(family):
    X, *rest = arrays(1, 12, 60, discrete=False)
    assert hessian_error(OneIntercept(family, pack(X[:, :0], *rest)), np.array([0.7])) < 1e-6


@pytest.mark.parametrize("discrete", [True, False])
def test_packing_keeps_every_cluster(discrete):
    X, offset, y, _, cluster, weights = data = arrays(2, 300, 700, discrete)
    packed, theta = pack(*data), np.array([0.2, -0.5, 1.3])
    assert (len(packed.weights) < 150) == discrete
    expected = mb.logpmf(y, eta=X @ theta[:2] + offset, lam=theta[2], groups=cluster)
    target = OneIntercept(Family(), packed)
    assert error(target.by_cluster(theta[None])[0], expected) < 1e-11
    assert error(target.value_and_grad(theta)[0], weights @ expected) < 1e-12


def test_rows_with_equal_keys_are_not_merged():
    X = np.array([[1e30, 1.0], [1e30, 2.0], [1e30, 2.0]])
    examples, kinds = distinct_rows(X, np.zeros(3))
    np.testing.assert_array_equal(X[examples[kinds]], X)


def test_threads_do_not_change_a_single_bit(monkeypatch):
    X, offset, y, _, cluster, weights = data = arrays(3, 10_000, 50_000, discrete=False)
    packed, theta, results = pack(*data), np.array([0.2, -0.5, 1.3]), []
    assert len(one_intercept.chunks(packed)) == 4
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        targets = OneIntercept(Family(), packed), OneIntercept(Family("logit", "normal"), packed)
        hessians = [target.hessian(theta)[2].ravel() for target in targets]
        results.append(np.hstack([*targets[0].value_and_grad(theta), *hessians]))
    np.testing.assert_array_equal(*results)
    expected = weights @ mb.logpmf(y, eta=X @ theta[:2] + offset, lam=theta[2], groups=cluster)
    assert error(results[0][0], expected) < 1e-12


def test_threads_respect_the_environment_and_do_not_nest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.map_threads(lambda _: threads.thread_count(), [0, 1]) == [1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1
