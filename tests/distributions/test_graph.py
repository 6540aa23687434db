from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayes_mberglg import compat  # noqa: F401  (must come before PyMC)
from bayes_mberglg.core.links import LINKS
from bayes_mberglg.distributions.op import ClusterLoglik
from bayes_mberglg.likelihood.intercept import quadrature
from bayes_mberglg.likelihood.intercept.independent import Rows


def plain(link):
    """The graph's value and derivatives, as a function of the Op's inputs."""
    inputs = [*pt.dvectors(3), pt.lvector(), *pt.dvectors(2)[: 1 if link is None else 2]]
    op = ClusterLoglik("glg", link) if link else ClusterLoglik("mberglg", "cloglog")
    blanks, outputs = op.plain_graph(inputs)
    return pytensor.function(blanks, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def stacked(clusters):
    """eta, ones, zeros, codes and starts from (eta, y, count) triples."""
    eta, y, count = (np.concatenate(x).astype(float) for x in zip(*clusters, strict=True))
    sizes = [len(cluster[0]) for cluster in clusters]
    codes = np.repeat(np.arange(len(sizes)), sizes)
    return eta, y * count, (1 - y) * count, codes, np.r_[0, np.cumsum(sizes)]


def error(got, true):
    return np.abs(got - true) / np.maximum(1, np.abs(true))


@pytest.fixture(scope="module")
def paper():
    return plain(None)


@pytest.mark.parametrize(
    "step", [pytest.param(1, marks=pytest.mark.slow), pytest.param(30, marks=pytest.mark.stack)]
)
def test_reference_cases(paper, reference_clusters, step):
    cases = sorted(reference_clusters, key=lambda case: -sum(case["count"]))[::step]
    data = stacked([(case["eta"], case["y"], case["count"]) for case in cases])
    value, d_eta, d_lam = paper(*data[:4], np.array([case["lam"] for case in cases]))
    assert max(sum(case["count"]) for case in cases) > 4000
    assert error(value, np.array([case["logp"] for case in cases])).max() < 1e-10
    assert error(d_lam, np.array([case["d_lam"] for case in cases])).max() < 1e-8
    each = d_eta / (data[1] + data[2])
    assert error(each, np.concatenate([case["d_eta"] for case in cases])).max() < 1e-8


@pytest.mark.slow
def test_absurd_values_give_no_nan(paper):
    etas, lams = [-1e300, -800, -40, 0, 40, 800, 1e300], [0, 1e-200, 1e-9, 1, 1e3, 1e12, 1e200]
    outcomes = [[1, 1, 0], [1, 1, 1], [0, 0, 0]]
    cases = list(product(etas, etas, outcomes, lams))
    data = stacked([([a, 0.5, b], y, [1, 1, 1]) for a, b, y, _ in cases])
    with np.errstate(all="ignore"):
        value, *slopes = paper(*data[:4], np.array([case[-1] for case in cases], dtype=float))
    assert (value < 1e-6).all()
    assert not any(np.isnan(slope).any() for slope in slopes)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_other_distributions_agree_with_the_adaptive_integrator(link):
    rng = np.random.default_rng(3)
    sizes = product([1, 5, 100], [0.0, 0.5, 1.0])
    data = stacked([(rng.normal(size=n), rng.random(n) < p, np.ones(n)) for n, p in sizes])
    function, each = plain(link), np.ones(9)
    for sigma, lam in [(0.01, 0), (1, 0), (4, 0), (2, -1), (3, 2)]:
        got = function(*data[:4], sigma * each, lam * each)
        true = quadrature.loglik(
            LINKS[link].code, Rows(*data[:3]), data[4], float(sigma), float(lam)
        )
        assert error(got[0], true[0]).max() < 1e-7
        assert max(error(a, b).max() for a, b in zip(got, true, strict=True)) < 1e-5
