"""An objective other than the plain likelihood serves every structure."""

import numpy as np
import pytest

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.intervals.profile import profile_of
from bayes_mberglg.inference.ml.adjusted import AdjustedObjective, Term
from bayes_mberglg.inference.ml.maximum import maximise, refit
from bayes_mberglg.likelihood.choice import likelihood_of
from tests.structures import structured_model

STIFFNESS = 4.0


class Ridge(AdjustedObjective):
    is_always_finite = True

    def adjustment(self, u):
        beta = self.theta(u)[: self.terms]
        gradient = beta @ self.to_free[: self.terms]
        return Term(-STIFFNESS * beta @ beta / 2, -STIFFNESS * gradient)


def model_of(name):
    data = structured_model("slope").design.frame
    if name in ("loggamma", "normal", "glg", "none"):
        return mb.Model("y ~ arm + t + (1 | id)", data, random_effect=name)
    return structured_model(name)


@pytest.mark.parametrize(
    "name",
    ["loggamma", "normal", "glg", "none", "slope"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("nested", "crossed")],
)
def test_a_penalty_balances_the_likelihoods_score(name):
    model = model_of(name)
    optimum = maximise(model.design, model.family, objective=Ridge)
    likelihood = likelihood_of(model.design, Layout.of(model.design, model.family))
    likelihood.prepare(optimum.estimate, rough=False)
    llf, score, error = likelihood.verdict(optimum.estimate)
    beta, tolerance = optimum.theta[:3], 1e-4 if likelihood.is_exact else 0.05
    assert optimum.converged
    assert np.abs(STIFFNESS * beta).max() > 5 * tolerance
    np.testing.assert_allclose(score[:3], STIFFNESS * beta, atol=tolerance)
    np.testing.assert_allclose(score[3:], 0, atol=2 * tolerance)
    assert optimum.llf == pytest.approx(llf - STIFFNESS * beta @ beta / 2, abs=1e-5 + 2 * error)


def test_refits_and_profiles_keep_the_objective_under_separation():
    data = structured_model("slope").design.frame
    model = mb.Model("y ~ arm + t + (1 | id)", data.assign(y=data["y"] * data["arm"]))
    design, family = model.design, model.family
    assert not maximise(design, family).converged
    optimum = maximise(design, family, objective=Ridge)
    assert optimum.converged
    assert not optimum.diagnoses
    np.testing.assert_allclose(refit(design, family, optimum).theta, optimum.theta)
    assert profile_of(design, family, optimum, 1)(optimum.theta[1]) == pytest.approx(optimum.llf)
