import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.core.layout import Layout
from bayes_mberglg.likelihood.choice import likelihood_of
from bayes_mberglg.likelihood.correction.corrected import Corrected
from bayes_mberglg.likelihood.multilevel.arrangement import Arrangement
from benchmarks import cases
from tests.inference.ml.test_hard_fits import diagnosed
from tests.multilevel import LOGIT, crossed, nested

NESTED, SLOPE = "y ~ x + (1 | a) + (1 | b)", "y ~ x + (x | b)"


def fitted(formula, data, **options):
    return mb.Model(formula, data, **LOGIT | options).fit()


@pytest.fixture(scope="module")
def schools():
    return nested(1)


@pytest.fixture(scope="module")
def nested_fit(schools):
    return fitted(NESTED, schools)


@pytest.fixture(scope="module")
def slopes():
    return nested(2, 12, 5, 10, sds=(0, 1.2), slope=1.0)


@pytest.fixture(scope="module")
def slope_fit(slopes):
    return fitted(SLOPE, slopes)


@pytest.fixture(scope="module")
def crossed_fit():
    return fitted(NESTED, crossed(1))


def test_nesting_is_found_however_it_is_written(schools, nested_fit):
    shuffled = schools.sample(frac=1, random_state=0)
    for terms in "(1 | a/within)", "(1 | a:within) + (1 | a)", "(1 | b) + (1 | a)":
        fit = fitted(f"y ~ x + {terms}", shuffled)
        assert fit.llf == pytest.approx(nested_fit.llf, abs=1e-6)
        np.testing.assert_allclose(fit.params, nested_fit.params, atol=1e-5)


def test_the_choice_of_cluster_only_renames_normal_effects(schools, nested_fit):
    fit = fitted(NESTED, schools, cluster="a")
    assert list(fit.params.index[2:]) == ["sigma", "sd(Intercept | b)"]
    np.testing.assert_allclose(fit.params.iloc[[0, 1, 3, 2]], nested_fit.params, atol=1e-5)


@pytest.mark.parametrize("distribution", ["normal", "loggamma"])
def test_a_slope_has_no_units_and_no_origin(slopes, distribution):
    plain = fitted(SLOPE, slopes, random_effect=distribution)
    changed = slopes.assign(x=2e7 + 1e4 * slopes.x)
    fit = fitted(SLOPE, changed, random_effect=distribution)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    assert fit.bse["sd(x | b)"] * 1e4 == pytest.approx(plain.bse["sd(x | b)"], rel=1e-2)
    np.testing.assert_allclose(fit.predict(changed[:5]), plain.predict(slopes[:5]), atol=1e-3)


def test_the_same_call_gives_the_same_digits(crossed_fit, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    again = crossed_fit.model.fit()
    assert again.llf == crossed_fit.llf
    assert again.params.equals(crossed_fit.params)
    assert again.bse.equals(crossed_fit.bse)


def test_weights_repeat_clusters_with_their_slopes(slopes):
    weighted = fitted(SLOPE, slopes.assign(n=1 + slopes.b % 2), weights="n")
    twice = fitted(SLOPE, pd.concat([slopes, slopes[slopes.b % 2 == 1].assign(b=lambda d: -d.b)]))
    np.testing.assert_allclose(weighted.params, twice.params, atol=1e-4)
    np.testing.assert_allclose(weighted.robust_bse, twice.robust_bse, rtol=1e-3)


def test_an_effect_for_each_row_of_counts():
    """lme4 1.1-31's Laplace fit of cbpp, less its binomial coefficients."""
    data = mb.datasets.load("cbpp").assign(row=np.arange(56))
    model = mb.Model("incidence ~ C(period) + (1 | herd) + (1 | row)", data, trials="size", **LOGIT)
    coefficients = np.log(special.comb(data["size"], data.incidence)).sum()
    laplace, exact = model.fit(integration="laplace"), model.fit()
    assert laplace.llf + coefficients == pytest.approx(-87.3192, abs=0.01)
    assert exact.converged
    assert abs(exact.llf - laplace.llf) == pytest.approx(laplace.integration_error, abs=0.02)


def test_a_free_glg_is_at_least_as_good_as_the_distributions_that_it_holds():
    data = nested(1, 15, 5, 12)
    free, *others = (
        fitted(NESTED, data, random_effect=distribution)
        for distribution in ("glg", "loggamma", "normal")
    )
    assert list(free.params.index[2:]) == ["sigma", "lambda", "sd(Intercept | a)"]
    assert free.llf > max(fit.llf for fit in others) - 1e-6


def test_five_dimensions_are_sampled_cluster_by_cluster():
    rng, data = np.random.default_rng(0), nested(3, 8, 5, 30, sds=(0, 1))
    w, effects = rng.normal(size=(len(data), 4)), rng.normal(0, 0.8, (40, 5))[data.b]
    data[list("pqrs")] = w
    data["y"] = rng.random(len(w)) < special.expit(effects[:, 0] + (effects[:, 1:] * w).sum(axis=1))
    fit = fitted("y ~ 1 + (p + q + r + s || b)", data)
    assert fit.converged
    assert fit.integration_error < 0.02
    assert (abs(fit.params[1:] - 0.8) < 3.5 * fit.bse[1:]).all()


# Boundaries and designs that cannot work


def test_a_standard_deviation_of_zero(schools):
    data = schools.assign(c=np.arange(len(schools)) % 2)
    data = pd.concat([data, data.assign(c=1 - data.c, b=data.b + 100)], ignore_index=True)
    fit, diagnosis = diagnosed("boundary", data, "y ~ x + (1 | b) + (1 | c)", **LOGIT)
    assert fit.converged
    assert diagnosis.parameters == ("sd(Intercept | c)",)
    assert fit.params.iloc[-1] == 0
    assert np.isnan(fit.bse.iloc[-1])
    simpler = fitted("y ~ x + (1 | b)", data)  # as the message advises
    assert fit.llf == pytest.approx(simpler.llf, abs=fit.integration_error)
    np.testing.assert_allclose(fit.bse[:-1], simpler.bse, rtol=2e-3)
    assert np.isfinite(fit.predict(data[:3])).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["normal", "loggamma"])
def test_a_correlation_of_one(distribution):
    rng, data = np.random.default_rng(5), nested(5, 10, 5, 12)
    data["y"] = rng.random(600) < special.expit(rng.normal(0, 1.5, 50)[data.b] * (1 + data.x))
    fit, diagnosis = diagnosed("boundary", data, SLOPE, link="logit", random_effect=distribution)
    assert fit.converged
    assert fit.params["cor(Intercept, x | b)"] == pytest.approx(1, abs=1e-8)
    assert "cor(Intercept, x | b)" in diagnosis.parameters
    assert "||" in diagnosis.message
    assert np.isfinite(fit.bse[["Intercept", "x", "sd(x | b)"]]).all()
    risks = fit.predict(data[:20])
    assert (risks["lower"] < risks["estimate"]).all()
    assert fit.random_effects().xs("Intercept", level="term")["estimate"].std() > 0.5


def test_a_slope_that_never_varies_within_its_groups(slopes):
    data = slopes.assign(arm=slopes.b % 2)
    fit, diagnosis = diagnosed("constant_slope", data, "y ~ x + arm + (arm | b)", **LOGIT)
    assert diagnosis.parameters == ("sd(arm | b)", "cor(Intercept, arm | b)")
    assert np.isfinite(fit.bse[:3]).all()


def test_a_grouping_with_one_level(schools):
    _, diagnosis = diagnosed("single_cluster", schools.assign(a=1), NESTED, **LOGIT)
    assert diagnosis.parameters == ("sd(Intercept | a)",)


def test_two_groupings_that_are_one_partition(schools):
    fit, diagnosis = diagnosed("same_partition", schools.assign(a=-schools.b), NESTED, **LOGIT)
    simpler = fitted("y ~ x + (1 | b)", schools)
    assert np.hypot(*fit.params[list(diagnosis.parameters)]) == pytest.approx(
        simpler.params["sigma"], abs=1e-3
    )
    np.testing.assert_allclose(fit.bse[:2], simpler.bse[:2], rtol=5e-3)
    assert fit.bse[2:].isna().all()


def test_labels_that_restart_in_every_parent():
    _, diagnosis = diagnosed("reused_labels", nested(4), "y ~ x + (1 | a) + (1 | within)", **LOGIT)
    assert "write (1 | a/within)" in diagnosis.message
    assert not fitted(NESTED, crossed(2, repeats=3)).diagnoses


def test_separation_leaves_the_other_terms_whole(schools):
    data = schools.assign(rare=schools.index.isin(schools.index[schools.y == 0][:40:8]) * 1)
    fit, diagnosis = diagnosed("separation", data, "y ~ x + rare + (1 | a) + (1 | b)", **LOGIT)
    rest = fitted(NESTED, data[data.rare == 0])
    assert diagnosis.parameters == ("rare",)
    np.testing.assert_allclose(fit.params.drop("rare"), rest.params, atol=2e-3)
    np.testing.assert_allclose(fit.bse.drop("rare"), rest.bse, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formula", [NESTED, "y ~ x + (x || b)"])
def test_memory_is_linear_in_the_rows(formula):
    peaks = []
    for outer in 500, 2500:
        model = mb.Model(formula, nested(0, outer, slope=0.7), **LOGIT)
        tracemalloc.start()
        model.fit()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]


# The error of the integration


@pytest.mark.slow
def test_the_error_is_honest_where_sampling_is_hard():
    """Short clusters with wild slopes in large blocks, where quadrature gives the truth."""
    errors = []
    for seed, inner in enumerate([5, 20, 60]):
        data = nested(seed, 3, inner, 4, sds=(1, 3), slope=3.0, intercept=-3)
        model = mb.Model("y ~ x + (1 | a) + (x || b)", data, **LOGIT)
        layout, free = Layout.of(model.design, model.family), np.array([-3, 0.7, 1, 4, 1])
        exact = likelihood_of(model.design, layout).verdict(free)
        assert exact.error < 1e-4
        for head in 0, 1:  # with the outer grouping as the head, all the short clusters are drawn
            found = Corrected(Arrangement.of(model.design, layout, head, merge=False)).verdict(free)
            assert abs(found.value - exact.value) < found.error
            errors.append(found.error)
    assert max(errors[::2]) < 0.02
    assert max(errors) > 0.1


@pytest.mark.slow
def test_a_large_error_is_a_warning():
    case = cases.crossed(6_000, 1_800, 1_700, (2.5, 1.0))
    fit, diagnosis = diagnosed("integration", case.data, case.formula)
    assert fit.integration_error > 0.1
    assert "sample()" in diagnosis.message


# Intervals and tests


def test_wald_intervals_stay_in_range(slope_fit):
    lower, upper = slope_fit.conf_int(level=1 - 1e-12).T.to_numpy()
    assert (lower[2:4] >= 0).all()
    assert -1 < lower[4] < slope_fit.params.iloc[4] < upper[4] < 1


def test_profiles_pass_through_the_models_that_they_hold(slopes, slope_fit, schools, nested_fit):
    independent = fitted("y ~ x + (x || b)", slopes).llf
    assert slope_fit.profile("cor(Intercept, x | b)", [0.0]).item() == pytest.approx(
        independent, abs=2e-3
    )
    alone = fitted("y ~ x + (1 | b)", schools).llf
    assert nested_fit.profile("sd(Intercept | a)", [0.0]).item() == pytest.approx(alone, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Few groups")
@pytest.mark.parametrize("name", ["nested_fit", "crossed_fit"])
def test_a_profile_limit_is_where_a_refit_loses_enough(name, request):
    fit = request.getfixturevalue(name)
    limits, data = fit.conf_int("profile"), fit.model.design.frame
    assert ((limits["lower"] < fit.params) & (fit.params < limits["upper"])).all()
    for limit in limits.loc["x"]:
        held = fitted("y ~ offset(o) + (1 | a) + (1 | b)", data.assign(o=limit * data.x))
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)


@pytest.mark.slow
def test_the_bootstrap_covers_the_new_parameters(slope_fit):
    limits = slope_fit.conf_int("bootstrap", level=0.8, replications=29, random_seed=1, n_jobs=1)
    widths = (limits["upper"] - limits["lower"]) / (2 * special.ndtri(0.9) * slope_fit.bse)
    assert widths.between(0.4, 1.8).all()  # the width's own error is about 20%
    assert limits.iloc[-1].between(-1, 1).all()


def test_robust_errors_go_by_independent_block(crossed_fit):
    data = nested(4, 40, 3, 4)
    fit = fitted(NESTED, data)
    moves = np.array([fitted(NESTED, data[data.a != a]).params[:2] for a in range(40)])
    np.testing.assert_allclose(fit.robust_bse[:2], np.sqrt(39) * moves.std(axis=0), rtol=0.1)
    with pytest.raises(mb.DataError, match="join the rows into only 1"):
        crossed_fit.summary(robust=True)


def test_few_clusters_make_robust_errors_doubtful_or_absent():
    data = nested(0, 1, 4, 100)
    with pytest.warns(mb.FitWarning, match="only 4 clusters"):
        assert fitted("y ~ x + (1 | b)", data).robust_bse.notna().all()
    fit = fitted("y ~ x + I(x**2) + I(x**3) + (1 | b)", data)
    with pytest.warns(mb.FitWarning, match="4 clusters cannot give robust errors"):
        assert fit.robust_bse.isna().all()
    with pytest.warns(mb.FitWarning, match="4 clusters cannot"):
        assert fit.predict(data[:2], robust=True)["lower"].isna().all()


def test_dropped_terms_get_the_right_null_distribution(slopes, slope_fit):
    fits = {
        "none": fitted("y ~ x + (1 | b)", slopes, random_effect="none"),
        "intercept": fitted("y ~ x + (1 | b)", slopes),
        "other": fitted("y ~ x + (0 + x | a)", slopes.assign(a=slopes.b // 2)),
        "independent": fitted("y ~ x + (x || b)", slopes),
        "correlated": slope_fit,
    }
    tests = mb.compare(fits, pairs=True).set_index(["null", "against"])
    assert tests["test"].to_dict() == {
        ("none", "intercept"): "50:50 mixture",
        ("none", "other"): "50:50 mixture",
        ("none", "independent"): "chi-square, conservative",
        ("none", "correlated"): "chi-square, conservative",
        ("intercept", "independent"): "50:50 mixture",
        ("intercept", "correlated"): "50:50 mixture",
        ("independent", "correlated"): "chi-square",
    }
    row = tests.loc["intercept", "correlated"]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["lr"], [1, 2]).mean())


def test_fits_are_compared_without_names(schools, nested_fit):
    simpler = fitted("y ~ x + (1 | b)", schools)
    table = mb.compare({"model 1": simpler, "model 2": nested_fit})
    assert table.loc["model 1", "against"] == "model 2"
    pd.testing.assert_frame_equal(mb.compare(simpler, nested_fit), table)
    pd.testing.assert_frame_equal(mb.compare([simpler, nested_fit]), table)


def overdispersed(seed, years, repeats):
    """Counts for sites crossed with years, each cell with an effect of its own."""
    rng, (a, b) = np.random.default_rng(seed), np.divmod(np.arange(120).repeat(repeats), 8)
    eta = rng.normal(0, 0.6, 15)[a] + rng.normal(0, years, 8)[b] + rng.normal(0, 0.5, len(a))
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "x": rng.normal(size=len(a)),
            "y": rng.binomial(25, 1 / (1 + np.exp(-eta))),
        }
    )


@pytest.mark.parametrize(("years", "repeats"), [(0.15, 1), (0.4, 2)])
def test_overdispersed_crossed_counts_are_not_reused_labels(years, repeats):
    for seed in range(3):
        data = overdispersed(seed, years, repeats)
        model = mb.Model("y ~ x + (1 | a) + (1 | b)", data, trials=25, **LOGIT)
        assert not model.fit().diagnoses


def test_a_papers_table_has_no_word_of_reused_labels():
    fit, _ = diagnosed("reused_labels", nested(4), "y ~ x + (1 | a) + (1 | within)", **LOGIT)
    assert "†" not in str(mb.table(fit))
