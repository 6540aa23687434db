import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg.cli import main
from bayes_mberglg.design.survival.undeclared import as_times, by_column
from tests.event_times import BREAKS

TERMS = "C(period) + trt + (1 | id)"


@pytest.fixture(scope="module")
def rows(diabetic):
    return mb.person_period(diabetic, "time", "status", breaks=BREAKS)


def is_untimed(model):
    """Whether the rows are neither taken for times to an event nor hinted to be."""
    return model.design.follow_up is None and by_column(model.design) is None


def exits(design):
    last = design.follow_up.last
    return sorted(
        zip(
            *(design.frame[c].iloc[last] for c in ("id", "trt", "period")),
            design.y[last],
            strict=True,
        )
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("Surv(time, two == 2)", {}),
        ("Surv(time, two)", {}),
        ("Surv (time, event = two)", {}),
        ("survival::Surv(event = status, time = time, type = 'right')", {}),
        ("Surv(time, word)", {"event": "blind"}),
        ("Surv(time, word == 'blind')", {}),
        ("Surv(days / 32, status > 0)", {}),
    ],
)
def test_the_spellings_of_surv_give_the_rows_of_person_period(diabetic, rows, response, options):
    word = diabetic.status.map({0: "sees", 1: "blind"})
    data = diabetic.assign(two=diabetic.status + 1, word=word, days=32 * diabetic.time)
    design = mb.Model(f"{response} ~ {TERMS}", data, breaks=BREAKS, **options).design
    np.testing.assert_array_equal(design.y, rows["status"])
    np.testing.assert_array_equal(design.frame["period"], rows["period"])
    assert list(design.follow_up.timeline.ends) == BREAKS


def test_declared_and_recognised_rows_give_the_same_subjects_and_fit(rows, eyes):
    declared = mb.Model(f"status ~ {TERMS}", rows, subject="eye", period="period")
    pd.testing.assert_series_equal(declared.fit().params, eyes.params)
    assert list(declared.design.follow_up.timeline.ends) == BREAKS
    bare = pd.DataFrame(rows.to_dict("list"))  # as from a file
    for data in rows, bare, bare.sample(frac=1, random_state=0), bare.sort_values(["id", "period"]):
        found = as_times(mb.Model(f"status ~ {TERMS}", data).design)
        assert exits(found) == exits(eyes.model.design)
        declared = mb.Model(f"status ~ {TERMS}", data, period="period").design
        assert exits(declared) == exits(eyes.model.design)
    few = bare[["id", "trt", "period", "status"]].rename(columns={"period": "visit"})
    design = as_times(mb.Model("status ~ trt", few, random_effect="none").design)
    assert (len(design.follow_up.last), design.follow_up.timeline.period) == (394, "visit")


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("toenail", "severe ~ month + (1 | patient)"),
        ("ohio", "wheeze ~ age"),
        ("veteran", "died ~ karno"),
    ],
)
def test_other_data_are_not_taken_for_times_to_an_event(name, formula):
    assert is_untimed(mb.Model(formula, mb.datasets.load(name), random_effect="none"))


def test_a_few_events_in_last_rows_are_chance():
    data = pd.DataFrame({"id": np.repeat(range(50), 3), "period": np.tile([1, 2, 3], 50), "y": 0})
    data.loc[(data.period == 3) & (data.id < 30), "y"] = 1
    assert is_untimed(mb.Model("y ~ 1 + (1 | id)", data))
    assert mb.Model("y ~ 1 + (1 | id)", data, subject="id").design.follow_up is not None


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("Surv(age, time, status)", {}, "delayed entry.*less frail"),
        ("Surv(time=age, time2=time, event=status)", {}, "delayed entry"),
        ("Surv(time, status, type='left')", {}, "only right-censored"),
        ("Surv(time, risk)", {"width": 6}, r"Surv\(time, risk == 12\)"),
        ("Surv(time, status)", {}, "width= or breaks="),
        ("Surv(time - 5, status)", {"width": 6}, "above 0"),
        ("Surv(time, status)", {"width": 6, "subject": "eye"}, "leave out subject="),
        ("Surv(time, status)", {"width": 6, "period": "age"}, "already have"),
        ("status", {"width": 6}, "for time-to-event data"),
        ("Surv(time, status)", {"width": 6, "weights": "risk"}, "weights in 'risk' vary"),
        ("Surv(time, status)", {"subject": False}, "not times to an event"),
    ],
)
def test_refusals(diabetic, response, options, message):
    with pytest.raises(mb.DataError, match=message):
        mb.Model(f"{response} ~ trt + (1 | id)", diabetic, **options)


def test_the_outcome_is_no_covariate(diabetic, rows):
    for term in "log(time)", "status", "trt:time":
        with pytest.raises(mb.DataError, match=r"part of the outcome.*log\(period\)"):
            mb.Model(f"Surv(time, status) ~ {term} + (1 | id)", diabetic, width=6)
    ages = diabetic.assign(exit=diabetic.age + diabetic.time / 12)
    mb.Model("Surv(exit - age, status) ~ age + (1 | id)", ages, width=1)
    for subject in None, "eye":
        with pytest.warns(mb.FitWarning, match="'time', which is part of the outcome"):
            mb.Model("status ~ log(time) + (1 | id)", rows, subject=subject)


def test_the_time_of_exit_may_be_overwritten(rows, eyes):
    for time in np.array(BREAKS)[rows.period - 1], rows.age + rows.period / 7:
        design = mb.Model("status ~ log(time) + trt + (1 | id)", rows.assign(time=time)).design
        assert exits(design) == exits(eyes.model.design)


def test_a_constant_hazard_is_pointed_out(diabetic):
    for terms, shown in ("trt", True), ("log(period)", False), ("(1 | period)", False):
        model = mb.Model(f"Surv(time, status) ~ {terms} + (1 | id)", diabetic, width=12)
        assert ("the same in every period; add C(period)" in repr(model)) is shown


def test_matched_sets_that_list_the_case_last_are_not_subjects():
    sets = pd.DataFrame(
        [(i, j == 1 + i % 4) for i in range(80) for j in range(2 + i % 4)], columns=["set", "case"]
    )
    assert mb.Model("case ~ (1 | set)", sets).design.follow_up is None
    assert mb.Model("case ~ (1 | set)", sets, subject=False).design.follow_up is None


@pytest.mark.parametrize(
    ("visits", "risk", "dropout"), [(2, 0.01, 0.01), (3, 0.02, 0.5), (6, 0.02, 0.8), (2, 0.2, 0.98)]
)
def test_rare_events_and_heavy_dropout_are_not_times_to_an_event(visits, risk, dropout):
    rng, (person, visit) = np.random.default_rng(0), np.indices((400, visits)).reshape(2, -1)
    for _ in range(5):
        data = pd.DataFrame({"id": person, "period": visit + 1, "y": rng.random(len(visit)) < risk})
        data = data[visit < rng.geometric(dropout, 400)[person]]
        assert is_untimed(mb.Model("y ~ 1 + (1 | id)", data))


def test_periods_may_be_counted_from_zero_or_named_by_their_ends(rows, eyes):
    for period, options in [
        (rows.period - 1, {"breaks": BREAKS}),
        (np.array(BREAKS)[rows.period - 1], {}),
    ]:
        data = rows.assign(period=period).sample(frac=1, random_state=0)
        fit = mb.Model(f"status ~ {TERMS}", data, subject="eye", **options).fit()
        np.testing.assert_allclose(fit.restricted_mean(50), eyes.restricted_mean(50), atol=1e-4)
    for lacking in 1, 3:
        with pytest.raises(mb.DataError, match="must count the periods"):
            mb.Model(f"status ~ {TERMS}", rows[rows.period != lacking], subject="eye", width=6)


def test_declared_rows_are_checked(rows):
    late = rows[(rows.period > 1) | (rows.id > 100)]
    for data, subject, message in [
        (late, "eye", "Delayed entry is not supported"),
        (
            rows[rows.period != 2].assign(
                period=lambda d: d.period.mask((d.id == 5) & (d.period == 3), 2)
            ),
            "eye",
            "middle period",
        ),
        (rows, "id", "two rows for one 'period'"),
        (rows.assign(status=rows.status.mask(rows.index == 0, 1)), "eye", "rows after their event"),
    ]:
        with pytest.raises(mb.DataError, match=message):
            mb.Model("status ~ trt + (1 | id)", data, subject=subject)
    with pytest.warns(mb.FitWarning, match="Delayed entry"):
        undeclared = mb.Model("status ~ trt + (1 | id)", late).fit()
    with pytest.raises(mb.DataError, match="enter late"):
        undeclared.simulate()


def test_missing_values_weights_and_frequencies_count_subjects(diabetic):
    formula, data = f"Surv(time, status) ~ {TERMS}", diabetic.assign(n=1 + diabetic.id % 2)
    with pytest.warns(mb.FitWarning, match="1 of 394 rows"):
        mb.Model(formula, data.assign(time=data.time.mask(data.index == 3)), breaks=BREAKS)
    again = data[data.n == 2]
    for option, copy in ("frequencies", again), ("weights", again.assign(id=-again.id)):
        short = mb.Model(formula, data, breaks=BREAKS, **{option: "n"}).fit()
        long = mb.Model(formula, pd.concat([data, copy]), breaks=BREAKS).fit()
        np.testing.assert_allclose(short.survival(by="trt"), long.survival(by="trt"), atol=1e-5)
        assert len(short.simulate(random_seed=0)) == len(data) + len(again)


def test_a_history_may_have_a_row_per_subject(eyes, diabetic, rows):
    new = pd.DataFrame({"id": [-1], "trt": 1, "period": 2})
    found = [
        eyes.predict(new, "cluster", history=data[data.id == 14].assign(id=-1))
        for data in (diabetic, rows)
    ]
    pd.testing.assert_frame_equal(*found)
    assert found[0]["estimate"][0] != pytest.approx(eyes.predict(new)["estimate"][0], rel=0.01)


def test_saving(diabetic, rows, tmp_path):
    for model in (
        mb.Model(f"Surv(time, status == 1) ~ {TERMS}", diabetic, breaks=[12, 24, np.inf]),
        mb.Model(f"status ~ {TERMS}", rows, subject="eye"),
        mb.Model(f"status ~ {TERMS}", rows),
    ):
        fit = model.fit()
        fit.save(tmp_path / "fit.nc")
        loaded = mb.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        for ask in (
            lambda f: f.survival(by="trt"),
            lambda f: f.predict(kind="hazard"),
            lambda f: f.simulate(random_seed=0),
        ):
            pd.testing.assert_frame_equal(ask(loaded), ask(fit))


def test_a_committed_file_still_opens(diabetic):
    """The file is in format 2, and must never be made again."""
    loaded = mb.load(Path(__file__).parent / "format2.nc")
    fit = mb.Model(f"Surv(time, status) ~ {TERMS}", diabetic[:120], breaks=[12, 36, np.inf]).fit()
    assert repr(loaded.model) == repr(fit.model)
    for ask in (
        lambda f: f.survival(by="trt"),
        lambda f: f.predict(kind="hazard"),
        lambda f: f.simulate(random_seed=0),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit), atol=1e-4)


def test_the_command_line(diabetic, rows, eyes, tmp_path, capsys):
    for data, response, flags in [
        (diabetic, "Surv(time, status)", ["--breaks", "6,12,24,36,48,60"]),
        (rows, "status", ["--subject", "eye"]),
    ]:
        data.to_csv(tmp_path / "eyes.csv", index=False)
        main(["fit", str(tmp_path / "eyes.csv"), f"{response} ~ {TERMS}", "--json", *flags])
        assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(dict(eyes.params))


def test_the_command_line_reads_periods_that_the_formula_leaves_out(rows, tmp_path, capsys):
    untidy = rows.period.astype(object).mask(rows.index == 0, "first")
    for period, hinted in (rows.period, True), (untidy, False):
        rows.assign(period=period).to_csv(tmp_path / "rows.csv", index=False)
        assert main(["fit", str(tmp_path / "rows.csv"), "status ~ trt + (1 | id)"]) == 0
        assert ("look like periods" in capsys.readouterr().out) is hinted


def test_separate_samples_of_falling_size_are_not_subjects():
    rng, period = np.random.default_rng(0), np.repeat([1, 2, 3], [900, 600, 300])
    data = pd.DataFrame(
        {"period": period, "x": rng.integers(2, size=1800), "y": rng.random(1800) < 0.1}
    )
    for rows in data, data.sample(frac=1, random_state=0):
        for formula in "y ~ period + x", "y ~ period + (1 | x)":
            assert is_untimed(mb.Model(formula, rows, random_effect="none"))
