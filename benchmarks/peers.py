"""Other packages' fits of a case, run as programs."""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from .cases import Case
from .common import timed

_SLOW = 2.0  # seconds from which a fit is timed only once


class Peer(NamedTuple):
    """A peer's time and log-likelihood, which are None if it is not installed."""

    name: str
    seconds: float | None = None
    llf: float | None = None
    converged: bool = True


def glmm_fit(case: Case, nodes: int = 1) -> Any:
    """One fit by the PyPI package glmm."""
    import glmm

    with warnings.catch_warnings(action="ignore"):  # of singular fits
        return glmm.fit(case.data, case.formula, "binomial", nagq=nodes)


def in_glmm(case: Case, nodes: int = 1) -> Peer:
    """The PyPI package glmm, by Laplace's approximation or with nodes in each dimension."""
    name = f"`glmm`, {'Laplace' if nodes == 1 else f'{nodes} nodes'}"
    if find_spec("glmm") is None:
        return Peer(name)
    fit = partial(glmm_fit, case, nodes)
    start, result = time.perf_counter(), fit()
    seconds = time.perf_counter() - start
    if seconds < _SLOW:
        (seconds,) = timed(fit, rounds=3 if seconds > 0.2 else 21)
    return Peer(name, seconds, result.loglik, result.converged)


def in_gpboost(case: Case) -> Peer:
    """GPBoost's Laplace fit of `cases.crossed`, with its default settings."""
    if find_spec("gpboost") is None:
        return Peer("GPBoost")
    import gpboost

    start, data = time.perf_counter(), case.data
    with redirect_stdout(sys.stderr):  # its messages would break the table
        model = gpboost.GPModel(group_data=data[["person", "item"]], likelihood="bernoulli_logit")
        model.fit(y=data["y"].to_numpy(), X=data.filter(like="x").assign(one=1.0).to_numpy())
    return Peer("GPBoost", time.perf_counter() - start, -model.get_current_neg_log_likelihood())


def in_r(case: Case, package: str, link: str = "logit") -> Peer:
    """glmmTMB, or lme4's glmer with 25 nodes. Starting R and reading the data are not timed."""
    name = "`glmer`, 25 nodes" if package == "lme4" else package
    if shutil.which("Rscript") is None:
        return Peer(name)
    with tempfile.TemporaryDirectory() as folder:
        case.data.to_csv(path := Path(folder, "data.csv"), index=False)
        arguments = path, package, case.formula, link, str(_SLOW)
        command = ["Rscript", Path(__file__).with_name("peers.R"), *arguments]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode == 3:
        return Peer(name)
    done.check_returncode()
    seconds, llf, converged = map(float, done.stdout.split())
    return Peer(name, seconds, llf, bool(converged))
