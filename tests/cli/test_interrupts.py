"""Real signals."""

import signal
import subprocess
import sys
import time

import pytest

from bayes_mberglg.cli import interrupts


@pytest.fixture(autouse=True)
def default_handler():
    """A process that a shell starts in the background ignores SIGINT, and so would its children."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


def interrupt(arguments, started):
    command = [sys.executable, "-m", "bayes_mberglg", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            deadline = time.monotonic() + 300
            while not started(process):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline, "the work never began"
                time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, b"")
    assert err.endswith(b"Interrupted.\n")
    assert b"Traceback" not in err


@pytest.mark.slow
def test_a_study_exits_with_130(tmp_path):
    def has_results(process):
        return any(path.stat().st_size for path in tmp_path.glob("*.log"))

    options = ["--scenarios", 1, "--replications", 10_000, "--jobs", 1, "--output", tmp_path]
    interrupt(["study", *options], has_results)
    assert not (tmp_path / "table.csv").exists()


@pytest.mark.slow
def test_a_fit_exits_with_130_and_saves_nothing(toenail, toenail_bayes, tmp_path):
    toenail.to_csv(tmp_path / "data.csv")
    arguments = ["fit", tmp_path / "data.csv", toenail_bayes.model.formula, "--bayes"]
    arguments += ["--draws", 1_000_000, "--chains", 1, "--save", tmp_path / "fit.nc"]
    interrupt(arguments, lambda process: b"NUTS" in process.stderr.readline())
    assert not (tmp_path / "fit.nc").exists()


def test_an_interruption_that_python_discards_comes_again():
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    with interrupts.watched() as interrupted, pytest.raises(KeyboardInterrupt):
        Finalised()
        for _ in range(6000):
            time.sleep(0.01)
    assert interrupted.is_set()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
