"""Delimited text as people save it."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_mberglg as mb
from bayes_mberglg._util import limits
from bayes_mberglg.tables.numbers import parse


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mb.read_table(path, **options)

    return read


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf16": lambda t: t.encode("utf-16"),
    "utf16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf32": lambda t: t.encode("utf-32"),
    "unicode text": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page in the title": lambda t: ("Études à Liège\n" + t).encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "dos end mark": lambda t: t + "\x1a",
    "decimal commas": european,
    "decimal commas and tabs": lambda t: european(t).replace(";", "\t"),
    "pipes": lambda t: t.replace(",", "|"),
    "aligned by spaces": each_line(lambda s: "".join(c.rjust(14) for c in s.split(","))),
    "sep line": lambda t: "sep=;\n" + european(t),
    "title": lambda t: "Toenail trial, 1998\n\n" + t,
    "padded title": lambda t: "Toenail,,,,,\nYear,1998,,,,\n,,,,,\n" + t,
    "comments": lambda t: "# a, b, c, d, e, f\n# Source: clinic\n" + t + "# end\n",
    "group names": lambda t: "Who,When,When,When,What,What\n" + t,
    "fence": lambda t: "```csv\n" + t + "```\n",
    "blank rows": lambda t: t.replace("\n2,", "\n\n  \n,,,,,\n2,") + ",,,,,\n\n",
    "padding": lambda t: t.replace(",", " ,\u00a0"),
    "quotes": each_line(lambda s: '"' + s.replace(",", '", "') + '"'),
    "empty edges": each_line(lambda s: f",{s},"),
    "trailing separator": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "12.0": lambda t: re.sub(r",(\d)\n", r",\1.0\n", t),
    "gzip": lambda t: gzip.compress(t.encode()),
    "bzip2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("named", [False, True])
def test_toenail_in_every_form(read, toenail, form, named):
    content = FORMS[form](toenail.to_csv(index=False, lineterminator="\n"))
    table = read(content, columns=list(toenail) if named else None)
    pd.testing.assert_frame_equal(table, toenail)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n1,0\nNA,1\n.,0\n,1\n#DIV/0!,0\n", {}, [1, *[np.nan] * 4]),
        ("x,y\n1,0\n?,1\n-99.0,0\n", {"na_values": ["?", -99]}, [1, np.nan, np.nan]),
        ("x,y\nNA,0\nEU,1\n", {"keep_default_na": False}, ["NA", "EU"]),
        ("x,y\nNone,0\nMild,1\n", {}, ["None", "Mild"]),
        ("x,y\n01,0\n1,1\n", {"text": "x"}, ["01", "1"]),
        ("x,y\n01,0\n1,1\n", {"numeric": ["x"]}, [1, 1]),
        ("x,y\n01,0\n02,1\n", {}, [1, 2]),
        ("x,y\n0.5,0\n0.50,1\n2,1\n", {}, [0.5, 0.5, 2]),
        ("x,y\n9007199254740993,0\n9007199254740992,1\n", {}, [2**53 + 1, 2**53]),
        (f"x,y\n{10**20},0\n{10**20 + 1},1\n", {}, [str(10**20), str(10**20 + 1)]),
        ("x,y\n1.234,0\n2.345,1\n", {}, [1.234, 2.345]),
        ("x;y\n1.234;0,5\n2.345;1\n", {}, [1234, 2345]),
        ("x;y\n1,234;0,5\n2,345;1\n", {}, [1.234, 2.345]),
        ("x;y\n1,234;0\n2,345;1\n", {"decimal": ","}, [1.234, 2.345]),
        ('x,y\n"1,234.5",0\n7,1\n', {}, [1234.5, 7]),
        ("x;y\n1\u00a0234,5;0\n−７;1\n", {}, [1234.5, -7]),
        ("x,y\nYes,0\nyes,1\nYes,1\nno,0\n", {}, ["Yes", "Yes", "Yes", "no"]),
        ("x,y\nTRUE,0\nfalse,1\n", {}, [True, False]),
        ("x,y\ne\u0301,0\n\u00e9,1\n", {}, ["é", "é"]),
        ('x,y\n"a, b\nc",0\nd,1\n', {}, ["a, b\nc", "d"]),
        ("x,y\nЖ,0\nМ,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Ж", "М"]),
        ("x,y\n0,Ж\n1,М\n".encode("cp1251"), {"columns": ["x"]}, [0, 1]),
        ("X ,y,y\n1,2,a\n3,oops,5\n", {"columns": ["x"]}, [1, 3]),
        ("x,y\nkg,cm\n1,2\n3,4\n", {"skip_lines": [2]}, [1, 3]),
        ("a,b\nx,y\n1,2\n", {"header_line": 2}, [1]),
        ("x,2019,2020\n1,2,3\n4,5,6\n", {}, [1, 4]),
        ("x,y,\na,u,p\nb,u,q\nc,v,r\n", {}, ["a", "b", "c"]),
        ('"x" "y"\n"1" 5 "a b"\n"2" 6 "c"\n', {}, [5, 6]),
        ('"","x"\n"1",5\n"2",6\n', {}, [5, 6]),
        ("x,y\n1,0\n2,1\n3,1\n4+,0\n", {}, ["1", "2", "3", "4+"]),
        ("x,y\n<5,0\n5-9,1\n10,1\n11,0\n", {}, ["<5", "5-9", "10", "11"]),
        ("x,y\n0,0\n1,1\n2 or more,1\n", {}, ["0", "1", "2 or more"]),
        ('x,y\nP 1,0\nP\xa01,1\nP 1\xa0,1\n\xa0"P 1",0\n', {}, ["P 1"] * 4),
        ("x,y\nP1,0\nP1\xa0,1\nP2,1\n".encode("cp1252"), {}, ["P1", "P1", "P2"]),
        ("x\n1\n2\n", {}, [1, 2]),
        ("x:y\n1:2\n", {"sep": ":"}, [1]),
    ],
)
def test_values(read, content, options, expected):
    column = read(content, **options)["x"]
    pd.testing.assert_series_equal(
        column.astype(object), pd.Series(expected, dtype=object, name="x"), check_exact=True
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,y\n1,0\n\nabout 2,1\n3,1\n", {}, r"'x'.*'about 2' \(line 4\).*na_values=.*text="),
        ("x,y\n<5,0\n<5,1\n" + "".join(f"{k}.5,1\n" for k in range(5, 10)), {}, "'<5'.*first of 2"),
        ("x,y\n1,0\n2+,0\n3,1\n4,1\n5,0\n", {}, "'2\\+'.*not a number"),
        ("x,y\na,0\nb,1\n", {"numeric": ["x"]}, "'a'.*not a number"),
        ("x,y\n" + "".join(f"{k}%,0\n" for k in range(20)), {}, "with a symbol"),
        ("x,y\n01,0\n1,1\n", {}, r"'01' \(line 2\) and '1' \(line 3\).*text=.*numeric="),
        ("x,y\n1.1,0\n1.2,0\n1.10,1\n", {}, "two labels"),
        ("x,y\nDrug,0\nDrug,1\ndrug,1\n", {}, "'Drug'.*'drug'.*one label"),
        ("x;y\n1.234;0\n2.345;1\n", {}, "1.234 or 1234.*decimal="),
        ('x,y\n"1,234",0\n7,1\n', {}, "1234 or 1.234.*decimal="),
        ("x;y\n0,5;0\n0.25;1\n0.75;1\n", {}, "'0,5'.*another decimal mark"),
        ("x,y\n1,0\n2,5,1\n3,1\n", {}, "3 values on line 3.*quotes"),
        ("x,y\n1,5,0\n2,5,1\n3,5,1\n", {}, "3 values on line 2"),
        ("x,y,z\n1,0,1\n2,0,1\n3,1", {}, r"2 values on line 4.*skip_lines=\[4\]"),
        ('x,y\n1,a\n2,"b\n3,c\n4,d\n', {}, "Line 3 has a quotation mark"),
        ("x,y\na,b\nx,y\na,c\n", {"columns": ["x"]}, "Line 3 repeats"),
        ("x,y\na,1\nb,2\nTotal,3\n", {}, "Line 4 .*total"),
        ("x,y\nkg,cm\n1,2\n3,4\n", {}, r"'kg'.*skip_lines=\[2\]"),
        ("1,0\n2,1\n3,1\n", {}, "No line of column names"),
        ("x,x\n1,2\n", {}, "2 columns are named 'x'"),
        ("month,y\n1,2\n", {"columns": ["mnth"]}, "no column 'mnth'. Did you mean 'month'"),
        ("x,y\n1,2\n", {"text": ["z"]}, "no column 'z'"),
        ("x,y\nЖенщина,0\nМужчина,1\n".encode("cp1251"), {}, "not UTF-8.*encoding="),
        ("x,y\n男,0\n女,1\n".encode("gbk"), {}, "not UTF-8.*encoding="),
        ("пол,y\n1,0\n".encode("cp1251"), {"columns": ["пол"]}, "not UTF-8.*encoding="),
        ("x,y\ncafé,0\n".encode() + b"caf\xe9,1\n", {}, "not UTF-8"),
        (b"x,y\n1,2\n\xe9,1\n", {"encoding": "utf-8"}, "Line 3 is not utf-8"),
        ("x,y\n1,2\n", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("x,y\n", {}, "no rows"),
        ("", {}, "empty"),
        ("\n\n", {}, "no table"),
        ('[{"x": 1, "y": 2}]', {}, "known format"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\x02", {}, "known format"),
        pytest.param(gzip.compress(b"x,y\n1,2\n", mtime=0)[:-9], {}, "damaged", id="cut gzip"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(mb.DataError, match=message):
        read(content, **options)


def test_a_western_code_page_is_read_and_says_so(read):
    content = "âge,arm\n1,térbinafine\n2,placebo\n".encode("cp1252")
    with pytest.warns(mb.FitWarning, match="Windows-1252.*'âge'"):
        table = read(content)
    assert table.to_dict("list") == {"âge": [1, 2], "arm": ["térbinafine", "placebo"]}
    pd.testing.assert_frame_equal(read(content, encoding="cp1252"), table)


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:,.3f}", "{:.17E}"]))
def test_numbers_agree_with_python(value, style):
    text = style.format(value)
    assert parse(text, ".") == float(text.replace(",", ""))
    assert parse(text.translate(str.maketrans(".,", ",.")), ",") == float(text.replace(",", ""))


@pytest.mark.parametrize("text", ["1_000", "0x10", "01.02.2024", "12.10.100", "1,2,3", "2²", "e5"])
def test_what_is_not_a_number(text):
    assert parse(text, ".") is None
    assert parse(text, ",") is None


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(mb.DataError, match="no such file"):
        mb.read_table(tmp_path / "absent.csv")
    with pytest.raises(mb.DataError, match="folder"):
        mb.read_table(tmp_path)
    with pytest.raises(mb.DataError, match="path of a file"):
        mb.read_table(pd.DataFrame())


def test_zip_archives(tmp_path, monkeypatch):
    path = tmp_path / "data.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "x,y\n" + "1,2\n" * 1000)
    assert mb.read_table(path).shape == (1000, 2)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "x\n1\n")
    with pytest.raises(mb.DataError, match=r"'a.csv', 'b.csv'"):
        mb.read_table(path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2000)
    with pytest.raises(mb.DataError, match="limit of 2,000 bytes"):
        mb.read_table(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_the_size_limit_applies_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2000)
    with pytest.raises(mb.DataError, match="limit of 2,000 bytes"):
        read(pack(b"x,y\n" + b"1,2\n" * 1000))
