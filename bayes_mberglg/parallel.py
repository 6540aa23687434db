"""Seeded replications on any joblib back end, with progress for work that lasts."""

import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import threadpool_limits

Seed = int | np.random.Generator | None
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_TRIAL_SECONDS = 0.25  # how long to time the work before judging its length
_WORKER_SECONDS = 8.0  # less work than this does not repay starting the workers
_QUIET_SECONDS = 2.0
_LOG_SECONDS = 15.0


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def root_seed(random_seed: Seed) -> int:
    """The number from which the seeds of all replications derive."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return check_count("random_seed", random_seed, 0)


def generator(root: int, *key: int) -> np.random.Generator:
    """The independent stream of the replication that `key` numbers."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))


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
    with _progress(label, len(items), progressbar) as report, threadpool_limits(1):
        for done, result in enumerate(_results(task, items, n_jobs), 1):
            yield result
            report(done)


def _results(
    task: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    backend, configured = get_active_backend()
    done = 0
    if n_jobs is None and configured is None and isinstance(backend, LokyBackend):
        n_jobs, start = -1, 0.0
        for done, item in enumerate(items, 1):
            yield task(item)
            if done == 1:  # the first call may have compiled, so it is not timed
                start = time.perf_counter()
                continue
            spent = time.perf_counter() - start
            if spent > _TRIAL_SECONDS and spent * (len(items) - done) > _WORKER_SECONDS * (
                done - 1
            ):
                break
    if done < len(items):
        mode = "generator" if backend.supports_return_generator else "list"
        # Memory-mapped arguments are read-only, for which every kernel would compile again.
        pool = joblib.Parallel(n_jobs, return_as=mode, max_nbytes=None)
        yield from pool(joblib.delayed(task)(item) for item in items[done:])


@contextmanager
def _progress(label: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Give a function to report to. It draws a bar that vanishes, or logs at most ten lines."""
    start = time.perf_counter()
    show: Callable[[int], None] | None = None

    def report(done: int) -> None:
        nonlocal show
        if wanted and not show and done < total and time.perf_counter() - start > _QUIET_SECONDS:
            show = _bar(stack, label, total) or _log(label, total, start)
        if show:
            show(done)

    with ExitStack() as stack:
        yield report


def _bar(stack: ExitStack, label: str, total: int) -> Callable[[int], None] | None:
    """A live bar, where the screen can redraw one."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_jupyter or console.is_interactive):
        return None
    bar = Progress(console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    job = bar.add_task(label, total=total)
    if not console.is_jupyter:
        stack.enter_context(bar)
        return lambda done: bar.update(job, completed=done)

    # Rich's own notebook display is a widget, which leaves "Output()" in the saved file.
    from IPython.display import display

    handle, drawn = display(bar.get_renderable(), display_id=True), -1
    stack.callback(handle.update, {"text/plain": ""}, raw=True)

    def show(done: int) -> None:
        nonlocal drawn
        bar.update(job, completed=done)
        if 100 * done // total > drawn:
            drawn = 100 * done // total
            handle.update(bar.get_renderable())

    return show


def _log(label: str, total: int, start: float) -> Callable[[int], None]:
    last_time, last_tenth = start, -1

    def show(done: int) -> None:
        nonlocal last_time, last_tenth
        now, tenth = time.perf_counter(), 10 * done // total
        if now - last_time > _LOG_SECONDS and tenth > last_tenth and done < total:
            last_time, last_tenth = now, tenth
            print(f"{label}: {done / total:.0%} after {now - start:.0f} s", file=sys.stderr)

    return show
