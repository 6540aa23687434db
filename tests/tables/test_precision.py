"""Numbers of single precision mean the decimals that were typed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_mberglg as mb
from bayes_mberglg.tables.precision import decimals

TABLE = pd.DataFrame(
    {
        "time": [0.1, 0.2, 0.3, 0.7, 0.1, 0.3],
        "dose": [0.2, 0.1, 0.3, 0.2, 0.3, 0.1],
        "score": [1.1, 99.9, 2.2, 3.3, 99.9, 4.4],
        "y": [1, 0, 1, 1, 0, 1],
    }
)
NARROW = TABLE.astype({"time": "float32", "dose": "float32", "score": "float32"})


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_decimals_are_what_printing_and_reading_give(kind):
    size = np.dtype(kind).itemsize
    values = np.frombuffer(np.random.default_rng(0).bytes(20_000 * size), kind)
    values = values[np.isfinite(values)]
    found = decimals(values)
    np.testing.assert_array_equal(found.astype(kind), values)
    # A power of two has a nearer neighbour below it, which may allow a shorter decimal above.
    usual = (values % 1 != 0) & (np.abs(np.frexp(values)[0]) != 0.5)
    usual &= np.abs(values) >= np.finfo(kind).smallest_normal
    np.testing.assert_array_equal(found[usual], values[usual].astype(str).astype(float))


def test_long_whole_numbers_and_special_values_stay():
    values = [123456792, 3e10, 0, -np.inf, np.nan]
    np.testing.assert_array_equal(decimals(np.float32(values)), values)


@pytest.mark.parametrize(
    "data",
    [
        NARROW,
        NARROW.astype({"time": "Float32", "dose": "float32[pyarrow]"}),
        pl.DataFrame({name: values.to_numpy() for name, values in NARROW.items()}),
    ],
    ids=["numpy", "nullable", "polars"],
)
def test_periods_thresholds_and_levels(data):
    for cut in {"breaks": [0.1, 0.3, 0.7]}, {"width": 0.1}:
        narrow = {name: np.float32(value) for name, value in cut.items()}
        for options in cut, narrow:
            found = mb.person_period(data, "time", "y", **options)
            pd.testing.assert_frame_equal(found, mb.person_period(TABLE, "time", "y", **cut))
    for term in "I(dose > 0.2)", "cut(dose, c(0, 0.2, 1))", "C(dose)", "I(dose %in% c(0.1))":
        found, expected = (
            mb.Model(f"y ~ {term}", d, random_effect="none").design for d in (data, TABLE)
        )
        assert found.terms == expected.terms
        np.testing.assert_array_equal(found.X, expected.X)
        np.testing.assert_array_equal(expected.encode(data).X, expected.X)


def test_categories():
    data = NARROW.astype({"dose": "category"})
    terms = mb.Model("y ~ dose", data, random_effect="none").design.terms
    assert terms == ("Intercept", "dose[T.0.2]", "dose[T.0.3]")


@pytest.mark.parametrize("name", ["table.dta", "table.parquet"])
def test_files(name, tmp_path):
    path = tmp_path / name
    NARROW.to_stata(path, write_index=False) if name.endswith("dta") else NARROW.to_parquet(path)
    expected = TABLE.assign(score=TABLE.score.mask(TABLE.score == 99.9))
    found = mb.read_table(path, na_values=[99.9])
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
