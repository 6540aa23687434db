"""LOO by any group, against posteriors that never saw what is left out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg import compat
from bayes_mberglg.compat import az, pm
from tests.event_times import BREAKS
from tests.posteriors import normal_posterior
from tests.samples import FORMULA, matched_pairs

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore:LOO is unreliable")]
LOGIT = {"link": "logit", "random_effect": "normal"}
QUIET = {"random_seed": 1, "progressbar": False, "target_accept": 0.95}
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
TERMS = {"one": "(1 | id)", "nested": "(1 | id) + (1 | site)", "crossed": "(1 | id) + (1 | item)"}


@cache
def trial(visits=4):
    rng = np.random.default_rng(2)
    id_, visit = np.divmod(np.arange(24 * visits), visits)
    data = pd.DataFrame({"id": id_, "site": id_ // 3, "item": (id_ + 5 * visit) % 16})
    data["x"] = rng.normal(size=len(data))
    eta = 0.6 * data["x"] + rng.normal(size=24)[id_] + rng.normal(0, 0.6, 8)[data["site"]]
    data["y"] = rng.binomial(1, special.expit(eta + rng.normal(0, 0.6, 16)[data["item"]]))
    return data.assign(visit=visit).sample(frac=1, random_state=1).reset_index(drop=True)


def sampled(data, terms, **options):
    """Priors that do not depend on which rows are there."""
    priors = {"beta": pm.Normal.dist(0, 1.5), "sigma": pm.HalfNormal.dist(1.5)}
    model = mb.Model(f"y ~ x + {TERMS[terms]}", data, cluster="id", **LOGIT)
    return model.sample(priors=priors, **QUIET | options)


def held_out_density(fit, seen, new):
    """The log predictive density of `new` and its Monte Carlo error, without the package.

    Every b is integrated by Gauss-Hermite quadrature, as is the effect of one new site or item.
    """
    draws = compat.groups(fit.idata)["posterior"].stack(sample=("chain", "draw"))
    beta, sigma = draws["beta"].values, draws["sigma"].values
    other = next((name for name in ("site", "item") if f"u_{name}" in draws), None)
    is_new = other is not None and not new[other].isin(seen[other]).any()

    def likelihood(rows):
        """Of one patient's rows, by draw and by node of the new level's effect."""
        eta = (beta[0] + np.outer(rows["x"], beta[1]))[..., None] + np.zeros(
            len(Z) if is_new else 1
        )
        for k, level in enumerate(rows[other] if other else ()):
            if level in draws[other]:
                eta[k] += draws[f"u_{other}"].sel({other: level}).values[:, None]
            else:
                eta[k] += np.outer(draws[f"sd(Intercept | {other})"], Z)
        signs = (2 * rows["y"].to_numpy() - 1)[:, None, None]
        given = (special.expit(signs * (eta + sigma[:, None] * z)).prod(axis=0) for z in Z)
        return sum(weight * each for weight, each in zip(WEIGHTS, given, strict=True))

    values = 1.0
    for patient, rows in new.groupby("id"):
        past = seen[seen["id"] == patient]
        values = values * likelihood(pd.concat([past, rows])) / likelihood(past)
    values = values @ WEIGHTS if is_new else values[:, 0]
    return np.log(values.mean()), stats.sem(values) / values.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "group", "visits"),
    [
        ("one", "id", 4),
        ("one", "row", 4),
        ("one", "row", 16),  # whose clusters are too large to integrate again for each row
        ("one", "site", 4),
        ("nested", "site", 4),
        ("crossed", "item", 4),
        ("crossed", "row", 4),
    ],
)
def test_against_real_refits(terms, group, visits):
    data = trial(visits)
    draws = 5000 if group == "item" else 1000  # b is drawn there, which spreads the weights
    found = compat.loo_fields(sampled(data, terms, draws=draws).loo(group))
    labels = data.index.to_series() if group == "row" else data[group]
    assert len(found.pointwise) == labels.nunique()
    reliable = np.flatnonzero(found.pareto_k < 0.5)
    for unit in reliable[np.argsort(found.pointwise[reliable])[[0, -1]]]:
        seen, new = data[labels != unit], data[labels == unit]
        expected, error = held_out_density(sampled(seen, terms), seen, new)
        # Importance sampling adds an error that is about as large again, or twice with b drawn.
        assert found.pointwise[unit] == pytest.approx(expected, abs=4 * np.sqrt(5) * error + 0.01)


@pytest.fixture(scope="module")
def with_an_outlier():
    """One patient's covariate is far from the others', and the outcomes go against it."""
    data = trial().copy()
    data.loc[data["id"] == 5, ["x", "y"]] = np.array([[14, -14, 13, -13], [0, 1, 0, 1]]).T
    return data, sampled(data, "one")


@pytest.mark.slow
def test_refit_mends_what_importance_sampling_gets_wrong(with_an_outlier, recwarn):
    data, fit = with_an_outlier
    with pytest.warns(mb.FitWarning, match=r"1 of the clusters \(5\).*refit=True"):
        plain = compat.loo_fields(fit.loo())
    recwarn.clear()
    mended = compat.loo_fields(fit.loo(refit=True, progressbar=False))
    assert not recwarn
    seen, new = data[data["id"] != 5], data[data["id"] == 5]
    expected, error = held_out_density(sampled(seen, "one", draws=5000), seen, new)
    assert mended.pointwise[5] == pytest.approx(expected, abs=4 * np.sqrt(1 + 5) * error)
    assert plain.pointwise[5] - expected > 1
    np.testing.assert_array_equal(np.delete(mended.pointwise, 5), np.delete(plain.pointwise, 5))
    assert mended.pareto_k[5] == 0
    assert mended.elpd == pytest.approx(mended.pointwise.sum())
    assert mended.elpd + mended.p == pytest.approx(plain.elpd + plain.p)
    assert compat.loo_fields(fit.loo()).pareto_k[5] > 0.7


@pytest.mark.slow
def test_a_saved_fit_asks_for_its_own_priors(with_an_outlier, tmp_path):
    fit, path = with_an_outlier[1], tmp_path / "fit.nc"
    fit.save(path)
    right = {"beta": pm.Normal.dist(0, 1.5), "sigma": pm.HalfNormal.dist(1.5)}
    nearly = right | {"sigma": pm.HalfNormal.dist(1.501)}  # which has the same description
    for priors, message in (None, "were not the defaults"), (nearly, "'sigma' were not the given"):
        with pytest.raises(mb.DataError, match=rf"{message}.*mb.load\(path, priors=priors\)"):
            mb.load(path, priors=priors).loo(refit=True)
    assert mb.load(path, priors=right).log_evidence().equals(fit.log_evidence())


def around_the_estimate(model):
    fit = model.fit()
    return normal_posterior(model, fit.params, fit.cov_params())


def test_the_rows_of_a_weighted_cluster_count_as_often_as_it_does():
    pairs = matched_pairs()
    weighted = around_the_estimate(mb.Model(FORMULA, pairs, weights="n"))
    copies = pairs.loc[pairs.index.repeat(pairs["n"])]
    copies["id"] = copies["id"].astype(str) + "-" + copies.groupby(level=0).cumcount().astype(str)
    written = around_the_estimate(mb.Model(FORMULA, copies.reset_index(drop=True)))
    ours, theirs = (compat.loo_fields(fit.loo("row")) for fit in (weighted, written))
    np.testing.assert_allclose(ours.pointwise, theirs.pointwise, atol=1e-4)
    with pytest.raises(mb.DataError, match="which copies of a cluster share a value of 'x'"):
        weighted.loo("x")


def test_a_row_of_time_to_event_data_is_a_subject(diabetic):
    model = mb.Model("Surv(time, status) ~ C(period) + trt + (1 | id)", diabetic, breaks=BREAKS)
    fit = around_the_estimate(model)
    by_eye = fit.loo("row")
    assert len(compat.loo_fields(by_eye).pointwise) == len(diabetic)
    assert "One subject is left out" in repr(by_eye)
    assert compat.loo_fields(by_eye).elpd > compat.loo_fields(fit.loo()).elpd


def test_bad_arguments_are_named():
    data = trial().assign(all=1, n=2)
    fit = around_the_estimate(mb.Model("y ~ x + (1 | id)", data))
    for group, message in ("ward", "no column.*'row', 'id'"), ("all", "only one value"):
        with pytest.raises(mb.DataError, match=message):
            fit.loo(group)
    with pytest.raises(TypeError, match="refit must be True or False"):
        fit.loo(refit="yes")
    tallied = around_the_estimate(mb.Model("y ~ x + (1 | id)", data, frequencies="n"))
    with pytest.raises(mb.DataError, match="would give its outcome away"):
        tallied.loo("row")


@pytest.mark.parametrize("trials", [1, 500])
def test_stacking_weights_maximise_the_predictive_density(trials):
    """With 500 trials in a row, each cluster's density is too small for a float."""
    data = trial().assign(n=trials, z=lambda d: d["x"].shift(fill_value=0) + d["x"] / 2)
    if trials > 1:
        risk = special.expit(0.05 * data["x"] + 0.06 * data["z"] + data["id"] % 3 / 3)
        data["y"] = np.random.default_rng(0).binomial(trials, risk)
    models = {v: mb.Model(f"y ~ {v} + (1 | id)", data, trials="n", **LOGIT) for v in "xz"}
    fits = {name: around_the_estimate(model) for name, model in models.items()}
    table = mb.compare(fits)
    x, z = (compat.loo_fields(fit.loo()).pointwise for fit in fits.values())
    grid = np.linspace(1e-9, 1 - 1e-9, 2001)[:, None]
    best = grid[np.logaddexp(x + np.log(grid), z + np.log1p(-grid)).sum(axis=1).argmax(), 0]
    assert table["weight"].to_dict() == pytest.approx({"x": best, "z": 1 - best}, abs=5e-3)


def test_compare_can_leave_out_another_group():
    data = trial()
    by_id = around_the_estimate(mb.Model("y ~ x + (1 | id)", data))
    plain = around_the_estimate(mb.Model("y ~ x", data[::-1], random_effect="none"))
    with pytest.raises(mb.DataError, match=r"different clusters.*group="):
        mb.compare(by_id, plain)
    for group in "site", "row":
        table = mb.compare({"id": by_id, "plain": plain}, group=group)
        ours, theirs = (compat.loo_fields(fit.loo(group)).pointwise for fit in (by_id, plain))
        gaps = ours - (theirs[::-1] if group == "row" else theirs)
        assert table["dse"].max() == pytest.approx(np.sqrt(len(gaps)) * gaps.std())
    assert len(az.compare({"id": by_id.loo("row"), "again": by_id.loo("row")})) == 2
