import numpy as np
import pytest

import bayes_mberglg as mb


def assert_matches(fit, reference):
    assert (fit.nobs, fit.n_clusters) == (reference["nobs"], reference["n_clusters"])
    assert fit.llf == pytest.approx(reference["llf"], abs=1e-5)
    assert fit.params.to_dict() == pytest.approx(reference["params"], abs=1e-4)
    assert fit.bse.to_dict() == pytest.approx(reference["bse"], rel=1e-3)


def test_trials_equal_the_expanded_rows(reference_fits):
    reference, data = reference_fits["loggamma"]["cbpp"], mb.datasets.load("cbpp")
    assert_matches(mb.Model(reference["formula"], data, trials="size").fit(), reference)
    rows = data.loc[data.index.repeat(data["size"])]
    rows = rows.assign(incidence=rows.groupby(level=0).cumcount() < rows.incidence)
    assert_matches(mb.Model(reference["formula"], rows).fit(), reference)


def test_weights_equal_repeated_clusters(toenail):
    data, formula = toenail.assign(w=1 + toenail.patient % 3), "severe ~ month + (1 | patient)"
    copies = data.loc[data.index.repeat(data.w)]
    copies = copies.assign(patient=copies.patient * 10 + copies.groupby(level=0).cumcount())
    weighted, repeated = mb.Model(formula, data, weights="w").fit(), mb.Model(formula, copies).fit()
    for name in ("nobs", "n_clusters", "llf", "bic", "params", "bse"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)


def test_an_offset_shifts_its_coefficient(toenail, toenail_ml):
    fit = mb.Model("severe ~ treatment * month + offset(month / 4) + (1 | patient)", toenail).fit()
    np.testing.assert_allclose(toenail_ml.params - fit.params, [0, 0, 0.25, 0, 0], atol=1e-5)
