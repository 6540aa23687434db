from itertools import product

import numpy as np
import pytest

from bayes_mberglg.likelihood.intercept import quadrature
from bayes_mberglg.likelihood.intercept.independent import Rows
from tests.oracles import LINKS, dense_posterior, error, precise_loglik

# Events and non-events in two rows: clusters of 1 to 1,000 outcomes, all-zero and all-one too.
CLUSTERS = [
    ([1, 0], [0, 0]),
    ([0, 0], [1, 0]),
    ([2, 1], [1, 3]),
    ([0, 0], [500, 500]),
    ([500, 500], [0, 0]),
    ([1, 0], [499, 500]),
    ([100, 400], [400, 100]),
]
ETA = np.array([-1.5, 0.8])


def loglik(link, eta, ones, zeros, sigma, lam):
    arrays = (np.array(a, dtype=float) for a in (eta, ones, zeros))
    starts = np.array([0, len(eta)])
    return quadrature.loglik(LINKS.index(link), Rows(*arrays), starts, float(sigma), float(lam))


def test_the_general_integrator_reproduces_the_reference_cases(reference_clusters):
    for case in reference_clusters:
        y, count, lam = np.array(case["y"]), np.array(case["count"]), case["lam"]
        got = loglik("cloglog", case["eta"], count * y, count * (1 - y), lam, lam)
        assert error(got[0], case["logp"]) < 1e-11
        assert error(got[1] / count, case["d_eta"]) < 1e-9
        assert error(got[2] + got[3], case["d_lam"]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("sigma", "lam"), [(10, 0), (10, -1.5)])
def test_against_high_precision_quadrature(link, sigma, lam):
    for ones, zeros in CLUSTERS:
        true = precise_loglik(link, ETA, ones, zeros, sigma, lam)
        assert abs(loglik(link, ETA, ones, zeros, sigma, lam)[0][0] - true) < 1e-9


@pytest.mark.parametrize("link", LINKS)
def test_against_a_dense_grid_over_distributions(link):
    for (ones, zeros), sigma, lam in product(CLUSTERS, [0.3, 2, 10], [-2, 0, 0.4, 3]):
        true = dense_posterior(link, ETA, ones, zeros, sigma, lam, 100_001)[2]
        assert abs(loglik(link, ETA, ones, zeros, sigma, lam)[0][0] - true) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_a_thousand_distinct_rows(link):
    rng = np.random.default_rng(3)
    eta = rng.normal(size=1000)
    for ones in (np.zeros(1000), np.ones(1000), 1.0 * (rng.random(1000) < 0.3)):
        true = dense_posterior(link, eta, ones, 1 - ones, 10, 0, 20_001)[2]
        assert abs(loglik(link, eta, ones, 1 - ones, 10, 0)[0][0] - true) < 1e-8


@pytest.mark.parametrize("link", LINKS)
def test_absurd_values_give_no_nan(link):
    etas, scales = [-1e300, -800, 0, 800, 1e300], [0, 1e-200, 1, 1e6, 1e200]
    for a, b, sigma, lam in product(etas, etas, scales, [-1e200, -30, 0, 30, 1e200]):
        for ones in ([0, 0], [0, 1], [1, 1]):
            got = np.concatenate(loglik(link, [a, b], ones, 1 - np.array(ones), sigma, lam))
            assert not np.isnan(got).any()
