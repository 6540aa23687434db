import base64
import re
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from bayes_mberglg import compat
from tests.structures import structured_fit

MARKUP = "<i>a & {{ 1 }} $\\x$ 病"
HEADINGS = ["Ratios", "Tests", "Predicted risks", "Effects", "Heterogeneity", "Estimates"]
HEADINGS += ["Checks", "Residuals", "Clusters", "Data", "Versions"]


class Page(HTMLParser):
    def __init__(self, fit, folder):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        fit.report(folder / "fit.html")
        self.source = (folder / "fit.html").read_text(encoding="utf-8")
        self.feed(self.source)
        self.figures = [
            "".join(ElementTree.fromstring(base64.b64decode(link.split(",")[1])).itertext())
            for link in self.links
            if link.startswith("data:image/svg+xml")
        ]

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def quiet_fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.FitWarning)
        return mb.Model(formula, data, **options).fit()


@pytest.fixture(scope="module")
def small(toenail):
    return toenail[toenail["patient"] < 80]


def test_a_whole_page_is_self_contained_and_keeps_text_as_text(small, tmp_path):
    data = small.assign(arm=np.where(small["treatment"] == 1, MARKUP, "z\x1b[2J"))
    data = data.assign(month=data["month"].mask(data.index == 3))
    fit = quiet_fit("severe ~ arm + month + (1 | patient)", data)
    page = Page(fit, tmp_path)
    assert re.findall(">([^<]*)</h2>", page.source) == HEADINGS
    assert "\x1b" not in page.source and r"\x1b[2J" in page.text
    assert r"\n" not in page.text
    assert all(len(caption) > 70 for caption in re.findall("<figcaption>(.*?)<", page.source))
    assert "{:.3f} ({:.3f}, {:.3f})".format(*fit.hazard_ratios().loc["month"]) in page.text
    effects = fit.effects("month")[["estimate", "lower", "upper"]].to_numpy()
    assert "".join("{:.3f} ({:.3f}, {:.3f})".format(*row) for row in effects) in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not {"script", "link", "i"} & set(page.tags)
    assert MARKUP in page.text and any(MARKUP in figure for figure in page.figures)
    assert len(page.figures) == 14 and "eft out." not in page.text
    for part in f"{fit.params['month']:.3f}", fit.diagnoses[0].message, "switches", mb.__version__:
        assert part in page.text


def test_separated_and_failed_fits_say_what_is_left_out(small, tmp_path):
    separated = quiet_fit("severe ~ x + (1 | patient)", small.assign(x=small.index == 0))
    constant = quiet_fit("severe ~ month + (1 | patient)", small.assign(severe=0))
    page = Page(constant, tmp_path)
    assert "Constant outcome" in page.text and "found no maximum" in page.text
    assert not page.figures
    page = Page(separated, tmp_path)
    assert "Separation" in page.text and "no finite estimate" in page.text
    assert "so checks would rest on arbitrary values" in page.text


@pytest.mark.slow
def test_boundary_fit(tmp_path):
    data = pd.DataFrame({"id": np.repeat(range(20), 4), "y": [0, 1, 0, 0, 1, 1, 0, 0] * 10})
    page = Page(quiet_fit("y ~ 1 + (1 | id)", data), tmp_path)
    for part in "Boundary fit", "effects are all 0", "spread of totals":
        assert part in page.text


@pytest.mark.slow
def test_time_to_event_rows_without_a_random_effect(tmp_path):
    rows = mb.person_period(mb.datasets.load("veteran"), "days", "died", width=60)
    page = Page(quiet_fit("died ~ karno + (1 | patient)", rows, random_effect="none"), tmp_path)
    for part in "Kaplan-Meier", "new event times", "Risks are of an event by", "137 subjects":
        assert part in page.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("incidence ~ C(period) + (1 | herd)", "cbpp", {"trials": "size", "link": "logit"}),
        ("wheeze ~ age", "ohio", {"random_effect": "none", "link": "probit"}),
    ],
)
def test_other_models(formula, name, options, tmp_path):
    assert len(Page(quiet_fit(formula, mb.datasets.load(name), **options), tmp_path).figures) >= 5


@pytest.mark.slow
def test_counts_without_groups_give_the_same_page_twice(tmp_path):
    fit = quiet_fit("incidence ~ 1", mb.datasets.load("cbpp"), trials="size", random_effect="none")
    page = Page(fit, tmp_path)
    assert "varies from row to row" in page.text and page.source == Page(fit, tmp_path).source


@pytest.mark.slow
def test_a_bayesian_page_leaves_idata_alone(toenail_bayes, tmp_path):
    before = {name: list(group) for name, group in compat.groups(toenail_bayes.idata).items()}
    page = Page(toenail_bayes, tmp_path)
    assert all(part in page.text for part in ("LOO-PIT", "pareto k", "r_hat", "pymc"))
    assert {k: list(group) for k, group in compat.groups(toenail_bayes.idata).items()} == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slope", "crossed"])
def test_a_page_shows_every_random_term(name, tmp_path):
    fit = structured_fit(name)
    page = Page(fit, tmp_path)
    assert page.text.count("eft out.") == 1 and "99 refits" in page.text
    effects = sum(len(grouping.columns) for grouping in fit.model.design.groupings)
    assert page.source.count(", given the outcomes.") == 2 * effects  # as a caption and as alt


def test_bad_paths(toenail_ml, tmp_path):
    with pytest.raises(mb.DataError, match="folder does not exist"):
        toenail_ml.report(tmp_path / "absent" / "fit.html")
    with pytest.raises(mb.DataError, match="it is a folder"):
        toenail_ml.report(tmp_path)
