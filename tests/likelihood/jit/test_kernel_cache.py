"""Kernels whose cache is damaged, full, stale or shared, in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_mberglg as mb

PACKAGE = Path(mb.__file__).parent
# A small kernel of the package's own, which compiles in a moment.
SCRIPT = """
import numpy as np
from bayes_mberglg.likelihood.intercept.one_intercept import predictor
print(predictor(np.ones((2, 2)), np.array([1.0, 2.0]), np.zeros(2)).sum())
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))\n"


def start(cache, script=SCRIPT, folder=None, **environment):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", script], cwd=folder, env=environment, **pipes
    )


def compiles(process):
    out, err = process.communicate(timeout=300)
    assert out == "6.0\n", err
    return "compiling" in err


@pytest.mark.slow
def test_one_process_compiles_for_all_and_damaged_files_are_replaced(tmp_path):
    assert sorted(map(compiles, [start(tmp_path), start(tmp_path)])) == [False, True]
    for ending, size in ("nbi", 0), ("nbc", 100):
        (path,) = tmp_path.rglob(f"*.{ending}")
        os.truncate(path, size)
        assert compiles(start(tmp_path))
    assert not compiles(start(tmp_path))


@pytest.mark.slow
def test_a_full_disk_costs_only_time(tmp_path):
    assert compiles(start(tmp_path, FULL_DISK + SCRIPT))
    assert not list(tmp_path.rglob("*.nbc"))


def test_disabled_compilation_is_named(tmp_path):
    _, err = start(tmp_path, NUMBA_DISABLE_JIT="1").communicate()
    assert "NUMBA_DISABLE_JIT is set" in err.splitlines()[-1]


def test_a_kernel_is_stale_when_anything_that_it_imports_changes(tmp_path):
    from bayes_mberglg.likelihood.jit.kernel_cache import source_hash

    def hashed(changed):
        copy = tmp_path / changed.replace("/", "-")
        shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__", "*.csv"))
        with (copy / changed).open("a") as file:
            file.write("# changed\n")
        return source_hash(str(copy / "likelihood/intercept/normal.py"))

    usual = source_hash(str(PACKAGE / "likelihood/intercept/normal.py"))
    assert hashed("plots/style.py") == usual
    reached = ["likelihood/intercept/lattice.py", "core/links.py", "likelihood/jit/lanes.py"]
    assert usual not in map(hashed, reached)
