"""Fits with several random terms, against independent exact fits and glmmTMB's Laplace ones."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/multilevel.json").read_text())
LAPLACE = [fit for fit in REFERENCE["exact"] + REFERENCE["laplace_only"] if "laplace_llf" in fit]


def cases(fits, slow):
    return [
        pytest.param(
            fit,
            id="-".join([fit["data"], fit["link"], fit["random_effect"], str(k)]),
            marks=[pytest.mark.slow] * slow(fit),
        )
        for k, fit in enumerate(fits)
    ]


def model(reference):
    if reference["data"] == "salamander":
        path = Path(os.environ.get("MBERGLG_DATA", "")) / "salamander.csv"
        if not path.is_file():
            pytest.skip("the salamander file may not be bundled; set MBERGLG_DATA to its folder")
        data = pd.read_csv(path)
    else:
        data = mb.datasets.load(reference["data"])
    options = {name: reference[name] for name in ("event", "link", "random_effect")}
    return mb.Model(reference["formula"], data, **options)


@pytest.mark.parametrize("reference", cases(REFERENCE["exact"], lambda fit: False))
def test_exact_fits(reference):
    fit, crossed = model(reference).fit(), "llf_se" in reference
    assert fit.converged
    assert list(fit.params.index) == list(reference["params"])
    assert fit.llf == pytest.approx(reference["llf"], abs=0.02 if crossed else 1e-5)
    assert fit.integration_error < (0.02 if crossed else 1e-5)
    assert abs(fit.llf - reference["llf"]) < fit.integration_error + 3 * reference.get(
        "llf_se", 4e-7
    )
    expected = list(reference["params"].values())
    np.testing.assert_allclose(fit.params, expected, atol=0.01 if crossed else 1e-3, rtol=0)
    errors = pd.Series(reference["bse"])
    np.testing.assert_allclose(fit.bse[errors.index], errors, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("reference", cases(LAPLACE, lambda fit: "sd" in fit))
def test_laplace_fits(reference):
    fit = model(reference).fit(integration="laplace")
    assert fit.converged
    assert fit.llf == pytest.approx(reference["laplace_llf"], abs=0.01)
    if reference["data"] == "salamander":  # the two maxima are 1.7 apart, and near each other
        assert 1.4 < fit.integration_error < 1.7
        assert "Laplace" in str(fit.summary())
