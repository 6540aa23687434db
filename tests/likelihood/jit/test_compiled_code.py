"""The compiled code in processes and places that differ from this one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mberglg as mb

SCRIPT = "import bayes_mberglg as mb; print(mb.logpmf([1] * 5, eta=-8.0, lam=1.0), mb.__file__)"


def run(script, folder=None, **environment):
    command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
    return subprocess.run(
        command,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
        timeout=600,
    )


def test_a_fit_imports_no_heavy_library(toenail_ml):
    script = (
        "import sys, bayes_mberglg as mb\n"
        f"str(mb.Model({toenail_ml.model.formula!r}, mb.datasets.load('toenail')).fit())\n"
        "print({'pymc', 'pytensor', 'arviz', 'xarray', 'matplotlib'} & set(sys.modules))"
    )
    assert run(script).stdout.strip() == "set()"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_threaded_fit_works_after_a_fork():
    script = (
        "import multiprocessing, bayes_mberglg as mb\n"
        "from tests.samples import FORMULA, simulated\n"
        "def llf(_): return mb.Model(FORMULA, simulated(1, 10_000)).fit().llf\n"
        "before = llf(0)\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "    print(pool.map(llf, [0]) == [before])"
    )
    assert run(script, Path(__file__).parents[3]).stdout.strip() == "True"


@pytest.mark.slow
def test_a_plain_processor_compiles_once_and_says_so(tmp_path):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    first, second = run(SCRIPT, **environment), run(SCRIPT, **environment)
    assert "compiling" in first.stderr
    assert second.stderr == ""
    assert float(second.stdout.split()[0]) == pytest.approx(-35.2175, abs=1e-4)


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_works(tmp_path):
    copy, ignore = tmp_path / "bayes_mberglg", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mb.__file__).parent, copy, ignore=ignore)
    blocked = copy / "likelihood" / "intercept" / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even the superuser
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    value, origin = run(SCRIPT, tmp_path, **places).stdout.split()
    assert Path(origin).parent == copy
    assert float(value) == pytest.approx(-35.2175, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "distribution", "expected"),
    [
        ("logit", "normal", {"normal.on_lattice", "independent._independent"}),
        ("cloglog", "loggamma", {"frailty._usual_regimes"}),
    ],
)
def test_a_fit_needs_only_its_own_kernel(toenail_model, link, distribution, expected):
    script = (
        "import gc, numba, bayes_mberglg as mb\n"
        f"mb.Model({toenail_model.formula!r}, mb.datasets.load('toenail'),"
        f" link={link!r}, random_effect={distribution!r}).fit()\n"
        "for f in gc.get_objects():\n"
        "    if issubclass(type(f), numba.core.dispatcher.Dispatcher) and f.overloads:\n"
        "        if f.targetoptions.get('nogil'):\n"
        "            print(f.__module__.split('.')[-1] + '.' + f.__name__)"
    )
    used = set(run(script).stdout.split())
    assert used == {*expected, "one_intercept._predict", "one_intercept._add_scores"}


def test_the_threads_of_blas_do_not_change_a_cross_product():
    script = (
        "import numpy as np\n"
        "from bayes_mberglg.likelihood.jit.threads import cross_product\n"
        "X = np.random.default_rng(1).normal(size=(16_383, 11))\n"
        "found = cross_product(X, X, X[:, 0])\n"
        "np.testing.assert_allclose(found, np.einsum('ij,ik,i->jk', X, X, X[:, 0]), atol=1e-9)\n"
        "print(found.tobytes().hex())"
    )
    assert len({run(script, OPENBLAS_NUM_THREADS=count).stdout for count in "12"}) == 1
