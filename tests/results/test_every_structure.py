"""Every public method of a fit, on every structure of random terms, for both kinds of fit."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg.compat import loo_fields
from bayes_mberglg.core.layout import Layout
from tests.structures import STRUCTURES, structured_fit, structured_model

pytestmark = pytest.mark.slow


def rows(fit):
    return fit.model.design.frame.head(3)


def saved(fit, folder):
    fit.save(folder / "fit.nc")
    again = mb.load(folder / "fit.nc")
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(
        again.predict(rows(fit), "cluster"), fit.predict(rows(fit), "cluster")
    )
    return again.params


def reported(fit, folder):
    fit.report(folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    return [float(grouping.name in page) or np.nan for grouping in fit.model.design.groupings]


SHARED = {
    "check": lambda fit, _: fit.check(replications=499, random_seed=1)["p"],
    "conf_int": lambda fit, _: fit.conf_int(),
    "contrasts": lambda fit, _: fit.contrasts("arm")[["estimate", "lower", "upper"]],
    "correlation": lambda fit, _: fit.correlation(rows(fit)),
    "effects": lambda fit, _: fit.effects()[["estimate", "lower", "upper"]],
    "envelope": lambda fit, _: fit.envelope(replications=19, random_seed=1, n_jobs=1).pvalue,
    "heterogeneity": lambda fit, _: fit.heterogeneity()[["estimate", "lower", "upper"]],
    "influence": lambda fit, _: fit.influence(refits=1)["distance"],
    "means": lambda fit, _: fit.means("arm", average="grid")[["estimate", "se"]],
    "predict": lambda fit, _: [fit.predict(rows(fit), k) for k in ("marginal", "cluster", "zero")],
    "r2": lambda fit, _: fit.r2(),
    "random_effects": lambda fit, _: pd.concat(
        [fit.random_effects(g.name) for g in fit.model.design.groupings]
    ),
    "report": reported,
    "residuals": lambda fit, _: np.hstack([fit.residuals(k, 1) for k in ("marginal", "cluster")]),
    "save": saved,
    "simulate": lambda fit, _: fit.simulate(2, data=rows(fit), random_seed=1),
    "summary": lambda fit, _: fit.summary().table.iloc[:, 0],
}
ML = {
    "anova": lambda fit, _: fit.anova()["p"],
    "cov_params": lambda fit, _: fit.cov_params(),
    "profile": lambda fit, _: fit.profile(fit.params.index[-1], [fit.params.iloc[-1] + 0.1]),
    "wald_test": lambda fit, _: fit.wald_test("arm = 0, t = 0")["p"],
}
BAYES = {
    "loo": lambda fit, _: loo_fields(fit.loo()).pointwise,
    "posterior_predictive": lambda fit, _: fit.posterior_predictive(
        random_seed=1
    ).posterior_predictive["y_total"],
}
# Ratios are chosen by the link, and the rest need time-to-event data.
ELSEWHERE = {"hazard_ratios", "odds_ratios", "survival", "survival_differences"}
ELSEWHERE |= {"median_survival", "restricted_mean", "simulate_events"}


@pytest.fixture(scope="module", params=STRUCTURES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def posterior(name):
    return structured_model(name).sample(chains=2, draws=1500, random_seed=1, progressbar=False)


def test_no_method_is_left_out():
    for kind in mb.MLFit, mb.BayesFit:
        public = {n for n, _ in inspect.getmembers(kind, inspect.isfunction) if n[0] != "_"}
        assert public <= {*SHARED, *ML, *BAYES, *ELSEWHERE}


def ratios(fit, _):
    return fit.odds_ratios() if fit.model.link == "logit" else fit.hazard_ratios()


def assert_finite(fit, calls, folder):
    for method, call in (calls | {"ratios": ratios}).items():
        assert np.isfinite(np.asarray(call(fit, folder), dtype=float)).all(), method


def test_an_ml_fit(name, tmp_path):
    assert_finite(structured_fit(name), SHARED | ML, tmp_path)


def test_a_posterior(posterior, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LOO is unreliable")
        assert_finite(posterior, SHARED | BAYES, tmp_path)


def test_both_kinds_of_fit_tell_one_story(name, posterior):
    """With the estimate moved to the posterior mean, they differ by a fraction of an interval."""
    fit, past, theta = structured_fit(name), rows(posterior).assign(y=1), posterior.params.values
    layout = Layout.of(fit.model.design, fit.family)
    moved = replace(fit.optimum, theta=theta, free=layout.to_free(layout.unpack(theta)))
    fit = mb.MLFit(fit.model, moved, fit.engine)
    calls = [
        lambda f: f.random_effects(),
        lambda f: f.random_effects(f.model.design.groupings[-1].name),
        lambda f: f.predict(rows(f), "cluster"),
        lambda f: f.predict(rows(f), "cluster", history=past),
    ]
    for call in calls:
        ours, theirs = call(fit), call(posterior)
        gaps = (ours["estimate"] - theirs["estimate"]) / (theirs["upper"] - theirs["lower"])
        assert gaps.abs().max() < 0.12
