"""Other packages' fits of a case, run as programs."""

import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from .cases import Case
from .common import timed

_SLOW = 2.0  # seconds from which a fit is timed only once


class Peer(NamedTuple):
    """A peer's time and log-likelihood, which are None if it is not installed."""

    name: str
    seconds: float | None = None
    llf: float | None = None
    converged: bool = True


def in_glmm(case: Case, nodes: int = 1) -> Peer:
    """The PyPI package glmm, by Laplace's approximation or with nodes in each dimension."""
    name = f"`glmm`, {'Laplace' if nodes == 1 else f'{nodes} nodes'}"
    if find_spec("glmm") is None:
        return Peer(name)
    import glmm

    def fit() -> "glmm.Fit":
        return glmm.fit(case.data, case.formula, "binomial", nagq=nodes)

    start, result = time.perf_counter(), fit()
    seconds = time.perf_counter() - start
    if seconds < _SLOW:
        (seconds,) = timed(fit, rounds=3 if seconds > 0.2 else 21)
    return Peer(name, seconds, result.loglik, result.converged)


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
