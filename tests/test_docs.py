"""The examples in the README, the manual and the docstrings run, and print what they show.

A page's `python` blocks run in order, and a `text` block straight after one is its output, in which
a line of `...` stands for any lines. A `py` block is not run. Draws from a posterior differ between
machines, so only the words of a block that samples are compared.
"""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot as plt

import bayes_mberglg as mb
from bayes_mberglg import model
from bayes_mberglg.core import mberglg
from bayes_mberglg.publishing import Table

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
DECIMAL = re.compile(r"(-?\d+\.\d+)")
SAMPLES = re.compile(r"^[^#\n]*\.sample\(", re.M)
LONG = {"checking.md", "plots.md", "prediction.md", "random-terms.md", "simulation.md"}


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


def is_slow(page):
    return page.name in LONG or any(SAMPLES.search(code) for code, _ in examples(page))


def same_line(shown, printed):
    """Whether two lines agree apart from their spacing, and from rounding in a last decimal."""
    ours, theirs = DECIMAL.split(shown), DECIMAL.split(printed)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -max(len(x.split(".")[1]) for x in (a, b))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def same_lines(shown, printed):
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(same_lines(shown[1:], printed[k:]) for k in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and same_lines(shown[1:], printed[1:])


def shows(shown, printed):
    return same_lines(*([*filter(str.strip, text.splitlines())] for text in (shown, printed)))


PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow(page))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if examples(page)
]


@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning:bayes_mberglg")
@pytest.mark.parametrize("page", PAGES)
def test_examples_print_what_they_show(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        plt.close("all")
        printed = capsys.readouterr().out
        if SAMPLES.search(code):
            shown, printed = (re.sub(r"-?\d[\d.,]*", "#", text) for text in (shown, printed))
        assert not shown or shows(shown, printed), f"{code}\nnow prints\n\n{printed}"


@pytest.mark.parametrize(
    ("shown", "current"),
    [
        ("a 1.25 3\nb -0.50 4", True),
        ("a   1.26 3\n\nb -0.5 4", True),
        ("...\nb -0.50 4", True),
        ("a 1.27 3\nb -0.50 4", False),
        ("a 1.3 3\nb -0.50 4", False),
        ("a 1.25 3\nb 0.50 4", False),
        ("a 1.25 3\nb -0.50 5", False),
        ("a 1.25 3\nc -0.50 4", False),
        ("a 1.25 3", False),
        ("...\na 1.25 3", False),
    ],
)
def test_a_stale_output_is_noticed(shown, current):
    assert shows(shown, "a  1.25  3\nb -0.50  4\n") is current


def public_names(owner):
    if inspect.ismodule(owner):
        return owner.__all__
    return [name for name in dir(owner) if not name.startswith("_")]


@pytest.mark.parametrize(
    "owner",
    [mb, mb.datasets, mb.paper, mb.plots, mb.simulation, mb.Model, mb.MLFit, mb.BayesFit, Table],
    ids=lambda owner: owner.__name__,
)
def test_the_reference_has_a_line_for_each_public_name(owner):
    rows = re.findall(r"^\| (.*?) \|", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)
    listed = {name for row in rows for name in re.findall(r"`(?:\w+\.)*(\w+)", row)}
    assert not set(public_names(owner)) - listed


@pytest.mark.parametrize("module", [model, mberglg])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted > 0
    assert result.failed == 0
