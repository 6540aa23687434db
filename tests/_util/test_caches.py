"""Sampling when the files that PyTensor and ArviZ keep cannot be used."""

import os
import subprocess
import sys

import pytest

SAMPLE = """
import bayes_mberglg as mb
options = dict(chains=1, draws=200, tune=100, random_seed=1, compute_convergence_checks=False)
formula, herds = "incidence ~ (1 | herd) + (1 | period)", mb.datasets.load("cbpp")
model = mb.Model(formula, herds, trials="size", random_effect="normal")
fit, ml = model.sample(progressbar=False, **options), model.fit()
assert abs(fit.params - ml.params)["Intercept"] < fit.bse["Intercept"]
"""
# PyTensor compiles this prior. The default ones are normal, and need no cache.
STATED_PRIOR = """
import bayes_mberglg as mb, pymc as pm
model = mb.Model("incidence ~ 1", mb.datasets.load("cbpp"), trials="size", random_effect="none")
options = dict(chains=1, draws=200, tune=100, random_seed=1, compute_convergence_checks=False)
fit = model.sample(priors={"Intercept": pm.Laplace.dist(0, 5)}, progressbar=False, **options)
assert abs(fit.params - model.fit().params)["Intercept"] < fit.bse["Intercept"]
"""
SMALL = """
import pytensor, pytensor.tensor as pt
from bayes_mberglg._util.caches import despite_the_cache
x = pt.dscalar()
assert despite_the_cache(lambda: pytensor.function([x], 2 * x, mode="NUMBA")(3.0)) == 6
"""


def run(script, **changes):
    unset = "PYTENSOR_FLAGS", "XDG_CACHE_HOME"
    environment = {k: v for k, v in os.environ.items() if k not in unset} | changes
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.slow
@pytest.mark.stack
@pytest.mark.skipif(os.name != "posix", reason="elsewhere the caches are not under HOME")
def test_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # a file in the folder's place stops even the superuser
    run(SAMPLE, HOME=str(tmp_path / "file" / "home"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [SMALL, pytest.param(STATED_PRIOR, marks=pytest.mark.long)],
    ids=["small", "sample"],
)
def test_empty_files_in_pytensors_cache(script, tmp_path):
    flags = f"base_compiledir={tmp_path},cxx="
    assert "damaged" not in run(script, PYTENSOR_FLAGS=flags)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"")
    assert f"Delete the folder {tmp_path / 'numba'}" in run(script, PYTENSOR_FLAGS=flags)
