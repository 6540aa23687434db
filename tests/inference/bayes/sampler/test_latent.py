import numpy as np
import pytest
from scipy import special

import bayes_mberglg as mb
from bayes_mberglg import compat

pytestmark = pytest.mark.stack
QUIET = {"random_seed": 1, "progressbar": False}


def assert_agree(latent, marginal):
    """Parameters, cluster effects and LOO, each within its Monte Carlo error."""
    names = ["beta", *latent.family.intercept_names]
    errors = [compat.convergence_table(fit.idata, names)["mcse"] for fit in (latent, marginal)]
    assert (np.abs(latent.params - marginal.params) < 4 * np.hypot(*errors)).all()

    sampled, exact = latent.random_effects(), marginal.random_effects()
    error = compat.convergence_table(latent.idata, ["b"])["mcse"].to_numpy()
    # The marginal fit averages exact conditional means, over some hundreds of its draws.
    error = np.hypot(error, exact["sd"] / np.sqrt(1000))
    assert list(compat.groups(latent.idata)["posterior"]["cluster"]) == list(exact.index)
    assert (np.abs(sampled["estimate"] - exact["estimate"]) < 4.5 * error).all()
    assert np.median(sampled["sd"] / exact["sd"]) == pytest.approx(1, abs=0.05)

    # The sum of the log-likelihoods has a variance of about k / 2, and so sets LOO's error.
    first, second = (compat.loo_fields(compat.loo(fit.idata)) for fit in (latent, marginal))
    ess = compat.convergence_table(latent.idata, names)["ess_bulk"].min()
    assert abs(first.elpd - second.elpd) < 4 * np.sqrt(4 * first.p / ess)


@pytest.mark.slow
@pytest.mark.long
def test_toenail(toenail_model, toenail_bayes):
    assert_agree(toenail_model.sample(latent=True, **QUIET), toenail_bayes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # the run is short
def test_a_few_patients_of_toenail(toenail, toenail_bayes):
    model = mb.Model(toenail_bayes.model.formula, toenail[toenail["patient"] <= 40])
    assert_agree(*(model.sample(latent=latent, chains=2, draws=500, **QUIET) for latent in (1, 0)))


def herds(link, distribution, count=15):
    data = mb.datasets.load("cbpp").query(f"herd <= {count}")
    data = data.assign(
        w=1 + data["herd"] % 2, o=data["size"] / 50, herd="h" + data["herd"].astype(str)
    )
    formula = "incidence ~ period + offset(o) + (1 | herd)"
    return mb.Model(
        formula, data, link=link, random_effect=distribution, trials="size", weights="w"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "distribution"),
    [
        pytest.param("cloglog", "loggamma", marks=pytest.mark.long),
        ("logit", "normal"),
        pytest.param("probit", "glg", marks=pytest.mark.long),
    ],
)
def test_counts_with_weights_and_an_offset(link, distribution):
    model, options = herds(link, distribution), {"target_accept": 0.95, **QUIET}
    assert_agree(model.sample(latent=True, **options), model.sample(**options))


@pytest.mark.slow
@pytest.mark.parametrize(("link", "distribution"), [("cloglog", "loggamma"), ("probit", "glg")])
def test_the_pymc_models_latent_density_integrates_to_its_marginal_one(link, distribution):
    """Given the parameters the effects are independent, so each is integrated on its own line."""
    model = herds(link, distribution, count=3)
    latent, marginal = model.to_pymc(latent=True), model.to_pymc()
    logp, point = latent.compile_logp(mode="FAST_COMPILE"), latent.initial_point(0)
    point = {name: value + 0.3 for name, value in point.items()}
    effects, grid = point.pop("b_noncentred__"), np.linspace(-7, 7, 351)
    total = centre = float(logp(point | {"b_noncentred__": effects}))
    for unit in np.eye(3):
        line = [logp(point | {"b_noncentred__": effects + u * unit}) for u in grid]
        total += special.logsumexp(line, b=grid[1] - grid[0]) - centre
    assert total == pytest.approx(marginal.compile_logp(mode="FAST_COMPILE")(point), abs=1e-3)
