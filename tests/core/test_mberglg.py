from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.likelihood.intercept import frailty, quadrature
from bayes_mberglg.likelihood.intercept.independent import Rows
from tests.oracles import error, subset_sum

ETAS = st.lists(st.floats(-8, 5), min_size=1, max_size=7).map(np.array)
LAMS = st.one_of(st.just(0.0), st.floats(1e-4, 8))


def outcomes(n):
    return np.array(list(product([0, 1], repeat=n)))


def test_kernel_matches_every_reference_case(reference_clusters):
    assert len(reference_clusters) == 303
    for case in reference_clusters:
        eta, y, count = (np.array(case[key], dtype=float) for key in ("eta", "y", "count"))
        starts, lam = np.array([0, len(y)]), np.array([float(case["lam"])])
        logp, d_eta, d_lam = frailty.loglik(eta, count * y, count * (1 - y), starts, lam)
        assert error(logp, case["logp"]) < 1e-10
        assert error(d_eta / count, case["d_eta"]) < 1e-7
        assert error(d_lam, case["d_lam"]) < 1e-7
        rows = np.repeat(np.arange(len(y)), case["count"])
        assert error(mb.logpmf(y[rows], eta=eta[rows], lam=lam[0]), case["logp"]) < 1e-10


def test_random_clusters_match_the_subset_sum():
    rng = np.random.default_rng(1)
    for _ in range(300):
        n, lam = rng.integers(1, 8), 10 ** rng.uniform(-3, 1.3)
        y, eta = rng.integers(0, 2, n), rng.normal(rng.uniform(-10, 10), rng.uniform(0, 4), n)
        assert error(mb.logpmf(y, eta=eta, lam=lam), subset_sum(y, eta, lam)) < 1e-10


@given(ETAS, LAMS)
def test_probabilities_sum_to_one(eta, lam):
    assert np.exp(mb.logpmf(outcomes(len(eta)), eta=eta, lam=lam)).sum() == pytest.approx(1, 1e-10)


@given(ETAS, LAMS, st.integers(0, 2**20))
def test_row_order_does_not_matter(eta, lam, seed):
    y, order = outcomes(len(eta)), np.random.default_rng(seed).permutation(len(eta))
    shuffled = mb.logpmf(y[:, order], eta=eta[order], lam=lam)
    assert error(shuffled, mb.logpmf(y, eta=eta, lam=lam)) < 1e-11


@given(ETAS, st.floats(-8, 5), LAMS)
def test_summing_out_a_row_gives_the_smaller_cluster(eta, extra, lam):
    larger = mb.logpmf(outcomes(len(eta) + 1), eta=np.append(eta, extra), lam=lam)
    smaller = mb.logpmf(outcomes(len(eta)), eta=eta, lam=lam)
    assert error(np.logaddexp(larger[::2], larger[1::2]), smaller) < 1e-10


@given(ETAS, LAMS)
def test_moments_agree_with_enumeration(eta, lam):
    y, got = outcomes(len(eta)), mb.moments(eta=eta, lam=lam)
    p = np.exp(mb.logpmf(y, eta=eta, lam=lam))
    covariance = np.atleast_2d(np.cov(y.T, aweights=p, bias=True))
    np.testing.assert_allclose(got.mean, p @ y, atol=1e-10)
    np.testing.assert_allclose(got.variance, np.diag(covariance), atol=1e-10)
    np.testing.assert_allclose(got.covariance, covariance, atol=1e-10)
    spread = np.sqrt(np.diag(covariance))
    if spread.min() > 1e-2:
        np.testing.assert_allclose(
            got.correlation, covariance / np.outer(spread, spread), atol=1e-6
        )


def test_moments_have_no_covariance_between_groups():
    got = mb.moments(eta=[0.0, 1.0, -1.0], lam=[1.0, 2.0], groups=["b", "a", "b"])
    assert got.covariance[0, 1] == 0
    assert got.covariance[0, 2] == mb.moments(eta=[0.0, -1.0], lam=2.0).covariance[0, 1]


def test_lambda_zero_is_the_independent_model():
    eta, y = np.array([-1.0, 0.3, 2.0]), np.array([1, 0, 1])
    expected = stats.bernoulli.logpmf(y, -np.expm1(-np.exp(eta))).sum()
    assert mb.logpmf(y, eta=eta, lam=0) == pytest.approx(expected, abs=1e-13)
    assert mb.logpmf(y, mu=np.exp(eta), phi=np.inf) == pytest.approx(expected, abs=1e-13)
    assert mb.logpmf(y, eta=eta, lam=1e-9) == pytest.approx(expected, abs=1e-11)


def test_absurd_values_give_no_nan():
    sizes = [0.0, 1.0, 30.0, 700.0, 1e4, 1e30, 1.7e308]
    etas = sorted({sign * size for size in sizes for sign in (-1, 1)})
    lams = np.array([0, 5e-324, 1e-200, 1e-60, 1e-8, 1, 50, 1e8, 1e200, 1.7e308])
    starts = np.arange(len(lams) + 1) * 3
    for first, second, y in product(etas, etas, outcomes(3).astype(float)):
        eta, ones = np.tile([first, second, second], len(lams)), np.tile(y, len(lams))
        logp, d_eta, d_lam = frailty.loglik(eta, ones, 1 - ones, starts, lams)
        assert (logp <= 0).all()
        assert not np.isnan([*d_eta, *d_lam]).any()


def test_groups_come_in_sorted_order_with_their_own_lambda():
    y, eta = np.array([1, 0, 1, 1, 1]), np.array([0.1, -0.4, 0.9, -2.0, 0.5])
    groups = np.array(["b", "a", "b", "a", "c"])
    expected = [
        subset_sum(y[groups == g], eta[groups == g], lam)
        for g, lam in zip("abc", [0.5, 1.0, 2.0], strict=True)
    ]
    assert error(mb.logpmf(y, eta=eta, phi=[4, 1, 0.25], groups=groups), expected) < 1e-11


def test_draws_follow_the_joint_pmf():
    eta, n = np.array([-0.5, 0.2, 1.0]), 40_000
    draws = mb.rvs(eta=eta, lam=1.5, size=n, random_seed=1)
    expected = n * np.exp([subset_sum(y, eta, 1.5) for y in outcomes(3)])
    assert stats.chisquare(np.bincount(draws @ [4, 2, 1]), expected).pvalue > 0.001


def test_draws_share_a_frailty_only_within_groups():
    n, arguments = 40_000, {"eta": 0.0, "lam": [2.0, 0.5], "groups": [7, 3, 7, 3]}
    draws = mb.rvs(**arguments, size=n, random_seed=2)
    gap = np.corrcoef(draws.T) - mb.moments(**arguments).correlation
    assert np.abs(gap).max() < 4 / np.sqrt(n)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [0, 2], "eta": 0, "lam": 1}, "y must be 0 or 1, but holds 2.0"),
        ({"y": [0, 1], "mu": [1, -1], "lam": 1}, "mu must be positive"),
        ({"y": [0, 1], "eta": [0, np.nan], "lam": 1}, "eta must be finite"),
        ({"y": [0, 1], "eta": 0, "lam": -1}, "lam must be finite and at least 0"),
        ({"y": [0, 1], "eta": 0, "mu": 1, "lam": 1}, "exactly one of mu and eta"),
        ({"y": [0, 1], "eta": 0}, "exactly one of phi and lam"),
        ({"y": [0, 1], "eta": [0, 0, 0], "lam": 1}, "shapes do not agree"),
        ({"y": [0, 1], "eta": 0, "lam": [1, 1, 1], "groups": [1, 2]}, "2 rows in 2 clusters"),
        ({"y": [0, 1], "eta": 0, "lam": 1, "groups": [1, np.nan]}, "no label at position 1"),
        ({"y": [0, 1], "eta": 0, "lam": 1, "groups": [pd.NA, "a"]}, "no label at position 0"),
        ({"y": [0, 1], "eta": 0, "lam": 1, "groups": [[1, 2]]}, "not have 2 axes"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mb.logpmf(**arguments)


def test_large_clusters_agree_with_the_adaptive_integrator():
    rng = np.random.default_rng(4)
    for _ in range(300):
        n, lam, trials = rng.choice([3, 60, 1000]), 10 ** rng.uniform(-3, 1.3), rng.choice([1, 40])
        eta = rng.normal(rng.choice([-300, -5, 0, 4]), rng.choice([0, 1, 5]), n)
        ones = 1.0 * rng.binomial(trials, rng.choice([0.1, 0.5, 0.99, 1]), n)
        data = eta, ones, trials - ones, np.array([0, n])
        logp, d_eta, d_sigma, d_lam = quadrature.loglik(0, Rows(*data[:3]), data[3], lam, lam)
        got = frailty.loglik(*data, np.array([lam]))
        assert error(got[0], logp) < 1e-10
        assert error(got[1], d_eta) < 1e-8
        # Both sum terms of the order of the cluster's size, whose rounding shows in this one.
        assert error(got[2], d_sigma + d_lam) < 1e-8 + 1e-10 * n * trials


def test_a_handful_of_events_is_accurate_on_both_sides_of_the_subset_sum():
    """The sum gives way to quadrature as the rates fall, at a point that depends on the events."""
    rng = np.random.default_rng(5)
    for events, lam in product(range(2, 7), [0.04, 0.06, 0.5, 2.0, 30.0]):
        levels = np.linspace(-10, 4, 57)
        eta = (levels[:, None] + rng.normal(size=events + 1)).ravel()
        ones = np.tile(np.arange(events + 1) > 0, len(levels)) * 1.0
        data = eta, ones, 1 - ones, np.arange(len(levels) + 1) * (events + 1)
        logp, d_eta, d_sigma, d_lam = quadrature.loglik(0, Rows(*data[:3]), data[3], lam, lam)
        got = frailty.loglik(*data, np.full(len(levels), lam))
        assert error(got[0], logp) < 1e-11
        assert error(got[1], d_eta) < 1e-10
        assert error(got[2], d_sigma + d_lam) < 1e-9
