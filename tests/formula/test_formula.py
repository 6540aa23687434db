import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_mberglg import DataError
from bayes_mberglg._util import limits
from bayes_mberglg.design.from_table import design_from_table
from bayes_mberglg.formula.parsing import columns_used


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x * z",
        "0 + x",
        "a - 1",
        "-1 + a:b",
        "a:b",
        "a * b * x",
        "x:a",
        "a / x",
        "x + b + a %in% b",
        "(x + z + a)**2",
        "(x + z + b)^2 - x:z",
        "C(k) * b",
        "C(a, Treatment('mid'))",
        "C(a, contr.treatment(base='mid')):x",
        "C(a, Sum) * C(k, contr.poly)",
        "0 + C(a, contr.helmert) + C(k, Diff)",
        "C(a, levels=['mid', 'low', 'high'])",
        "C(a, {'first': [1, 0, -1], 'second': [0, 1, -1]})",
        "poly(x, 3):b + scale(z)",
        "poly(x, 2, raw=True)",
        "bs(x, df=5) + center(z)",
        "cr(x, df=4, constraints='center')",
        "log(z) + np.sqrt(z+1) + I(x**2) + {x*z}",
        "I(x > 0) + np.where(a == 'low', x, 0)",
        "C(k // 2) + Q('x')",
        "I(x - x.mean()) + I(z / np.std(z))",
    ],
)
def test_matrix_and_names_equal_formulaic(data, right):
    design = design_from_table(f"y ~ {right} + (1 | id)", data)
    expected = formulaic.model_matrix(right, data)
    assert design.terms == tuple(expected.columns)
    np.testing.assert_allclose(design.X, expected.to_numpy(dtype=float), rtol=1e-13, atol=1e-15)
    assert design.X.flags.c_contiguous


@pytest.mark.parametrize(
    "formula",
    ["y~(1|id)+x", "y ~ x +\n (1 || id)", "y ~ 1 + x + (1 | factor(id))", "`y` ~ `x` + (1|`id`)"],
)
def test_spellings_of_one_model(data, formula):
    design = design_from_table(formula, data)
    assert (design.terms, design.cluster_name) == (("Intercept", "x"), "id")


def test_removing_the_intercept_after_the_cluster_term(data):
    assert design_from_table("y ~ x + (1 | id) - 1", data).terms == ("x",)


@pytest.mark.parametrize(
    "name", ["body mass", "Sepal.Length", "âge", "µg", "a|b ~ (c", "class", "2020", "it's", "x^2"]
)
def test_awkward_names_in_backticks(data, name):
    renamed = data.rename(columns={"z": name, "y": "the y", "id": "the id"})
    formula = f"`the y` ~ `{name}` + scale(log(`{name}`)) + offset(`{name}`) + (1 | `the id`)"
    design = design_from_table(formula, renamed)
    expected = design_from_table("y ~ z + scale(log(z)) + offset(z) + (1 | id)", data)
    np.testing.assert_array_equal(design.X, expected.X)
    np.testing.assert_array_equal(design.encode(renamed[:3]).offset, data.z[:3])
    assert columns_used(formula) == ("the y", name, "the id")


@pytest.mark.parametrize("name", ["scale", "C", "log", "Treatment", "Sum", "float", "np", "v0"])
def test_a_column_may_share_a_name_with_a_function(data, name):
    design = design_from_table(
        f"y ~ scale(log({name})) + (1 | id)", data.rename(columns={"z": name})
    )
    np.testing.assert_array_equal(
        design.X, design_from_table("y ~ scale(log(z)) + (1 | id)", data).X
    )


@pytest.mark.parametrize(
    ("name", "term"),
    [("body mass", "body mass"), ("a-b", "a-b"), ("dose (mg)", "dose (mg)")],
)
def test_errors_suggest_backticks(data, name, term):
    with pytest.raises(DataError, match="backticks"):
        design_from_table(
            f"y ~ {term} + (1 | id)", data.drop(columns=["a", "b"]).rename(columns={"z": name})
        )


def test_columns_used():
    formula = "cbind(k, n - k) ~ C(a, Sum) * bs(x, df=4) + z - z + offset(np.log(t)) + (1 | id)"
    assert columns_used(formula) == ("k", "n", "a", "x", "t", "id")


def test_columns_used_with_names_of_two_readings():
    formula = "y ~ poly(body.mass, 2, raw=T) + I(F * birth.year > Inf) + (s | a/b)"
    assert columns_used(formula) == ("y", "body.mass", "F", "birth", "s", "a", "b")
    assert columns_used(formula, ["birth.year"]) == ("y", "body.mass", "birth.year", "s", "a", "b")


def test_caret_is_a_power_and_integers_do_not_overflow(data):
    data["small"] = (data.k * 40).astype("int8")
    data["big"] = data.k * 10**7
    design = design_from_table("y ~ 0 + I(2 * small^2 + 1) + I(big * big * big) + (1 | id)", data)
    k = data.k.to_numpy(dtype=float)
    np.testing.assert_allclose(design.X, np.c_[2 * (40 * k) ** 2 + 1, k**3 * 1e21])


def test_booleans_add_like_numbers(data):
    design = design_from_table("y ~ I((x > 0) + (2 < z < 4)) + (1 | id)", data)
    expected = [int(x > 0) + int(2 < z < 4) for x, z in zip(data.x, data.z, strict=True)]
    np.testing.assert_array_equal(design.X[:, 1], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "needs a response"),
        ("~ x + (1 | id)", "needs a response"),
        ("y ~ x", "no cluster term"),
        ("y ~ x + 1 | id", "brackets of its own"),
        ("y ~ x * (1 | id)", "brackets of its own"),
        ("y ~ x + (1 | log(z))", "must be a column"),
        ("y ~ x + (1 | id", ") is missing"),
        ("y ~ x) + (1 | id)", "no opening bracket"),
        ("y ~ `x + (1 | id)", "never closed"),
        ("y ~ (1 | id) +", "ends in +"),
        ("y[yes] ~ x + (1 | id)", "event="),
        ("y ~ . + (1 | id)", "List the columns"),
        ("y ~ x^2 + (1 | id)", "I(age**2)"),
        ("y ~ x / 100 + (1 | id)", "inside I(...)"),
        ("y ~ x:offset(z) + (1 | id)", "term of its own"),
        ("y ~ x - offset(z) + (1 | id)", "term of its own"),
        ("y ~ offset(x, z) + (1 | id)", "one argument"),
        ("y ~ offset(a) + (1 | id)", "one column of numbers"),
        ("y ~ s(x) + (1 | id)", "ns(x"),
        ("y ~ I(x > 0 and z > 2) + (1 | id)", "&"),
        ("y ~ C(a, Treatment('none')) + (1 | id)", "Cannot apply the contrasts"),
        ("y ~ C(a, levels=['low', 'mid']) + (1 | id)", "'high'"),
        ("y ~ X + (1 | id)", "Did you mean 'x'"),
        ("y ~ x + (1 | patient)", "no column 'patient'"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(DataError, match=re.escape(message)):
        design_from_table(formula, data)


@pytest.mark.parametrize(
    "term",
    [
        "open('FILE', 'w')",
        "x.to_csv('FILE')",
        "np.save('FILE', x)",
        "I(__import__('pathlib').Path('FILE').touch())",
        "I(x.__class__)",
        "I([v for v in x])",
        "I((lambda: x)())",
        "np.negative(x, out=x)",
        "x.clip(0, inplace=True)",
        "scale(x, _state={})",
    ],
)
def test_formulas_cannot_run_code(data, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DataError, match="not allowed"):
        design_from_table(f"y ~ {term} + (1 | id)", data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + " * limits.MAX_FORMULA_CHARACTERS + "z", "characters"),
        ("*".join(f"x{i}" for i in range(40)), "terms"),
        ("(" + "+".join(f"x{i}" for i in range(40)) + ")**12", "terms"),
        ("(x + z)**999999999", "terms"),
        ("poly(x, 100000000)", "limit"),
        ("bs(x, df=100000000)", "limit"),
        ("I(x + 9**9**9**9)", "Cannot compute"),
        ("I(a * 10000000000)", "needs numbers"),
        ("(" * 2000 + "x" + ")" * 2000, "out of place"),
        ("I(" + "-" * 5000 + "x)", "not a valid expression"),
    ],
    ids=lambda text: text[:20],
)
def test_formula_limits(data, right, message):
    with pytest.raises(DataError, match=message):
        design_from_table(f"y ~ {right} + (1 | id)", data)


def test_a_formula_with_the_most_columns_allowed():
    names = [f"x{i}" for i in range(limits.MAX_DESIGN_COLUMNS - 1)]
    formula = f"y ~ {' + '.join(names)} + (1 | id)"
    assert columns_used(formula) == ("y", *names, "id")


PIECES = [*"xab012++-*:/()()|,`{}.", "**", "%in%", "'u'", "log(", "C(", "I("]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=7), st.sampled_from(["", " "]))
def test_any_text_gives_a_design_or_a_data_error(pieces, space):
    table = pd.DataFrame(
        {"y": [0, 1] * 4, "x": np.arange(1, 9) ** 2, "a": list("uuvv") * 2, "b": list("ssssttts")}
    )
    try:
        design = design_from_table("y ~ " + space.join(pieces), table, need_cluster=False)
    except DataError:
        return
    assert np.linalg.matrix_rank(design.X) == len(design.terms)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("(1/a/b)", "a/b"), ("(1 / a)", "a"), ("(1 \\ a:b)", "a:b"), ("(1 l a)", "a")],
)
def test_a_mistyped_bar_is_named(typed, meant):
    with pytest.raises(DataError, match=rf"vertical bar. Write \(1 \| {meant}\)"):
        design_from_table(f"y ~ x + {typed}", {"y": [0, 1], "x": [0, 1], "a": [0, 1], "b": [0, 1]})
