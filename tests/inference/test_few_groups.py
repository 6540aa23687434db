"""What an ML fit says when few groups stand behind a coefficient."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.few_groups import strata


def model(terms, clusters, **options):
    rng, (c, t) = np.random.default_rng(0), np.divmod(np.arange(clusters * 4), 4)
    data = pd.DataFrame(
        {"c": c, "t": t, "arm": c % 2, "site": c // 4, "x": rng.normal(size=len(c))}
    )
    data = data.assign(on=1 * (t > c % 3), year=2020 + c % 5, far=data.x + 2000, w=2)
    data["y"] = rng.binomial(30, special.expit(rng.normal(0, 0.8, clusters)[c]))
    return mb.Model(f"y ~ {terms}", data, trials=30, **options)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("arm + x + (1 | c)", [("c", 10, ["Intercept", "arm"])]),
        ("arm * C(t) + (1 | c)", [("c", 10, ["Intercept", "arm"])]),
        ("year + I(year**2) + x + (1 | c)", [("c", 9, ["Intercept", "year", "I(year ** 2)"])]),
        ("on + C(t) + (1 | c)", [("c", 11, ["Intercept"])]),
        ("x + (1 + x | c)", [("c", 11, ["Intercept"]), ("c", 11, ["x"])]),
        ("far + (1 + far | c)", [("c", 11, ["Intercept", "far"])]),
        (
            "arm + (1 | c) + (1 | site)",
            [("site", 2, ["Intercept"]), ("c", 8, ["Intercept", "arm"])],
        ),
        ("t + (1 | c) + (1 | t)", [("t", 2, ["Intercept", "t"]), ("c", 11, ["Intercept"])]),
    ],
)
def test_the_count_is_that_of_the_analysis_of_variance(terms, expected):
    own = model(terms, 12)
    names, found = np.array(own.design.terms), strata(own.design, Layout.of(own.design, own.family))
    assert [(s.grouping.name, s.df, list(names[s.coefficients])) for s in found] == expected


@pytest.mark.parametrize(
    ("terms", "clusters", "options", "said"),
    [
        ("arm", 8, {}, "warning"),
        ("arm", 14, {}, "warning"),
        ("1", 8, {}, "warning"),
        ("arm", 24, {}, "note"),
        ("arm", 12, {"weights": "w"}, "note"),
        ("x", 8, {}, "note"),
        ("arm", 40, {}, ""),
        ("arm", 8, {"random_effect": "none"}, ""),
    ],
)
def test_it_is_a_note_and_then_a_warning(terms, clusters, options, said):
    own = model(f"{terms} + (1 | c)", clusters, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = own.fit()
    text = " ".join(str(fit.summary()).split())
    assert fit.converged
    assert np.isinf(fit.df).all()
    assert ["method='reml'" in str(each.message) for each in caught] == [True] * (said == "warning")
    assert text.count("Few groups") == text.count("fit(method='reml')") == bool(said)
    assert ("Warning: Few groups" in text) == (said == "warning")
    assert "Few groups" not in str(own.fit(method="reml").summary())


def test_with_very_few_groups_a_restricted_fit_warns_too():
    with pytest.warns(mb.FitWarning, match="about 2 degrees of freedom, so even t tests"):
        fit = model("arm + (1 | c)", 4).fit(method="reml")
    assert fit.converged
    assert "Very few groups" in str(fit)
