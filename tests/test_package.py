"""What the package promises an installer."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import bayes_mberglg as mb

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
NEEDED = [Requirement(line) for line in PROJECT["project"]["dependencies"]]


def allows(name, version, **machine):
    own = [r for r in NEEDED if r.name == name and (not r.marker or r.marker.evaluate(machine))]
    return all(version in requirement.specifier for requirement in own)


def test_the_version_is_above_that_of_the_last_release():
    assert Version(mb.__version__) > Version("0.1.0")


@pytest.mark.parametrize("name", ["numba", "nutpie", "rdata"])
def test_a_package_whose_private_names_are_used_has_an_upper_bound(name):
    assert not allows(name, "99")


def test_an_intel_mac_gets_a_numba_that_has_wheels_for_it():
    mac = {"sys_platform": "darwin", "platform_machine": "x86_64"}
    assert allows("numba", "0.62.1", **mac)
    assert not allows("numba", "0.63.0", **mac)
    assert allows("numba", "0.68.0", **mac | {"platform_machine": "arm64"})
