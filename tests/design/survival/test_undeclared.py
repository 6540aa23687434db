"""Only Surv, subject= and person_period make rows times to an event. A guess is a hint."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from tests.event_times import BREAKS

FAULTS = Path(__file__).parents[2] / "faults"
FORMULA = "status ~ C(period) + trt + (1 | id)"


@pytest.fixture(scope="module")
def bare(diabetic):
    """The rows at risk, as they would come from a file."""
    return pd.DataFrame(mb.person_period(diabetic, "time", "status", breaks=BREAKS).to_dict("list"))


@pytest.mark.filterwarnings("ignore:Boundary fit")
def test_sorting_rare_events_by_their_outcome_changes_nothing():
    data = pd.read_csv(FAULTS / "rare-events.csv")
    for rows in data, data.sort_values("y", kind="stable"):
        fit = mb.Model("y ~ x + (1 | g)", rows).fit()
        np.testing.assert_allclose(fit.means("x")["estimate"], [0.016, 0.027], atol=5e-4)
        assert "event" not in fit.summary().facts.get("Hint", "")
        with pytest.raises(mb.DataError, match="not time-to-event data"):
            fit.survival()


def test_undeclared_periods_get_a_hint_and_are_repeated_outcomes(bare, tmp_path):
    fit, plain = (mb.Model(FORMULA, bare, subject=s).fit() for s in (None, False))
    pd.testing.assert_frame_equal(fit.means("trt"), plain.means("trt"))
    assert "subject= and period='period'" in fit.summary().facts["Hint"]
    plain.save(tmp_path / "fit.nc")
    assert "Hint" not in plain.summary().facts | mb.load(tmp_path / "fit.nc").summary().facts


def test_a_call_about_time_still_finds_the_subjects(bare, eyes):
    fit = mb.Model(FORMULA, bare.sample(frac=1, random_state=0)).fit()
    for ask in (
        lambda f, _: f.survival(by="trt"),
        lambda f, time: f.means("trt", time=time),
        lambda f, time: f.survival_differences("trt", times=time),
        lambda f, _: f.predict({"trt": [1], "period": [3]}, "hazard"),
    ):
        found, expected = (ask(*pair)[["estimate", "lower"]] for pair in ((fit, 3), (eyes, 24)))
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert len(fit.simulate_events(random_seed=1)) == 394


def test_rows_without_periods_give_one_curve_in_any_order(months):
    rows = pd.DataFrame(months[["patient", "karno", "died"]].to_dict("list"))
    curves = [
        mb.Model("died ~ karno + (1 | patient)", data, random_effect="none").fit().survival()
        for data in (rows, rows[::-1])
    ]
    assert len(curves[0]) == months["period"].max()
    pd.testing.assert_frame_equal(*curves)


@pytest.mark.parametrize("empty", [[0.1, 0.25], [0.05, 0.1, 0.2]])
def test_first_periods_without_an_event_change_nothing(diabetic, empty):
    formula = "Surv(time, status) ~ C(period) + trt + (1 | id)"
    options = {"link": "logit", "random_effect": "normal"}
    fit, fewer = (
        mb.Model(formula, diabetic, breaks=[*early, 6, 12, 24, 48], **options).fit()
        for early in (empty, [])
    )
    np.testing.assert_allclose(fit.survival(times=24).iloc[0, 1:], [0.723, 0.673, 0.769], atol=5e-4)
    for ask in (
        lambda f: f.survival(by="trt", times=[6, 12, 24, 48]),
        lambda f: f.effects("trt", time=24),
        lambda f: f.means("trt", average="grid"),
        lambda f: f.survival_differences("trt", times=[6, 48]),
        lambda f: f.restricted_mean(48),
        lambda f: f.median_survival(by="trt"),
    ):
        np.testing.assert_allclose(
            *(ask(f).select_dtypes("number") for f in (fit, fewer)), atol=2e-4
        )
    assert (fit.survival(times=empty).iloc[:, 1:] == 1).all(axis=None)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("log(dose)", {}, r"infinite in 2 rows \(index 0, 1\)"),
        ("log(dose * period)", {}, r"infinite in 2 rows \(index 0, 1\)"),
        ("log(dose)", {"frequencies": "n"}, r"infinite in 2 rows \(index 0, 1\)"),
        ("trt", {"weights": "half"}, r"has 0.5, 0.5 \(index 0, 1\)"),
    ],
)
def test_errors_count_the_users_rows(diabetic, terms, options, message):
    first = diabetic.index < 2
    data = diabetic.assign(dose=1.0 - first, half=1 - first / 2, n=3)
    with pytest.raises(mb.DataError, match=message):
        mb.Model(f"Surv(time, status) ~ {terms} + (1 | id)", data, breaks=BREAKS, **options)


def test_so_do_bad_times_with_frequencies_and_dropped_rows(diabetic):
    formula, first = "Surv(time, status) ~ trt + (1 | id)", diabetic.index < 2
    with pytest.raises(mb.DataError, match="in 2 of its rows"):
        mb.Model(formula, diabetic.assign(time=diabetic.time * ~first), width=6, frequencies=3)
    with pytest.warns(mb.FitWarning, match="Dropped 2 rows with"):
        mb.Model(formula, diabetic.assign(w=1 - first), width=6, weights="w")
