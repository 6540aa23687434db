"""Nested intercepts by convolutions, against dense grids and quadrature within quadrature."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.likelihood.choice import likelihood_of
from bayes_mberglg.likelihood.nested import convolved
from bayes_mberglg.likelihood.nested.gauss import LOG_WEIGHT, MOST_ORDER, POINT, gauss_rules
from bayes_mberglg.likelihood.nested.nested import Nested
from tests.oracles import log_chances


class Case(NamedTuple):
    """`sizes` and `sds` go from the outermost grouping inward, and the last size is of rows."""

    sizes: tuple
    sds: tuple
    link: str = "logit"
    effect: str = "normal"
    shape: float = 0.0  # of a free GLG
    cluster: int = -1
    trials: int = 1
    intercept: float = -0.3

    @property
    def names(self):
        return list("abcde")[: len(self.sds)]

    def data(self):
        """Levels of uneven sizes. The first block has no event."""
        rng, codes = np.random.default_rng(5), np.arange(self.sizes[0])[:, None]
        for size in self.sizes[1:]:
            codes = np.repeat(codes, rng.integers(size // 2 + 1, size + 2, len(codes)), axis=0)
            codes = np.column_stack([codes, np.arange(len(codes))])
        data = pd.DataFrame(codes[:, :-1], columns=self.names)
        data["x"], data["w"] = rng.normal(size=len(data)), rng.integers(2, size=len(data))
        data["n"] = np.where(rng.random(len(data)) < 0.7, self.trials, 1)
        eta = self.intercept + 0.5 * data.x.to_numpy()
        for name, sd in zip(self.names, self.sds, strict=True):
            eta = eta + rng.normal(0, min(abs(sd), 1.5), len(data))[data[name]]
        chance = np.exp(log_chances(self.link, eta)[0])
        return data.assign(y=rng.binomial(data.n, chance) * (data.a > 0))

    def model(self, data=None, fixed="x + w"):
        formula = f"y ~ {fixed} + " + " + ".join(f"(1 | {name})" for name in self.names)
        options = {"link": self.link, "random_effect": self.effect, "trials": "n"}
        data = self.data() if data is None else data
        return mb.Model(formula, data, cluster=self.names[self.cluster], **options)

    def likelihood(self, data=None, fixed="x + w"):
        """The likelihood, and the free vector with these standard deviations."""
        model = self.model(data, fixed)
        layout = Layout.of(model.design, model.family)
        first, *rest = (self.sds[self.names.index(each.name)] for each in layout.groupings)
        beta = [self.intercept, 0.5, 0.2][: len(layout.terms)]
        free = np.array([*beta, first, *[self.shape] * (self.effect == "glg"), *rest])
        return likelihood_of(model.design, layout), free


MBERGLG = {"link": "cloglog", "effect": "loggamma"}
ORDINARY = {
    "two levels": Case((4, 5, 2), (0.9, 1.7)),
    "three levels": Case((3, 3, 3, 4), (0.5, 0.4, 1.0), "probit"),
    "five levels": Case((2, 2, 2, 2, 2, 2), (0.5, 0.3, 0.6, 0.4, 0.8), "cloglog"),
    "closed forms": Case((3, 8, 5), (0.6, 0.9), **MBERGLG),
    "closed forms with trials": Case((3, 2, 4, 1), (0.6, 0.4, 0.7), trials=3, **MBERGLG),
    "closed forms that cancel": Case((3, 8, 20), (1.2, 0.3), intercept=-2.5, **MBERGLG),
    "a skewed middle": Case((3, 3, 3, 2), (0.5, 0.8, 0.6), effect="loggamma", cluster=1),
    "a skewed top": Case((3, 4, 3), (0.7, 0.6), "probit", "glg", -0.8, cluster=0),
}
HARD = {
    "huge clusters": Case((2, 2, 600), (0.7, 1.0)),
    "many clusters in a block": Case((2, 400, 2), (0.7, 1.0), "probit"),
    "many trials": Case((3, 3, 1), (0.7, 1.0), "cloglog", trials=20_000),
    "many trials that belie a small sd": Case((3, 3, 1), (0.7, 0.03), trials=5_000),
    "an inner sd of 0": Case((3, 4, 3), (0.8, 0.0)),
    "an outer sd of 0": Case((3, 4, 3), (0.0, 0.8), **MBERGLG),
    "every sd 0": Case((2, 2, 3, 3), (0.0, 0.0, 0.0), "probit"),
    "two tiny sds": Case((2, 2, 3, 3), (0.9, 1e-3, 1e-6)),
    "small sds": Case((2, 2, 3, 3), (0.6, 0.05, 0.1), "cloglog"),
    "a tiny log-gamma": Case((3, 4, 3), (0.8, 0.004), **MBERGLG),
    "a narrow skewed intercept": Case((3, 4, 3), (0.8, 0.02), effect="glg", shape=1.5),
    "a wide skewed intercept": Case((3, 4, 1), (0.5, 0.5), effect="glg", shape=2.5),
    "large sds": Case((3, 4, 3), (6.0, 9.0)),
    "a long tail": Case((3, 4, 8), (1.0, 3.0), **MBERGLG),
    "negative scales": Case((2, 3, 3, 2), (-0.5, 0.7, -1.1), effect="glg", shape=0.6),
    "a negative log-gamma": Case((3, 4, 4), (-0.5, -0.8), **MBERGLG),
    "rare events": Case((4, 10, 10), (1.0, 0.5), "cloglog", intercept=-5.0),
}
CASES = ORDINARY | HARD


def on_a_grid(case):
    """Each block's log-likelihood, with one fine and wide grid for every level."""
    data, step = case.data(), 0.08
    grid = step * np.arange(-400, 201)
    eta = case.intercept + 0.5 * data.x + 0.2 * data.w
    hit, miss = log_chances(case.link, eta.to_numpy()[:, None] + grid)
    logs = pd.DataFrame(data[["y"]].to_numpy() * hit + (data.n - data.y).to_numpy()[:, None] * miss)
    logs.index = pd.MultiIndex.from_frame(data[case.names])
    for k in reversed(range(len(case.sds))):
        sd, z = case.sds[k], (grid[:, None] - grid) / case.sds[k]
        density = stats.norm.pdf(z) / sd
        if case.effect != "normal" and k == case.cluster % len(case.sds):
            lam = case.shape or sd
            density = stats.loggamma.pdf(lam * z + np.log(lam**-2), lam**-2) * abs(lam) / sd
        logs = logs.groupby(case.names[: k + 1]).sum()
        logs[:] = np.log(np.exp(logs.to_numpy()) @ density * step + 1e-300)
    return logs[400].to_numpy()


def differences(function, x, step):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


@pytest.fixture
def no_other_quadrature(monkeypatch):
    monkeypatch.setattr(convolved, "Nested", None)


@pytest.mark.usefixtures("no_other_quadrature")
@pytest.mark.parametrize("name", ORDINARY)
def test_each_block_matches_a_dense_grid(name):
    likelihood, free = CASES[name].likelihood()
    np.testing.assert_allclose(likelihood.by_block(free), on_a_grid(CASES[name]), atol=1e-7)


@pytest.mark.usefixtures("no_other_quadrature")
@pytest.mark.parametrize("name", [name for name in CASES if name != "five levels"])
def test_values_and_slopes_match_quadrature_within_quadrature(name):
    likelihood, free = CASES[name].likelihood()
    logp, scores, slopes = Nested(likelihood.data, 1e-10).derivatives(free)
    np.testing.assert_allclose(likelihood.by_block(free), logp, atol=2e-7, rtol=0)
    np.testing.assert_allclose(likelihood.scores(free), scores, atol=1e-5, rtol=1e-7)
    np.testing.assert_allclose(likelihood.row_slopes(free), slopes, atol=2e-6, rtol=1e-7)
    verdict = likelihood.verdict(free)
    assert abs(verdict.value - logp.sum()) < verdict.error + 3e-8 < 1e-6  # the other's own error
    np.testing.assert_allclose(verdict.gradient, scores.sum(axis=0), atol=1e-5, rtol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_the_hessian_matches_differences(name):
    likelihood, free = CASES[name].likelihood()
    value, gradient, hessian = likelihood.hessian(free)
    fine = convolved.Convolved(likelihood.data, 1e-12)
    assert value == pytest.approx(fine.value_and_grad(free)[0], abs=1e-6)
    numeric = differences(lambda at: fine.value_and_grad(at)[0], free, 1e-5)
    np.testing.assert_allclose(gradient, numeric, atol=1e-4, rtol=1e-6)
    numeric = differences(lambda at: fine.value_and_grad(at)[1], free, 1e-4)
    scale = np.sqrt(1 + np.abs(np.diag(numeric)))
    errors = np.abs(hessian - numeric) / np.outer(scale, scale)
    assert errors[:3, :3].max() < 1e-4 and errors.max() < 1e-2


@pytest.mark.parametrize("options", [{}, MBERGLG])
def test_like_clusters_count_as_often_as_they_occur(options):
    case = Case((3, 30, 1), (0.7, 1.1), **options)
    data = case.data()
    merged, free = case.likelihood(data.assign(x=data.w), "x")
    apart, _ = case.likelihood(data.assign(x=data.w + 1e-12 * data.x), "x")
    assert merged.packed.weights.max() > 2 > apart.packed.weights.max()
    for ours, theirs in zip(merged.hessian(free), apart.hessian(free), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.usefixtures("no_other_quadrature")
@pytest.mark.parametrize("name", ["three levels", "many trials", "a skewed middle"])
def test_a_value_does_not_depend_on_the_values_before(name):
    likelihood, free = CASES[name].likelihood()
    first = likelihood.by_block(free)
    for factor, move in (1e-9, 0.0), (3.0, 4.0), (0.0, -3.0), (-0.2, 0.1):
        likelihood.prepare(free, rough=True)
        likelihood.by_block(np.r_[free[:3] + move, free[3:] * factor])
        likelihood.prepare(free, rough=False)
        np.testing.assert_allclose(likelihood.by_block(free), first, atol=1e-7, rtol=0)


def test_the_order_of_the_rows_and_the_labels_do_not_matter():
    case = CASES["three levels"]
    data = case.data()
    other = data.sample(frac=1, random_state=0).assign(a=lambda d: -d.a, c=lambda d: d.c * 37 % 101)
    (one, free), (two, _) = case.likelihood(data), case.likelihood(other)
    for ours, theirs in zip(one.hessian(free), two.hessian(free), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_tasks_and_threads_do_not_change_the_result(monkeypatch):
    whole, free = CASES["three levels"].likelihood()
    monkeypatch.setattr(convolved, "_TASK_ROWS", 10)
    results = []
    for threads in "1", "2":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        results.append(convolved.Convolved(whole.data, 2e-6).hessian(free)[2])
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], whole.hessian(free)[2], atol=1e-8)


@pytest.mark.parametrize("shape", [4.0, 8.0])  # too many pairs of nodes, and too many nodes
def test_a_block_that_needs_too_long_a_lattice_is_integrated_otherwise(shape):
    case = Case((3, 4, 6), (shape, 0.5), effect="loggamma", cluster=0)
    likelihood, free = case.likelihood()
    assert 0 < len(likelihood._evaluate(free).rest.block_weights) < 3
    other = Nested(likelihood.data, 1e-10)
    logp, scores, slopes = other.derivatives(free)
    np.testing.assert_allclose(likelihood.scores(free), scores, atol=1e-5)
    np.testing.assert_allclose(likelihood.row_slopes(free), slopes, atol=1e-5)
    verdict = likelihood.verdict(free)
    assert abs(verdict.value - logp.sum()) < verdict.error + 3e-8 < 1e-5
    numeric = differences(lambda at: other.value_and_grad(at)[1], free, 1e-3)
    np.testing.assert_allclose(likelihood.hessian(free)[2], numeric, atol=5e-3)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e3, -1e200])
@pytest.mark.parametrize("name", ["two levels", "closed forms"])
def test_absurd_parameters_are_never_preferred_and_leave_no_trace(name, wild):
    likelihood, free = CASES[name].likelihood()
    value = likelihood.value_and_grad(free)[0]
    for k in 0, 3, 4:
        with np.errstate(all="ignore"):
            assert not likelihood.value_and_grad(np.where(np.arange(5) == k, wild, free))[0] > value
        assert likelihood.value_and_grad(free)[0] == pytest.approx(value, abs=1e-7)


def test_rough_integration_gives_no_probability_above_1():
    likelihood, free = CASES["two levels"].likelihood()
    likelihood.prepare(free, rough=True)
    for sd in np.linspace(0.1, 1.2, 12):
        assert likelihood.by_block(np.r_[-30.0, 0.0, 0.0, sd, sd])[0] <= 0


def test_a_subsample_has_some_of_the_blocks():
    likelihood, free = CASES["two levels"].likelihood()
    some = likelihood.subsample(3).scores(free)
    np.testing.assert_allclose(some, likelihood.scores(free)[::3], atol=1e-7)


@pytest.mark.parametrize("lam", [0.4, -1.0, 3.0])
def test_a_gauss_rule_has_the_cumulants_of_its_distribution(lam):
    rules, phi = gauss_rules(lam, 20.0), lam**-2
    mean = (special.digamma(phi) - np.log(phi)) / lam
    truth = [1, 0, special.polygamma(1, phi) / lam**2, special.polygamma(2, phi) / lam**3]
    for n in range(2, MOST_ORDER + 1):
        z, weights = rules[n, POINT, :n], np.exp(rules[n, LOG_WEIGHT, :n])
        moments = [weights @ (z - mean) ** power for power in range(4)]
        np.testing.assert_allclose(moments, truth, atol=1e-9)
