"""Whole ML fits, formula included, beside lme4, glmmTMB and statsmodels."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_mberglg as mb

from .common import FORMULA, TOENAIL, TRUTH, Row, at_least, duration, simulated, skipped, timed


def in_r(data: pd.DataFrame, package: str) -> np.ndarray | None:
    """Seconds, log-likelihood and coefficients from an R package, if it is installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), path, package]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode == 3:
        return None
    done.check_returncode()
    return np.array(done.stdout.split(), dtype=float)


def toenail_rows() -> Iterator[Row]:
    data = mb.datasets.load("toenail")

    def fit(law: str) -> mb.MLFit:
        return mb.Model(TOENAIL, data, random_effect=law).fit()

    gamma, normal = timed(lambda: fit("loggamma"), lambda: fit("normal"), rounds=9, calls=10)
    exact, lme4, tmb = fit("normal"), in_r(data, "lme4"), in_r(data, "glmmTMB")
    if lme4 is None:
        yield skipped("ML fit, toenail", "lme4")
    else:
        # With σ above 3, 25 nodes are themselves only this accurate.
        np.testing.assert_array_less(abs(lme4[2:] - exact.params.iloc[:4]), exact.bse.iloc[:4] / 5)
        np.testing.assert_allclose(lme4[1], exact.llf, atol=0.5)
        peer = f"`glmer`, nAGQ=25, {duration(lme4[0])}"
        yield "ML fit, toenail", duration(gamma), peer, *at_least(lme4[0] / gamma, 100)
        yield "The same, normal law", duration(normal), peer, *at_least(lme4[0] / normal, 15)
    if tmb is None:
        yield skipped("The same, normal law", "glmmTMB")
    else:
        peer = f"glmmTMB, {duration(tmb[0])}, log-likelihood off by {abs(tmb[1] - exact.llf):.1f}"
        yield "The same, normal law", duration(normal), peer, f"{tmb[0] / normal:.3g}× faster", ""


def rows() -> Iterator[Row]:
    yield from toenail_rows()
    work = "ML fit, 1M rows, 200,000 clusters, 10 covariates"
    if find_spec("statsmodels") is None:
        yield skipped(work, "statsmodels")
        return
    import statsmodels.api as sm

    data = simulated(1_000_000)
    model = mb.Model(FORMULA, data)
    family = sm.families.Binomial(sm.families.links.CLogLog())

    def glm() -> np.ndarray:
        return sm.GLM(model.design.y, model.design.X, family).fit().params

    fit = model.fit()
    np.testing.assert_array_less(abs(fit.params - TRUTH), 4 * fit.bse)
    independent = mb.Model(FORMULA, data, random_effect="none").fit()
    np.testing.assert_allclose(independent.params, glm(), atol=1e-5)
    ours, peer = timed(lambda: mb.Model(FORMULA, data).fit(), glm, rounds=3)
    yield work, duration(ours), f"statsmodels GLM, {duration(peer)}", *at_least(peer / ours, 2)
