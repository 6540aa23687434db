"""Cases that were slow in an earlier release, timed in it and in the present code."""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

from . import cases
from .cases import Case
from .common import Row, at_least, duration

_RELEASE = "9701a03"
_MUST, _AIM = 5, 20
_MOST_SECONDS = 120

# The work is done on a small table first, so that nothing is left to compile.
_PROGRAM = """
import sys, time, warnings, pandas as pd, bayes_mberglg as mb
warnings.simplefilter("ignore")
for path in sys.argv[1:]:
    data = pd.read_csv(path)
    model = lambda: mb.Model({formula!r}, data, link={link!r}, random_effect={effect!r})
    fit = {before}
    if path == sys.argv[-1]:
        print(flush=True)
    start = time.perf_counter()
    {work}
print(time.perf_counter() - start)
"""


def factor(small: bool) -> Case:
    """Clusters of five rows, which fall at random among the levels of a fixed factor."""
    rows, levels = (4_000, 40) if small else (20_000, 300)
    rng = np.random.default_rng(1)
    cluster, level, x = np.arange(rows) // 5, rng.integers(levels, size=rows), rng.normal(size=rows)
    eta = -0.3 + 0.5 * x + rng.normal(0, 0.5, levels)[level] + rng.normal(size=rows // 5)[cluster]
    data = pd.DataFrame({"x": x, "f": [f"L{k:03}" for k in level], "id": cluster})
    data["y"] = rng.binomial(1, special.expit(eta))
    return Case(f"{rows:,} rows, a factor of {levels} levels", "y ~ x + f + (1 | id)", data)


def crossed(small: bool) -> Case:
    """Two crossed intercepts and three covariates."""
    return cases.crossed(*((2_000, 50, 40) if small else (20_000, 500, 400)), (1.0, 0.7))


def maximal(small: bool) -> Case:
    """A 2×2 experiment in a Latin square, with every slope for subjects and for items."""
    size = 8 if small else 24
    rng = np.random.default_rng(1)
    subject, item = np.indices((size, size)).reshape(2, -1)
    a, b = np.array(np.divmod((subject + item) % 4, 2)) - 0.5
    effects = rng.normal(0, [0.9, 0.5, 0.5, 0.4], (2, size, 4))
    slopes = [0.8, 0.4, -0.3, 0.2] + effects[0, subject] + effects[1, item]
    eta = np.sum(slopes * np.column_stack([np.ones(len(a)), a, b, a * b]), axis=1)
    data = pd.DataFrame({"subj": subject, "item": item, "a": a, "b": b})
    data["y"] = rng.binomial(1, special.expit(eta))
    formula = "y ~ a * b + (1 + a * b | subj) + (1 + a * b | item)"
    return Case(f"maximal model, {size} × {size}", formula, data)


class Work(NamedTuple):
    """Code to time, which may use `data`, `model()` and the `fit` that `before` makes."""

    name: str
    case: Callable[[bool], Case]
    work: str
    before: str = "model().fit()"
    family: tuple[str, str] = ("logit", "normal")


WORKS = [
    Work("`fit()`", factor, "model().fit()", "None"),
    Work("MBerGLG `fit()`", factor, "model().fit()", "None", ("cloglog", "loggamma")),
    Work("`means`", factor, "fit.means('f')"),
    Work("`check()`", crossed, "fit.check(random_seed=1)"),
    Work("One row's cluster prediction", crossed, "fit.predict(data[:1], 'cluster')"),
    Work("`influence()`", crossed, "fit.influence()"),
    Work("`loo()`", maximal, "fit.loo()", "model().sample(random_seed=1, progressbar=False)"),
]


def _seconds(work: Work, source: Path, folder: Path) -> float | None:
    """The time with the package that is in `source`, or None if the work was cut short."""
    paths = [folder / "small.csv", folder / "whole.csv"]
    for path in paths:
        case = work.case(path is paths[0])
        case.data.to_csv(path, index=False)
    link, effect = work.family
    program = _PROGRAM.format(formula=case.formula, link=link, effect=effect, **work._asdict())
    command = [sys.executable, "-c", program, *map(str, paths)]
    environment = {**os.environ, "PYTHONPATH": str(source)}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        try:
            if process.wait(_MOST_SECONDS):
                raise RuntimeError(f"{work.name} failed with the package in {source}.")
        except subprocess.TimeoutExpired:
            process.kill()
            return None
        return float(process.stdout.read())


def _extract(folder: Path) -> bool:
    """Put the release's package in a folder, if git and the history are at hand."""
    command = ["git", "archive", _RELEASE, "bayes_mberglg"]
    try:
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return True


def _row(name: str, ours: float | None, before: float | None) -> Row:
    times = [f"over {_MOST_SECONDS} s" if t is None else duration(t) for t in (ours, before)]
    cells = name, times[0], f"{_RELEASE}, {times[1]}"
    if ours is None:
        return Row(*cells, "", f"must ≥ {_MUST}×, missed")
    ratio = (before or _MOST_SECONDS) / ours
    (gain, must), (_, aim) = at_least(ratio, _MUST), at_least(ratio, _AIM)
    targets = f"must {must}; aim {aim}"
    if before is None:
        return Row(*cells, f"over {gain}", targets.replace("missed", "not shown"))
    return Row(*cells, gain, targets)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        has_release = _extract(folder / "release")
        for work in WORKS:
            name = f"{work.name}, {work.case(False).name}"
            ours = _seconds(work, Path(mb.__file__).parents[1], folder)
            if has_release:
                yield _row(name, ours, _seconds(work, folder / "release", folder))
            else:
                yield Row(*_row(name, ours, None)[:2], f"{_RELEASE}: not in this copy's history")
