"""The sampler's density, and sampling with several random terms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm
from bayes_mberglg.core import glg
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.inference.bayes import posterior
from bayes_mberglg.inference.bayes.priors import in_default_form, resolve
from bayes_mberglg.inference.bayes.sampler import transform, tuning
from bayes_mberglg.inference.bayes.sampler.density import Density, compile_replaced
from bayes_mberglg.likelihood.by_cluster import cluster_loglik
from bayes_mberglg.likelihood.choice import likelihood_of
from tests.oracles import central_difference, dense_posterior, log_chances

pytestmark = pytest.mark.stack
QUICK = "FAST_COMPILE"
QUIET = {"random_seed": 1, "progressbar": False}
LOGIT = {"link": "logit", "random_effect": "normal"}
SHORT = pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")


def trial(clusters, visits=5, sites=4, seed=0):
    """Patients in sites, with an effect for each visit and a slope for each patient."""
    rng = np.random.default_rng(seed)
    id_, visit = np.divmod(np.arange(clusters * visits), visits)
    t, x, site = visit / 2 + 1.0, rng.normal(size=len(id_)), id_ % sites
    eta = 0.5 * x - 0.3 * t + rng.normal(0, 0.7, sites)[site] + rng.normal(0, 0.5, visits)[visit]
    eta += rng.normal(0, 1, clusters)[id_] + rng.normal(0, 0.6, clusters)[id_] * (t - 2)
    columns = {"id": id_, "site": site, "area": site // 2, "visit": visit, "t": t, "x": x}
    frame = pd.DataFrame({**columns, "n": 3, "y": rng.binomial(3, special.expit(eta))})
    return frame.assign(o=frame["x"] ** 2 / 10).sample(frac=1, random_state=1)


def build(terms, data, **options):
    return mb.Model(f"y ~ x + t + offset(o) + {terms}", data, trials="n", **options)


STRUCTURES = [
    ("(1 | area/site) + (1 | id)", "cloglog", "loggamma"),
    ("(1 + t | id) + (1 | visit)", "logit", "normal"),
    ("(1 + t + x | id)", "probit", "glg"),
    ("(1 + t || id) + (1 + t + x | site)", "logit", "loggamma"),
    ("(0 + t + x | id)", "cloglog", "normal"),
]
ONE_INTERCEPT = [("cloglog", "loggamma"), ("logit", "normal"), ("probit", "glg")]


def log_posterior(model, theta, effects, g=None, given=None):
    """The documented model as a density of θ and the sampled effects, and those values.

    Default priors are for the covariance at the covariates' means, so the values hold that one.
    """
    design, layout = model.design, Layout.of(model.design, model.family)
    at, X, distribution = layout.unpack(theta), design.X, model.random_effect
    total = stats.norm.logpdf(at.beta[1:], 0, 2.5 / X[:, 1:].std(axis=0)).sum()
    if given:
        total += (
            stats.uniform.logpdf(at.beta[1], 0.2, 3) + (at.beta[1] * X[:, 1].std() / 2.5) ** 2 / 2
        )
    total += stats.norm.logpdf(X.mean(axis=0) @ at.beta + design.offset.mean(), 0, 5)
    values, eta = [at.beta], X @ at.beta + design.offset
    if distribution != "normal":
        values.append([at.sigma, at.lam][: 1 + (distribution == "glg")])
        total += stats.norm.logpdf(values[-1], 0, [2.5, 1][: len(values[-1])]).sum()
    for i, (grouping, cov) in enumerate(zip(design.groupings, at.covariances(), strict=True)):
        first, Z = int(i == 0 and layout.has_intercept), grouping.Z
        if first < Z.shape[1]:
            own = effects[i][:, first:]
            values.append(own.ravel())
            total += stats.multivariate_normal.logpdf(own, cov=cov[first:, first:]).sum()
            predicted = own @ np.linalg.solve(cov[first:, first:], cov[first:, :first])
            eta += (Z * np.c_[predicted, own][grouping.codes]).sum(axis=1)
        for term in map(list, grouping.terms):
            move = np.eye(len(term))
            if grouping.has_intercept and 0 in term and not given:
                move[0] = Z[:, term].mean(axis=0)
            moved = move @ cov[np.ix_(term, term)] @ move.T
            sds, spread = np.sqrt(np.diag(moved)), Z[:, term].std(axis=0)
            free = slice(int(first and 0 in term and distribution != "normal"), None)
            total += stats.norm.logpdf(sds, 0, 2.5 / np.where(spread, spread, 1))[free].sum()
            cor = moved / sds / sds[:, None]
            total += stats.norm.logpdf(cor[0, 1], 0.3, 0.4) if given else np.linalg.slogdet(cor)[1]
            values += [sds[free], cor[np.triu_indices(len(term), 1)]]
    for c in range(len(design.weights)):
        rows = design.cluster == c
        ones, zeros = design.y[rows], (design.trials - design.y)[rows]
        if g is None and layout.has_intercept:
            total += dense_posterior(model.link, eta[rows], ones, zeros, at.sigma, at.lam, 4001)[2]
        else:
            yes, no = log_chances(model.link, eta[rows] + (0 if g is None else g[c]))
            total += ones @ yes + zeros @ no
    if g is not None:
        total, values = total + glg.logpdf(g, 0, at.sigma, at.lam).sum(), [*values, g]
    return total, np.concatenate(values)


def assert_exact(model, latent, priors=None):
    """The density is the posterior's times the Jacobian, and its gradient is right."""
    design, family = model.design, model.family
    resolved = resolve(design, family, priors)
    replaced = compile_replaced(Layout.of(design, family), resolved)
    density = Density(design, family, resolved, replaced, latent)
    tables = density.tables(tuning.find_reparameterisation(density))
    extra = (tuning.find_expansion(density, tables),) if latent else ()
    logp = density.latent if latent else density.marginal

    def oracle(position):
        point = transform.locate(position, tables)
        g = density.given_intercepts(point, position, *extra)[-1] if latent else None
        return log_posterior(model, *density.read(point.derived, point.state), g, priors)

    gaps, size = [], density.size + latent * len(design.weights)
    for x in np.random.default_rng(0).normal(0, 0.7, (2, size)):
        (value, slope), steps = logp(x, tables, *extra), 1e-5 * np.eye(size)
        numeric = [logp(x + h, tables, *extra)[0] - logp(x - h, tables, *extra)[0] for h in steps]
        np.testing.assert_allclose(slope, np.divide(numeric, 2e-5), atol=1e-5)
        expected, values = oracle(x)
        jacobian = [(oracle(x + h / 100)[1] - values) / 1e-7 for h in steps]
        gaps.append(value - expected - np.linalg.slogdet(jacobian)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.mark.parametrize(("terms", "link", "distribution"), STRUCTURES)
def test_the_marginal_density(terms, link, distribution):
    assert_exact(build(terms, trial(5), link=link, random_effect=distribution), latent=False)


@pytest.mark.parametrize(("terms", "link", "distribution"), STRUCTURES[:3])
def test_the_latent_density(terms, link, distribution):
    assert_exact(build(terms, trial(5), link=link, random_effect=distribution), latent=True)


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize(("link", "distribution"), ONE_INTERCEPT)
def test_the_density_of_one_intercept(link, distribution, latent):
    assert_exact(build("(1 | id)", trial(5), link=link, random_effect=distribution), latent)


@pytest.mark.parametrize(("link", "distribution"), [*ONE_INTERCEPT, ("logit", "none")])
def test_the_density_counts_weights_and_merged_clusters(link, distribution):
    """Beside the likelihood that `fit()` maximises, only priors and Jacobians are left."""
    data = trial(6).assign(w=lambda d: 1 + d["id"] % 3)
    data = pd.concat([data, data[data["id"] == 1].assign(id=9)], ignore_index=True)
    model = build("(1 | id)", data, link=link, random_effect=distribution, weights="w")
    priors = resolve(model.design, model.family, None)
    density = Density(model.design, model.family, priors, None)
    tables = density.tables(tuning.find_reparameterisation(density))
    likelihood = likelihood_of(model.design, density.layout)
    for x in np.random.default_rng(0).normal(0, 0.7, (2, density.size)):
        value, slope = density.marginal(x, tables)
        point = transform.locate(x, tables)
        expected, _ = likelihood.value_and_grad(density.read(point.derived, point.state)[0])
        assert value - point.log_prior == pytest.approx(expected, abs=1e-8)
        numeric = central_difference(lambda at: density.marginal(at, tables)[0], x)
        np.testing.assert_allclose(slope, numeric, atol=1e-5)


def test_a_latent_clusters_repeats_are_integrated_out():
    data = trial(6).assign(w=lambda d: 1 + d["id"] % 3, one=1)
    weighted, single = (build("(1 | id)", data, weights=name) for name in ("w", "one"))
    priors = resolve(single.design, single.family, None)
    ours, plain = (Density(m.design, m.family, priors, None, True) for m in (weighted, single))
    tables = plain.tables(tuning.find_reparameterisation(plain))
    expansion = tuning.find_expansion(plain, tables)
    x = np.random.default_rng(0).normal(0, 0.7, plain.size + 6)
    point = transform.locate(x, tables)
    theta, _ = plain.read(point.derived, point.state)
    each = cluster_loglik(single.design, single.family, theta[None])[0]
    value, slope = ours.latent(x, tables, expansion)
    extra = each @ (weighted.design.weights - 1)
    assert value - plain.latent(x, tables, expansion)[0] == pytest.approx(extra)
    numeric = central_difference(lambda at: ours.latent(at, tables, expansion)[0], x)
    np.testing.assert_allclose(slope, numeric, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["(1 + t | id)", "(1 + t + x | id)"])
def test_the_density_under_priors_given_by_name(terms):
    correlation = pm.TruncatedNormal.dist(0.3, 0.4, lower=-1, upper=1)
    priors = {"x": pm.Uniform.dist(0.2, 3.2), "cor(Intercept, t | id)": correlation}
    assert_exact(build(terms, trial(5), **LOGIT), latent=False, priors=priors)


@pytest.mark.parametrize("terms", ["(1 | id)", "(1 + t | id)"])
def test_normal_priors_in_the_tables_are_those_that_were_given(terms):
    model = build(terms, trial(5), random_effect="glg")
    given = {"beta": pm.Normal.dist([0.5, -1], [2, 0.3]), "t": pm.Normal.dist(1, tau=4)}
    given |= {"sigma": pm.HalfNormal.dist(0.7), "lambda": pm.HalfNormal.dist(2)}
    layout = Layout.of(model.design, model.family)
    priors = in_default_form(resolve(model.design, model.family, given), layout)
    beta = np.array([0.3, 0.4, -2.0])
    expected = (beta - [0.5, -1, 1]) / [2, 0.3, 0.5]
    np.testing.assert_allclose(priors.matrix @ beta + priors.shift, expected, rtol=1e-6)
    assert not priors.replaced
    assert priors.default_sd["sigma"] == pytest.approx(0.7)
    assert "lambda" not in priors.default_sd


def as_posterior(built, values):
    dims = {name: ("chain", "draw", *built.named_vars_to_dims.get(name, ())) for name in values}
    return xr.Dataset({name: (dims[name], np.asarray(v)[None]) for name, v in values.items()})


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "link", "distribution"), STRUCTURES[1:])
def test_the_pymc_model_has_the_same_density(terms, link, distribution):
    model = build(terms, trial(4), link=link, random_effect=distribution)
    built, layout = model.to_pymc(), Layout.of(model.design, model.family)
    names = posterior.parameter_variables(layout)
    names += [variable.name for variable in posterior.effect_variables(layout)]
    start = built.initial_point(0)
    outputs = [built.logp(), *built.replace_rvs_by_values([built[name] for name in names])]
    outputs, flat = pm.pytensorf.join_nonshared_inputs(start, outputs, built.value_vars)
    function = pm.compile([flat], outputs, mode=QUICK)

    def oracle(x):
        value, *found = function(x)
        draws = as_posterior(built, {n: v[None] for n, v in zip(names, found, strict=True)})
        effects = [u[0] for u in posterior.read_effects(layout, draws)]
        expected, values = log_posterior(model, posterior.read_thetas(layout, draws)[0], effects)
        return value - expected, values

    gaps, size = [], sum(value.size for value in start.values())
    for x in np.random.default_rng(0).normal(0, 0.5, (2, size)):
        gap, values = oracle(x)
        jacobian = [(oracle(x + h)[1] - values) / 1e-7 for h in 1e-7 * np.eye(size)]
        gaps.append(gap - np.linalg.slogdet(jacobian)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)


@pytest.fixture(scope="module")
def crossed():
    data = trial(20).assign(site=lambda d: "s" + d["visit"].astype(str))
    model = build("(1 + t | id) + (1 | site)", data, **LOGIT)
    return model.sample(chains=2, draws=400, tune=200, compute_convergence_checks=False, **QUIET)


def test_names_dims_and_the_summary(crossed):
    draws = compat.groups(crossed.idata)["posterior"]
    spread = ["sigma", "sd(t | id)", "cor(Intercept, t | id)", "sd(Intercept | site)"]
    assert list(crossed.params.index) == ["Intercept", "x", "t", *spread]
    assert list(draws.data_vars) == ["beta", *spread, "u_id", "u_site"]
    assert draws["u_id"].dims == ("chain", "draw", "cluster", "id_effect")
    assert list(draws["u_site"]["site"]) == ["s0", "s1", "s2", "s3", "s4"]
    assert crossed.summary().table["r_hat"].max() < 1.05
    assert crossed.priors["sigma"] == "HalfNormal(2.5) at the covariates' means"
    assert crossed.priors["cor(Intercept, t | id)"] == "LKJ(2) at the covariates' means"
    assert "intercepts of id integrated out" in crossed.summary().title
    built = crossed.model.to_pymc()
    assert set(draws.data_vars) < set(built.named_vars)
    assert built.named_vars_to_dims["u_id"] == ("cluster", "id_effect")


def test_the_log_likelihood_integrates_the_slopes_and_holds_the_rest(crossed):
    design, one = crossed.model.design, {"chain": 1, "draw": 7}
    groups = compat.groups(crossed.idata)
    draw = groups["posterior"].isel(one)
    sigma, tau, rho = (float(draw[name]) for name in crossed.params.index[3:6])
    z, weights = np.polynomial.hermite_e.hermegauss(90)
    intercept = sigma * (rho * z + np.sqrt(1 - rho**2) * z[:, None])
    eta = design.X @ draw["beta"].values + design.offset
    eta += draw["u_site"].values[design.groupings[1].codes]
    got = groups["log_likelihood"]["y"].isel(one).isel(cluster=[11, 3]).values
    for cluster, value in zip([11, 3], got, strict=True):
        rows = design.cluster == cluster
        p = special.expit(eta[rows] + intercept[..., None] + tau * z[:, None] * design.X[rows, 2])
        given = (p ** design.y[rows] * (1 - p) ** (3 - design.y[rows])).prod(axis=-1)
        assert value == pytest.approx(np.log(weights @ given @ weights / (2 * np.pi)), abs=1e-4)


@SHORT
def test_loo_says_what_is_held_fixed_and_survives_saving(tmp_path):
    fit = build("(1 | id) + (1 + I(t / 2) | site)", trial(12)).sample(chains=1, draws=100, **QUIET)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert loaded.params.equals(fit.params)
    assert str(loaded.summary()) == str(fit.summary())
    assert compat.groups(loaded.idata)["posterior"].equals(compat.groups(fit.idata)["posterior"])
    first, second = (compat.loo_fields(each.loo()) for each in (fit, loaded))
    np.testing.assert_array_equal(first.pointwise, second.pointwise)
    assert len(first.pointwise) == 12
    assert "effects of site are held at their sampled values" in " ".join(repr(fit.loo()).split())


@SHORT
def test_the_number_of_threads_does_not_change_the_draws():
    model = build("(1 | id) + (1 | site)", trial(200))
    one, two = (model.sample(chains=2, draws=10, tune=20, cores=n, **QUIET) for n in (1, 2))
    assert compat.groups(one.idata)["posterior"].equals(compat.groups(two.idata)["posterior"])


@SHORT
def test_a_weighted_cluster_stands_for_copies_with_slopes_of_their_own():
    data = trial(6).sort_values("id", kind="stable").assign(w=lambda d: 1 + (d["id"] == 2) * 2)
    copies = [data[data["id"] == 2].assign(id=label) for label in (6, 7)]
    weighted = build("(1 + t | id)", data, weights="w")
    written = build("(1 + t | id)", pd.concat([data, *copies], ignore_index=True))
    ours, theirs = (
        Density(m.design, m.family, resolve(m.design, m.family, None), None)
        for m in (weighted, written)
    )
    reparam = tuning.find_reparameterisation(theirs)
    for x in np.random.default_rng(0).normal(size=(3, theirs.size)):
        found, expected = (
            np.hstack(each.marginal(x, each.tables(reparam))) for each in (ours, theirs)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    fit = weighted.sample(chains=1, draws=3, tune=3, latent=True, **QUIET)
    assert compat.groups(fit.idata)["posterior"].sizes["cluster"] == 6
    with pytest.raises(mb.DataError, match="Repeat the clusters"):
        weighted.to_pymc()


def test_find_map_is_refused(crossed):
    with pytest.raises(ValueError, match=r"find_MAP would maximise over.*engine='native'"):
        crossed.model.fit(engine="pymc")


@pytest.mark.slow
@SHORT
def test_the_priors_follow_a_covariates_units_and_origin():
    options = {"chains": 1, "draws": 400, "tune": 200, **QUIET}
    data, slopes = trial(20), []
    for t, unit in (data["t"], 1), (2000 + 12 * data["t"], 12):
        fit = build("(1 + t | id)", data.assign(t=t), **LOGIT).sample(**options)
        error = compat.convergence_table(fit.idata, ["sd(t | id)"])["mcse"].item()
        slopes.append(unit * np.array([fit.params["sd(t | id)"], error]))
    (first, second), errors = np.transpose(slopes)
    assert abs(first - second) < 4 * np.hypot(*errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    "length",
    [
        pytest.param({"chains": 1, "draws": 600}, marks=SHORT),
        pytest.param({}, marks=pytest.mark.long),
    ],
)
def test_the_defaults_converge_on_toenail_with_a_slope(toenail, length):
    model = mb.Model("severe ~ treatment * month + (1 + month | patient)", toenail)
    fit = model.sample(**length, **QUIET)
    assert {found.name for found in fit.diagnoses} <= ({"r_hat", "ess"} if length else set())
    assert fit.converged or length
    estimate = [2.792, 0.254, -0.745, -0.306, 3.276, 0.772, -0.153]  # by dense quadrature
    assert (np.abs(fit.params - estimate) < (0.8 if length else 0.5) * fit.bse).all()


def assert_agree(first, second):
    """The means, and the shares below three quantiles, each within its Monte Carlo error."""
    layout = Layout.of(first.model.design, first.family)
    draws = [compat.groups(fit.idata)["posterior"] for fit in (first, second)]
    thetas = [posterior.read_thetas(layout, each) for each in draws]
    cuts, means, errors = np.quantile(np.vstack(thetas), [0.1, 0.5, 0.9], axis=0), [], []
    for each, values in zip(draws, thetas, strict=True):
        values = np.hstack([values, *(values < cut for cut in cuts)])
        chains = values.reshape(each.sizes["chain"], each.sizes["draw"], -1)
        found = xr.Dataset({"x": (("chain", "draw", "quantity"), chains)})
        means.append(values.mean(axis=0))
        errors.append(compat.az.mcse(found, method="mean")["x"].values)
    assert (np.abs(means[0] - means[1]) < 4 * np.hypot(*errors)).all()
    assert max(fit.summary().table["r_hat"].max() for fit in (first, second)) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | site/id)", {}),
        ("(1 + t | id)", LOGIT),
        ("(1 | id) + (1 | visit)", {"link": "probit"}),
    ],
)
@SHORT
def test_marginal_and_latent_agree(terms, options):
    model = build(terms, trial(40, sites=8), **options)
    assert_agree(*(model.sample(latent=latent, chains=2, **QUIET) for latent in (False, True)))


@pytest.mark.slow
@pytest.mark.long
@SHORT
def test_pm_sample_on_the_pymc_model_agrees(crossed):
    starts = {"sd(t | id)": 0.5}
    other = crossed.model.sample(chains=2, cores=1, initvals=starts, target_accept=0.9, **QUIET)
    assert_agree(crossed, other)
    ours, theirs = (compat.groups(fit.idata)["posterior"] for fit in (crossed, other))
    assert {k: v.dims for k, v in ours.items()} == {k: v.dims for k, v in theirs.items()}


@pytest.mark.slow
@SHORT
def test_a_short_run_of_pm_sample_lands_in_the_same_place(crossed, interpreted):
    options = {"chains": 1, "draws": 60, "tune": 60, "max_treedepth": 5, "nuts_sampler": "pymc"}
    other = crossed.model.sample(initvals={"sd(t | id)": 0.5}, **options, **QUIET)
    assert (np.abs(other.params - crossed.params) < 2 * crossed.bse).all()
    ours, theirs = (compat.groups(fit.idata)["posterior"] for fit in (crossed, other))
    assert {k: v.dims for k, v in ours.items()} == {k: v.dims for k, v in theirs.items()}


@SHORT
@pytest.mark.parametrize(
    "terms", ["(1 | id) + (1 | site)", pytest.param("(1 | id)", marks=pytest.mark.slow)]
)
def test_a_model_without_coefficients(terms):
    model = mb.Model(f"y ~ 0 + {terms}", trial(30), trials="n", **LOGIT)
    fit = model.sample(chains=1, draws=200, tune=100, **QUIET)
    assert (np.abs(fit.params - model.fit().params) < 2 * fit.bse).all()
    assert "sigma" in str(fit.summary())
    assert "sigma" in model.to_pymc().named_vars
