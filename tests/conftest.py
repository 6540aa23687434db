import gc
import json
import os
import sys
from pathlib import Path

# Two workers fill the cores. This must come before NumPy is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from filelock import FileLock
from hypothesis import settings

import bayes_mberglg as mb
from tests.event_times import BREAKS

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

REFERENCE = Path(__file__).parent / "reference"
TOENAIL = "severe ~ treatment * month + (1 | patient)"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """PyMC's tests come first, so one worker compiles for them while the other runs the rest."""
    for item in items:
        if "toenail_bayes" in item.fixturenames:
            item.add_marker("compiles")
        if item.get_closest_marker("compiles") and not item.get_closest_marker("slow"):
            item.add_marker("stack")
    first = {item.path for item in items if {"stack", "compiles"} & set(item.keywords)}
    items.sort(key=lambda item: (item.path.name != "test_notebooks.py", item.path not in first))


def pytest_collection_finish():
    """A worker holds millions of lasting objects, which the collector would scan over and over."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def no_c_compiler():
    """PyTensor would spend a second in it on each small step. `c_compiler` brings it back."""
    if "pytensor" not in sys.modules:
        yield ""
        return
    config = sys.modules["pytensor"].config
    usual = config.cxx
    with config.change_flags(cxx=""):
        yield usual


@pytest.fixture
def c_compiler(no_c_compiler):
    from pytensor import config

    with config.change_flags(cxx=no_c_compiler or config.cxx):
        yield


@pytest.fixture
def interpreted():
    """Evaluate PyMC's graphs in Python, which for a few hundred calls is quicker than compiling."""
    from pytensor import config

    with config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def reference_fits():
    return json.loads((REFERENCE / "fits.json").read_text())


@pytest.fixture(scope="session")
def reference_clusters():
    return [json.loads(line) for line in (REFERENCE / "logpmf.jsonl").read_text().splitlines()]


@pytest.fixture(scope="session")
def toenail():
    return mb.datasets.load("toenail")


@pytest.fixture(scope="session")
def arthritis():
    try:
        return mb.datasets.load("arthritis")
    except mb.DataError:
        pytest.skip("the arthritis file may not be bundled; set MBERGLG_DATA to its folder")


@pytest.fixture(scope="session")
def toenail_model(toenail):
    return mb.Model(TOENAIL, toenail)


@pytest.fixture(scope="session")
def toenail_ml(toenail_model):
    return toenail_model.fit()


@pytest.fixture(scope="session")
def toenail_bayes(toenail_model, tmp_path_factory):
    """Workers take turns, so that the second finds the model compiled."""
    with FileLock(tmp_path_factory.getbasetemp().parent / "posterior.lock"):
        return toenail_model.sample(random_seed=1, progressbar=False)


@pytest.fixture(scope="session")
def veteran():
    return mb.datasets.load("veteran")


@pytest.fixture(scope="session")
def months(veteran):
    return mb.person_period(veteran, "days", "died", width=30)


@pytest.fixture(scope="session")
def diabetic():
    return mb.datasets.load("diabetic")


@pytest.fixture(scope="session")
def eyes(diabetic):
    return mb.Model(
        "Surv(time, status) ~ C(period) + trt + (1 | id)", diabetic, breaks=BREAKS
    ).fit()
