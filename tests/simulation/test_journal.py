import json
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import bayes_mberglg as mb
from bayes_mberglg.simulation import Scenario, runner, study

SCENARIO = Scenario({"Intercept": 0, "x": -1, "lambda": 0.5}, {"x": "normal"})


def run(folder, **changes):
    settings = {"scenarios": SCENARIO, "clusters": [30, 40], "replications": 5, "random_seed": 1}
    return study(**{**settings, **changes}, folder=folder, n_jobs=1)


@pytest.fixture
def fitted(monkeypatch):
    calls, real = [], runner.maximise
    monkeypatch.setattr(runner, "maximise", lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_stopped_process_resumes_to_the_same_table(tmp_path, fitted, name):
    code = f"""
import itertools, os, signal, sys
from bayes_mberglg.simulation import Scenario, runner, study

real, calls = runner.maximise, itertools.count()
stop = lambda: next(calls) == 24 and os.kill(os.getpid(), signal.{name})
runner.maximise = lambda *a, **k: stop() or real(*a, **k)
study({SCENARIO!r}, [60, 80], replications=20, random_seed=1, n_jobs=1, folder=sys.argv[1])
"""
    command = [sys.executable, "-c", code, tmp_path]
    ended = subprocess.run(command, cwd=Path(mb.__file__).parents[1], capture_output=True)
    assert ended.returncode == -getattr(signal, name)
    resumed = run(tmp_path, clusters=[60, 80], replications=20)
    assert len(fitted) == 40 - 24
    unbroken = run(None, clusters=[60, 80], replications=20)
    assert resumed.table.equals(unbroken.table)
    assert resumed.fits.equals(unbroken.fits)


def test_the_settings_of_a_released_study_are_unchanged(tmp_path):
    plain = Scenario({"Intercept": 0, "x": -1}, {"x": "cluster_binary"}, random_effect="none")
    run(tmp_path, scenarios={"a": SCENARIO, "b": plain}, clusters=60, replications=1)
    released = Path(__file__).with_name("released-settings.json")
    now, then = (json.loads(path.read_text()) for path in (tmp_path / "settings.json", released))
    assert {**now, "version": then["version"]} == then


def test_cut_and_altered_lines_run_again(tmp_path, fitted):
    whole, log = run(tmp_path), tmp_path / "replications.log"
    log.write_bytes(log.read_bytes().replace(b"regular", b"failed", 1)[:-20])
    for _ in range(2):
        assert run(tmp_path).fits.equals(whole.fits)
        assert len(fitted) == 10 + 2


def test_more_or_fewer_replications_reuse_the_folder_and_its_seed(tmp_path, fitted):
    first = run(tmp_path, random_seed=None, clusters=100)
    longer = run(tmp_path, random_seed=None, clusters=100, replications=7)
    assert run(tmp_path, random_seed=None, clusters=100).table.equals(first.table)
    assert len(fitted) == 7
    unbroken = run(None, random_seed=first.random_seed, clusters=100, replications=7)
    assert longer.table.equals(unbroken.table)


@pytest.mark.parametrize(
    "change",
    [
        {"random_seed": 2},
        {"clusters": [30, 50]},
        {"profile": True},
        {"scenarios": replace(SCENARIO, params={**SCENARIO.params, "x": -1.0001})},
        {"scenarios": replace(SCENARIO, fit_link="probit")},
        {"scenarios": replace(SCENARIO, visits=5)},
        {"scenarios": replace(SCENARIO, covariates={"x": lambda rng, c, v: rng.random(len(c))})},
    ],
)
def test_other_settings_are_refused(tmp_path, change):
    run(tmp_path, replications=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(mb.DataError, match="other settings"):
        run(tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "text"), [("settings.json", "{"), ("settings.json", "[]"), ("replications.log", "")]
)
def test_a_foreign_folder_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(mb.DataError, match="cannot be resumed"):
        run(tmp_path)
    with pytest.raises(mb.DataError, match="is a file"):
        run(tmp_path / name)


def test_a_later_release_resumes_a_folder(tmp_path, fitted):
    whole, path = run(tmp_path), tmp_path / "settings.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": "0.1.0"}))
    assert run(tmp_path).fits.equals(whole.fits)
    assert len(fitted) == 10
