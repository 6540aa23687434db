"""Files written by R. r/make.R shows what the larger ones hold."""

import gzip
import time
from pathlib import Path

import pandas as pd
import pytest
from pandas import Timedelta, Timestamp

import bayes_mberglg as mb

FOLDER = Path(__file__).with_name("r")
DAYS = [Timestamp("2020-01-02"), None, Timestamp("1959-12-31")]
PARIS = [
    Timestamp(t, tz="Europe/Paris") if t else None
    for t in ("2020-07-01 12:00:00.5", "", "2020-01-01")
]
KNOWN = {
    "weeks": [Timedelta(days=7), None, Timedelta(days=17.5)],
    "gap": [Timedelta(days=1), None, DAYS[2] - Timestamp("2020-01-01")],
    "clock": [Timedelta(seconds=30), None, Timedelta(hours=25)],
    "itime": [Timedelta(seconds=30), None, Timedelta(hours=12)],
    "span": [Timedelta(hours=1), None, Timedelta(hours=2)],
    "idate": DAYS,
    "asis_date": DAYS,
    "asis": [1.5, None, 3],
    "big": [2**53 + 1, None, -2],
    "small": [1, None, -2],
    "tagged": ["No", None, "Yes"],
    "ranged": [40, None, 51],
    "coded": ["Male", "Female", "Refused"],
    "stage": ["late", "Refused", "early"],
    "with_na": ["a", None, "b"],
    "pending": ["7", None, "9"],
    "latin": ["café", None, "b"],
    "paris": PARIS,
    "fields": PARIS,
    "single": [1, None, 3],
    "m.a": [1, 2, 3],
    "m.b": [4, 5, 6],
    "u.2": ["s", "t", "u"],
    "s.time": [5, 6, 7],
    "s.status": [1, 0, 1],
    "inner.day": DAYS,
    "inner.n": [7, 8, 9],
    "by_group": [2, 4, 6],
}
UNKNOWN = ["ragged", "period", "month", "bytes", "z", "cube", "mars"]


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.fixture(scope="module")
def known():
    return mb.read_table(FOLDER / "known.rds")


@pytest.mark.parametrize("name", KNOWN)
def test_each_class_of_column(known, name):
    assert cells(known[name]) == KNOWN[name]


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [
        ("scaled-column.rds", "z", pytest.approx([-0.87287156, -0.21821789, 1.09108945])),
        ("workspace-with-glm.RData", "y", [0, 1, 0, 1, 1, 0]),
        ("integer64.rds", "id", [1, 2, 3]),
        ("spss-labels.rds", "y", ["No", "Yes", None]),
        ("posixlt.rds", "lt", list(pd.date_range("2020-01-01", periods=3))),
        ("crowded.RData", "y", [0, 1, 0]),
        ("list.rds", "y", [0, 1, 0]),
        ("ascii.rds", "y", [0, 1, 0]),
    ],
)
def test_files(file, name, expected):
    assert cells(mb.read_table(FOLDER / file)[name]) == expected


def test_a_time_keeps_its_zone():
    assert str(mb.read_table(FOLDER / "tokyo-time.rds").t[0]) == "2020-01-01 00:00:00+09:00"


def test_a_time_without_a_zone_follows_the_computers_clock_as_in_r():
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "JST-9")
            time.tzset()
            local = mb.read_table(FOLDER / "known.rds", columns=["local"]).local
    finally:
        time.tzset()
    assert cells(local) == [Timestamp("1970-01-01 09:00"), None, Timestamp("1970-01-01 10:00")]


def test_options_apply_to_factors_labels_and_durations():
    table = mb.read_table(FOLDER / "known.rds", na_values=["Refused"], numeric=["weeks", "tagged"])
    assert cells(table.stage) == ["late", None, "early"]
    assert table.stage.dtype == pd.CategoricalDtype(["late", "early"], ordered=True)
    assert cells(table.coded) == ["Male", "Female", None]
    assert (cells(table.weeks), cells(table.tagged)) == ([1, None, 2.5], [1, None, 2])


def test_unknown_columns_are_named_and_do_not_block_the_others():
    path = FOLDER / "unknown.rds"
    with pytest.warns(mb.FitWarning, match="left out") as warned:
        table = mb.read_table(path)
    assert [str(warning.message).split("'")[1] for warning in warned] == UNKNOWN
    assert table.to_dict("list") == {"x": [1, 2, 3], "y": [0, 1, 0]}
    assert mb.read_table(path, columns=["x", "y"]).equals(table)
    for name in UNKNOWN:
        with pytest.raises(mb.DataError, match=f"Column '{name}' cannot be read: .*In R"):
            mb.read_table(path, columns=["x", name])


def test_two_columns_with_one_name():
    with pytest.raises(mb.DataError, match="2 columns are named 'x'"):
        mb.read_table(FOLDER / "two-columns-one-name.rds")


def test_a_cut_file_is_damaged_but_an_unknown_object_is_not(tmp_path):
    raw, path = gzip.decompress((FOLDER / "known.rds").read_bytes()), tmp_path / "data.rds"
    path.write_bytes(raw[: len(raw) // 2])
    with pytest.raises(mb.DataError, match="damaged"):
        mb.read_table(path)
    path.write_bytes(raw.replace(b"deferred_string", b"some_other_kind"))
    with pytest.raises(mb.DataError, match=r"only R can read.*some_other_kind.*saveRDS"):
        mb.read_table(path)
