import json
from pathlib import Path

import pytest
from hypothesis import settings

import bayes_mberglg as mb

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

REFERENCE = Path(__file__).parent / "reference"
TOENAIL = "severe ~ treatment * month + (1 | patient)"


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
def toenail_bayes(toenail_model):
    return toenail_model.sample(random_seed=1, progressbar=False)
