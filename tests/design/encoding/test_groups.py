import re

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg import DataError
from bayes_mberglg.design.design import Design
from bayes_mberglg.design.encoding.records import Column, Part
from bayes_mberglg.design.from_table import design_from_table

ONE = (("Intercept",), ((0,),))
SLOPE = ("Intercept", "x")


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        ("(1|a) + (1|id)", {"id": ONE, "a": ONE}),
        ("(1|a) + (1|k)", {"a": ONE, "k": ONE}),
        ("(1|a/b/k)", {"a:b:k": ONE, "a": ONE, "a:b": ONE}),
        ("(1|(a/b)/k)", {"a:b:k": ONE, "a": ONE, "a:b": ONE}),
        ("(1|a:factor(k))", {"a:k": ONE}),
        ("(1|interaction(a, k))", {"a:k": ONE}),
        ("(x|id)", {"id": (SLOPE, ((0, 1),))}),
        ("((1 + x|id))", {"id": (SLOPE, ((0, 1),))}),
        ("(1 + x||id)", {"id": (SLOPE, ((0,), (1,)))}),
        ("(0 + x|a:b) + (1|b:a)", {"a:b": (SLOPE, ((0,), (1,)))}),
        ("(x - 1|id) + (1|a)", {"a": ONE, "id": (("x",), ((0,),))}),
        ("(0 + b||id)", {"id": (("b[u]", "b[v]"), ((0,), (1,)))}),
        ("(0 + x + z|id) + (1|id)", {"id": ((*SLOPE, "z"), ((0,), (1, 2)))}),
    ],
)
def test_random_terms(data, random, expected):
    groupings = design_from_table(f"y ~ {random}", data).groupings
    assert [(g.name, (g.columns, g.terms)) for g in groupings] == list(expected.items())
    for grouping in groupings:
        codes = data.groupby(grouping.name.split(":")).ngroup()
        np.testing.assert_array_equal(grouping.codes, codes)


def test_slopes_are_encoded_like_fixed_terms(data):
    design = design_from_table("y ~ 1 + (0 + z | k) + (scale(x) * a | id)", data)
    fixed = design_from_table("y ~ scale(x) * a + (1 | id)", data)
    np.testing.assert_array_equal(design.Z, np.c_[fixed.X, data.z])
    np.testing.assert_allclose(design.encode(data[5:8]).Z, design.Z[5:8])
    assert (design.covariates, list(design.levels)) == (("x", "a", "z"), ["a"])
    assert design.encode(data[:2].assign(z=[1, np.nan])).kept.tolist() == [True, False]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(1|id) + (x|id)", {}, "(0 + x | id)"),
        ("(x|id) + (0 + x|id)", {}, "'x' twice"),
        ("(1|a + b)", {}, "(1 | a) + (1 | b)"),
        ("(0|id)", {}, "no effect"),
        ("(1|)", {}, "must be a column"),
        ("(1|a) * (1|b)", {}, "brackets of its own"),
        ("(a * C(k) * b|id)", {}, "limit is 12"),
        ("(0 + x|id)", {}, "random_effect='normal'"),
        ("(1|id) + (1|a)", {"weights": 2}, "frequencies="),
        ("(1|id)", {"cluster": "a"}, "Choose among 'id'"),
        ("(1|id) + (0 + x|a)", {"cluster": "a"}, "no random intercept"),
    ],
)
def test_refusals(data, right, options, message):
    with pytest.raises(DataError, match=re.escape(message)):
        mb.Model(f"y ~ {right}", data, **options)


def test_a_grouping_is_a_factor_only_where_that_leaves_it_something(data):
    assert len(design_from_table("y ~ a + (0 + x | a)", data).terms) == 3
    assert len(design_from_table("y ~ x:a + (1 | a)", data).terms) == 4
    with pytest.raises(DataError, match="Remove a"):
        design_from_table("y ~ a + (1 | a/id)", data)


def test_without_an_intercept_the_grouping_with_most_levels_comes_first(data):
    model = mb.Model("y ~ (0 + x | a) + (0 + z | id)", data, random_effect="normal")
    assert model.design.cluster_name == "id"


def test_the_cluster_can_be_named(data):
    design = design_from_table("y ~ (1|id) + (1|a/b)", data, cluster="b:a")
    assert [g.name for g in design.groupings] == ["a:b", "id", "a"]
    assert (design.cluster_name, len(design.weights)) == ("a:b", 6)


def test_codes_and_groupings_of_new_rows(data):
    design = design_from_table("y ~ (1|id) + (x|a/k)", data)
    new = pd.DataFrame({"a": ["low", "low", "odd", None], "k": [2.0, 9, 1, 1], "x": [1.0, 2, 3, 4]})
    assert design.group_codes(new).tolist() == [[-1, 1, 4], [-1, 1, -1], [-1] * 3, [-1] * 3]
    new["id"] = 77
    inner = design.new_groupings(new, np.arange(4) < 3)[2]
    assert inner.labels.tolist() == ["low:2", "low:9", "odd:1"]
    np.testing.assert_array_equal(inner.Z, [[1, 1], [1, 2], [1, 3]])
    with pytest.raises(DataError, match="'a' has no label in 1 row"):
        design.new_groupings(new, np.ones(4, dtype=bool))


def test_colons_in_labels_do_not_merge_groups(data):
    table = data[:4].assign(a=["1:2", "1"] * 2, b=["3", "2:3"] * 2)
    assert design_from_table("y ~ (1|a:b)", table).group_codes(table).ravel().tolist() == [
        1,
        0,
        1,
        0,
    ]


def test_take(data):
    design = design_from_table("y ~ x + (x|id)", data, weights=data.id + 1)
    part = design.take(np.array([9, 3, 9]))
    assert part.cluster_labels[part.cluster].tolist() == data.id[[9, 3, 9]].tolist()
    np.testing.assert_array_equal(part.weights, part.cluster_labels + 1)
    np.testing.assert_array_equal(part.Z[:, 1], data.x[[9, 3, 9]])
    copy = Design.from_arrays(part.X, part.y, None, part.terms, groupings=part.groupings)
    assert (copy.formula, copy.n_clusters) == ("y ~ x + (1 + x | id)", 2)


def test_columns_say_what_they_stand_for(data):
    columns = design_from_table(
        "y ~ log(z) * C(k, Treatment(2)) + C(a, Sum) + (1|id)", data
    ).columns
    factor = "C(k, Treatment(2))"
    parts = Part("log(z)", "log(z)", ("z",)), Part(f"{factor}[T.3]", factor, ("k",), True, 3, 2)
    name, term = f"log(z):{factor}[T.3]", f"log(z):{factor}"
    assert columns[-1] == Column(name, term, ("log(z)", factor), parts)
    assert columns[0] == Column("Intercept", "Intercept", (), ())
    assert (columns[4].parts[0].is_factor, columns[4].parts[0].level) == (True, None)


@pytest.mark.parametrize(
    ("term", "advice", "terms"),
    [
        ("diag(1 + x | a)", "(1 + x || a)", ((0,), (1,))),
        ("us(x|a)", "(x | a)", ((0, 1),)),
        ("ar1(C(k) + 0 | a)", "(1 | a)", ((0,),)),
        ("cs(b | a)", "(1 | a)", ((0,),)),
    ],
)
def test_advice_on_the_structures_of_glmmtmb_works(data, term, advice, terms):
    with pytest.raises(DataError, match=re.escape(advice)):
        design_from_table(f"y ~ x + {term}", data)
    assert design_from_table(f"y ~ x + {advice}", data).groupings[0].terms == terms
