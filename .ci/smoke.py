"""Short runs of an installed package. Run `python smoke.py NAME` in an empty folder."""

import sys
from pathlib import Path

import numpy as np

import bayes_mberglg as mb

R_FILES = Path(__file__).parent.parent / "tests" / "tables" / "formats" / "r"
LME4 = -1386.783  # The log-likelihood of the nested model from glmer, with tolPwrss = 1e-12.


def nested() -> None:
    formula = "immun ~ kid2p + ord + (1 | comm/mom)"
    data = mb.datasets.load("immunisation")
    model = mb.Model(formula, data, link="logit", random_effect="normal")
    fit, approximate = model.fit(), model.fit(integration="laplace")
    print(fit.summary())
    assert fit.converged
    np.testing.assert_allclose(approximate.llf, LME4, atol=0.01)


def read_fit_sample_save() -> None:
    assert len(mb.read_table(R_FILES / "workspace-with-glm.RData")) == 6
    assert len(mb.read_table(R_FILES / "known.rds")) == 3
    mb.datasets.load("toenail").to_excel("toenail.xlsx")
    mb.read_table("toenail.xlsx").to_stata("toenail.dta")
    model = mb.Model("severe ~ treatment * month + (1 | patient)", mb.read_table("toenail.dta"))
    ml = model.fit()
    np.testing.assert_allclose(ml.llf, -614.434, atol=0.001)
    bayes = model.sample(draws=500, tune=300, chains=2, random_seed=1, progressbar=False)
    assert ((bayes.params - ml.params).abs() < ml.bse).all()
    for fit in (ml, bayes):
        print(fit.summary())
        fit.save("fit.nc")
        assert mb.load("fit.nc").params.equals(fit.params)


if __name__ == "__main__":
    assert "site-packages" in mb.__file__
    {"nested": nested, "read_fit_sample_save": read_fit_sample_save}[sys.argv[1]]()
