"""Whole processes, with a warm cache and with none."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bayes_mberglg as mb

from .common import TOENAIL, Row, at_least, duration, timed


def python(*arguments: str, **environment: str) -> str:
    command, whole = [sys.executable, *arguments], {**os.environ, **environment}
    return subprocess.run(command, env=whole, capture_output=True, text=True, check=True).stdout


def rows() -> Iterator[Row]:
    data = mb.datasets.load("toenail")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "toenail.csv"), index=False)
        fit = "-m", "bayes_mberglg", "fit", str(path), TOENAIL
        printed = json.loads(python(*fit, "--json"))
        np.testing.assert_allclose(printed["llf"], mb.Model(TOENAIL, data).fit().llf)
        ours, peer = timed(lambda: python(*fit), lambda: python("-c", "import pymc"), rounds=9)
        cells = duration(ours), f"`import pymc`, {duration(peer)}"
        yield "`mberglg fit`, toenail, whole process", *cells, *at_least(peer / ours, 1)

        cold = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        runs = (
            ("the first ever", ()),
            ("the first with `--bayes`", ("--bayes",)),
            ("a later one with `--bayes`", ("--bayes",)),
        )
        for name, options in runs:
            start = time.perf_counter()
            python(*fit, *options, **cold)
            yield f"The same, {name}", duration(time.perf_counter() - start), "", "", ""
