from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.inference.intervals import bootstrap


def intervals(fit, replications, **options):
    return fit.conf_int("bootstrap", replications=replications, random_seed=1, n_jobs=1, **options)


def plain(formula, data, **options):
    return mb.Model(formula, pd.DataFrame(data), link="logit", random_effect="none", **options)


@pytest.mark.parametrize(
    "model",
    [
        lambda: plain("y ~ 1", {"y": [60], "n": [200]}, trials="n"),
        lambda: plain("y ~ 1", {"y": [1, 0], "w": [60, 140]}, weights="w"),
    ],
)
def test_a_proportion_gets_the_binomial_quantiles(model):
    limits = intervals(model().fit(), 399, level=0.8).loc["Intercept"]
    margin = 3.5 * np.sqrt(0.1 * 0.9 / 399)
    for events, tail in zip(np.round(200 * special.expit(limits)), (0.1, 0.9), strict=True):
        low, high = stats.binom.ppf([tail - margin, tail + margin], 200, 0.3)
        assert low <= events <= high


def test_toenail_agrees_with_wald(toenail_ml):
    limits = intervals(toenail_ml, 199, level=0.8)
    # A 10% quantile of 199 draws has a standard error of 0.12 standard deviations.
    gap = (limits - toenail_ml.conf_int(level=0.8)).div(toenail_ml.bse, axis=0)
    assert gap.abs().to_numpy().max() < 4 * 0.12


def test_workers_change_nothing(toenail_ml):
    with joblib.parallel_config(backend="threading"):
        shared = toenail_ml.conf_int("bootstrap", replications=39, random_seed=1, n_jobs=2)
    assert shared.equals(intervals(toenail_ml, 39))


def test_separated_refits_count_as_infinite():
    # One event in 20 is none at all in 36% of the replicates.
    fit = plain("y ~ x", {"y": [10, 1], "n": [20, 20], "x": [0, 1]}, trials="n").fit()
    with pytest.warns(mb.FitWarning, match=r"Of 99 .* 0 failed, [2-4]\d were separated"):
        limits = intervals(fit, 99)
    assert limits.loc["x", "lower"] == -np.inf
    assert np.isfinite([limits.loc["x", "upper"], *limits.loc["Intercept"]]).all()


@pytest.mark.parametrize("failures", [1, 2])
def test_failed_refits_count_in_both_tails(monkeypatch, failures):
    fit, real = plain("y ~ 1", {"y": [600], "n": [2000]}, trials="n").fit(), bootstrap.refit
    seen = []

    def failing(design, family, fitted):
        optimum = real(design, family, fitted)
        seen.append(optimum.theta[0])
        if len(seen) > failures:
            return optimum
        return replace(optimum, converged=False, cov=optimum.cov * np.nan)

    monkeypatch.setattr(bootstrap, "refit", failing)
    with pytest.warns(mb.FitWarning, match=f"{failures} failed"):
        limits = intervals(fit, 79).loc["Intercept"].tolist()
    assert len(seen) == 79
    # The limits are the second values from each end.
    assert limits == ([min(seen[1:]), max(seen[1:])] if failures == 1 else [-np.inf, np.inf])


def test_a_boundary_fit_is_doubted():
    data = pd.DataFrame({"y": [0, 1, 1, 0] * 30, "id": np.arange(120) // 4})
    with pytest.warns(mb.FitWarning, match="Boundary"):
        fit = mb.Model("y ~ (1 | id)", data).fit()
    with pytest.warns(mb.FitWarning, match="may be too short"):
        limits = intervals(fit, 39)
    assert limits.loc["lambda", "lower"] == 0 < limits.loc["lambda", "upper"]


def test_refusals(toenail_ml):
    with pytest.raises(ValueError, match="at least 39 replications"):
        intervals(toenail_ml, 38)
    with pytest.warns(mb.FitWarning, match="Separation"):
        separated = plain("y ~ x", {"y": [0, 0, 1, 1], "x": [1, 2, 3, 4]}).fit()
    with pytest.raises(mb.DataError, match=r"did not converge.*profile"):
        intervals(separated, 99)
    rows = [(i, t, i * t % 7, t == i % 5) for i in range(60) for t in range(i % 5 + 1)]
    rows = pd.DataFrame(rows, columns=["id", "period", "x", "y"])
    survival = mb.Model("y ~ x + (1 | id)", rows, random_effect="none", subject="id").fit()
    with pytest.raises(mb.DataError, match=r"'x' changes with time.*profile"):
        intervals(survival, 99)
