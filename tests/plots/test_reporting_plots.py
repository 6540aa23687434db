"""What the funnel, forest and ROC plots draw, and that it stays legible."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg import plots
from tests.studies import TWO_ARMS, catheters
from tests.surveys import LOGIT

pytestmark = pytest.mark.filterwarnings("ignore:Few groups")
LONG = "The Queen Elizabeth and Saint Mary University Teaching Hospital, site {}"


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def hospitals(count, name="H{}", **options):
    """The first is far above the rest, and the second far below."""
    n = np.linspace(400, 60, count).astype(int)
    data = pd.DataFrame({"site": map(name.format, range(count)), "n": n, "x": np.arange(count)})
    data["y"] = np.round(n * np.r_[0.45, 0.07, np.full(count - 2, 0.2)])
    return mb.Model("y ~ 1 + (1 | site)", data, trials="n", **options).fit()


def numbers(ax):
    return [label.get_text() for label in ax.child_axes[0].get_yticklabels()]


def assert_legible(ax, texts):
    figure = ax.figure
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert min(text.get_fontsize() for text in texts) >= 8


@pytest.mark.parametrize("count", [5, 200])
def test_a_funnel_names_just_the_outliers(count):
    fit = hospitals(count, LONG, **LOGIT)
    ax, table = plots.funnel(fit), fit.group_risks()
    named = {" ".join(text.get_text().split()): text.xy for text in ax.texts}
    assert named.keys() == {LONG.format(0), LONG.format(1)}
    for name, place in named.items():
        assert_allclose(place, [table.n[name], table.observed[name] / table.expected[name]])
    assert_legible(ax, ax.texts)


def test_a_funnel_with_many_outliers_says_how_many_it_names():
    data = pd.DataFrame({"site": range(60), "y": np.r_[100:130, 300:330]})
    ax = plots.funnel(mb.Model("y ~ 1 + (1 | site)", data, trials=900, **LOGIT).fit())
    assert "60 of 60 outside, of which the 30 most" in ax.get_legend().get_texts()[-1].get_text()
    assert_legible(ax, ax.texts)


@pytest.mark.parametrize("count", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_a_forest_of_proportions(count):
    fit = hospitals(count, LONG)
    ax, new = plots.forest(fit), fit.predict(kind="new group").iloc[0]
    exact = stats.binomtest(180, 400).proportion_ci()
    assert_allclose(ax.collections[0].get_segments()[-1][:, 0], exact)
    assert_allclose(ax.collections[-1].get_segments()[0][:, 0], new[1:])
    assert ax.patches[0].get_xy()[1, 0] == pytest.approx(new.estimate)
    assert numbers(ax)[count - 1].split()[:2] == ["180/400", "45.0%"]
    assert_legible(ax, [*ax.get_yticklabels(), *ax.child_axes[0].get_yticklabels()])


def test_a_forest_of_odds_ratios_keeps_studies_without_events():
    fit = mb.Model(TWO_ARMS, catheters().sample(frac=1, random_state=0), **LOGIT).fit()
    ax = plots.forest(fit, sort=False, labels={("coated", 1): "yes", ("coated", 0): "no"})
    assert "Odds ratio, coated: yes vs no" in ax.get_xlabel().replace("\n", " ")
    assert numbers(ax)[14].startswith("0/118 vs 0/105")
    assert ax.collections[1].get_offsets()[2, 0] == pytest.approx(2 / 206 / (9 / 186))
    assert_allclose(ax.patches[0].get_xy()[[1, 0, 2], 0], fit.odds_ratios().iloc[0], rtol=1e-6)
    new = fit.odds_ratios(kind="new group").iloc[0]
    assert_allclose(ax.collections[-1].get_segments()[0][:, 0], new[1:])


def test_a_forest_pools_subgroups_or_marks_fitted_values():
    data = mb.datasets.load("hannum").assign(big=lambda d: d.n > 100)
    model = mb.Model("events ~ big + (1 | study)", data, trials="n", **LOGIT)
    names = [label.get_text() for label in plots.forest(model.fit()).get_yticklabels()]
    assert {"Pooled: big = True", "Pooled: big = False"} < set(names)
    fit = model.update(". ~ . + log(n)").fit()
    marks = plots.forest(fit, sort=False).lines[0].get_xdata()
    assert_allclose(marks, fit.predict(kind="zero").estimate)


def test_a_forest_refuses_groups_that_are_no_studies(toenail_ml):
    with pytest.raises(mb.DataError, match=r"every level of 'patient' to have one count.*funnel"):
        plots.forest(toenail_ml)


@pytest.mark.parametrize("options", [{}, {"folds": 3, "random_seed": 1}])
def test_the_area_under_the_roc_curve_is_the_auc(toenail_ml, options):
    ax, auc = (
        plots.roc({"A": toenail_ml}, **options),
        toenail_ml.validate(**options).estimate["auc"],
    )
    x, y = ax.lines[-1].get_data()
    assert np.trapezoid(y, x) == pytest.approx(auc, abs=1e-4)
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"A: AUC {auc:.3f} (")
