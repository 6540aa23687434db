from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import pm

pytestmark = pytest.mark.stack
# The Python linker runs the same kernels, and saves compiling a graph for each check.
QUICK = "FAST_COMPILE"
ETA = np.array([-0.5, 0.3, 0.1, -1.2, 0.8, 0.0])
Y = np.array([1, 0, 1, 1, 1, 0])
GROUPS = np.array([7, 2, 7, 5, 2, 7])


def subset_sum(y, eta, lam):
    """The paper's closed form."""
    mu, phi = np.exp(eta), lam**-2.0
    subsets = np.array(list(product([0, 1], repeat=y.sum())), dtype=float)
    totals = mu[y == 0].sum() + subsets @ mu[y == 1]
    return np.log((-1) ** subsets.sum(axis=1) @ (1 + totals / phi) ** -phi)


def by_group(y, eta, lams, groups):
    labels = np.unique(groups)
    pairs = zip(labels, np.broadcast_to(lams, labels.shape), strict=True)
    return np.array([subset_sum(y[groups == g], eta[groups == g], lam) for g, lam in pairs])


def logp(value, **parameters):
    return pm.logp(mb.MBerGLG.dist(**parameters), value).eval(mode=QUICK)


def test_one_cluster_in_both_parameterisations():
    expected = subset_sum(Y, ETA, 2.0)
    assert logp(Y, eta=ETA, lam=2.0).shape == ()
    assert logp(Y, eta=ETA, lam=2.0) == pytest.approx(expected)
    assert logp(Y, mu=np.exp(ETA), phi=0.25) == pytest.approx(expected)


def test_zero_lambda_is_the_independent_model():
    p = 1 - np.exp(-np.exp(ETA))
    assert logp(Y, eta=ETA, lam=0) == pytest.approx(np.log(np.where(Y, p, 1 - p)).sum())


def test_batches_broadcast():
    y, lams = np.array([Y, 1 - Y]), np.array([[0.5], [1.0], [2.0]])
    expected = [[subset_sum(row, ETA, lam) for row in y] for lam in lams[:, 0]]
    np.testing.assert_allclose(logp(y, eta=ETA, lam=lams), expected)


@pytest.mark.parametrize("groups", [GROUPS, np.array(list("cacbac")), pytensor.shared(GROUPS)])
def test_groups_give_one_entry_per_sorted_label(groups):
    lams = np.array([0.5, 1.0, 2.0])
    expected = by_group(Y, ETA, lams, GROUPS)
    np.testing.assert_allclose(logp(Y, eta=ETA, lam=lams, groups=groups), expected)


@pytest.mark.parametrize(
    "groups",
    [
        pd.Categorical(list("azamza"), categories=["z", "unused", "m", "a"]),
        pd.Series(list("azamza"), index=[5, 4, 3, 2, 1, 0], dtype=pd.CategoricalDtype(list("zma"))),
        ["1", 0, "1", 1, 0, "1"],
        pd.to_datetime([f"202{g}" for g in GROUPS]),
        pl.Series(list("cacbac")),
    ],
    ids=["categorical", "series", "1 and '1'", "dates", "polars"],
)
def test_pymc_and_numpy_order_the_clusters_alike(groups):
    lams = np.array([0.5, 1.0, 2.0])
    expected = by_group(Y, ETA, lams, GROUPS)
    np.testing.assert_allclose(logp(Y, eta=ETA, lam=lams, groups=groups), expected)
    np.testing.assert_allclose(mb.logpmf(Y, eta=ETA, lam=lams, groups=groups), expected)


def test_groups_with_a_batch_of_values():
    expected = [by_group(y, ETA, 1.5, GROUPS) for y in (Y, 1 - Y)]
    got = logp(np.array([Y, 1 - Y]), eta=ETA, lam=1.5, groups=GROUPS)
    np.testing.assert_allclose(got, expected)


def test_value_outside_the_support_affects_only_its_cluster():
    got = logp(np.where(GROUPS == 5, 2, Y), eta=ETA, lam=1.0, groups=GROUPS)
    assert np.isneginf(got).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "bad", [{"eta": ETA, "lam": -1.0}, {"eta": ETA, "phi": -1.0}, {"mu": ETA, "lam": 1.0}]
)
def test_invalid_parameters_are_refused(bad):
    with pytest.raises(ParameterValueError), np.errstate(invalid="ignore"):
        logp(Y, **bad)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": 1}, "exactly one of mu= and eta="),
        ({"eta": ETA, "lam": 1, "phi": 1}, "exactly one of phi= and lam="),
        ({"eta": 0.0, "lam": 1}, "pass shape="),
        ({"eta": ETA[:4], "lam": 1, "groups": GROUPS}, "Expected 6, got 4"),
        ({"eta": ETA, "lam": np.ones(6), "groups": GROUPS}, "one entry per cluster"),
        ({"eta": ETA, "lam": 1, "groups": [1, 1, None, 2, 2, 2]}, "no label at position 2"),
        ({"eta": ETA, "lam": 1, "observed": Y * 0.5}, "only 0 and 1, but has 0.5"),
        ({"eta": ETA, "lam": 1, "observed": np.where(Y, np.nan, 0)}, "missing values"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        mb.MBerGLG("y", **arguments)


def test_a_value_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="differ in length"):
        logp(np.r_[Y, 1], eta=ETA, lam=1.0, groups=GROUPS)


@pytest.mark.parametrize("lam", [0.0, 0.7, 6.0])
def test_draws_follow_the_joint_pmf(lam):
    n, groups = 40_000, np.array([1, 0, 1, 1])
    dist = mb.MBerGLG.dist(eta=ETA[:4], lam=lam, groups=groups, shape=(n, 4))
    draws = pm.draw(dist, random_seed=1, mode=QUICK)
    outcomes = np.array(list(product([0, 1], repeat=4)))
    p = np.exp(logp(outcomes, eta=ETA[:4], lam=lam, groups=groups).sum(axis=1))
    share = np.bincount(draws @ [8, 4, 2, 1], minlength=16) / n
    assert p.sum() == pytest.approx(1)
    assert (np.abs(share - p) < 4 * np.sqrt(p * (1 - p) / n)).all()


def test_support_point_has_the_shape_and_is_possible():
    point = support_point(mb.MBerGLG.dist(eta=ETA, lam=1.0, shape=(2, 6))).eval(mode=QUICK)
    assert point.shape == (2, 6)
    assert np.isfinite(logp(point, eta=ETA, lam=1.0)).all()


def differences(f, x, step=1e-5):
    return np.array([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))])


def weighted_total():
    x, weights = pt.dvector("x"), np.array([1.0, 2.0, -0.5])
    total = pm.logp(mb.MBerGLG.dist(eta=x[:6], lam=x[6], groups=GROUPS), Y) @ weights
    return x, total, lambda at: by_group(Y, at[:6], at[6], GROUPS) @ weights


@pytest.mark.filterwarnings("ignore:Skipping .*CheckAndRaise")
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX", *["FAST_RUN"] * compat.LEGACY])  # the last is C
def test_value_and_gradient_on_each_back_end(mode, c_compiler):
    x, total, exact = weighted_total()
    function = pm.compile([x], [total, pt.grad(total, x)], mode=mode)
    uses_kernel = "ClusterLoglik" in pytensor.dprint(function, file="str")
    value, gradient = function(at := np.r_[ETA, 1.3])
    assert uses_kernel == (mode != "JAX")
    assert value == pytest.approx(exact(at), rel=1e-10)
    np.testing.assert_allclose(gradient, differences(exact, at), atol=1e-7)


# Products with vectors do to test PyTensor 2's `L_op`.
@pytest.mark.slow
@pytest.mark.parametrize("whole", [not compat.LEGACY])
def test_second_derivatives(whole, interpreted):
    (x, total, exact), at, v = weighted_total(), np.r_[ETA, 1.3], pt.dvector()
    if whole:
        hessian = pytensor.gradient.hessian(total, x).eval({x: at})
    else:
        times = pytensor.function([x, v], pt.grad(pt.grad(total, x) @ v, x), mode=QUICK)
        hessian = [times(at, unit) for unit in np.eye(7)]
    expected = differences(lambda u: differences(exact, u, 1e-3), at, 1e-3)
    np.testing.assert_allclose(hessian, expected, atol=1e-5)


def test_predictive_sampling_log_likelihood_and_set_data():
    with pm.Model(coords={"row": range(6)}) as model:
        x, groups = pm.Data("x", ETA, dims="row"), pm.Data("groups", GROUPS, dims="row")
        slope, lam = pm.Normal("slope"), pm.HalfNormal("lambda")
        y = pm.Data("outcome", Y, dims="row")
        mb.MBerGLG("y", eta=slope * x, lam=lam, groups=groups, observed=y, dims="row")
    quick = {"compile_kwargs": {"mode": QUICK}, "model": model}
    prior = compat.groups(pm.sample_prior_predictive(5, random_seed=1, **quick))
    assert prior["prior_predictive"]["y"].sizes == {"chain": 1, "draw": 5, "row": 6}

    idata = compat.from_groups({"posterior": prior["prior"]})
    pm.compute_log_likelihood(idata, progressbar=False, model=model, compile_kwargs={"mode": QUICK})
    first = prior["prior"].isel(chain=0, draw=0)
    expected = by_group(Y, float(first["slope"]) * ETA, float(first["lambda"]), GROUPS)
    np.testing.assert_allclose(compat.groups(idata)["log_likelihood"]["y"][0, 0], expected)

    new = {"x": ETA[:4], "groups": np.array([9, 1, 9, 1]), "outcome": Y[:4]}
    pm.set_data(new, coords={"row": range(4)}, model=model)
    drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1, **quick)
    assert compat.groups(drawn)["posterior_predictive"]["y"].shape == (1, 5, 4)
    got = model.compile_logp([model["y"]], sum=False, mode=QUICK)({"slope": 1, "lambda_log__": 0})
    np.testing.assert_allclose(got[0], by_group(Y[:4], ETA[:4], 1.0, new["groups"]))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.skipif(compat.LEGACY, reason="find_MAP has compute_hessian from PyMC 6")
def test_find_map_hessian_gives_the_reference_standard_errors(toenail, reference_fits):
    X = toenail.eval("one = 1\nboth = treatment * month")[["one", "treatment", "month", "both"]]
    with pm.Model():
        beta, lam = pm.Flat("beta", shape=4), pm.HalfFlat("lambda")
        eta = X.to_numpy(float) @ beta
        mb.MBerGLG("y", eta=eta, lam=lam, groups=toenail["patient"], observed=toenail["severe"])
        found = pm.find_MAP(
            "BFGS", compute_hessian=True, jitter=False, return_inferencedata=True, progressbar=False
        )
    errors = np.sqrt(np.diag(found["fit"]["covariance_matrix"]))
    expected = list(reference_fits["loggamma"]["toenail"]["bse"].values())
    np.testing.assert_allclose(errors[:4], expected[:4], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(compat.LEGACY, reason="find_MAP has compute_hessian from PyMC 6")
def test_find_map_hessian_of_a_few_patients(toenail, interpreted):
    few = toenail[toenail["patient"] <= 30]
    ml = mb.Model("severe ~ 1 + (1 | patient)", few).fit()
    with pm.Model():
        beta, lam = pm.Flat("beta"), pm.HalfFlat("lambda")
        eta = beta * np.ones(len(few))
        mb.MBerGLG("y", eta=eta, lam=lam, groups=few["patient"], observed=few["severe"])
        found = pm.find_MAP(
            "BFGS", compute_hessian=True, jitter=False, return_inferencedata=True, progressbar=False
        )
    errors = np.sqrt(np.diag(found["fit"]["covariance_matrix"]))
    np.testing.assert_allclose(errors, ml.bse / [1, ml.params["lambda"]], rtol=1e-3)


def test_groups_are_refused_in_a_mixture_and_whole_clusters_work():
    flat = [mb.MBerGLG.dist(eta=ETA + shift, lam=1, groups=GROUPS) for shift in (0, 2)]
    with pytest.raises(ValueError, match=r"part of a mixture.*\(clusters, outcomes\)"):
        pm.Mixture.dist([0.3, 0.7], flat)
    eta, y = ETA.reshape(2, 3), Y.reshape(2, 3)
    mixture = pm.Mixture.dist([0.3, 0.7], [mb.MBerGLG.dist(eta=eta + s, lam=1) for s in (0, 2)])
    parts = [np.exp(mb.logpmf(Y, eta=ETA + s, lam=1, groups=np.arange(6) // 3)) for s in (0, 2)]
    got = pm.logp(mixture, y).eval(mode=QUICK)
    np.testing.assert_allclose(got, np.log(0.3 * parts[0] + 0.7 * parts[1]))


def test_a_minibatch_of_rows_is_refused_and_one_of_clusters_works():
    eta, y, groups = pm.Minibatch(ETA, Y, GROUPS, batch_size=3)
    for options in {"groups": groups}, {"groups": GROUPS[:3]}, {}:
        with pm.Model(), pytest.raises(ValueError, match="would split the clusters"):
            mb.MBerGLG("y", eta=eta, lam=1, observed=y, total_size=6, **options)
    eta, y = pm.Minibatch(np.tile(ETA, (10, 1)), np.tile(Y * 1.0, (10, 1)), batch_size=4)
    with pm.Model() as model:
        mb.MBerGLG("y", eta=eta, lam=1, observed=y, total_size=10)
    expected = 10 * mb.logpmf(Y, eta=ETA, lam=1)
    assert model.compile_logp(mode=QUICK)({}) == pytest.approx(expected)


@pytest.mark.parametrize("groups", [GROUPS, None])
@pytest.mark.parametrize("column", [pd.DataFrame({"y": Y}), pl.DataFrame({"y": Y}), Y[:, None] > 0])
def test_observed_may_be_a_table_of_one_column(column, groups):
    with pm.Model() as model:
        mb.MBerGLG("y", eta=ETA, lam=1, groups=groups, observed=column)
    expected = np.sum(mb.logpmf(Y, eta=ETA, lam=1, groups=groups))
    assert model.compile_logp(mode=QUICK)({}) == pytest.approx(expected)
