"""Workbooks, and the formats of Parquet, Stata, SAS, SPSS and R."""

import sys
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt

import bayes_mberglg as mb
from bayes_mberglg._util import limits


def write_xls(data, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([data.columns, *data.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


WRITERS = {
    "xls": write_xls,
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.set_axis(data.index[::-1].to_list()).to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "dta.gz": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "xpt": pyreadstat.write_xport,
    "sav": pyreadstat.write_sav,
    "rds": lambda data, path: rdata.write_rds(path, data),
    "rda": lambda data, path: rdata.write_rda(path, {"data": data, "n": np.array([1.0])}),
}


def write(data, folder, extension):
    path = folder / f"data.{extension}"
    WRITERS[extension](data, str(path))
    return path


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("extension", WRITERS)
def test_toenail_in_every_format(toenail, tmp_path, extension):
    data = toenail.head(300)
    path = write(data, tmp_path, extension)
    pd.testing.assert_frame_equal(mb.read_table(path), data, rtol=1e-14, atol=0)
    some = mb.read_table(path, columns=["severe", "Patient"])
    assert some.to_dict("list") == {"severe": list(data.severe), "Patient": list(data.patient)}

    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(mb.DataError, match="damaged"):
        mb.read_table(path)


@pytest.mark.parametrize("extension", ["parquet", "dta", "xpt", "rds"])
def test_columns_stored_as_text(tmp_path, extension):
    cells = {"id": ["01", "1", "2"], "x": ["1", "NA", "3"], "z": ["1", "two", "3"]}
    path = write(pd.DataFrame(cells, dtype=object), tmp_path, extension)
    table = mb.read_table(path, columns=["id", "x"])
    assert table.id.tolist() == ["01", "1", "2"]
    np.testing.assert_array_equal(table.x, [1, np.nan, 3])
    assert mb.read_table(path, columns=["id"], numeric=["id"]).id.tolist() == [1, 1, 2]
    with pytest.raises(mb.DataError, match=r"'two' \(row 2\)"):
        mb.read_table(path)


def test_parquet_types(tmp_path):
    data = pd.DataFrame(
        {
            "small": np.array([100, 120], "int8"),
            "id": pd.array([2**53 + 1, None], "Int64"),
            "flag": pd.array([True, None], "boolean"),
            "money": [Decimal("1.50"), Decimal("2.25")],
            "level": pd.Categorical(["low", "high"], ["low", "high"]),
        },
        index=pd.Index(["a", "b"], name="patient"),
    )
    data.to_parquet(tmp_path / "misnamed.csv")
    table = mb.read_table(tmp_path / "misnamed.csv")
    assert (table.small**2).tolist() == [10_000, 14_400]
    assert table.id.tolist() == [2**53 + 1, pd.NA]
    assert table.flag.tolist() == [True, pd.NA]
    assert table.money.to_numpy().dtype == float
    assert table.level.cat.categories.tolist() == ["low", "high"]
    assert table.patient.tolist() == ["a", "b"]


def test_value_labels(tmp_path):
    path = tmp_path / "data.dta"
    pd.DataFrame({"arm": [2, 1, 2], "age": [40, 99, 51]}).to_stata(
        path, write_index=False, value_labels={"arm": {1: "placebo", 2: "drug"}, "age": {99: "?"}}
    )
    with pytest.warns(mb.FitWarning, match="'age' keeps its codes.*99.*na_values="):
        assert mb.read_table(path).age.tolist() == [40, 99, 51]
    table = mb.read_table(path, na_values=[99])
    np.testing.assert_array_equal(table.age, [40, np.nan, 51])
    assert table.arm.tolist() == ["drug", "placebo", "drug"]
    assert table.arm.cat.categories.tolist() == ["placebo", "drug"]
    assert mb.read_table(path, columns=["arm"], numeric=["arm"]).arm.tolist() == [2, 1, 2]


def test_a_workspace_with_several_data_frames(tmp_path):
    path = tmp_path / "data.RData"
    rdata.write_rda(path, {"a": pd.DataFrame({"x": [1.5]}), "b": pd.DataFrame({"y": [2.5]})})
    with pytest.raises(mb.DataError, match=r"several data frames: 'a', 'b'.*sheet="):
        mb.read_table(path)
    assert mb.read_table(path, sheet="a").x.tolist() == [1.5]
    assert mb.read_table(path, columns=["y"]).y.tolist() == [2.5]
    rdata.write_rda(path, {"n": np.array([1.0])})
    with pytest.raises(mb.DataError, match="no data frame"):
        mb.read_table(path)


def test_a_sheet_as_people_lay_it_out(tmp_path):
    day = datetime(2020, 3, 4)
    rows = [
        ["Trial"],
        [],
        [None, "x ", "ok", "day"],
        [None, 1.234, True, day],
        [],
        [None, " 2,5", False, day],
        [None, "#N/A", True],
    ]
    table = mb.read_table(workbook(tmp_path, Notes=[["Read me"], ["first"]], Data=rows))
    assert list(table) == ["x", "ok", "day"]
    np.testing.assert_array_equal(table.x, [1.234, 2.5, np.nan])
    assert table.ok.tolist() == [True, False, True]
    assert table.day.tolist() == [day, day, pd.NaT]


def test_cells_that_a_spreadsheet_changed_are_refused(tmp_path):
    path = workbook(tmp_path, Data=[["id", "x"], ["01", 1], [1, datetime(2020, 5, 1)], [2, 3]])
    with pytest.raises(mb.DataError, match=r"'01' \(line 2\) and '1' \(line 3\)"):
        mb.read_table(path, columns=["id"])
    with pytest.raises(mb.DataError, match=r"'2020-05-01.*line 3\) is not a number"):
        mb.read_table(path, columns=["x"])


def test_several_sheets(tmp_path):
    path = workbook(tmp_path, A=[["x", "y"], [1, 2]], B=[["x", "z"], [3, 4]])
    with pytest.raises(mb.DataError, match=r"several sheets: 'A', 'B'.*sheet="):
        mb.read_table(path, columns=["x"])
    with pytest.raises(mb.DataError, match="no sheet 'C'"):
        mb.read_table(path, sheet="C")
    assert mb.read_table(path, sheet="A").x.tolist() == [1]
    assert mb.read_table(path, columns=["x", "z"]).x.tolist() == [3]


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "rds"])
def test_the_size_limit_applies_after_unpacking(tmp_path, monkeypatch, extension):
    path = write(pd.DataFrame({"x": np.zeros(2000)}), tmp_path, extension)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", path.stat().st_size + 100)
    with pytest.raises(mb.DataError, match="the limit"):
        mb.read_table(path)


def test_a_missing_extra_is_named(toenail, tmp_path, monkeypatch):
    path = write(toenail, tmp_path, "parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(mb.DataError, match="pip install pyarrow python-calamine"):
        mb.read_table(path)


def test_a_workspace_saved_by_r_with_a_tibble_a_function_and_a_fitted_model():
    table = mb.read_table(Path(__file__).with_name("workspace.RData"))
    np.testing.assert_array_equal(table.i, [1, np.nan, 3])
    assert table.arm.cat.categories.tolist() == ["b", "a"]
    assert table.arm.cat.codes.tolist() == [0, 1, -1]
    assert table.ok.tolist() == [True, pd.NA, False]
    assert table.day.tolist() == [datetime(2020, 1, 2), pd.NaT, datetime(2021, 1, 1)]


def test_a_sas_data_set():
    """The file is from write_sas of R's haven, since no Python library writes this format."""
    table = mb.read_table(Path(__file__).with_name("trial.sas7bdat.gz"))
    assert table.patient.tolist() == [1, 1, 2]
    np.testing.assert_array_equal(table.dose, [0.5, np.nan, -2.25])
    assert table.arm.tolist() == ["a", "térb", "a"]
    assert table.day.tolist() == [datetime(2020, 1, 2), pd.NaT, datetime(2021, 1, 1)]


@pytest.mark.parametrize("write_file", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_dates_keep_a_type_of_their_own(tmp_path, write_file):
    days = [date(2020, 1, 2), date(9999, 12, 31)]
    write_file(pd.DataFrame({"day": days, "y": [0, 1]}), str(tmp_path / "data"))
    assert mb.read_table(tmp_path / "data").day.dt.year.tolist() == [2020, 9999]


@pytest.mark.parametrize("extension", ["dta", "sav", "parquet", "rds"])
def test_a_label_can_mark_a_missing_value(tmp_path, extension):
    path, labels = tmp_path / f"data.{extension}", {0: "No", 1: "Yes", 9: "Refused"}
    codes = pd.DataFrame({"y": [1, 9, 0]})
    if extension in ("dta", "sav"):
        getattr(pyreadstat, f"write_{extension}")(
            codes, str(path), variable_value_labels={"y": labels}
        )
    else:
        levels = pd.Index(labels.values(), dtype=object)
        factor = pd.Categorical.from_codes([1, 2, 0], levels)
        write(pd.DataFrame({"y": factor}), tmp_path, extension)
    y = mb.read_table(path, na_values=["Refused"]).y
    assert (y.cat.categories.tolist(), y.cat.codes.tolist()) == (["No", "Yes"], [1, -1, 0])


def test_spss_declares_its_own_missing_values(tmp_path):
    path, data = tmp_path / "data.sav", pd.DataFrame({"age": [40, 98, -1]})
    pyreadstat.write_sav(data, str(path), missing_ranges={"age": [{"lo": 97, "hi": 99}, -1]})
    np.testing.assert_array_equal(mb.read_table(path).age, [40, np.nan, np.nan])


def test_text_in_an_unstated_code_page_is_not_damage(tmp_path):
    path = write(pd.DataFrame({"arm": ["cafe", "tea"]}), tmp_path, "xpt")
    path.write_bytes(path.read_bytes().replace(b"cafe", "café".encode("cp1252")))
    with pytest.raises(mb.DataError, match=r"cannot be decoded.*encoding='cp1252'"):
        mb.read_table(path)
    assert mb.read_table(path, encoding="cp1252").arm.tolist() == ["café", "tea"]


@pytest.mark.parametrize("extension", ["xlsx", "xls"])
@pytest.mark.parametrize("columns", [None, ["id", "x", "y"]])
def test_merged_cells(tmp_path, extension, columns):
    rows = [
        ["Trial"],
        [],
        ["id", "Measured"],
        [None, "x", "y"],
        ["P1\xa0", 1, 0],
        [None, None, 1],
        [],
        [None, 3, 1],
        ["P2", 4, 0],
        [None, 5, 0],
    ]
    # Top, bottom, left and right, counted from 0.
    merged = [(0, 1, 0, 2), (2, 3, 0, 0), (2, 2, 1, 2), (4, 7, 0, 0)]
    path = tmp_path / f"book.{extension}"
    if extension == "xlsx":
        book = openpyxl.load_workbook(workbook(tmp_path, Notes=[["Read me"]], Data=rows))
        for top, bottom, left, right in merged:
            book["Data"].merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    else:
        book = xlwt.Workbook()
        sheet = book.add_sheet("Data", cell_overwrite_ok=True)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.write(i, j, value)
        for span in merged:
            sheet.merge(*span)
    book.save(path)
    table = mb.read_table(path, columns=columns)
    assert list(table) == ["id", "x", "y"]
    assert table.id.fillna("").tolist() == ["P1", "P1", "P1", "P2", ""]
    np.testing.assert_array_equal(table.x, [1, np.nan, 3, 4, 5])
