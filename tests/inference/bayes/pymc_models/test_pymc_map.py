import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.inference.bayes.pymc_models.find_map import find_estimate

pytestmark = [pytest.mark.stack, pytest.mark.usefixtures("interpreted")]


def test_estimate_matches_the_reference(toenail_model, reference_fits):
    expected = list(reference_fits["loggamma"]["toenail"]["params"].values())
    got = find_estimate(toenail_model.design, toenail_model.family)
    np.testing.assert_allclose(got, expected, atol=1e-4)


def test_find_map_on_the_plain_model_with_default_tolerances(toenail_model, toenail_ml):
    point = compat.find_map(toenail_model.to_pymc(priors="flat"))
    np.testing.assert_allclose(np.r_[point["beta"], point["lambda"]], toenail_ml.params, atol=1e-4)


@pytest.mark.parametrize(
    ("link", "distribution"), [("logit", "normal"), ("cloglog", "glg"), ("probit", "none")]
)
def test_other_families(toenail, link, distribution):
    model = mb.Model(
        "severe ~ month + (1 | patient)", toenail, link=link, random_effect=distribution
    )
    got = find_estimate(model.design, model.family)
    np.testing.assert_allclose(got, model.fit().params, atol=1e-4)


def test_a_maximum_at_zero_is_reached():
    data = pd.DataFrame({"y": [0, 1] * 40, "g": np.arange(80) // 2})
    model = mb.Model("y ~ 1 + (1 | g)", data)
    got = find_estimate(model.design, model.family)
    np.testing.assert_allclose(got, [np.log(np.log(2)), 0], atol=1e-4)
