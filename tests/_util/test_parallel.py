import io
import os
import time
from unittest.mock import Mock

import joblib
import numpy as np
import pytest
import rich.console
from threadpoolctl import threadpool_info

from bayes_mberglg._util import parallel
from bayes_mberglg._util.parallel import replicate


def draw(rng):
    return rng.random()


def test_each_replication_has_its_own_stream():
    children = np.random.SeedSequence(7).spawn(20)
    expected = [np.random.default_rng(child).random() for child in children]
    assert replicate(draw, 20, random_seed=7) == expected
    assert replicate(draw, 5, random_seed=7) == expected[:5]


def test_generators_and_no_seed():
    first, second = (replicate(draw, 3, random_seed=np.random.default_rng(1)) for _ in range(2))
    assert first == second
    assert replicate(draw, 3) != replicate(draw, 3)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_configured_back_end_is_used_and_changes_nothing(backend):
    def task(rng):
        import threading

        return rng.random(), (os.getpid(), threading.get_ident())

    here = replicate(task, 30, random_seed=1)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        there = replicate(task, 30, random_seed=1)
    assert [value for value, _ in here] == [value for value, _ in there]
    assert here[0][1] not in {place for _, place in there}


def test_quick_work_stays_and_long_work_moves(monkeypatch):
    def task(rng):
        return rng.random(), os.getpid()

    quick = replicate(task, 10, random_seed=1)
    assert {pid for _, pid in quick} == {os.getpid()}
    monkeypatch.setattr(parallel, "_TRIAL_SECONDS", -1.0)
    monkeypatch.setattr(parallel, "_WORKER_SECONDS", -1.0)
    long = replicate(task, 10, random_seed=1)
    assert [value for value, _ in long] == [value for value, _ in quick]
    assert (long[-1][1] != os.getpid()) == (joblib.cpu_count() > 1)
    with joblib.parallel_config(n_jobs=1):
        assert replicate(task, 10, random_seed=1) == quick


@pytest.mark.parametrize("n_jobs", [1, -1])
def test_tasks_get_one_thread(n_jobs):
    def task(_):
        return max((pool["num_threads"] for pool in threadpool_info()), default=1)

    before = threadpool_info()
    assert replicate(task, 4, n_jobs=n_jobs) == [1] * 4
    assert threadpool_info() == before


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        replicate(lambda _: 1 / 0, 4, n_jobs=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 0}, "replications must be"),
        ({"count": 2.5}, "replications must be"),
        ({"count": 2, "n_jobs": 0}, "n_jobs must be"),
        ({"count": 2, "random_seed": -1}, "random_seed must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        replicate(draw, **arguments)


@pytest.fixture
def slow_task(monkeypatch):
    """A task that moves the clock on by a minute, on a console with no forced settings."""
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: 60.0 * len(calls))
    return calls.append


def test_a_log_gets_a_few_plain_lines(slow_task, capsys):
    replicate(draw, 100, n_jobs=1)
    replicate(slow_task, 100, n_jobs=1, progressbar=False)
    assert capsys.readouterr() == ("", "")
    replicate(slow_task, 100, n_jobs=1, label="Work")
    out, err = capsys.readouterr()
    assert out == ""
    assert len(err.splitlines()) == 10
    assert err.splitlines()[5] == "Work: 50% after 3000 s"


def test_a_terminal_gets_a_bar(slow_task, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    screen = Terminal()
    monkeypatch.setattr("sys.stderr", screen)
    replicate(slow_task, 10, n_jobs=1, label="Work")
    assert "Work" in screen.getvalue()
    assert "100%" in screen.getvalue()
    assert "after" not in screen.getvalue()


def test_a_notebook_gets_a_bar_that_is_wiped(slow_task, monkeypatch):
    display = pytest.importorskip("IPython.display")
    shown = Mock()
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(display, "display", lambda *_, **__: shown)
    replicate(slow_task, 10, n_jobs=1, label="Work")
    *bars, last = (call.args[0] for call in shown.update.call_args_list)
    page = rich.console.Console(file=io.StringIO(), force_jupyter=False)
    page.print(bars[4])
    assert "Work" in page.file.getvalue()
    assert "50%" in page.file.getvalue()
    assert last == {"text/plain": ""}
