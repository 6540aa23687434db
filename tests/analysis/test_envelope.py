import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.analysis import envelope as module
from benchmarks.check_rates import SCENARIOS, Scenario, rates, simulate

QUICK = {"replications": 19, "random_seed": 0, "n_jobs": 1}


def model(**options):
    return simulate(Scenario(**options), np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return model(clusters=60, rows=6).fit()


def test_simultaneous_band_has_its_level_and_agrees_with_p():
    rng, left = np.random.default_rng(0), []
    for _ in range(600):
        curves = np.sort(rng.standard_normal((20, 30)), axis=1)
        table, p = module.bands(curves[0], curves[1:], 0.9)
        limits = table["simultaneous_lower"], table["simultaneous_upper"]
        left.append(not table["observed"].between(*limits).all())
        assert left[-1] == (p <= 0.1)
    assert np.mean(left) == pytest.approx(0.1, abs=3.5 * np.sqrt(0.09 / 600))


@pytest.mark.parametrize(
    ("kind", "count"), [("marginal", 360), ("conditional", 360), ("cluster", 60)]
)
def test_bands_follow_the_normal_quantiles(fit, kind, count):
    found = fit.envelope(kind, **QUICK)
    table = found.table
    assert list(table.index) == list(range(1, count + 1)) and found.failed == 0
    assert table["observed"].is_monotonic_increasing
    assert (table["lower"] < table["median"]).all() and (table["median"] < table["upper"]).all()
    assert (table["median"] - table["quantile"]).abs().mean() < 2 / np.sqrt(19 * count) + 0.02
    pd.testing.assert_frame_equal(table, fit.envelope(kind, **QUICK).table)


def test_an_ignored_effect_leaves_the_band():
    found = model(fitted_distribution="none", scale=1.0).fit().envelope("cluster", **QUICK)
    assert found.pvalue == 0.05 and "leave the simultaneous" in repr(found)


def test_failed_refits_are_counted_and_never_retried():
    # One event and one non-event in a small arm: half of the replicates are separated.
    data = pd.DataFrame({"x": [1] * 2 + [0] * 60, "y": [0, 1] * 31})
    fit, count = mb.Model("y ~ x", data, link="logit", random_effect="none").fit(), 60
    with pytest.warns(mb.FitWarning, match=f"of {count} refits"):
        found = fit.envelope(**{**QUICK, "replications": count})
    assert found.replications == count and f"{found.failed} failed" in repr(found)
    assert found.failed == pytest.approx(count / 2, abs=3.5 * np.sqrt(count / 4))
    with pytest.raises(mb.DataError, match="too few for an envelope"):
        fit.envelope(**QUICK)


def test_a_separated_fit_is_not_refitted(fit):
    data = fit.model.design.frame
    data = data.assign(rare=(data["y"] == 1) & (data["id"] < 3))
    with pytest.warns(mb.FitWarning):
        found = mb.Model("y ~ rare + (1 | id)", data).fit().envelope(**QUICK)
    assert found.failed == 0 and "not refitted" in found.method


def test_event_times_that_cannot_be_drawn_allow_only_conditional_residuals():
    rows = model(clusters=600, time_to_event=True).design.frame
    rows = rows.assign(x=np.cos(rows.index))
    fit = mb.Model("y ~ time + x + (1 | id)", rows, subject="id", period="time").fit()
    with pytest.raises(mb.DataError, match="kind='conditional'"):
        fit.envelope(**QUICK)
    found, rows = fit.envelope("conditional", **QUICK), len(fit.model.design.y)
    assert "independent normals" in found.method
    assert rows > 2000 > len(found.table) and list(found.table.index[[0, -1]]) == [1, rows]


def test_bayesian_envelope(toenail_bayes):
    found = toenail_bayes.envelope("cluster", **QUICK)
    assert len(found.table) == 294 and found.method == "each refitted by ML"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # separation, and short chains
def test_a_posterior_with_no_ml_fit_is_not_refitted(fit):
    data = fit.model.design.frame
    separated = mb.Model(
        "y ~ rare + time + (1 | id)", data.assign(rare=data["y"] * (data["id"] < 3))
    )
    post = separated.sample(chains=1, draws=100, tune=100, random_seed=0, progressbar=False)
    found = post.envelope("cluster", **QUICK)
    assert found.failed == 0 and "not refitted" in found.method


def test_bad_options(fit):
    with pytest.raises(ValueError, match="from 99 up"):
        fit.envelope(level=0.99, replications=50)
    with pytest.raises(ValueError, match="kind must be"):
        fit.envelope("pearson")


@pytest.mark.slow
def test_workers_do_not_change_the_result(fit):
    both = (fit.envelope(**{**QUICK, "n_jobs": n}).table for n in (1, 2))
    pd.testing.assert_frame_equal(*both)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [8, pytest.param(100, marks=pytest.mark.long)])
def test_level_with_refitting(runs):
    rejected = runs * rates(SCENARIOS["true MBerGLG"], "envelope", runs, seed=1)[0]
    assert rejected <= stats.binom.ppf(0.99, runs, 0.05)
