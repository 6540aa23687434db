"""`ClusteredBinomial`, and `MBerGLG` with trials."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm
from tests.oracles import LINKS, central_difference, dense_posterior, precise_loglik

pytestmark = pytest.mark.stack
QUICK = "FAST_COMPILE"
ETA = np.array([-0.5, 0.3, 0.1, -1.2, 0.8, 0.0])
N = np.array([3, 1, 0, 40, 2, 5])
Y = np.array([1, 0, 0, 11, 2, 5])
GROUPS = np.array([7, 2, 7, 5, 2, 7])
SIGMAS = np.array([0.4, 1.0, 2.5])
# Each kernel: the distribution that a scale gives, its link, and λ as a function of the scale.
KINDS = {
    "normal": (lambda s: partial(mb.ClusteredBinomial.dist, sigma=s), "logit", lambda s: 0 * s),
    "glg": (
        lambda s: partial(mb.ClusteredBinomial.dist, sigma=s, lam=0.3 - s / 3, link="probit"),
        "probit",
        lambda s: 0.3 - s / 3,
    ),
    "mberglg": (lambda s: partial(mb.MBerGLG.dist, lam=s), "cloglog", lambda s: s),
}


def by_group(kind, eta, scales, y=Y, n=N, groups=GROUPS):
    """The log-pmf on a very fine grid."""
    _, link, shape = KINDS[kind]
    labels, found = np.unique(groups), []
    for label, scale in zip(labels, np.broadcast_to(scales, labels.shape), strict=True):
        own = groups == label
        rows = eta[own], y[own], (n - y)[own]
        constant = np.log(special.comb(n[own], y[own])).sum()
        found.append(dense_posterior(link, *rows, scale, shape(scale))[2] + constant)
    return np.array(found)


def dist(kind, scale, **arguments):
    return KINDS[kind][0](scale)(**{"eta": ETA, "groups": GROUPS, "trials": N} | arguments)


def logp(value, **parameters):
    return pm.logp(mb.ClusteredBinomial.dist(**parameters), value).eval(mode=QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("sigma", "lam"), [(0.3, 0), (1, 0), (9, 0), (2, 1.5), (1.5, -0.8)])
def test_against_high_precision_quadrature(link, sigma, lam):
    """The clusters reach the products, the lattice, and counts far from the prior."""
    for eta, y, n in [(ETA[:3], [1, 0, 1], [1, 1, 1]), (ETA, Y, N), ([-3, 2], [700, 0], [900, 9])]:
        eta, y, n = map(np.array, (eta, y, n))
        constant = (special.gammaln(n + 1) - special.gammaln([y + 1, n - y + 1]).sum(axis=0)).sum()
        expected = precise_loglik(link, eta, y, n - y, sigma, lam) + constant
        got = logp(y, eta=eta, sigma=sigma, lam=lam, link=link, trials=n)
        assert got == pytest.approx(expected, abs=1e-9, rel=1e-10)
        if link == "cloglog" and lam == 1.5:
            got = pm.logp(mb.MBerGLG.dist(eta=eta, lam=lam, trials=n), y).eval(mode=QUICK)
            expected = precise_loglik(link, eta, y, n - y, lam, lam) + constant
            assert got == pytest.approx(expected, abs=1e-9, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("groups", [GROUPS, pytensor.shared(GROUPS), pytensor.shared(GROUPS / 2)])
def test_each_cluster_has_its_own_parameters(kind, groups):
    got = pm.logp(dist(kind, SIGMAS, groups=groups), Y).eval(mode=QUICK)
    np.testing.assert_allclose(got, by_group(kind, ETA, SIGMAS), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_like_clusters_are_merged_only_if_all_is_alike(kind):
    """The second cluster repeats the first, and each later one differs from it in one respect."""
    eta, y, n = (np.tile(values, (6, 1)) for values in ([0.2, -0.4], [1, 0], [2, 1]))
    scales = np.array([1.0, 1.0, 1.5, 1.0, 1.0, 1.0])
    eta[3, 1], y[4, 0], n[5, 1] = -0.5, 2, 3
    order = np.random.default_rng(0).permutation(12)
    eta, y, n, groups = (a.ravel()[order] for a in (eta, y, n, np.arange(12) // 2))
    x = pt.dvector()
    each = pm.logp(dist(kind, scales, eta=x, groups=groups, trials=n), y)
    got, slope = pytensor.function([x], [each, pt.grad(each.sum(), x)], mode=QUICK)(eta)
    np.testing.assert_allclose(got, by_group(kind, eta, scales, y, n, groups), atol=1e-9)
    total = lambda at: by_group(kind, at, scales, y, n, groups).sum()  # noqa: E731
    np.testing.assert_allclose(slope, central_difference(total, eta), atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trials", [[1, 1, 1], [2, 3, 1]])
def test_the_pmf_sums_to_one_and_the_draws_follow_it(kind, trials):
    size, scales = 40_000, np.array([0.6, 2.0])
    arguments = {"eta": ETA[:3], "groups": np.array([1, 0, 1]), "trials": trials}
    outcomes = np.array(list(product(*(range(n + 1) for n in trials))))
    p = np.exp(pm.logp(dist(kind, scales, **arguments), outcomes).eval(mode=QUICK).sum(axis=1))
    assert p.sum() == pytest.approx(1, abs=1e-10)
    draws = pm.draw(dist(kind, scales, shape=(size, 3), **arguments), random_seed=1, mode=QUICK)
    seen = np.bincount(np.ravel_multi_index(draws.T, np.add(trials, 1)), minlength=len(p))
    assert stats.chisquare(seen, size * p / p.sum()).pvalue > 1e-3


def test_without_groups_each_row_of_a_matrix_is_a_cluster():
    eta, y, n = (a.reshape(2, 3) for a in (ETA, Y, N))
    expected = by_group("normal", ETA, SIGMAS[:2], groups=np.arange(6) // 3)
    np.testing.assert_allclose(logp(y, eta=eta, sigma=SIGMAS[:2], trials=n), expected)
    assert logp(y[0], eta=eta[0], sigma=0.4, trials=n[0]).shape == ()
    assert pm.draw(mb.ClusteredBinomial.dist(0.0, 1.0, trials=N), mode=QUICK).shape == (6,)


@pytest.mark.parametrize("sigma", [0, pytensor.shared(0.0)])
def test_a_scale_of_zero_gives_independent_binomials(sigma):
    expected = pd.Series(stats.binom.logpmf(Y, N, special.expit(ETA))).groupby(GROUPS).sum()
    np.testing.assert_allclose(logp(Y, eta=ETA, sigma=sigma, trials=N, groups=GROUPS), expected)


def test_the_shape_has_a_gradient_at_zero():
    lam = pt.dscalar()
    total = pm.logp(mb.ClusteredBinomial.dist(ETA, 1.5, lam, trials=N), Y)
    up, down = (dense_posterior("logit", ETA, Y, N - Y, 1.5, h)[2] for h in (0.01, -0.01))
    got = pt.grad(total, lam).eval({lam: 0.0}, mode=QUICK)
    assert got == pytest.approx((up - down) / 0.02, abs=1e-4)


def test_a_count_outside_the_support_affects_only_its_cluster():
    for wrong in 41, -1, 2.5:
        y = pt.as_tensor(np.where(GROUPS == 5, wrong, Y))
        got = pm.logp(dist("normal", 1.0), y, warn_rvs=False).eval(mode=QUICK)
        assert np.isneginf(got).tolist() == [False, True, False]
    point = support_point(dist("normal", 1.0)).eval(mode=QUICK)
    assert np.isfinite(pm.logp(dist("normal", 1.0), point).eval(mode=QUICK)).all()


@pytest.mark.parametrize("bad", [{"sigma": -1.0}, {"sigma": 1, "trials": pt.as_tensor(N) + 0.5}])
def test_invalid_parameters_are_refused(bad):
    with pytest.raises(ParameterValueError):
        logp(Y, **{"eta": ETA, "trials": N} | bad)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"link": "logistic"}, "link must be one of"),
        ({"sigma": np.ones(6)}, "sigma must be one number, or have one entry per cluster"),
        ({"trials": N[:4]}, "trials must be one number.*Expected 6, got 4"),
        ({"trials": N - 1}, "whole numbers from 0 up, but has -1"),
        ({"observed": Y}, "only 0 and 1, but has 11, 2, 5. For counts, pass trials="),
        ({"observed": Y + 1, "trials": N}, "from 0 to each row's trials, but has 1"),
        ({"observed": Y / 40, "trials": 40}, "Multiply proportions"),
        ({"observed": np.where(Y, np.nan, 0), "trials": N}, "missing values"),
        ({"observed": Y, "trials": N, "total_size": 60}, "would split the clusters"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        mb.ClusteredBinomial("y", **{"eta": ETA, "sigma": 1, "groups": GROUPS} | arguments)


def test_groups_are_refused_in_a_mixture():
    with pytest.raises(ValueError, match="ClusteredBinomial with groups= cannot"):
        pm.Mixture.dist([0.3, 0.7], [dist("normal", scale) for scale in (1, 2)])


def weighted_total(kind, groups=GROUPS):
    x, weights = pt.dvector("x"), np.array([1.0, 2.0, -0.5])
    total = pm.logp(dist(kind, x[6:], eta=x[:6], groups=groups), Y) @ weights
    return x, total, lambda at: by_group(kind, at[:6], at[6:]) @ weights


@pytest.mark.filterwarnings("ignore:Skipping .*CheckAndRaise", "ignore:PyTensor could not link")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mode"),
    [("normal", "NUMBA"), ("normal", "JAX"), *[("normal", "FAST_RUN")] * compat.LEGACY]  # that is C
    + [
        pytest.param(kind, mode, marks=pytest.mark.long)
        for kind, mode in product(["glg", "mberglg"], ["NUMBA", "JAX", "CVM"])
    ],
)
def test_value_and_gradient_on_each_back_end(kind, mode, c_compiler):
    groups = pytensor.shared(GROUPS)
    x, total, exact = weighted_total(kind, groups)
    function = pm.compile([x], [total, pt.grad(total, x)], mode=mode)
    value, gradient = function(at := np.r_[ETA, SIGMAS])
    assert value == pytest.approx(exact(at), rel=1e-9)
    np.testing.assert_allclose(gradient, central_difference(exact, at), atol=1e-6)
    groups.set_value(np.arange(6))  # for which there are too few scales
    if mode == "JAX":
        assert np.isnan(function(at)[0])
    else:
        with pytest.raises(ValueError, match="one entry per cluster"):
            function(at)


@pytest.mark.slow
def test_second_derivatives(interpreted):
    (x, total, exact), at = weighted_total("normal"), np.r_[ETA, SIGMAS]
    v = np.linspace(-1, 1, 9)
    got = pt.grad(pt.grad(total, x) @ v, x).eval({x: at})
    up, down = (central_difference(exact, at + h * v, 1e-3) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(got, (up - down) / 2e-3, atol=1e-4)


def test_dims_predictive_sampling_log_likelihood_and_set_data(interpreted):
    with pm.Model(coords={"row": range(6), "herd": [2, 5, 7]}) as model:
        given = {"x": ETA, "groups": GROUPS, "n": N, "counts": Y}
        x, groups, n, y = (pm.Data(name, values, dims="row") for name, values in given.items())
        sigma = pm.HalfNormal("sigma", dims="herd")
        eta = pm.Normal("slope") * x
        mb.ClusteredBinomial("y", eta, sigma, groups=groups, trials=n, observed=y, dims="row")
        prior = compat.groups(pm.sample_prior_predictive(5, random_seed=1))
        idata = compat.from_groups({"posterior": prior["prior"]})
        pm.compute_log_likelihood(idata, progressbar=False)
    assert prior["prior_predictive"]["y"].sizes == {"chain": 1, "draw": 5, "row": 6}
    first = prior["prior"].isel(chain=0, draw=0)
    expected = by_group("normal", float(first["slope"]) * ETA, first["sigma"].values)
    np.testing.assert_allclose(compat.groups(idata)["log_likelihood"]["y"][0, 0], expected)

    new = {"x": np.zeros(4), "groups": [9, 1, 9, 3], "n": [900, 0, 1, 1], "counts": [0] * 4}
    pm.set_data(new, coords={"row": range(4)}, model=model)
    drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1, model=model)
    counts = compat.groups(drawn)["posterior_predictive"]["y"].values[0]
    assert (counts <= new["n"]).all()
    assert counts[:, 0].min() > 5


@pytest.mark.slow
@pytest.mark.long
def test_workers_that_start_afresh_find_the_kernel():
    with pm.Model():
        mb.ClusteredBinomial("y", ETA, pm.HalfNormal("sigma"), groups=GROUPS, trials=N, observed=Y)
        options = {"nuts_sampler": "pymc", "mp_ctx": "spawn", "progressbar": False}
        idata = pm.sample(300, tune=300, chains=2, cores=2, random_seed=1, **options)
    grid = np.linspace(0.02, 5, 125)
    weights = special.softmax([by_group("normal", ETA, s).sum() - s**2 / 2 for s in grid])
    error = compat.convergence_table(idata, ["sigma"])["mcse"].item()
    assert abs(compat.groups(idata)["posterior"]["sigma"].mean() - weights @ grid) < 4 * error
