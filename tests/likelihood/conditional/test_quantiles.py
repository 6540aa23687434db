from itertools import product

import numpy as np
import pytest

from bayes_mberglg.core import links
from bayes_mberglg.likelihood.conditional import from_panels, quantiles
from bayes_mberglg.likelihood.intercept.independent import Rows
from tests.likelihood.intercept.test_quadrature import CLUSTERS, ETA
from tests.oracles import LINKS, dense_posterior

PROBABILITIES = np.array([1e-4, 0.005, 0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975, 0.995, 1 - 1e-4])
ONES, ZEROS = (np.ravel(counts) * 1.0 for counts in zip(*CLUSTERS, strict=True))
DATA = Rows(np.tile(ETA, len(CLUSTERS)), ONES, ZEROS), 2 * np.arange(len(CLUSTERS) + 1)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "distributions",
    [
        [(0.15, 0.0), (4.0, 0.0), (1.0, 1.0)],
        pytest.param([(3.0, 3.0), (0.5, -2.0), (30.0, 0.0)], marks=pytest.mark.slow),
    ],
)
def test_against_a_dense_grid(link, distributions):
    for sigma, lam in distributions:
        table = quantiles.effects(LINKS.index(link), *DATA, sigma, lam, PROBABILITIES)
        for (ones, zeros), (mean, variance, *found) in zip(CLUSTERS, table, strict=True):
            points = 400_001 if sigma > 9 or lam > 2 else 60_001
            b, weights, _ = dense_posterior(link, ETA, ones, zeros, sigma, lam, points)
            true_mean = weights @ b
            true_variance = weights @ (b - true_mean) ** 2
            assert abs(mean - true_mean) < 1e-4 * np.sqrt(true_variance)
            assert variance == pytest.approx(true_variance, rel=2e-4)
            below = np.interp(found, b, np.cumsum(weights) - weights / 2)
            np.testing.assert_allclose(below, PROBABILITIES, atol=1e-3)


def test_a_negative_scale_mirrors_the_shape_and_no_scale_gives_no_effect():
    for sigma, lam in product([1.0, 500.0], [0.0, 0.7]):
        got = quantiles.effects(2, *DATA, -sigma, lam, PROBABILITIES)
        true = from_panels.effects(2, *DATA, -sigma, lam, 1 - PROBABILITIES)
        np.testing.assert_array_less(abs(got - true)[:, 3:-1] / np.sqrt(true[:, 1:2]), 0.01)
    assert not quantiles.effects(2, *DATA, 0.0, 1.0, PROBABILITIES).any()


@pytest.mark.parametrize("link", LINKS)
def test_risks_are_the_link_of_each_sum(link):
    rng = np.random.default_rng(1)
    eta, effects, owner = rng.normal(0, 8, (7, 4)), rng.normal(size=(7, 3, 9)), np.r_[5, 2, 2, 8]
    true = links.LINKS[link].probability(eta[:, None] + effects[:, :, owner])
    got = quantiles.risks(LINKS.index(link), eta, effects, owner)
    np.testing.assert_allclose(got, true, rtol=1e-11, atol=1e-300)
