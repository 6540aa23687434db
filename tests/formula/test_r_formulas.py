"""Design matrices against those of R's model.matrix, which r/matrices.R wrote."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_mberglg import DataError
from bayes_mberglg.design.from_table import design_from_table

FOLDER = Path(__file__).parent / "r"
CASES = [json.loads(line) for line in (FOLDER / "matrices.jsonl").read_text().splitlines()]
RECODED, OTHER = "The same model in other columns", "Another model, with a warning"


def cases(wanted):
    chosen = [case for case in CASES if wanted(case["kind"])]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["formula"])


@pytest.fixture(scope="module")
def table():
    types = {
        "code": str,
        "f": pd.CategoricalDtype(["two", "none", "one", "three"]),
        "g": pd.CategoricalDtype(["two", "one", "three"]),
        "o": pd.CategoricalDtype(["start", "middle", "end"], ordered=True),
    }
    return pd.read_csv(FOLDER / "data.csv", dtype=types)


def design_of(formula, table):
    return design_from_table(formula, table, need_cluster=False)


def note_on_r(design):
    return " ".join(note.message for note in design.notes if note.name == "differs_from_r")


def spans_the_same(X, case):
    theirs = np.transpose(case["columns"])
    return X.shape == theirs.shape and np.linalg.matrix_rank(np.c_[X, theirs], 1e-7) == X.shape[1]


@cases(lambda kind: kind not in (RECODED, OTHER))
def test_the_matrix_is_rs(table, case):
    design = design_of(case["formula"], table)
    assert design.index.tolist() == case["rows"]
    np.testing.assert_allclose(design.X, np.transpose(case["columns"]), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(design.offset, case["offset"] or 0, rtol=1e-8)
    np.testing.assert_array_equal(design.y, case["y"])
    assert not note_on_r(design)
    if case["kind"] == "Factors" and "C(" not in case["formula"]:
        for column, name in zip(design.columns, case["names"], strict=True):
            if len(column.parts) == 1 and isinstance(level := column.parts[0].level, str):
                assert name.endswith(level)


@cases(lambda kind: kind != "Responses")
def test_new_rows_are_encoded_alike(table, case):
    design = design_of(case["formula"], table)
    gaps = table[["m", "age"]].isna()
    for rows in ([gaps.m.argmax()], [gaps.age.argmax(), 7, gaps.m.argmax()]):
        new = design.encode(table.iloc[rows])
        assert new.index.tolist() == [row for row in rows if row in case["rows"]]
        np.testing.assert_allclose(new.X, design.X[design.index.get_indexer(new.index)], atol=1e-12)


@cases(lambda kind: kind == RECODED)
def test_other_columns_give_the_same_model(table, case):
    design = design_of(case["formula"], table)
    assert spans_the_same(design.X, case)
    assert not note_on_r(design)


@cases(lambda kind: kind == OTHER)
def test_another_model_is_warned_of_and_the_advice_works(table, case):
    formula = case["formula"]
    design = design_of(formula, table)
    assert not spans_the_same(design.X, case)
    if found := re.search(r"For R's model write C\((.*?)\)\. To keep", note_on_r(design)):
        name = found[1]
        assert spans_the_same(design_of(formula.replace(name, f"C({name})"), table).X, case)
        quiet = design_of(formula.replace(name, f"as.numeric({name})"), table)
        np.testing.assert_array_equal(quiet.X, design.X)
    else:
        term = re.search(r"includes '(.*?)'", note_on_r(design))[1]
        quiet = design_of(f"{formula} + {term}", table)
        assert spans_the_same(quiet.X, {"columns": design.X.T})
    assert not note_on_r(quiet)


@pytest.mark.parametrize(
    ("refused", "advice", "followed", "expected"),
    [
        ("I(x > 0 && t == 1)", "Write &", "I(x > 0 & t == 1)", "(x > 0) * t"),
        ("I(x > 0 || t == 1)", "Write |", "I(x > 0 | t == 1)", "1 - (x <= 0) * (1 - t)"),
        ("I(~k)", "x == 0", "I(k - 1 == 0)", "k == 1"),
        ("I(k & 1)", "x != 0", "I(k - 1 != 0 & t)", "(k > 1) * t"),
        ("I(k == c(1, 2))", "%in%", "I(k %in% c(1, 2))", "k < 3"),
        ("I(k = 1)", "Cannot compute", "I(k == 1)", "k == 1"),
        ("d$x", "as x and not data$x", "x", "x"),
        ("log(d$z)", "as x and not data$x", "log(z)", "log(z)"),
        ("d[, 'x']", "Name a column alone", "x", "x"),
        ("factor(t, exclude=NULL)", "as a column first", "t", "t"),
        ("I(x:z)", "write *", "I(x * z)", "x * z"),
        ("x^2", "I(age**2)", "I(x**2)", "x * x"),
        (
            "I(code > 6)",
            "as.numeric(as.character(x))",
            "I(as.numeric(as.character(code)) > 6)",
            "code != '6'",
        ),
        (
            "I(g > 'two')",
            "ordered(x, levels=",
            "I(ordered(g, levels=c('two', 'one', 'three')) > 'two')",
            "g != 'two'",
        ),
        ("as.numeric(b)", "as.numeric(factor(x))", "as.numeric(factor(b))", "1 + (b == 'v')"),
        (
            "ordered(mixed)",
            "levels=",
            "as.numeric(ordered(mixed, levels=c('apple', 'Pear')))",
            "1 + (mixed == 'Pear')",
        ),
        (
            "cut(k, c(1, 2, 4))",
            "include.lowest=TRUE",
            "cut(k, c(1, 2, 4), include.lowest=TRUE)",
            "k > 2",
        ),
        (
            "ifelse(t, g, 'two')",
            "as.character(f)",
            "I(ifelse(t, as.character(g), 'two') == 'one')",
            "t * (g == 'one')",
        ),
        ("relevel(factor(t), ref=0)", "in quotes", "relevel(factor(t), ref='0')", "t"),
    ],
)
def test_advice_on_refused_terms_works(table, refused, advice, followed, expected):
    with pytest.raises(DataError, match=re.escape(advice)):
        design_of(f"y ~ {refused}", table)
    values = table.eval(expected, engine="python").astype(float)
    np.testing.assert_allclose(design_of(f"y ~ {followed}", table).X[:, 1], values)


def test_a_number_in_treatment_contrasts_stays_the_reference_with_a_warning(table):
    design = design_of("y ~ C(k, contr.treatment(4))", table)
    assert design.columns[1].parts[0].reference == 4
    assert "For R's contrasts write Treatment(1)" in note_on_r(design)


def test_a_column_hides_a_constant(table):
    design = design_of("y ~ I(T * pi)", table.assign(T=table.x))
    np.testing.assert_allclose(design.encode({"T": [2.0], "pi": [0]}).X, [[1, 2 * np.pi]])
    with pytest.raises(DataError, match="no column 'T'"):
        design_of("y ~ T", table)
