import datetime as dt
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_mberglg.storage import netcdf, saved_draws, saved_tables

DAYS = pd.date_range("2021-10-30", periods=3, name="day")
VALUES = [
    *(None, np.nan, -np.inf, pd.NA, pd.NaT, True, 1, 1.0, "1", "", "a\0é😀", 2**80, 1j, b"\xff"),
    *((1, ("a",)), [1, None], {1: {2}}, Decimal("1.10"), Fraction(1, 3), UUID(int=5)),
    *(np.int8(3), np.float32(0.1), np.str_("a"), np.datetime64("2020-01-02"), np.True_),
    *(dt.date(1, 1, 1), dt.time(1, 2), dt.timedelta(1, 2, 3), dt.datetime(2020, 1, 1, 0, 0, 1)),
    dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    *(pd.Timestamp(1, tz="Asia/Tokyo"), pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1)),
]
COLUMNS = {
    **{t: np.array([0, 1, 100], dtype=t) for t in ("?", "i1", "u8", "f2", "f4", "c16", "m8[s]")},
    **{t: pd.array([1, None, 0], dtype=t) for t in ("Int16", "UInt64", "Float32", "boolean")},
    **{t: pd.array(["é", None, ""], dtype=t) for t in ("string[python]", "string[pyarrow]")},
    **{t: pd.array([1, None, 0], dtype=t) for t in ("int8[pyarrow]", "timestamp[ms][pyarrow]")},
    "large": np.array([2**63 - 1, -(2**63), -(2**63) + 2]),
    "float": [np.nan, np.inf, 9.969209968386869e36],
    "text": ["01", "1", None],
    "object text": pd.Series(["a", None, np.nan], dtype=object),
    "dates": pd.to_datetime(["2020-01-01", None, "1700-01-01"]),
    "daily": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "utc": DAYS.tz_localize("UTC"),
    "fixed zone": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "period": pd.PeriodIndex(["2020-01", None, "2021-03"], freq="M"),
    "ordered": pd.Categorical(["b", None, "a"], categories=["b", "unused", "a"], ordered=True),
    "bins": pd.cut([1, 5, np.nan], [0, 2, 9]),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "sparse": pd.arrays.SparseArray([0, 0, 2], fill_value=0),
    "tuples": pd.Series([(1, 2), (3, 4), (1, 2)]),
}


def through_file(path, write, read):
    with netcdf.writing(path / "file.nc") as writer:
        writer.document(write(writer), "manifest")
    with netcdf.reading(path / "file.nc") as reader:
        return read(reader, reader.manifest())


def restored(frame, path):
    return through_file(
        path, lambda w: saved_tables.write_frame(w, frame)[0], saved_tables.read_frame
    )


def test_every_type_of_column(tmp_path):
    frame = pd.DataFrame({name: pd.Series(values) for name, values in COLUMNS.items()})
    pd.testing.assert_frame_equal(restored(frame, tmp_path), frame, check_exact=True)


def test_every_type_of_value(tmp_path):
    frame = pd.DataFrame({"mixed": pd.Series([*VALUES, np.eye(2)], dtype=object)})
    assert list(map(repr, restored(frame, tmp_path).mixed)) == list(map(repr, frame.mixed))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 4, -2, name=("a", 1)),
        pd.Index([5, 5, 1], dtype="int32"),
        pd.Index([1, "1", (1, 2)], dtype=object, tupleize_cols=False),
        pd.MultiIndex.from_arrays([["a", None, "a"], DAYS], names=["id", None]),
        *(
            pd.Index(COLUMNS[name])
            for name in ("daily", "zoned", "period", "bins", "Int16", "text")
        ),
    ],
)
def test_every_type_of_index(index, tmp_path):
    frame = pd.DataFrame(np.eye(3), index=index, columns=index)
    copy = restored(frame, tmp_path)
    pd.testing.assert_frame_equal(copy, frame, check_index_type=True, check_column_type=True)


def test_groups_of_draws(tmp_path):
    rng = np.random.default_rng(0)
    posterior = xr.Dataset(
        {
            "beta": (("chain", "draw", "term"), rng.normal(size=(2, 5, 2)), {"unit": "log"}),
            "a/b c": (("chain", "cluster"), rng.random((2, 3)) < 0.5),
            "message": (("chain", "draw"), np.full((2, 5), None)),
            "empty": (("none",), np.empty(0)),
            "scalar": ((), 1.5),
        },
        coords={
            "term": ["x", "é"],
            "cluster": pd.Index([1, "1", 2.5]),
            "day": DAYS,
            "draw": range(5),
        },
        attrs={"flag": True, "nothing": None, "nested": {"a": [1, 2]}, "time": np.float64(2)},
    )
    stacked = posterior[["beta"]].stack(sample=("chain", "draw"))
    groups = {"posterior": posterior, "other draws": stacked, "bare": xr.Dataset()}
    copy = through_file(
        tmp_path, lambda w: saved_draws.write_groups(w, groups), saved_draws.read_groups
    )
    assert list(copy) == list(groups)
    for name, dataset in groups.items():
        xr.testing.assert_identical(copy[name], dataset)
        assert copy[name].dtypes == dataset.dtypes
    with xr.open_dataset(tmp_path / "file.nc", group="posterior", engine="h5netcdf") as outside:
        np.testing.assert_array_equal(outside.beta.sel(term="é"), posterior.beta[..., 1])


def test_large_arrays_get_their_own_variables(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_POOLED_BYTES", 0)
    test_every_type_of_column(tmp_path)
