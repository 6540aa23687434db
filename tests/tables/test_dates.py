"""Dates and times: as text, and as the numbers that Stata, SPSS, SAS and Arrow store."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas import Timedelta, Timestamp
from pyarrow import parquet

import bayes_mberglg as mb

DAY = Timestamp("2020-03-04")
SINCE_1960 = (DAY - Timestamp("1960-01-01")).days
SINCE_1582 = (datetime(2020, 3, 4) - datetime(1582, 10, 14)).total_seconds()
LATER = DAY + Timedelta(seconds=61)
STORED = {
    pyreadstat.write_dta: {
        "%tdDD/NN/CCYY": (SINCE_1960, DAY),
        "%-tdMon_dd,_CCYY": (-1, Timestamp("1959-12-31")),
        "%dD_m_Y": (SINCE_1960, DAY),
        "%tcDDmonCCYY_HH:MM": (SINCE_1960 * 86_400_000 + 61_000, LATER),
        "%tC": (SINCE_1960 * 86_400_000 + 27_000, DAY),
        "%tw": (60 * 52 + 9, DAY),
        "%tmCCYY-NN": (60 * 12 + 2, Timestamp("2020-03-01")),
        "%tq": (-1, Timestamp("1959-10-01")),
        "%th": (121, Timestamp("2020-07-01")),
        "%ty": (2020, 2020),
        "%9.2f": (7, 7),
    },
    pyreadstat.write_sav: {
        **dict.fromkeys(["DATE9", "ADATE8", "EDATE10", "SDATE8", "JDATE7"], (SINCE_1582, DAY)),
        **dict.fromkeys(["MOYR8", "QYR8", "WKYR10"], (SINCE_1582, DAY)),
        **dict.fromkeys(["DATETIME23.2", "YMDHMS19"], (SINCE_1582 + 61, LATER)),
        **dict.fromkeys(["TIME5", "DTIME11"], (90_000, Timedelta(hours=25))),
        "DOLLAR8.2": (7, 7),
    },
    pyreadstat.write_xport: {
        **dict.fromkeys(["DATE7.", "DDMMYYS10.", "MONYY7.", "WORDDATE18."], (SINCE_1960, DAY)),
        **dict.fromkeys(["E8601DA10.", "YYQ6.", "NLDATE20."], (SINCE_1960, DAY)),
        **dict.fromkeys(
            ["DATETIME16.", "E8601DT19.", "DTDATE9."], (SINCE_1960 * 86_400 + 61, LATER)
        ),
        "HHMM5.": (90_000, Timedelta(hours=25)),
        "BEST12.": (7, 7),
    },
}


@pytest.mark.parametrize("write", STORED, ids=lambda write: write.__name__)
def test_display_formats(tmp_path, write):
    formats = {f"v{k}": display for k, display in enumerate(STORED[write])}
    data = pd.DataFrame({name: [STORED[write][f][0], np.nan] for name, f in formats.items()})
    write(data.assign(y=1.0), str(tmp_path / "data"), variable_format=formats)
    table = mb.read_table(tmp_path / "data")
    found = {display: table[name][0] for name, display in formats.items()}
    assert found == {display: expected for display, (_, expected) in STORED[write].items()}
    assert table[list(formats)].iloc[1].isna().all()


def test_a_business_calendar_is_refused_by_name(tmp_path):
    path, data = tmp_path / "data.dta", pd.DataFrame({"day": [5.0], "y": [1.0]})
    pyreadstat.write_dta(data, str(path), variable_format={"day": "%tbbank"})
    with pytest.warns(mb.FitWarning, match="'day' was left out.*business calendar"):
        assert list(mb.read_table(path)) == ["y"]


def test_parquet_periods_are_read_and_foreign_types_are_refused(tmp_path):
    path, months = tmp_path / "data.parquet", pd.period_range("2020-01", periods=2, freq="M")
    pd.DataFrame({"month": months}).to_parquet(path)
    assert mb.read_table(path).month.tolist() == months.tolist()
    foreign = pa.field("code", pa.int64(), metadata={"ARROW:extension:name": "arrow.r.vctrs"})
    schema = pa.schema([foreign, pa.field("y", pa.int64())])
    parquet.write_table(pa.table([[1], [0]], schema=schema), path)
    with pytest.raises(mb.DataError, match=r"'code' cannot be read.*arrow.r.vctrs"):
        mb.read_table(path, columns=["code"])
    assert mb.read_table(path, columns=["y"]).y.tolist() == [0]


@pytest.fixture(params=["csv", "xlsx", "parquet"])
def read(request, tmp_path):
    def read(days, **options):
        data = pd.DataFrame({"id": [2020111, 2020112, 2020113], "day": days})
        path = tmp_path / f"data.{request.param}"
        getattr(data, "to_" + request.param.replace("xlsx", "excel"))(path, index=False)
        return mb.read_table(path, **options)

    return read


@pytest.mark.parametrize(
    ("written", "date_format"),
    [
        ("04/03/2020", "%d/%m/%Y"),
        ("3/4/20", "%m/%d/%y"),
        ("04.03.2020", {"Day": "%d.%m.%Y"}),
        ("04MAR2020", "%d%b%Y"),
        (20200304, "%Y%m%d"),
        (43894, {"day": "Excel"}),
        ("2020-03-04T00:00", "ISO"),
    ],
)
def test_text_in_a_stated_format(read, written, date_format):
    table = read([written, None, written], date_format=date_format)
    assert table.day.tolist() == [DAY, pd.NaT, DAY]
    assert table.id.tolist() == [2020111, 2020112, 2020113]


def test_text_is_never_guessed(read):
    days = ["04/03/2020", "25/03/2020", "26/03/2020"]
    assert read(days).day.tolist() == days
    with pytest.raises(mb.DataError, match=r"'day', '25/03/2020' \(\w+ \d\) is not a date"):
        read(days, date_format="%m/%d/%Y")
    with pytest.raises(mb.DataError, match=r"None of the columns 'id', 'day' has dates"):
        read(days, date_format="ISO")
    with pytest.raises(ValueError, match="needs codes such as"):
        read(days, date_format="dd/mm/yyyy")


def test_date_cells_beside_text(tmp_path):
    path = tmp_path / "data.xlsx"
    pd.DataFrame({"day": [DAY, "2020-03-04"], "y": [0, 1]}).to_excel(path, index=False)
    assert mb.read_table(path).day.tolist() == [DAY, DAY]
    pd.DataFrame({"day": [DAY, "04/03/2020"], "y": [0, 1]}).to_excel(path, index=False)
    with pytest.raises(mb.DataError, match="date_format="):
        mb.read_table(path)
    assert mb.read_table(path, date_format="%d/%m/%Y").day.tolist() == [DAY, DAY]
