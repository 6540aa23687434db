import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_mberglg as mb


def spells(**changes):
    return pd.DataFrame({"id": list("abc"), "t": [2, 3, 1], "d": [1, 0, 1]} | changes)


def histories(rows):
    return rows.groupby("id").d.apply(list).to_dict()


def test_one_row_for_each_period_and_the_input_is_untouched():
    data = spells().set_axis([7, 7, 1])
    rows = mb.person_period(data, "t", "d")
    assert histories(rows) == {"a": [0, 1], "b": [0, 0, 0], "c": [1]}
    assert rows.period.tolist() == [1, 2, 1, 2, 3, 1]
    assert rows.index.tolist() == list(range(6))
    pd.testing.assert_frame_equal(data, spells().set_axis([7, 7, 1]))


@pytest.mark.parametrize(
    "data",
    [
        spells(d=[True, False, True]),
        spells().convert_dtypes(),
        spells().astype({"d": "category"}),
        spells().set_index("id"),
        pl.DataFrame(spells().to_dict("list")),
    ],
)
def test_other_kinds_of_table(data):
    rows = mb.person_period(data, time="t", event="d")
    assert histories(rows) == {"a": [0, 1], "b": [0, 0, 0], "c": [1]}


def test_a_time_at_the_end_of_a_period_belongs_to_it_despite_rounding():
    data = spells(t=[0.1 * 3, 0.3, 0.31])
    for partial in ("keep", "drop"):
        rows = mb.person_period(data, "t", "d", width=0.1, partial=partial)
        assert histories(rows) == {"a": [0, 0, 1], "b": [0, 0, 0], "c": [0, 0, 0, 1]}


@pytest.mark.parametrize("periods", [{"width": 2}, {"breaks": [2, 4]}, {"breaks": [0, 2, np.inf]}])
def test_a_partly_observed_period_can_be_dropped(periods):
    kept = mb.person_period(spells(), "t", "d", **periods)
    dropped = mb.person_period(spells(), "t", "d", partial="drop", **periods)
    assert histories(kept) == {"a": [1], "b": [0, 0], "c": [1]}
    assert histories(dropped) == {"a": [1], "b": [0], "c": [1]}


def test_an_event_after_the_last_break_is_censored():
    rows = mb.person_period(spells(t=[9, 3, 5]), "t", "d", breaks=[1, 5])
    assert histories(rows) == {"a": [0, 0], "b": [0, 0], "c": [0, 1]}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"t": [2, 0, 1]}, {}, "'t' holds 0 .*index 1.*add 1"),
        ({"t": [2, None, 1]}, {}, "'t' holds nan"),
        ({"t": [2, np.inf, 1]}, {}, "finite"),
        ({"t": [2, ">5", 1]}, {}, "'>5'"),
        ({"t": [2, 1.5, 1]}, {}, "1.5.*width="),
        ({"t": pd.to_timedelta([1, 2, 3], "D")}, {}, "as a number"),
        ({"d": [1, 2, 2]}, {}, "'d' holds 2 .*Recode"),
        ({"d": [1, None, 0]}, {}, "Fill in the outcome"),
        ({"period": 1}, {}, "period="),
        ({}, {"time": "T"}, "no column 'T'. Did you mean 't'"),
        ({}, {"time": "d"}, "different columns"),
        ({}, {"width": 0}, "positive"),
        ({}, {"width": 1, "breaks": [1]}, "not both"),
        ({}, {"breaks": [3, 2]}, "increasing"),
        ({}, {"breaks": 4}, "increasing"),
        ({"t": [2, 1.7e9, 1]}, {}, "1,700,000,003 rows.*width="),
        ({"t": [2, 1e30, 1]}, {}, "the limit"),
    ],
)
def test_errors(changes, options, message):
    with pytest.raises(mb.DataError, match=message):
        mb.person_period(spells(**changes), **({"time": "t", "event": "d"} | options))


def test_veteran_matches_the_reference(reference_fits):
    reference = reference_fits["loggamma"]["veteran"]
    rows = mb.person_period(mb.datasets.load("veteran"), "days", "died")
    assert len(rows) == reference["nobs"]
    fit = mb.Model(reference["formula"], rows).fit()
    assert fit.llf == pytest.approx(reference["llf"], abs=1e-5)
