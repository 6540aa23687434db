"""Whole processes: with no cache of compiled code, with one, and for a plainer processor."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from llvmlite import binding

import bayes_mberglg as mb

from . import cases
from .common import TOENAIL, Row, at_least, duration, timed

_FIT_TWICE = """
import sys, time, pandas as pd, bayes_mberglg as mb
path, formula, link, distribution = sys.argv[1:]
data = pd.read_csv(path)
for _ in range(2):
    start = time.perf_counter()
    mb.Model(formula, data, link=link, random_effect=distribution).fit()
    print(time.perf_counter() - start)
"""


def python(*arguments: str, **environment: str) -> str:
    command, whole = [sys.executable, *arguments], {**os.environ, **environment}
    return subprocess.run(
        command, env=whole, capture_output=True, encoding="utf-8", check=True
    ).stdout


def first_runs() -> Iterator[Row]:
    """Each structure's first fit with nothing compiled, beside its second."""
    normal = "logit", "normal"
    runs = {
        "MBerGLG": (cases.toenail(), ("cloglog", "loggamma")),
        "one intercept": (cases.toenail(), normal),
        "nested": (cases.immunisation(), normal),
        "with a slope": (cases.toenail("(1 + month | patient)"), normal),
        "crossed": (cases.verbagg("(1 | person) + (1 | item)"), normal),
    }
    for name, (case, family) in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            case.data.to_csv(path := Path(folder, "data.csv"), index=False)
            arguments = "-c", _FIT_TWICE, str(path), case.formula, *family
            first, second = map(float, python(*arguments, NUMBA_CACHE_DIR=folder).split())
        yield Row(f"First fit ever, {name}", duration(first), f"the second, {duration(second)}")


def without_avx512() -> Iterator[Row]:
    """The one-intercept fits again, with this package's kernels compiled for AVX2."""
    features = binding.get_host_cpu_features()
    if not features.get("avx512f"):
        yield Row("Without AVX-512", "as above, since this processor has none")
        return
    features.update({name: False for name in features if re.match("avx512|avx10|evex", name)})
    plainer = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": features.flatten()}
    table = python("-m", "benchmarks", "intercept", "million", **plainer, PYTHONUTF8="1")
    for line in table.partition("---|\n")[2].splitlines():
        work, *cells = (cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1])
        yield Row(f"{work}, without AVX-512", *cells)


def command_line() -> Iterator[Row]:
    data = mb.datasets.load("toenail")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "toenail.csv"), index=False)
        fit = "-m", "bayes_mberglg", "fit", str(path), TOENAIL
        printed = json.loads(python(*fit, "--json"))
        np.testing.assert_allclose(printed["llf"], mb.Model(TOENAIL, data).fit().llf)
        ours, peer = timed(lambda: python(*fit), lambda: python("-c", "import pymc"), rounds=9)
        cells = duration(ours), f"`import pymc`, {duration(peer)}"
        yield Row("`mberglg fit`, toenail, whole process", *cells, *at_least(peer / ours, 1))

        cold = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        runs = (
            ("the first ever", ()),
            ("the first with `--bayes`", ("--bayes",)),
            ("a later one with `--bayes`", ("--bayes",)),
        )
        for name, options in runs:
            start = time.perf_counter()
            python(*fit, *options, **cold)
            yield Row(f"The same, {name}", duration(time.perf_counter() - start))
