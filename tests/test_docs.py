"""The examples in the README, the manual and the docstrings run, and print what they show."""

import doctest
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot as plt

from bayes_mberglg import model
from bayes_mberglg.core import mberglg

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(p, "python")]


@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning:bayes_mberglg")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    if page.name == "README.md":
        assert blocks(page, "text")[0] in capsys.readouterr().out


@pytest.mark.parametrize("module", [model, mberglg])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted > 0
    assert result.failed == 0
