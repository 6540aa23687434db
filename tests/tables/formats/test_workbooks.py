"""What programs other than Excel, and Excel's other format, leave in an .xlsx file."""

import zipfile
from pathlib import Path

import pytest

import bayes_mberglg as mb
from bayes_mberglg.cli import main

FAULTS = Path(__file__).parents[2] / "faults"


def altered(folder, *replacements):
    """The workbook with formulas, after these changes to its XML."""
    path = folder / "altered.xlsx"
    with zipfile.ZipFile(FAULTS / "uncalculated.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            for before, after in replacements:
                content = content.replace(before, after)
            new.writestr(name, content)
    return path


def test_an_escaped_carriage_return_is_padding():
    table = mb.read_table(FAULTS / "carriage-return.xlsx")
    assert (set(table["id"]), set(table["arm"])) == ({"A", "B", "C"}, {"drug", "placebo"})


def test_strict_open_xml():
    table = mb.read_table(FAULTS / "strict.xlsx")
    assert list(table["id"]) == ["A", "A", "B", "BQ", "C", "C"]
    assert list(table["y"]) == [0, 1, 0, 1, 1, 0]


@pytest.mark.parametrize("stored", ["<v></v>", "<v/>", "", "<v>0</v>"])
def test_formulas_without_results_are_refused_where_they_are_read(stored, tmp_path):
    path = altered(tmp_path, ("<v></v>", stored))
    with pytest.raises(mb.DataError, match=r"'x' has formulas.*row 5.*recalculate it and save"):
        mb.read_table(path)
    assert mb.read_table(path, columns=["id", "y"]).shape == (6, 2)


def test_results_of_zero_and_of_empty_text_are_results(tmp_path):
    zeros = altered(tmp_path, ("<v></v>", "<v>0</v>"), (' fullCalcOnLoad="1"', ""))
    assert list(mb.read_table(zeros)["x"]) == [2, 4, 6, 0, 0, 0]
    blanks = altered(tmp_path, ('"><f>', '" t="str"><f>'))
    assert mb.read_table(blanks)["x"].isna().sum() == 3


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("note", ["01", "1"]),
        ("note", ["5", "5", "6", "high"]),
        ("note,note", ["1,2"]),
        ("note", ['"1,234"', '"0,5"', "0.25"]),
    ],
)
def test_an_ambiguous_column_can_be_left_out(names, cells, tmp_path, capsys):
    lines = [f"{k % 3 == 0:d},{k % 5},{cells[k % len(cells)]}" for k in range(30)]
    (path := tmp_path / "data.csv").write_text("\n".join([f"y,x,{names}", *lines]))
    with pytest.raises(mb.DataError, match=r"'note'.*columns=\["):
        mb.read_table(path)
    assert main(["fit", str(path), "y ~ x", "--random-effect", "none"]) == 0
    assert "30 outcomes" in capsys.readouterr().out
