"""A real SIGINT raises KeyboardInterrupt, wherever in the compiled code it arrives."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mberglg as mb
from tests.samples import FORMULA, simulated

pytestmark = pytest.mark.skipif(os.name != "posix", reason="os.kill cannot send SIGINT here")


def outcomes(stage, **environment):
    return subprocess.run(
        [sys.executable, "-m", "tests.likelihood.jit.interrupted", stage],
        cwd=Path(__file__).parents[3],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=True,
        timeout=900,
    ).stdout.split()


@pytest.mark.slow
def test_while_kernels_run_on_one_thread_or_several():
    assert outcomes("running") == ["KeyboardInterrupt"] * 40


@pytest.mark.slow
def test_while_kernels_compile(tmp_path):
    *raised, llf = outcomes("compiling", NUMBA_CACHE_DIR=str(tmp_path))
    assert raised == ["KeyboardInterrupt"] * 10
    model = mb.Model(FORMULA, simulated(1), link="logit", random_effect="normal")
    assert float(llf) == model.fit().llf
