import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mberglg as mb

LINES = pd.DataFrame(
    {"family": list("aaabbcccc"), "line": list("123121234"), "y": [3, 9, 14, 20, 6, 11, 25, 4, 17]}
).assign(n=30, own=lambda d: d.family + d.line)
LOGITS = special.logit(LINES.y / LINES.n)


def fitted(terms, data=LINES):
    with pytest.warns(mb.FitWarning, match="aliased"):
        return mb.Model(f"y ~ {terms}", data, trials="n", link="logit", random_effect="none").fit()


@pytest.mark.parametrize("terms", ["family / line", "family / own", "family + own"])
def test_each_family_averages_over_its_own_lines(terms):
    """In a saturated model each line has its observed logit, with a known variance."""
    fit, by_family = fitted(terms), LOGITS.groupby(LINES.family)
    variances = (1 / LINES.y + 1 / (LINES.n - LINES.y)).groupby(LINES.family)
    errors = np.sqrt(variances.sum()) / by_family.size()
    expected = special.expit([by_family.mean(), by_family.mean() - 1.959964 * errors]).T
    table = fit.means("family", average="grid")
    np.testing.assert_allclose(table[["estimate", "lower"]], expected, atol=1e-5)
    assert "averaged within family" in table.attrs["note"]


def test_other_means_weigh_the_families_equally_and_a_line_keeps_its_family():
    data = pd.concat([LINES.assign(sex="f"), LINES.assign(sex="m")])
    fit = fitted("sex + family / own", data)
    overall = special.expit(LOGITS.groupby(LINES.family).mean().mean())
    np.testing.assert_allclose(fit.means("sex", average="grid")["estimate"], overall, atol=1e-6)
    np.testing.assert_allclose(
        fit.means("own", average="grid")["estimate"], LINES.y / 30, atol=1e-6
    )


def test_an_empty_cell_of_crossed_factors_stays_unknown():
    with pytest.warns(mb.FitWarning, match="Not estimable"):
        table = fitted("family * line").means("family", average="grid")
    assert list(table["estimate"].isna()) == [True, True, False]
