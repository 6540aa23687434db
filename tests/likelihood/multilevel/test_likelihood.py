from dataclasses import replace

import numpy as np
import pytest

from bayes_mberglg.core.layout import Layout
from bayes_mberglg.likelihood.by_cluster import cluster_loglik
from bayes_mberglg.likelihood.choice import for_any_structure, likelihood_of
from bayes_mberglg.likelihood.correction.corrected import Corrected
from tests import brute


def prepared(case, model, **changes):
    layout = Layout.of(model.design, replace(model.family, **changes))
    assert list(layout.names) == list(case.theta.index)
    free = layout.to_free(layout.unpack(case.theta.to_numpy()))
    likelihood = likelihood_of(model.design, layout)
    likelihood.prepare(free, rough=False)
    return layout, free, likelihood


def differences(function, x, step=1e-4):
    return [(function(x + h)[0] - function(x - h)[0]) / (2 * step) for h in step * np.eye(len(x))]


def test_theta_survives_the_round_trip(small):
    layout, free, _ = prepared(*small)
    np.testing.assert_allclose(layout.pack(layout.from_free(free)), small[0].theta, rtol=1e-12)


def test_the_likelihood_matches_brute_force(small):
    case, _ = small
    _, free, likelihood = prepared(*small)
    verdict, truth = likelihood.verdict(free), brute.loglik(case, case.data)
    assert verdict.error < (1e-5 if likelihood.follows_parameters else 0.01)
    assert abs(verdict.value - truth) < verdict.error + 2e-6  # the grid's own error


def test_importance_sampling_serves_every_structure(small):
    case, model = small
    layout, free, _ = prepared(*small)
    verdict = Corrected(for_any_structure(model.design, layout)).verdict(free)
    assert abs(verdict.value - brute.loglik(case, case.data)) < verdict.error < 0.01


def test_the_gradient_matches_differences(small):
    _, free, likelihood = prepared(*small)
    moved = free + 0.05
    gradient = likelihood.value_and_grad(moved)[1]
    numeric = differences(likelihood.value_and_grad, moved, 2e-3)
    np.testing.assert_allclose(gradient, numeric, atol=2e-4)
    fresh = prepared(*small)[2]  # an evaluation moves the nodes for the next
    np.testing.assert_allclose(fresh.scores(moved).sum(axis=0), gradient, atol=1e-5)


@pytest.mark.parametrize(
    "small", [k for k, c in brute.CASES.items() if c.distribution == "normal"], indirect=True
)
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_laplace_gradient_matches_differences(small, link):
    _, free, likelihood = prepared(*small, integration="laplace", link_name=link)
    numeric = differences(likelihood.value_and_grad, free)
    np.testing.assert_allclose(likelihood.value_and_grad(free)[1], numeric, atol=2e-5)


def test_a_cluster_is_integrated_given_the_other_effects(small):
    case, model = small
    (cluster, *others), design, rng = case.groups, model.design, np.random.default_rng(0)
    effects = tuple(rng.normal(size=(1, len(g.labels), len(g.columns))) for g in design.groupings)
    data = case.data.assign(Intercept=1.0)
    for name, values in zip(others, effects[1:], strict=True):
        data["o"] += (data[case.groups[name]].to_numpy() * values[0, data[name]]).sum(axis=1)
    alone = replace(case, groups={cluster: case.groups[cluster]})
    truth = [brute.loglik(alone, rows) for _, rows in data.groupby(cluster)]
    found = cluster_loglik(design, model.family, case.theta.to_numpy()[None], effects)
    np.testing.assert_allclose(found[0], truth, atol=2e-4)
