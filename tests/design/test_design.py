import pickle

import numpy as np
import pandas as pd
import pytest

from bayes_mberglg import DataError
from bayes_mberglg.design.design import Design
from bayes_mberglg.design.from_table import design_from_table

FUNCTIONS = {
    "hinge": lambda v, at: np.maximum(v - at, 0),
    "knots": [2.0, 3.0],
    "my.total": np.cumsum,
}


@pytest.mark.parametrize(
    "right",
    [
        "scale(x) * a + center(z)",
        "poly(x, 3) + C(k, Sum):b",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
        "bs(z, knots=np.quantile(z, [0.3, 0.6]))",
        "bs(z, knots=knots)",
        "I((x - x.mean()) / x.std()) + I(z > np.median(z))",
        "I(scale(x)**2) + offset(log(z / z.max())) + offset(center(x))",
        "hinge(z, z.quantile(0.4)) + C(x > x.median())",
        "pd.cut(z, [0, 2, 3, 9]) + a.map({'low': 0, 'mid': 1, 'high': 5}) + k.astype(str)",
    ],
)
def test_a_row_never_depends_on_the_others(data, right):
    design = design_from_table(f"y ~ {right} + (1 | id)", data, functions=FUNCTIONS)
    for rows in ([], [7], [90, 3], list(range(119, 60, -2))):
        encoded = design.encode(data.iloc[rows].drop(columns=["y", "id"]))
        np.testing.assert_allclose(encoded.X, design.X[rows], rtol=1e-13, atol=1e-14)
        np.testing.assert_allclose(encoded.offset, design.offset[rows], rtol=1e-13)
        assert encoded.index.tolist() == rows


@pytest.mark.parametrize("term", ["my.total(x)", "demean(x)", "offset(demean(x))", "pd.cut(x, 3)"])
def test_terms_that_mix_rows_are_refused(data, term):
    functions = {**FUNCTIONS, "demean": lambda v: v - v.mean()}
    with pytest.raises(DataError, match="depends on the other rows"):
        design_from_table(f"y ~ {term} + (1 | id)", data, functions=functions)


def test_a_function_that_writes_to_its_argument_changes_nothing(data):
    def floor_at_zero(values):
        values[values < 0] = 0
        return values

    design = design_from_table("y ~ f(x) + x + (1 | id)", data, functions={"f": floor_at_zero})
    np.testing.assert_array_equal(design.X[:, 1:], np.c_[data.x.clip(0), data.x])
    pd.testing.assert_frame_equal(design.frame, data)


def test_new_levels_are_matched_by_value(data):
    design = design_from_table("y ~ a + C(k) + (1 | id)", data)
    new = pd.DataFrame({"a": pd.Categorical(["mid"], categories=["zero", "mid"]), "k": [3.0]})
    np.testing.assert_array_equal(design.encode(new).X, [[1, 0, 1, 0, 1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(a="huge"), "'a' has the level 'huge'"),
        (lambda d: d.assign(k=4), "'k' has the level 4"),
        (lambda d: d.assign(x="one"), "'x' must be numeric"),
        (lambda d: d.assign(x=50.0), "outside the range"),
        (lambda d: d.assign(z=np.inf), "infinite"),
        (lambda d: d.drop(columns="z"), r"offset\(log\(z\)\).*no column 'z'"),
        (lambda d: d.drop(columns="a"), "no column 'a'"),
    ],
)
def test_bad_new_data(data, change, message):
    design = design_from_table("y ~ bs(x, df=4) + a + C(k) + offset(log(z)) + (1 | id)", data)
    assert (design.covariates, design.offset_columns) == (("x", "a", "k"), ("z",))
    with pytest.raises(DataError, match=message):
        design.encode(change(data))


def test_new_rows_with_missing_covariates_are_masked(data):
    design = design_from_table("y ~ x + a + (1 | id)", data)
    new = data[:4].set_axis(list("pqqr")).assign(y=np.nan)
    new.iloc[1, 1], new.iloc[3, 4] = np.nan, None
    rows = design.encode(new)
    assert (rows.kept.tolist(), rows.index.tolist()) == ([True, False, True, False], ["p", "q"])
    np.testing.assert_array_equal(rows.X, design.X[[0, 2]])


def test_outcomes_use_the_training_event(data):
    design = design_from_table("b ~ x + (1 | id)", data, event="v")
    y, trials = design.outcomes({"b": ["V", None, "u"]})
    np.testing.assert_array_equal([y, trials], [[1, np.nan, 0], [1, np.nan, 1]])
    with pytest.raises(DataError, match="holds 'w'"):
        design.outcomes({"b": ["w"]})


def test_outcomes_with_trials(data):
    new = {"y": [2, 0], "k": [5, 1]}
    for formula, trials, expected in [
        ("y", "k", [5, 1]),
        ("y", 4, [4, 4]),
        ("cbind(y, k)", None, [7, 1]),
    ]:
        design = design_from_table(f"{formula} ~ x + (1 | id)", data, trials=trials)
        np.testing.assert_array_equal(design.outcomes(new), [[2, 0], expected])
    with pytest.raises(DataError, match="naming a column"):
        design_from_table("y ~ x + (1 | id)", data, trials=data.k).outcomes(new)


def test_codes_of_new_labels(data):
    design = design_from_table("y ~ x + (1 | id)", data.assign(id=data.id * 2))
    assert design.group_codes({"id": [4.0, 5.0, np.nan]})[:, 0].tolist() == [2, -1, -1]
    assert design.group_codes({"id": ["new"]})[:, 0].tolist() == [-1]
    assert design.group_codes({"id": ["4", "4.0", 6]})[:, 0].tolist() == [2, 2, 3]


def test_from_arrays_and_with_response(data):
    built = design_from_table("y ~ x + (1 | id)", data)
    design = Design.from_arrays(built.X, data.y, data.id * 3, built.terms)
    assert (design.nobs, design.n_clusters) == (120, 30)
    np.testing.assert_array_equal(design.cluster, built.cluster)
    assert design.packed.ones.sum() == data.y.sum()
    assert design.with_response(np.ones(120)).packed.ones.sum() == 120


def test_a_design_can_go_to_another_process(data):
    design = design_from_table("y ~ poly(x, 2) + I(z - z.mean()) + C(a, Sum) + (1 | id)", data)
    copy = pickle.loads(pickle.dumps(design))
    np.testing.assert_allclose(copy.encode(data[:2]).X, design.X[:2], rtol=1e-13)
