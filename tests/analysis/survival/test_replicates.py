import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg.design.survival.event_times import censoring
from bayes_mberglg.simulation import power
from tests.event_times import litters

FREE = "Surv(time, status) ~ C(period) + trt + (1 | id)"
QUIET = {"random_seed": 0, "n_jobs": 1, "progressbar": False}


def test_nobody_dies_twice(months):
    fit = mb.Model("died ~ log(period) + karno + (1 | patient)", months).fit()
    drawn = fit.simulate(50, random_seed=0)
    assert (
        drawn.index.equals(months.index) and drawn.groupby(months.patient).sum().max(axis=None) == 1
    )
    earlier = drawn.fillna(0).groupby(months.patient).cumsum() - drawn.fillna(0)
    np.testing.assert_array_equal(drawn.isna(), earlier > 0)


def test_new_event_times_follow_the_curve_and_the_censoring():
    data = litters(0)
    fit = mb.Model(FREE, data).fit()
    drawn = fit.simulate(300, random_seed=0)
    own = data.loc[drawn.index]
    censored, quiet = own.status.to_numpy() == 0, drawn["event"].to_numpy() == 0
    gap = drawn["time"].to_numpy() - own.time.to_numpy()
    assert (gap[censored] <= 0).all() and (gap[censored & quiet] == 0).all()
    assert (gap[~censored & quiet] >= 0).all() and (gap[~censored & ~quiet] > 0).any()
    pooled = mb.Model(
        "Surv(time, event) ~ C(period)", drawn[["time", "event"]], random_effect="none"
    )
    # The sd of one replicate's estimate is under 0.04.
    np.testing.assert_allclose(
        pooled.fit().survival()["estimate"], fit.survival()["estimate"], atol=0.01
    )
    new = fit.simulate(data=pd.DataFrame({"id": range(20_000), "trt": 1}), random_seed=0)
    at_once = (new["time"] == 1).mean()
    assert at_once == pytest.approx(1 - fit.survival({"trt": [1]})["estimate"].iloc[0], abs=0.008)


def test_the_censoring_distribution():
    data = pd.DataFrame({"t": [1, 1, 2, 2, 3, 3], "d": [1, 0, 1, 0, 1, 0]})
    design = mb.Model("Surv(t, d) ~ 1", data, random_effect="none").design
    np.testing.assert_allclose(censoring(design), [1 / 5, 1 - 4 / 5 * 2 / 3, 1])


@pytest.mark.slow
def test_true_models_of_pairs_that_no_column_tells_apart_pass():
    flagged = 0
    for seed in range(10):
        rows = pd.DataFrame(mb.person_period(litters(seed), "time", "status").to_dict("list"))
        fit = mb.Model("status ~ period + trt + (1 | id)", rows, period="period").fit()
        flagged += fit.check(replications=600, random_seed=seed)["flagged"].any()
    assert flagged <= 2  # three or more have probability 0.012 at a level of 5%


@pytest.mark.slow
def test_a_wrong_baseline_and_an_ignored_frailty_are_found():
    rising = mb.Model("Surv(time, status) ~ trt + (1 | id)", litters(0, 300, 3, slope=0.3)).fit()
    found = rising.check(random_seed=0).loc["trend of the hazard"]
    assert found["flagged"] and "rises faster" in found["reading"]
    for formula in FREE, FREE.removesuffix(" + (1 | id)"):
        fit = mb.Model(formula, litters(0, 300, 3), random_effect="none").fit()
        found = fit.check(random_seed=0).loc["correlation within id"]
        assert found["flagged"] and "more alike" in found["reading"]


def test_the_bootstrap_agrees_with_wald(eyes):
    found, wald = (
        eyes.conf_int("bootstrap", replications=99, level=0.8, **QUIET),
        eyes.conf_int(level=0.8),
    )
    # The 10% quantile of 99 has a standard error of 0.17 sd.
    np.testing.assert_allclose(found.loc["trt"], wald.loc["trt"], atol=0.7 * eyes.bse["trt"])


def test_replicates_may_leave_late_periods_empty_or_unreached(veteran):
    fit = mb.Model(
        "Surv(days, died) ~ C(period) + karno", veteran, width=90, random_effect="none"
    ).fit()
    found = fit.conf_int("bootstrap", replications=39, **QUIET)
    np.testing.assert_allclose(
        found.loc["karno"], fit.conf_int().loc["karno"], atol=2 * fit.bse["karno"]
    )


@pytest.mark.parametrize("kind", ["marginal", "conditional", "cluster"])
def test_envelopes(eyes, kind):
    found = eyes.envelope(kind, replications=19, **QUIET)
    assert found.method == "each refitted by ML" and found.failed == 0
    assert (found.table["observed"] - found.table["median"]).abs().mean() < 0.15


@pytest.mark.parametrize("terms", [" + (1 | id)", ""])
def test_power_matches_the_standard_error(terms):
    distribution = "loggamma" if terms else "none"
    fit = mb.Model(
        f"Surv(time, status) ~ period + trt{terms}", litters(2), random_effect=distribution
    ).fit()
    size = 150 if terms else 300
    found = power(
        fit, "trt", effect=-1.96 * fit.bse["trt"], clusters=size, replications=100, **QUIET
    )
    assert found.table["power"][0] == pytest.approx(0.5, abs=0.17)


def test_covariates_that_cannot_be_continued_are_refused(months):
    rows = months.assign(dose=np.random.default_rng(0).normal(size=len(months)))
    fit = mb.Model(
        "died ~ log(period) + dose + karno + (1 | patient)", rows, subject="patient"
    ).fit()
    for ask in (
        fit.simulate,
        fit.envelope,
        lambda: fit.conf_int("bootstrap"),
        lambda: power(fit, "dose"),
    ):
        with pytest.raises(mb.DataError, match="'dose' changes with time"):
            ask()
    assert "not checked: 'dose'" in fit.check(random_seed=0)["reading"].iloc[-1]
    assert "independent normals" in fit.envelope("conditional", replications=19, **QUIET).method
    assert fit.simulate(data=rows, random_seed=0).groupby(rows.patient).sum().max(axis=None) == 1


@pytest.mark.parametrize("copies", [1, 2])
def test_influence_leaves_out_whole_subjects(veteran, copies):
    def fit(data, terms="log(period) + karno"):
        options = {"width": 30, "random_effect": "none", "weights": "n"}
        return mb.Model(f"Surv(days, died) ~ {terms}", data, **options).fit()

    data = veteran.assign(n=copies)
    found = fit(data).influence(refits=3)
    assert sorted(found.index) == list(data.index)
    rest = data.assign(n=copies - (data.index == found.index[0])).query("n > 0")
    change = fit(rest).params - fit(data).params
    np.testing.assert_allclose(found.filter(like="change in").iloc[0], change, atol=1e-5)
    assert found["one_step"].iloc[0] == pytest.approx(found["distance"].iloc[0], rel=0.4)
    free = fit(data, "C(period) + karno").influence(refits=5)
    assert free["distance"].max() < 1
    assert free["method"].str.contains("empties a period").any() == (copies == 1)
