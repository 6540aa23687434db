import re
from itertools import product

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm
from bayes_mberglg.core import glg, links
from bayes_mberglg.core.family import RANDOM_EFFECTS
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.core.links import LINKS

pytestmark = pytest.mark.stack
QUICK = "FAST_COMPILE"
# Clusters p and r are alike, so packing merges them.
COUNTS = pd.DataFrame(
    {
        "g": list("qpqrsprs"),
        "x": [0.5, -1, 2, -1, 0, 1, 1, 0.3],
        "o": [0.1, 0, -0.4, 0, 0.2, 0, 0, 0.6],
        "y": [2, 0, 1, 0, 4, 3, 3, 2],
        "n": [3, 2, 5, 2, 4, 4, 4, 2],
        "w": [1, 2, 1, 3, 1, 2, 3, 1],
    }
)
EVERY_FAMILY = [
    pytest.param(
        link, distribution, marks=() if (i + j) % 4 == 0 or (i, j) == (2, 1) else pytest.mark.slow
    )
    for (i, link), (j, distribution) in product(enumerate(LINKS), enumerate(RANDOM_EFFECTS))
]


def counts_model(link="cloglog", distribution="loggamma"):
    formula = "y ~ x + offset(o) + (1 | g)"
    return mb.Model(formula, COUNTS, link=link, random_effect=distribution, trials="n", weights="w")


def evaluate(model, point, *graphs):
    outputs = model.replace_rvs_by_values(graphs)
    return model.compile_fn(outputs, inputs=model.value_vars, mode=QUICK, on_unused_input="ignore")(
        point
    )


def somewhere(model):
    rng = np.random.default_rng(0)
    return {k: v + rng.uniform(-1, 1, v.shape) for k, v in model.initial_point(0).items()}


def given_effect(rows, link, beta, b):
    p = links.LINKS[link].probability(
        beta[0] + beta[1] * rows["x"].to_numpy() + rows["o"].to_numpy() + b
    )
    y, n = rows["y"].to_numpy(), rows["n"].to_numpy()
    return np.prod(special.comb(n, y) * p**y * (1 - p) ** (n - y))


def integrated(rows, link, beta, sigma, lam):
    def integrand(z):
        return given_effect(rows, link, beta, sigma * z) * np.exp(glg.logpdf(z, 0, 1, lam))

    return integrate.quad(integrand, -40, 40, points=[-3, 0, 3], epsabs=0, epsrel=1e-8)[0]


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize(("link", "distribution"), EVERY_FAMILY)
def test_density_with_trials_offsets_and_weights(link, distribution, latent):
    model = counts_model(link, distribution)
    if latent and distribution == "none":
        with pytest.raises(ValueError, match="random_effect is 'none'"):
            model.to_pymc(latent=True)
        return
    plain = model.to_pymc(latent=latent)
    point, names = somewhere(plain), ["beta", *model.family.intercept_names]
    *values, data = evaluate(plain, point, *plain.free_RVs, plain.datalogp)
    found = dict(zip([rv.name for rv in plain.free_RVs], values, strict=True))
    at = Layout.of(model.design, model.family).unpack(np.hstack([found[name] for name in names]))
    beta, sigma, lam = at.beta, at.sigma, at.lam

    expected = 0.0
    for c, (_, rows) in enumerate(COUNTS.groupby("g")):
        expected += (rows["w"].iloc[0] - latent) * np.log(integrated(rows, link, beta, sigma, lam))
        expected += np.log(given_effect(rows, link, beta, found["b"][c])) if latent else 0
    assert data == pytest.approx(expected, rel=1e-6)
    if latent:
        effects = evaluate(plain, point, plain.logp(plain["b"], jacobian=False))[0]
        assert effects == pytest.approx(glg.logpdf(found["b"], 0, sigma, lam).sum())


@pytest.mark.parametrize("distribution", ["loggamma", "normal"])
def test_transforms_invert_and_have_the_stated_jacobian(distribution):
    priors = {"x": pm.Uniform.dist(2, 3)}
    model = counts_model("logit", distribution).to_pymc(latent=True, priors=priors)
    point = somewhere(model)
    again = [
        model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs).ravel() for rv in model.free_RVs
    ]
    outputs = [
        pt.concatenate([rv.ravel() for rv in model.free_RVs]),
        pt.concatenate(again),
        model.logp() - model.logp(jacobian=False),
    ]
    inputs = model.value_vars
    outputs, flat = pm.pytensorf.join_nonshared_inputs(
        point, model.replace_rvs_by_values(outputs), inputs
    )
    function = pm.compile([flat], outputs, mode=QUICK)
    u = np.hstack([point[value.name] for value in inputs])
    natural, back, log_determinant = function(u)
    jacobian = [(function(u + h)[0] - function(u - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    assert 2 < natural[2] < 3
    np.testing.assert_allclose(back, u, atol=1e-9)
    assert log_determinant == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_the_plain_model_works_with_pymc_tools():
    model, quick = counts_model("probit", "normal"), {"compile_kwargs": {"mode": QUICK}}
    priors = {"beta": pm.Normal.dist([0.3, -0.2], 1e-9), "sigma": pm.Uniform.dist(2, 2 + 1e-9)}
    with model.to_pymc(priors=priors):
        prior = compat.groups(pm.sample_prior_predictive(2000, random_seed=1, **quick))
        idata = compat.from_groups({"posterior": prior["prior"].isel(draw=[0, 1])})
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={"mode": QUICK})
    assert list(prior["prior"]["term"]) == ["Intercept", "x"]
    assert compat.groups(idata)["log_likelihood"]["y"].shape == (1, 2, 4)
    shares = prior["prior_predictive"]["y"].values[0] / COUNTS["n"].to_numpy()
    expected = stats.norm.cdf((0.3 - 0.2 * COUNTS["x"] + COUNTS["o"]) / np.sqrt(5))
    assert (np.abs(shares.mean(axis=0) - expected) < 4 * stats.sem(shares)).all()
    assert np.corrcoef(shares[:, 0], shares[:, 2])[0, 1] > 0.5
    assert abs(np.corrcoef(shares[:, 0], shares[:, 1])[0, 1]) < 4 / np.sqrt(2000)


def test_a_response_may_share_a_name_with_a_parameter():
    model = mb.Model("b ~ x + (1 | g)", COUNTS.rename(columns={"y": "b"}), trials="n")
    with pm.Model("outer") as outer:
        built = model.to_pymc(latent=True)
    assert [rv.name for rv in built.observed_RVs] == ["b_observed"]
    assert not outer.named_vars


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 + x | g)"])
def test_log_densities_under_the_default_priors(terms, interpreted):
    built = mb.Model(f"y ~ x + {terms}", COUNTS, trials="n").to_pymc()
    with built:
        prior = compat.groups(pm.sample_prior_predictive(3, random_seed=1))["prior"]
    idata = compat.from_groups({"posterior": prior})
    pm.compute_log_likelihood(idata, progressbar=False, model=built)
    pm.stats.compute_log_prior(idata, progressbar=False, model=built)
    groups, draw = compat.groups(idata), prior.isel(chain=0, draw=0)
    expected = stats.halfnorm.logpdf(prior["lambda"], 0, 2.5)
    np.testing.assert_allclose(groups["log_prior"]["lambda"], expected)
    if terms == "(1 | g)":
        rows, lam = COUNTS[COUNTS["g"] == "p"].assign(o=0), float(draw["lambda"])
        expected = np.log(integrated(rows, "cloglog", draw["beta"].values, lam, lam))
        assert groups["log_likelihood"]["y"][0, 0, 0] == pytest.approx(expected, abs=1e-4)


MODELS = {
    "one intercept": ("(1 | g)", {"link": "logit", "random_effect": "normal"}, {}),
    "paper": ("(1 | g)", {"weights": "w"}, {"priors": {"x": pm.HalfNormal.dist()}}),
    "latent": ("(1 | g)", {"weights": "w"}, {"latent": True}),
    "several": ("(1 + x | g) + (1 | h)", {"link": "logit", "random_effect": "normal"}, {}),
}


def plain_model(name):
    terms, options, arguments = MODELS[name]
    data = COUNTS.assign(h=list("uuvvuvuv"))
    model = mb.Model(f"y ~ x + offset(o) + {terms}", data, trials="n", **options)
    return model.to_pymc(**arguments)


def test_it_is_made_of_the_public_distributions_and_pymcs_own():
    plain = plain_model("one intercept")
    assert isinstance(plain["y"].owner.op, mb.ClusteredBinomial)
    assert isinstance(plain["beta"].owner.op, pm.MvNormal)
    assert isinstance(plain_model("paper")["y"].owner.op, mb.MBerGLG)
    assert isinstance(plain_model("latent")["b"].owner.op, mb.GLG)
    assert [x.name for x in plain.data_vars] == ["X", "g_index", "offset", "trials", "y_data"]


@pytest.mark.parametrize("name", MODELS)
def test_the_drawing_shows_independent_priors(name):
    arrows = re.findall(
        r'^\s*"?(.+?)"? -> "?(.+?)"?$', pm.model_to_graphviz(plain_model(name)).source, re.M
    )
    assert {("beta", "y"), ("X", "y"), ("g_index", "y")} <= set(arrows)
    assert "beta" not in [head for _, head in arrows]
    assert ("beta", "b") not in arrows


@pytest.mark.parametrize("name", MODELS)
def test_do_fixes_a_parameter_and_leaves_the_rest(name, interpreted):
    plain, beta = plain_model(name), np.array([0.3, 0.2])
    point = somewhere(plain)
    whitened = plain.rvs_to_transforms[plain["beta"]].forward(pt.as_tensor(beta)).eval()
    expected = evaluate(plain, point | {"beta_whitened__": whitened}, plain.datalogp)[0]
    fixed = pm.do(plain, {"beta": beta})
    del point["beta_whitened__"]
    assert evaluate(fixed, point, fixed.datalogp)[0] == pytest.approx(expected)


def test_do_removes_the_variation_between_clusters(interpreted):
    fixed = pm.do(plain_model("one intercept"), {"sigma": 0.0, "beta": [0.3, 0.2]})
    expected = np.log(given_effect(COUNTS, "logit", [0.3, 0.2], 0.0))
    assert fixed.compile_logp()({}) == pytest.approx(expected)


def test_set_data_gives_the_model_of_the_new_rows(interpreted):
    plain, new = plain_model("one intercept"), COUNTS.tail(5).assign(g=[4, 9, 9, 4, 4])
    columns = {"g_index": "g", "offset": "o", "trials": "n", "y_data": "y"}
    values = {name: new[column].to_numpy() for name, column in columns.items()}
    pm.set_data({"X": np.c_[np.ones(5), new["x"]], **values}, plain, coords={"row": range(5)})
    point = somewhere(plain)
    beta, sigma, got = evaluate(plain, point, plain["beta"], plain["sigma"], plain.datalogp)
    each = [integrated(rows, "logit", beta, sigma, 0) for _, rows in new.groupby("g")]
    assert got == pytest.approx(np.log(each).sum())
    assert pm.draw(plain["y"]).shape == (5,)


def test_it_can_be_extended(interpreted):
    with plain_model("several") as plain:
        point = somewhere(plain)
        before = plain.compile_logp()(point)
        pm.Normal("earlier trial", plain["beta"][1], 0.2, observed=0.5)
    slope = evaluate(plain, point, plain["beta"])[0][1]
    assert plain.compile_logp()(point) - before == pytest.approx(stats.norm.logpdf(0.5, slope, 0.2))


def test_the_data_give_way_to_a_response_of_the_same_name():
    built = mb.Model("X ~ x + (1 | g)", COUNTS.rename(columns={"y": "X"}), trials="n").to_pymc()
    assert [rv.name for rv in built.observed_RVs] == ["X"]
    assert built["X_data"].get_value().shape == (8, 2)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Skipping .*Op")
@pytest.mark.parametrize("name", MODELS)
def test_jax_gives_the_same_density(name):
    plain = plain_model(name)
    found = [plain.compile_logp(mode=mode)(somewhere(plain)) for mode in ("JAX", QUICK)]
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def test_do_on_the_reported_parameters_and_effects_reaches_the_outcomes(interpreted):
    """The sd and the correlation at x = 0 are functions of the variables that are sampled."""
    u_h, slopes = np.array([0.4, -0.7]), np.array([[0.5], [-0.2], [0.0], [0.1]])
    values = {"beta": [0.3, 0.2], "sigma": 1.3, "cor(Intercept, x | g)": 0.0}
    fixed = pm.do(plain_model("several"), values | {"u_h": u_h, "u_g": slopes})
    data = COUNTS.assign(o=COUNTS["o"] + u_h[[0, 0, 1, 1, 0, 1, 0, 1]])
    clusters = zip(slopes[:, 0], data.groupby("g"), strict=True)
    each = [integrated(rows, "logit", [0.3, 0.2 + u], 1.3, 0) for u, (_, rows) in clusters]
    assert evaluate(fixed, somewhere(fixed), fixed.datalogp)[0] == pytest.approx(np.log(each).sum())
    without = pm.do(plain_model("several"), {"sd(x | g)": 0.0})
    assert np.isfinite(evaluate(without, somewhere(without), without.datalogp)[0])
