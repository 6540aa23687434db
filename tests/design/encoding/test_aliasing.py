import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg.design.from_table import design_from_table

LOGIT = {"link": "logit", "random_effect": "normal"}


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + I(x + 1)", "'I(x + 1)' is a linear combination of 'Intercept', 'x'"),
        ("x + z + k + I(x/3 - 1e6*k)", "combination of 'x', 'k'."),
        ("I(x + 1e8) + x", "'x' is a linear combination"),
        ("x + I(0 * x + 0.1)", "is constant"),
        ("a * I(k * (a > 'low'))", "is 0 in every row"),
        ("cr(x, df=4)", "constraints='center'"),
        ("x * C(z > 0)", "'x:C(z > 0)[True]' is a linear combination of 'x'"),
    ],
)
def test_later_columns_are_dropped_and_named(data, right, message):
    design = design_from_table(f"y ~ {right} + (1 | id)", data)
    (note,) = design.notes
    assert note.name == "aliased"
    assert message in note.message
    assert all(repr(name) in note.message for name in design.aliased)
    assert tuple(column.name for column in design.columns) == design.terms
    rows = design.encode(data)
    assert rows.estimable.all()
    assert rows.full_X.shape[1] == len(design.terms) + len(design.aliased)
    np.testing.assert_allclose(rows.X, design.X, atol=1e-14)


def test_more_columns_than_rows(data):
    design = design_from_table("y ~ x * z + (1 | id)", data[:3])
    assert design.aliased == ("x:z",)
    assert "4 columns and only 3 rows" in design.notes[0].message


@pytest.mark.parametrize("copies", [1, 200])
@pytest.mark.parametrize(
    ("right", "aliased"),
    [
        ("year + I(year**2)", ()),
        ("I(z + 2015) + I((z + 2015)**2) + I((z + 2015)**3)", ()),
        ("I(x * 1e200) + I(z * 1e-200)", ()),
        ("year + I(year**2) + I(year**3)", ("I(year ** 3)",)),
    ],
)
def test_units_do_not_matter(data, right, aliased, copies):
    table = pd.concat([data.assign(year=data.k + 2018)] * copies)
    design = design_from_table(f"y ~ {right} + (1 | id)", table)
    assert design.aliased == aliased
    assert design.encode(table).estimable.all()


@pytest.mark.parametrize(
    ("right", "rows", "llf"),
    [
        ("C(visit) + C(visit):dose", "visit > 0", -607.607),
        ("month + treatment", "treatment == 1", -298.721),
        ("month + arm", "treatment == 1", -298.721),
        ("C(visit) * C(treatment)", "not (treatment == 1 and visit == 7)", -583.357),
    ],
)
def test_what_can_be_fitted_is(toenail, right, rows, llf):
    data = toenail.assign(dose=toenail.treatment * (toenail.visit > 1))
    data["arm"] = data.treatment.map({0: "old", 1: "new"})
    with pytest.warns(mb.FitWarning, match="Dropped 1 aliased column"):
        model = mb.Model(f"severe ~ {right} + (1 | patient)", data.query(rows), **LOGIT)
    assert model.fit().llf == pytest.approx(llf, abs=1e-3)


@pytest.mark.parametrize("right", ["a * b", "C(a, Sum) * C(b, Sum)", "a:b + I(1e9 * x)"])
@pytest.mark.parametrize("cell", [("high", "u"), ("mid", "v")])
def test_only_the_empty_cell_is_not_estimable(data, right, cell):
    empty = ((data.a == cell[0]) & (data.b == cell[1])).to_numpy()
    design = design_from_table(f"y ~ {right} + (1 | id)", data[~empty])
    rows = design.encode(data)
    np.testing.assert_array_equal(rows.estimable, ~empty)
    assert np.isfinite(rows.X).all()
    inside, outside = rows.full_X[empty], rows.full_X[~empty]
    differences = [outside[0] - outside[1:].mean(axis=0), outside[0] - inside[0]]
    assert design.is_estimable(np.array(differences)).tolist() == [True, False]


@pytest.mark.parametrize("size", [1e-3, 1, 5e4])
@pytest.mark.parametrize("term", ["centred", "centred:x", "tenth", "I((level - mean) / 7)"])
def test_rounding_noise_is_aliased(data, size, term):
    data = data[:-7].assign(level=size * np.random.default_rng(1).uniform(1, 2, 30)[data.id[:-7]])
    data["mean"] = data.groupby("id")["level"].transform(lambda v: sum(v.tolist() * 3) / len(v) / 3)
    data["centred"] = data.level - data["mean"]
    data["tenth"] = data.centred / 10 / size
    assert data.centred.any()
    design = design_from_table(f"y ~ x + {term} + (1 | id)", data)
    assert design.terms == ("Intercept", "x")
    assert design.encode(data).estimable.all()
    assert not design.encode(data.assign(centred=size, tenth=1, mean=0)).estimable.any()


@pytest.mark.parametrize("unit", [1e-5, 1e-15, 1e-30])
def test_small_units_are_no_noise(data, unit):
    table = data.assign(x=data.x * unit, k=(data.k - 1) * unit, z=data.z * unit)
    assert design_from_table("y ~ x + k + I(z - x) + (1 | id)", table).aliased == ()
