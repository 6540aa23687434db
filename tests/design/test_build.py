import re
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bayes_mberglg import DataError
from bayes_mberglg._util import limits
from bayes_mberglg.design.from_table import design_from_table

FORMULA = "y ~ x + a + (1 | id)"


def refused(message, *args, **options):
    with pytest.raises(DataError, match=re.escape(message)):
        design_from_table(*args, **options)


def recode(y, no, yes, dtype=None):
    return pd.Series([yes if value else no for value in y], dtype=dtype)


@pytest.mark.parametrize(
    ("no", "yes", "dtype"),
    [
        (0.0, 1.0, None),
        (False, True, None),
        (False, True, "boolean"),
        (False, True, object),
        (0, 1, "Int8"),
        (0, 1, "category"),
        ("0", "1.0", None),
        (" No", "YES ", "string"),
        ("n", "Y", "category"),
        ("FALSE", "true", object),
        (b"no", b"yes", object),
    ],
)
def test_standard_responses(data, no, yes, dtype):
    design = design_from_table(FORMULA, data.assign(y=recode(data.y, no, yes, dtype)))
    np.testing.assert_array_equal(design.y, data.y)


def test_one_response_in_many_spellings(data):
    words = [
        ["No", "no ", "N"][i % 3] if y == 0 else ["Yes", " y"][i % 2] for i, y in data.y.items()
    ]
    np.testing.assert_array_equal(design_from_table(FORMULA, data.assign(y=words)).y, data.y)


@pytest.mark.parametrize(
    ("no", "yes", "event"), [(1, 2, 2), (2, 1, "1"), (-1, 1, 1), ("good", "poor", "Poor")]
)
def test_other_responses_need_an_event(data, no, yes, event):
    table = data.assign(y=recode(data.y, no, yes))
    refused("event=", FORMULA, table)
    design = design_from_table(FORMULA, table, event=event)
    np.testing.assert_array_equal(design.y, data.y)
    assert design.event == str(yes)
    refused("event='other' does not occur", FORMULA, table, event="other")


def test_event_flips_a_standard_response(data):
    design = design_from_table(FORMULA, data, event=0)
    np.testing.assert_array_equal(design.y, 1 - data.y)
    assert design.event == "0"


def test_response_may_be_an_expression_or_constant(data):
    np.testing.assert_array_equal(design_from_table("I(k > 2) ~ x + (1 | id)", data).y, data.k > 2)
    assert design_from_table(FORMULA, data.assign(y="no")).y.sum() == 0


def test_non_binary_responses(data):
    refused("'k' must have two values, but it has 3: 1, 2, 3", "k ~ x + (1 | id)", data)
    refused("'high', 'low', 'mid'", "a ~ x + (1 | id)", data, event="low")


@pytest.mark.parametrize(
    "label",
    [
        lambda i: f"p{i:02}",
        lambda i: i / 2,
        lambda i: 2**60 + i,
        lambda i: (i // 5, i % 5),
        lambda i: pd.Timestamp("2020-01-01") + pd.Timedelta(days=i),
        lambda i: i if i < 9 else f"p{i:02}",
    ],
)
def test_cluster_labels_of_any_type(data, label):
    table = data.assign(id=[label(i) for i in data.id])
    design = design_from_table(FORMULA, table)
    np.testing.assert_array_equal(design.cluster, data.id)
    assert design.cluster_labels.tolist() == [label(i) for i in range(30)]
    np.testing.assert_array_equal(design.group_codes(table[::-1])[:, 0], data.id[::-1])


def test_unused_categories_are_dropped_and_their_order_is_kept(data):
    data["id"] = pd.Categorical(data.id, categories=range(40))
    data["a"] = pd.Categorical(data.a, categories=["none", "low", "mid", "high"])
    design = design_from_table(FORMULA, data)
    assert design.n_clusters == 30
    assert design.terms == ("Intercept", "x", "a[T.mid]", "a[T.high]")
    assert design.levels == {"a": ("low", "mid", "high")}


def test_labels_that_look_alike_stay_apart(data):
    design = design_from_table(FORMULA, data.assign(id=["01", "1", "1 "] * 40))
    assert design.n_clusters == 3
    assert [note.name for note in design.notes] == ["similar_labels"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(x=d.x.map(Decimal)),
        lambda d: d.astype({"x": "Sparse[float]", "y": "Sparse[int]"}),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.set_index(["b", "k"]),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
    ],
)
def test_kinds_of_table(data, convert):
    formula = "y ~ x * a + log(z) + (1 | id)"
    design, expected = design_from_table(formula, convert(data)), design_from_table(formula, data)
    assert design.terms == expected.terms
    for name in ("X", "y", "cluster"):
        np.testing.assert_array_equal(getattr(design, name), getattr(expected, name))


def test_the_design_and_the_table_are_independent(data):
    before, values = data.copy(), data.z.to_numpy(copy=True)
    table = pd.DataFrame({**data, "z": values}, copy=False)
    design = design_from_table("y ~ z + offset(z) + (1 | id)", table)
    pd.testing.assert_frame_equal(table, before)
    values[:] = 0
    pd.testing.assert_frame_equal(design.frame, before)
    np.testing.assert_array_equal(design.offset, before.z)


def test_one_mask_for_all_missing_values(data):
    data = data.assign(n=3.0, w=2.0, unused=np.nan).convert_dtypes().set_axis([5, 6, 7] * 40)
    for row, name in enumerate(["y", "x", "x", "z", "id", "n", "w"]):
        data.iloc[row, data.columns.get_loc(name)] = pd.NA
    data.iloc[[1, 7], data.columns.get_loc("a")] = [pd.NA, " "]
    formula = "y ~ scale(x) + a + offset(z) + (1 | id)"
    design = design_from_table(formula, data, trials="n", weights="w")
    expected = design_from_table(formula, data.iloc[8:], trials="n", weights="w")
    for name in ("X", "offset", "y", "trials", "cluster", "weights", "index"):
        np.testing.assert_array_equal(getattr(design, name), getattr(expected, name))
    assert design.full_index.equals(data.index)
    np.testing.assert_array_equal(design.kept, np.arange(120) >= 8)
    counts = "(y: 1, x: 2, a: 2, z: 1, id: 1, n: 1, w: 1)"
    assert design.notes[0].message == (
        f"Dropped 8 of 120 rows with missing values {counts}. The other rows alone define "
        "'scale(x)', for which R would use all of them."
    )
    refused(counts, formula, data, trials="n", weights="w", missing="raise")


def test_an_expression_can_fill_missing_values(data):
    data.loc[:9, "x"] = np.nan
    design = design_from_table("y ~ x.fillna(x.mean()) + x.isna() + (1 | id)", data)
    np.testing.assert_allclose(design.X[:, 1], data.x.fillna(data.x.mean()), rtol=1e-12)
    np.testing.assert_array_equal(design.encode(data[:1]).X, design.X[:1])


def test_nothing_left(data):
    refused("no rows", FORMULA, data[:0])
    refused("Every row has a missing value (x: 120)", FORMULA, data.assign(x=None))


@pytest.mark.parametrize("term", ["z", "offset(z)", "scale(z)", "bs(z, df=4)", "I(1 / z)", "C(z)"])
def test_infinite_values(data, term):
    data["z"] = data.z.round()
    data.loc[17, "z"] = np.inf
    refused("infinite in 1 row (index 17)", f"y ~ {term} + (1 | id)", data)


def test_undefined_values_are_not_dropped(data):
    refused("'log(x)' is undefined", "y ~ log(x) + (1 | id)", data)
    refused("'offset(log(k - 1))' is infinite", "y ~ offset(log(k-1)) + (1 | id)", data)
    refused("'x:z' is infinite", "y ~ x:z + (1 | id)", data.assign(x=1e200, z=1e200))


@pytest.mark.parametrize("term", ["z", "log(z)", "scale(z)", "offset(z)"])
@pytest.mark.parametrize("convert", [str, float])
def test_a_stray_word_among_numbers(data, term, convert):
    data["z"] = data.z.map(convert).astype(object)
    data.loc[3, "z"] = "unknown"
    refused("'unknown'", f"y ~ {term} + (1 | id)", data)


def test_numbers_as_text(data):
    refused("stored as text", "y ~ z + (1 | id)", data.astype({"z": str}))
    assert design_from_table("y ~ k + (1 | id)", data.astype({"k": str})).levels == {
        "k": ("1", "2", "3")
    }
    data["k"] = data.k.map({1: "1", 2: "2", 3: "many"})
    refused("write C(k)", "y ~ k + (1 | id)", data)
    assert design_from_table("y ~ C(k) + (1 | id)", data).levels == {"k": ("1", "2", "many")}


def test_unusable_columns(data):
    refused("dates", FORMULA, data.assign(x=pd.date_range("2020", periods=120)))
    refused("containers", FORMULA, data.assign(x=[[1]] * 120))
    refused("real numbers", FORMULA, data.assign(x=1j))
    refused("only the level 'low'", "y ~ (a | id)", data.assign(a="low"))
    refused("2 columns under the name 'x'", FORMULA, data.rename(columns={"z": "x"}))
    refused("reset_index", FORMULA, data.set_index("id"))
    refused("'Intercept' would stand for two", "y ~ Intercept + (1 | id)", data.assign(Intercept=1))


def test_trials_by_name_array_number_or_cbind(data):
    data["n"] = 3
    shuffled = (data.k + 1).sample(frac=1, random_state=1)
    np.testing.assert_array_equal(
        design_from_table(FORMULA, data, trials=shuffled).trials, data.k + 1
    )
    designs = [
        design_from_table("k ~ x + (1 | id)", data, trials=t) for t in ("n", 3, [3] * 120, data.n)
    ]
    for design in [*designs, design_from_table("cbind(k, n - k) ~ x + (1 | id)", data)]:
        np.testing.assert_array_equal(design.y, data.k)
        assert design.nobs == 360


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("k", {"trials": 2}, "such as 3 out of 2"),
        ("k", {"trials": 0}, "exceeds"),
        ("z", {"trials": 9}, "a proportion from 0 to 1"),
        ("y", {"trials": "z"}, "whole numbers"),
        ("y", {"trials": "a"}, "must be numeric"),
        ("y", {"trials": [1, 2]}, "each of the 120 rows"),
        ("y", {"trials": pd.Series([1, 2])}, "does not match"),
        ("y", {"trials": "k", "event": 1}, "leave out event="),
        ("cbind(y, k)", {"trials": "k"}, "leave out trials="),
        ("cbind(y, y - k)", {}, "whole numbers"),
        ("y", {"weights": "k"}, "vary within the cluster"),
        ("y", {"weights": "y"}, "vary within the cluster"),
        ("y", {"weights": 0.5}, "Survey weights"),
        ("y", {"weights": -1}, "whole numbers"),
        ("y", {"weights": np.inf}, "infinite"),
        ("y", {"weights": 0}, "nothing to fit"),
    ],
)
def test_bad_trials_and_weights(data, formula, options, message):
    refused(message, f"{formula} ~ x + (1 | id)", data, **options)


def test_weights_are_cluster_frequencies(data):
    design = design_from_table(FORMULA, data, weights=data.id.to_numpy() % 3)
    assert design.cluster_labels.tolist() == [i for i in range(30) if i % 3]
    np.testing.assert_array_equal(design.weights, [1, 2] * 10)
    assert (design.n_clusters, design.nobs) == (30, 120)
    assert "40 rows" in design.notes[0].message


def test_rows_without_trials_are_dropped(data):
    data.loc[:4, ["y", "k"]] = 0
    for design in (
        design_from_table(FORMULA, data, trials="k"),
        design_from_table("cbind(y, k) ~ x + (1 | id)", data),
    ):
        np.testing.assert_array_equal(design.kept, np.arange(120) > 4)


def test_without_a_cluster_each_row_is_one(data):
    design = design_from_table("y ~ x", data, weights="k", need_cluster=False)
    assert design.cluster_name is None
    np.testing.assert_array_equal(design.weights[design.cluster], data.k)


@pytest.mark.parametrize("right", ["C(visit)", "name", "C(site):C(ward)", "C(id)"])
def test_an_id_as_a_factor_is_refused_before_allocating(right):
    i = np.arange(20_000)
    table = pd.DataFrame({"y": i % 2, "id": i // 40, "visit": i // 2, "site": i % 900})
    table = table.assign(ward=i % 700, name=[f"n{j // 2}" for j in i])
    tracemalloc.start()
    try:
        refused("ID", f"y ~ {right} + (1 | id)", table)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_limits_on_columns_and_cells(data, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DESIGN_CELLS", 400)
    refused("120 rows and 4 columns", FORMULA, data)
    monkeypatch.setattr(limits, "MAX_DESIGN_COLUMNS", 3)
    refused("more than 3 columns", FORMULA, data)


@pytest.mark.parametrize("convert", [lambda days: days.date, lambda days: days.astype(object)])
def test_dates_held_as_objects_are_no_silent_factor(toenail, convert):
    days = pd.to_datetime(30 * toenail["month"].to_numpy(), unit="D")
    data = toenail.assign(day=pd.Series(convert(days), dtype=object))
    with pytest.raises(DataError, match="'day' holds dates"):
        design_from_table("severe ~ day + (1 | patient)", data)
    assert len(design_from_table("severe ~ C(day) + (1 | patient)", data).terms) == 7
