"""The distributions behind residuals, against Gauss–Hermite sums over every effect."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.analysis.checks.residuals import check_kind, locate
from bayes_mberglg.design.resampling import draw_outcomes

CHANCE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda s: -np.expm1(-np.exp(s)),
}
X, ONE = np.array([-0.5, 0.25, 1.0]), np.ones(3)
DATA = pd.DataFrame(
    {
        "id": np.repeat(range(12), 3),
        "centre": np.repeat(range(3), 12),
        "item": [0, 1, 2] * 12,
        "block": [0, 0, 1] * 12,
        "obs": range(36),
        "x": np.tile(X, 12),
    }
)
# The terms, their sds and correlations, and the first cluster's loadings on normal variables.
STRUCTURES = {
    "nested": ("(1 | id) + (1 | centre)", [0.8], [0.8 * ONE]),
    "nested, small sd": ("(1 | id) + (1 | centre)", [0.05], [0.05 * ONE]),
    "slope": ("(1 | id) + (0 + x | id)", [0.9], [0.9 * X]),
    "outer slope": ("(1 | id) + (x | centre)", [0.5, 0.7, 0.6], [0.5 + 0.42 * X, 0.56 * X]),
    "crossed": ("(1 | id) + (1 | item)", [0.4], 0.4 * np.eye(3)),
    "crossed with repeats": ("(1 | id) + (1 | block)", [0.6], [[0.6, 0.6, 0], [0, 0, 0.6]]),
    "repeats of a slope": ("(1 | id) + (0 + x | block)", [0.9], 0.9 * X * [[1, 1, 0], [0, 0, 1]]),
    "effect per row": ("(1 | id) + (1 | obs)", [0.3], 0.3 * np.eye(3)),
}


def model(terms, y, trials, **options):
    data = DATA.assign(y=np.tile(y, 12), n=np.tile(trials, 12))
    return mb.Model(f"y ~ x + {terms}", data, trials="n", cluster="id", **options)


def by_brute_force(link, g, loadings, y, trials):
    """Each kind's P(below) and P(equal) in a cluster with η = −0.3 + 0.5 x."""
    z, w = special.roots_hermitenorm(10 if len(loadings) == 3 else 24 if len(g[0]) > 1 else 100)
    effects = np.meshgrid(g[0], *[z] * len(loadings), indexing="ij")
    prior = reduce(np.multiply.outer, [g[1], *[w] * len(loadings)]).ravel()
    s = np.array([ONE, *loadings]).T @ np.reshape(effects, (len(effects), -1))
    p = CHANCE[link](np.minimum(s - 0.3 + 0.5 * X[:, None], 30))
    found, weight, total = {"marginal": [], "conditional": []}, prior, np.ones((1, 1))
    for j, n in enumerate(trials):
        k = np.arange(n + 1)[:, None]
        pmf = special.comb(n, k) * p[j] ** k * (1 - p[j]) ** (n - k)
        for kind, own in ("marginal", prior), ("conditional", weight):
            found[kind].append(np.array([pmf[: y[j]].sum(axis=0), pmf[y[j]]]) @ own / own.sum())
        weight = weight * pmf[y[j]]
        total = sum(np.pad(total * row, ((k, n - k), (0, 0))) for k, row in enumerate(pmf))
    found["cluster"] = [
        np.array([total[: sum(y)].sum(axis=0), total[sum(y)]]) @ prior / prior.sum()
    ]
    return {kind: np.transpose(values) for kind, values in found.items()}


def assert_located(fitted, theta, expected):
    for kind, values in expected.items():
        got = locate(fitted.design, fitted.family, np.array(theta), kind)[:, : values.shape[1]]
        np.testing.assert_allclose(got, values, atol=1e-5)


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize(("y", "trials"), [([1, 0, 1], [1, 1, 1]), ([3, 0, 1], [4, 1, 3])])
@pytest.mark.parametrize(("link", "distribution"), [("logit", "normal"), ("cloglog", "loggamma")])
def test_each_kind_integrates_over_every_effect(name, y, trials, link, distribution):
    terms, spreads, loadings = STRUCTURES[name]
    b = np.arange(-14, 7, 0.2)
    g = b, stats.norm.pdf(b, 0, 0.9) if distribution == "normal" else np.exp((b - np.exp(b)) / 0.81)
    fitted = model(terms, y, trials, link=link, random_effect=distribution)
    assert_located(fitted, [-0.3, 0.5, 0.9, *spreads], by_brute_force(link, g, loadings, y, trials))


@pytest.mark.parametrize(
    ("terms", "spreads", "loadings"),
    [("(0 + x | id)", [1.2], [1.2 * X]), ("(x | id)", [1, 0.7, -0.8], [1 - 0.56 * X, 0.42 * X])],
)
def test_a_correlated_slope_and_a_slope_alone(terms, spreads, loadings):
    y, trials = [3, 0, 1], [4, 1, 3]
    fitted = model(terms, y, trials, link="probit", random_effect="normal")
    expected = by_brute_force("probit", ([0.0], [1.0]), loadings, y, trials)
    assert_located(fitted, [-0.3, 0.5, *spreads], expected)


def test_many_shared_effects_leave_totals_and_single_rows():
    data = pd.DataFrame({"id": np.repeat(range(20_000), 12), "item": np.tile(range(6), 40_000)})
    data["y"] = np.arange(len(data)) % 12 < data["id"] % 13
    many = mb.Model("y ~ 1 + (1 | id) + (1 | id:item)", data, cluster="id")
    theta, few = np.array([-0.5, 0.6, 1.0]), many.design.take(np.arange(13 * 12))
    y = draw_outcomes(np.random.default_rng(0), many.design, many.family, theta)
    simulated = np.bincount(y.reshape(-1, 12).sum(axis=1).astype(int)) / 20_000
    below, equal = locate(few, many.family, theta, "cluster")
    np.testing.assert_allclose(below + equal, simulated.cumsum(), atol=4 * 0.5 / np.sqrt(20_000))
    with pytest.raises(mb.DataError, match=r"share up to 6 effects.*kind='cluster'"):
        check_kind(few, many.family, "conditional")


@pytest.mark.parametrize("own", [0.0, 0.5])
def test_totals_of_clusters_that_meet_many_items_several_times(own):
    rng = np.random.default_rng(1)
    item = rng.permutation(np.repeat(range(24), 1 + np.arange(24) % 6))
    x, n = rng.normal(size=len(item)), len(item)
    data = pd.DataFrame(
        {"id": np.repeat(range(5), n), "item": np.tile(item, 5), "row": range(5 * n)}
    )
    totals = np.array([0, 3, 40, 70, n])
    data = data.assign(x=np.tile(x, 5), y=(np.arange(n) < totals[:, None]).ravel())
    formula = "y ~ x + (1 | id) + (1 | item)" + " + (1 | row)" * (own > 0)
    fitted = mb.Model(formula, data, link="logit", random_effect="normal", cluster="id")
    theta = np.array([-0.3, 0.5, 0.9, 1.3, own])[: 4 + (own > 0)]

    b = np.arange(-7, 7, 0.15)
    z, w = special.roots_hermitenorm(60)
    w /= w.sum()
    spectrum = np.ones((len(b), n + 1), complex)
    turns = np.exp(-2j * np.pi * np.arange(n + 1) / (n + 1))
    for level in range(24):
        eta = -0.3 + 0.5 * x[item == level, None, None] + b[:, None] + 1.3 * z
        p = (special.expit(eta[..., None] + own * z) @ w)[..., None]
        spectrum *= w @ np.prod(1 - p + p * turns, axis=0)
    pmf = np.average(np.fft.ifft(spectrum).real, 0, stats.norm.pdf(b, 0, 0.9))
    expected = np.array([pmf.cumsum() - pmf, pmf])[:, totals]
    got = locate(fitted.design, fitted.family, theta, "cluster")
    np.testing.assert_allclose(got, expected, atol=1e-5)
    np.testing.assert_allclose(got[1], expected[1], rtol=1e-3)
