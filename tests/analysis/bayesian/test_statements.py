import numpy as np
import pytest
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from tests.posteriors import normal_posterior

pytestmark = pytest.mark.stack
MEAN, SD = np.array([0.5, -0.2, 0.1, 0.3, 2.0]), np.array([0.3, 0.2, 0.1, 0.2, 0.1])


@pytest.fixture(scope="module")
def fit(toenail):
    model = mb.Model("severe ~ treatment * I(month > 9) + (1 | patient)", toenail)
    return normal_posterior(model, MEAN, np.diag(SD**2), draws=5000)


def test_a_difference_has_its_normal_probability_and_interval(fit):
    late = fit.params.index[2]
    table = fit.hypothesis([f"{late} > treatment", f"{late}<treatment"], level=0.9)
    difference = stats.norm(0.3, np.hypot(0.2, 0.1))
    expected = [0.3, *difference.interval(0.9)]
    np.testing.assert_allclose(table.iloc[:, :3], [expected] * 2, atol=4 * 2.2 * 0.224 / 100)
    assert table["probability"].iloc[0] == pytest.approx(difference.sf(0), abs=4 * 0.29 / 100)
    assert table["probability"].sum() == 1
    assert list(table) == ["estimate", "lower", "upper", "probability"]
    assert table.index[0] == f"{late} > treatment"


def test_functions_ranges_and_several_statements_in_one_text(fit):
    draws = compat.groups(fit.idata)["posterior"]
    a, both = (draws["beta"].values[..., k].ravel() for k in (1, 3))
    lam, name = draws["lambda"].values.ravel(), fit.params.index[3]
    table = fit.hypothesis(
        f"exp(treatment + {name}) <= 1.2; -0.1 < treatment < 1e-1, lambda^-2 > .25"
    )
    expected = [np.exp(a + both) - 1.2, a, lam**-2 - 0.25]
    np.testing.assert_allclose(table["estimate"], np.mean(expected, axis=1))
    holds = [expected[0] <= 0, abs(a) < 0.1, expected[2] > 0]
    np.testing.assert_allclose(table["probability"], np.mean(holds, axis=1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("treatment = 0", "exactly equal.*State a range"),
        ("treatment", "not an inequality"),
        ("1 < 2", "not an inequality"),
        ("treatment >", "not an inequality"),
        ("treatmnet > 0", "'treatmnet', which is no parameter"),
        ("__import__('os') > 0", "no parameter"),
        ("log(treatment) > 0", r"no finite value in 8,\d+ of the 10,000 draws"),
        (0.5, "as text"),
    ],
)
def test_what_cannot_be_read_is_named(fit, text, message):
    with pytest.raises(ValueError, match=message):
        fit.hypothesis(text)
