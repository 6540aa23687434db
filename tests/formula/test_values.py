"""Values mean the same whatever their type, in fitted rows and new ones."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mberglg as mb
from bayes_mberglg import DataError
from bayes_mberglg.design.from_table import design_from_table

STAGES = pd.CategoricalDtype(["start", "middle", "end"], ordered=True)


def logit(right, data):
    formula = f"severe ~ {right} + (1 | patient)"
    return mb.Model(formula, data, link="logit", random_effect="normal").fit()


@pytest.mark.parametrize(
    ("right", "name", "expected"),
    [
        ("I(visit > 3 & treatment == 1)", "I(visit > 3 & treatment == 1)", -2.989),
        ("I((visit > 3) & (treatment == 1))", "I((visit > 3) & (treatment == 1))", -2.989),
        ("I(visit == 1 | visit == 7)", "I(visit == 1 | visit == 7)", 0.211),
        ("month * I(~treatment)", "month", -0.566),
    ],
)
def test_comparisons_bind_before_logic(toenail, right, name, expected):
    assert logit(right, toenail).params[name] == pytest.approx(expected, abs=1e-3)


def test_brackets_that_matter_stay_in_the_name(data):
    design = design_from_table(
        "y ~ I((y & k > 1) == 0) + I((y & (k > 2)) == 0) + I((y | 0) == (k > 1)) + (1|id)", data
    )
    assert design.terms[-1] == "I((y | 0) == (k > 1))"


def test_a_boolean_without_its_main_effect(toenail):
    data = toenail.assign(treated=toenail.treatment == 1)
    with pytest.warns(mb.FitWarning, match=re.escape("C(treated)")):
        assert logit("month:treated", data).llf == pytest.approx(-692.38, abs=0.01)
    # glmer gives this for month:treated with nAGQ = 100.
    assert logit("month:C(treated)", data).llf == pytest.approx(-623.9266, abs=1e-4)


def test_substituted_values_keep_a_factors_order(toenail):
    stage = pd.cut(toenail.visit, [0, 2, 4, 7], labels=STAGES.categories)
    fit = logit("I(stage >= 'middle')", toenail.assign(stage=stage))
    risks = fit.predict({"stage": ["start", "middle", "end"]}).iloc[:, 0].to_numpy()
    np.testing.assert_allclose(risks - risks[0], [0, -0.186, -0.186], atol=1e-3)
    effects = fit.effects("stage").query("measure == 'risk difference'")
    np.testing.assert_allclose(effects.estimate, -0.186, atol=1e-3)
    with pytest.raises(DataError, match="'stage' has the level 'late'"):
        fit.predict({"stage": ["late"]})


@pytest.fixture(scope="module")
def typed():
    rng, n = np.random.default_rng(5), 150
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D")
    table = pd.DataFrame(
        {
            "y": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "k": rng.integers(1, 5, n),
            "m": np.where(rng.random(n) < 0.3, np.nan, rng.integers(0, 9, n)),
            "flag": rng.random(n) < 0.5,
            "visit": rng.choice(["6", "7", "10"], n),
            "dose": pd.Categorical(rng.choice([5, 20, 10], n), [20, 10, 5]),
            "stage": pd.Categorical(rng.choice(STAGES.categories, n), dtype=STAGES),
            "day": days,
            "iso": days[::-1].strftime("%Y-%m-%d"),
            "id": np.arange(n) // 5,
            "site": (np.arange(n) % 4).astype(str),
        }
    )
    formula = (
        "y ~ ns(x, 2) + C(k) + I(k.astype(str) == '2'):x + m.fillna(0) + is.na(m) + flag "
        "+ I(~flag):x + I(visit == '7') + visit:x + as.numeric(dose) + I(stage >= 'middle') "
        "+ I(day > '2020-06-01') + I(day.dt.month) + I((iso - iso.min()).dt.days) + offset(k / 2) "
        "+ (stage | id) + (1 | site:k)"
    )
    return table, design_from_table(formula, table)


def as_objects(values):
    return values.astype(object).where(values.notna(), None)


def as_own_type(values):
    """Numbers or dates for text that spells them."""
    if values.name == "iso":
        return pd.to_datetime(values)
    return (
        pd.to_numeric(values.astype(object)) if values.name in ("visit", "site", "dose") else values
    )


CONVERSIONS = [
    lambda v: v,
    as_objects,
    as_own_type,
    lambda v: as_objects(v).map(str, na_action="ignore"),
    lambda v: v.astype("string"),
    lambda v: v.astype("string").fillna(""),
    lambda v: v.astype("string").astype("category"),
    lambda v: as_objects(v).astype("category"),
    lambda v: pd.Series(
        pd.Categorical(as_objects(v), v.dropna().unique().tolist()[::-1], True), v.index
    ),
    lambda v: as_own_type(v).convert_dtypes(),
    lambda v: as_own_type(v).convert_dtypes(dtype_backend="pyarrow"),
    lambda v: v.astype(float) if v.dtype.kind in "bi" else v,
    lambda v: v.astype(np.uint8) if v.dtype.kind in "bi" else v,
    lambda v: as_own_type(v).dt.date if v.name in ("day", "iso") else v,
]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(st.integers(0, 149), min_size=1, max_size=5, unique=True),
    st.lists(st.sampled_from(CONVERSIONS), min_size=12, max_size=12),
)
def test_a_row_does_not_depend_on_the_types_of_its_values(typed, rows, conversions):
    table, design = typed
    part = table.iloc[rows]
    new = pd.DataFrame({c: f(part[c]) for c, f in zip(part, conversions, strict=True)})
    encoded = design.encode(new)
    for name in ("X", "Z", "offset"):
        np.testing.assert_allclose(getattr(encoded, name), getattr(design, name)[rows], atol=1e-13)
    codes = np.transpose([grouping.codes[rows] for grouping in design.groupings])
    np.testing.assert_array_equal(design.group_codes(new), codes)
    np.testing.assert_array_equal(design.outcomes(new)[0], design.y[rows])


@pytest.mark.parametrize(
    ("name", "value"),
    [("day", "01/06/2020"), ("day", 5), ("iso", "01/06/2020"), ("k", "two"), ("flag", "maybe")],
)
def test_values_of_no_fitting_type_are_refused_by_name(typed, name, value):
    table, design = typed
    with pytest.raises(DataError, match=f"'{name}'"):
        design.encode(table[:2].assign(**{name: value}))


@pytest.mark.parametrize(
    "term",
    [
        "I((day - day.min()).dt.days)",
        "as.numeric(day - '2020-01-01')",
        "I(day.dt.month)",
        "I(day > '2020-06-01')",
    ],
)
def test_iso_dates_as_text_are_dates(typed, term):
    table, formula = typed[0], f"y ~ {term} + (1 | id)"
    expected = design_from_table(formula, table).X
    for spelling in ("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S"):
        text = table.assign(day=table.day.dt.strftime(spelling))
        np.testing.assert_array_equal(design_from_table(formula, text).X, expected)
    text = table.assign(day=table.day.dt.strftime("%d/%m/%Y"))
    with pytest.raises(DataError, match=re.escape("pd.to_datetime(..., format='%d/%m/%Y')")):
        design_from_table(formula, text)
    followed = text.assign(day=pd.to_datetime(text.day, format="%d/%m/%Y"))
    np.testing.assert_array_equal(design_from_table(formula, followed).X, expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(day.dt.month)",
        "as.numeric(day - '2020-01-01')",
        "I((day - day.min()).dt.days)",
        "I((day - start).dt.days)",
        "I(k * as.numeric(as.Date(day + 7)))",
    ],
)
@pytest.mark.parametrize(("number", "pattern"), [(44139, "Excel"), (20201104, "%Y%m%d")])
def test_numbers_for_dates_are_quoted_and_the_advice_works(typed, term, number, pattern, tmp_path):
    table = typed[0].assign(day=number + typed[0].index % 5, start=number - 1)
    with pytest.raises(DataError, match=f"'day' holds numbers such as {number},") as refused:
        design_from_table(f"y ~ {term} + (1 | id)", table)
    assert f"date_format={ {'day': pattern} }" in str(refused.value)
    table.to_csv(tmp_path / "data.csv", index=False)
    days = mb.read_table(tmp_path / "data.csv", date_format={"day": pattern})["day"]
    assert days[0] == pd.Timestamp("2020-11-04")


def test_a_date_in_the_formula_needs_one_reading(typed):
    table = typed[0]
    for date in ("2020/06/01", "June 1, 2020", "2020-06"):
        design = design_from_table(f"y ~ I(day >= '{date}') + (1 | id)", table)
        np.testing.assert_array_equal(design.X[:, 1], table.day.dt.month >= 6)
    with pytest.raises(DataError, match="The formula has '06/01/2020'"):
        design_from_table("y ~ I(day >= '06/01/2020') + (1 | id)", table)


def test_dates_are_read_in_the_fitted_time_zone(typed):
    table = typed[0].assign(day=typed[0].day.dt.tz_localize("Asia/Tokyo"))
    design = design_from_table("y ~ I(day >= '2020-06-01') + (1 | id)", table)
    new = ["2020-05-31T14:59Z", "2020-05-31T15:00Z"]
    assert design.encode({"day": new}).X[:, 1].tolist() == [0, 1]
    assert design.encode({"day": ["2020-05-31 23:59", "2020-06-01"]}).X[:, 1].tolist() == [0, 1]


@pytest.mark.parametrize("number", [int, float])
def test_a_number_and_its_text_are_one_label(toenail, number):
    def mixed(values):
        return [str(v) if row % 2 else number(v) for row, v in enumerate(values)]

    data = toenail.assign(patient=mixed(toenail.patient), visit=mixed(toenail.visit))
    design = design_from_table("severe ~ C(visit) + (1 | patient)", data)
    assert (design.n_clusters, len(design.terms), design.notes) == (294, 7, ())
    np.testing.assert_array_equal(design.group_codes(toenail)[:, 0], design.cluster)


@pytest.mark.parametrize(
    ("fitted", "new"), [("001", 1), ("001", "1"), (1, "001"), ("A1", "a1 "), (0, "00")]
)
def test_an_unseen_label_like_a_fitted_one_is_warned_of(data, fitted, new):
    design = design_from_table("y ~ x + (1 | id)", data.assign(id=[fitted, "other"] * 60))
    with pytest.warns(mb.FitWarning, match="taken as a new cluster"):
        assert design.group_codes({"id": [new, "other"]})[:, 0].tolist() == [-1, 1]


@pytest.mark.parametrize(
    "term",
    [
        "I(m.fillna(0) * (age > 65))",
        "I(m.fillna(0) * age.gt(65))",
        "I(m.fillna(0) * age.isin([70, 71]))",
        "np.where(age > 65, m.fillna(0), 0)",
        "np.select([age > 65], [m.fillna(0)], 1)",
        "I(m.isna() + np.digitize(age, [65]))",
        "I(m.isna() * old(age))",
        "I(m.isna() * (age.astype(str) == '70.0'))",
        "scale(m.fillna(0) * age)",
    ],
)
def test_filling_one_column_does_not_hide_gaps_in_another(data, term):
    data["m"] = data.z.mask(data.index % 3 == 0)
    data["age"] = (60.0 + data.index % 12).where(data.index >= 10)
    formula, functions = f"y ~ {term} + (1 | id)", {"old": lambda age: age > 65}
    design = design_from_table(formula, data, functions=functions)
    assert "Dropped 10 of 120 rows with missing values (age: 10)" in design.notes[0].message
    np.testing.assert_array_equal(
        design.X, design_from_table(formula, data[10:], functions=functions).X
    )
    np.testing.assert_array_equal(design.encode(data).kept, design.kept)


@pytest.mark.parametrize(
    "term",
    [
        "np.where(m.isna(), z, m)",
        "m.fillna(z)",
        "m.where(m.notna(), z)",
        "np.select([m.isna()], [z], m)",
    ],
)
def test_rows_that_a_term_provides_for_are_kept(data, term):
    data["m"] = data.x.mask(data.index % 3 == 0)
    np.testing.assert_array_equal(
        design_from_table(f"y ~ {term} + (1 | id)", data).X[:, 1], data.m.fillna(data.z)
    )


@pytest.mark.parametrize(
    "labels", [[1, 2, "3+"], ["1", "2", "3+"], ["<5", "5", "6"], ["<5", "5-9", "10"]]
)
def test_top_and_bottom_codes_make_a_factor(data, labels):
    design = design_from_table("y ~ k + (1 | id)", data.assign(k=[labels[k - 1] for k in data.k]))
    assert set(design.levels["k"]) == set(labels)


def test_covariates_named_like_parameters(toenail):
    data = toenail.rename(columns={"month": "sigma", "treatment": "lambda", "visit": "phi"})
    model = mb.Model("severe ~ sigma + lambda + phi + (1 | patient)", data)
    fit = model.fit()
    assert list(fit.params.index) == ["Intercept", "I(sigma)", "I(lambda)", "phi", "lambda"]
    assert [column.term for column in model.design.columns][1:] == ["sigma", "lambda", "phi"]
    plain = mb.Model("severe ~ month + treatment + visit + (1 | patient)", toenail).fit()
    np.testing.assert_array_equal(fit.params, plain.params)


def test_no_fixed_term(toenail):
    fit = logit("0", toenail)
    assert list(fit.params.index) == ["sigma"]
    nodes = np.linspace(-9, 9, 2001)
    weights = np.exp(-(nodes**2) / 2)
    risk = 1 / (1 + np.exp(-fit.params["sigma"] * nodes))
    counts = toenail.groupby("patient").severe.agg(["sum", "size"]).to_numpy()
    each = risk ** counts[:, :1] * (1 - risk) ** (counts[:, 1:] - counts[:, :1])
    assert fit.llf == pytest.approx(np.log(each @ weights / weights.sum()).sum(), abs=1e-4)
    with pytest.raises(DataError, match="no fixed term"):
        mb.Model("severe ~ 0", toenail, random_effect="none")
