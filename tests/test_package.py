"""What the package promises an installer."""

import pkgutil
import re
import tomllib
from collections import Counter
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


SOURCE = sorted(p for p in Path(mb.__file__).parent.rglob("*.py") if p.name != "__init__.py")


def test_a_folder_holds_about_a_dozen_files_at_most():
    folder, count = Counter(path.parent for path in SOURCE).most_common(1)[0]
    assert count <= 14, f"Split {folder.name}/ by subject."


def test_no_two_files_or_classes_share_a_name():
    texts = (path.read_text("utf-8") for path in SOURCE)
    classes = [name for text in texts for name in re.findall(r"^class (\w+)", text, re.MULTILINE)]
    uses = Counter([*classes, *(path.name for path in SOURCE)])
    assert [name for name, count in uses.items() if count > 1] == []


def test_the_map_names_every_folder_and_only_files_that_exist():
    page = (Path(__file__).parents[1] / "docs/contributing.md").read_text("utf-8")
    root = Path(mb.__file__).parent
    folders = {path.parent.name for path in SOURCE} - {root.name}
    assert {name for name in folders if f"{name}/" not in page} == set()
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert any(root.rglob(name)) or (root.parent / name).exists(), name


@pytest.mark.parametrize(
    "path",
    [
        "publishing.Table",
        "results.summary.Summary",
        "errors.Diagnosis",
        "analysis.envelope.Envelope",
        "core.mberglg.Moments",
    ],
)
def test_a_released_dotted_path_imports(path):
    assert isinstance(pkgutil.resolve_name(f"bayes_mberglg.{path}"), type)
