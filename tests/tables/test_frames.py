from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bayes_mberglg import DataError
from bayes_mberglg.tables.frames import as_pandas

COLUMNS = {"x": [1.5, 2.5], "g": ["a", "b"]}


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        lambda c: pd.DataFrame(c).to_records(index=False),
    ],
)
def test_every_kind_of_table(make):
    assert as_pandas(make(COLUMNS)).to_dict("list") == COLUMNS


def test_polars_types_keep_their_meaning():
    moment = datetime(2020, 1, 1, 12, tzinfo=UTC)
    table = as_pandas(
        pl.DataFrame(
            {
                "id": [2**53 + 1, None],
                "flag": [True, None],
                "level": pl.Series(["hi", "lo"], dtype=pl.Enum(["lo", "hi"])),
                "money": [Decimal("1.5"), None],
                "when": [moment, moment],
            }
        )
    )
    assert table.id.tolist() == [2**53 + 1, pd.NA]
    assert table.flag.tolist() == [True, pd.NA]
    assert table.level.cat.categories.tolist() == ["lo", "hi"]
    np.testing.assert_array_equal(table.money, [1.5, np.nan])
    assert table.when[0] == moment


def test_single_values_are_one_row():
    assert as_pandas({"arm": "b", "month": 1}).to_dict("list") == {"arm": ["b"], "month": [1]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("data.csv", "read_table"),
        (np.zeros((2, 2)), "not ndarray"),
        ({"x": [1, 2], "y": [1]}, "'x' has 2, 'y' has 1"),
        ({"x": np.zeros((2, 2))}, "do not form a table"),
        ("y ~ x + (1 | id)", "formula comes before"),
        (pd.Series({"x": 1}), "For one row"),
    ],
)
def test_what_is_not_a_table(data, message):
    with pytest.raises(DataError, match=message):
        as_pandas(data)
