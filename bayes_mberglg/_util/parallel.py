"""Seeded replications on any joblib back end."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import TypeVar

import joblib
import numpy as np
from joblib.parallel import LokyBackend, get_active_backend

from ..errors import check_count
from .blas import one_blas_thread
from .progress import progress
from .seeds import Seed, generator, root_seed

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_TRIAL_SECONDS = 0.25  # how long to time the work before judging its length
_WORKER_SECONDS = 8.0  # less work than this does not repay starting the workers


def replicate(
    task: Callable[[np.random.Generator], _Result],
    count: int,
    *,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    label: str = "Simulating",
) -> list[_Result]:
    """Call `task(rng)` `count` times, each with its own stream whichever worker runs it."""
    seeded = partial(_seeded, task, root_seed(random_seed))
    numbers = range(check_count("replications", count))
    return list(spread(seeded, numbers, n_jobs=n_jobs, progressbar=progressbar, label=label))


def _seeded(task: Callable[[np.random.Generator], _Result], root: int, number: int) -> _Result:
    return task(generator(root, number))


def spread(
    task: Callable[[_Item], _Result],
    items: Sequence[_Item],
    *,
    n_jobs: int | None,
    progressbar: bool,
    label: str,
) -> Generator[_Result, None, None]:
    """Yield `task(item)` for each item, in order and as soon as it is ready.

    With `n_jobs=None` a surrounding `joblib.parallel_config` decides. Without one, quick work
    stays in this process and long work moves to all cores.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    with progress(label, len(items), progressbar) as report, one_blas_thread():
        for done, result in enumerate(_results(task, items, n_jobs), 1):
            yield result
            report(done)


def _results(
    task: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    backend, configured = get_active_backend()
    done = 0
    if n_jobs is None and configured is None and isinstance(backend, LokyBackend):
        n_jobs = -1
        start = 0.0
        for done, item in enumerate(items, 1):
            yield task(item)
            if done == 1:  # the first call may have compiled, so it is not timed
                start = time.perf_counter()
                continue
            spent = time.perf_counter() - start
            to_come = spent / (done - 1) * (len(items) - done)
            if spent > _TRIAL_SECONDS and to_come > _WORKER_SECONDS:
                break
    if done < len(items):
        mode = "generator" if backend.supports_return_generator else "list"
        # Memory-mapped arguments are read-only, for which every kernel would compile again.
        pool = joblib.Parallel(n_jobs, return_as=mode, max_nbytes=None)
        yield from pool(joblib.delayed(task)(item) for item in items[done:])
