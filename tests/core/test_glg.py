import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from bayes_mberglg.core import glg

SHAPES = [-3.0, -0.21, -1e-3, 1e-9, 1e-5, 0.19, 0.21, 1.0, 2.5, 40.0]


@pytest.mark.parametrize("lam", SHAPES)
def test_density_and_moments_match_high_precision(lam):
    with mp.workdps(60):
        q = mp.mpf(lam)
        k = q**-2
        for z in [-6.0, -0.3, 0.0, 0.1, 2.0]:
            true = mp.log(abs(q) / 2) + k * mp.log(k) - mp.loggamma(k) + k * (q * z - mp.exp(q * z))
            assert glg.logpdf(1 + 2 * z, 1, 2, lam) == pytest.approx(float(true), rel=1e-12)
        mean, var = 2 * (mp.digamma(k) - mp.log(k)) / q, 4 * k * mp.psi(1, k)
    assert glg.mean(0, 2, lam) == pytest.approx(float(mean), rel=1e-12)
    assert glg.var(0, 2, lam) == pytest.approx(float(var), rel=1e-12)


def test_zero_shape_is_normal():
    x = np.array([-np.inf, -3, 0.5, 9, np.inf])
    np.testing.assert_allclose(glg.logpdf(x, 1, 2, 0), stats.norm.logpdf(x, 1, 2))
    assert (glg.mean(1, 2, 0), glg.var(1, 2, 0)) == (1, 4)


@pytest.mark.parametrize("lam", [0.0, *SHAPES])
def test_draws_follow_the_distribution(lam):
    z = (glg.rvs(np.random.default_rng(1), 1, 2, lam, 20_000) - 1) / 2
    assert np.isfinite(z).all()
    if abs(lam) < 1e-4:
        assert stats.kstest(z, "norm").pvalue > 1e-3
    else:
        assert (
            stats.kstest(lam * z - 2 * np.log(abs(lam)), stats.loggamma(lam**-2).cdf).pvalue > 1e-3
        )


def test_draws_are_independent_across_broadcast_parameters():
    assert np.unique(glg.rvs(np.random.default_rng(1), np.zeros((3, 1)), 1, [0, 1])).size == 6
