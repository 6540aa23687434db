"""Long labels, many levels and few clusters leave every plot legible."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import bayes_mberglg as mb
from bayes_mberglg import plots
from bayes_mberglg.plots import forests, style

ARM = "Standard care with a weekly call {:02d} from a nurse of the clinic"
CALLS = {
    "coefficients": lambda fit: plots.coefficients({ARM: fit, "other": fit}, ratios=True),
    "effects": lambda fit: plots.effects(fit.effects("arm"), "odds ratio"),
    "influence": lambda fit: plots.influence(fit.influence(refits=0)),
    "predictions": lambda fit: plots.predictions(fit, "arm"),
    "random_effects": plots.random_effects,
    "rates": lambda fit: plots.rates(fit, "arm", by="centre"),
    "totals": plots.totals,
}


@pytest.fixture(scope="module")
def awkward():
    rng, (centre, arm) = np.random.default_rng(0), np.divmod(np.arange(80), 20)
    data = pd.DataFrame({"centre": map(ARM.format, centre), "arm": map(ARM.format, arm), "n": 40})
    data["events"] = rng.binomial(40, 0.15 + 0.1 * centre + 0.01 * arm)
    options = {"trials": "n", "link": "logit", "random_effect": "normal"}
    return mb.Model("events ~ arm + (1 | centre)", data, **options).fit()


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    pairs = zip(axis.get_majorticklocs(), axis.get_ticklabels(), strict=True)
    return [label for place, label in pairs if low <= place <= high and label.get_text()]


def assert_apart(labels):
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert len({label.get_text() for label in labels}) == len(labels) > 1


@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_cut_overprinted_or_covered(name, awkward):
    ax = CALLS[name](awkward)
    figure = ax.figure
    figure.draw_without_rendering()
    for axis in ax.xaxis, ax.yaxis:
        assert_apart(shown_ticks(axis))
    parts = [ax.xaxis.label, ax.yaxis.label, *shown_ticks(ax.xaxis), *shown_ticks(ax.yaxis)]
    if legend := ax.get_legend():
        assert legend.get_window_extent().y1 <= ax.xaxis.label.get_window_extent().y0
        parts.append(legend)
    for part in parts:
        assert figure.bbox.padded(1).count_contains(part.get_window_extent().corners()) == 4
    assert min(ax.bbox.size / figure.dpi) > 1
    pyplot.close(figure)


def test_a_long_name_is_folded_between_its_words():
    folded = style.text("weeks_since_the_first_dose of -1.5", 12)
    assert folded.split("\n") == ["weeks_since_", "the_first_", "dose of -1.5"]
    assert style.text("Aged 2 or more: yes vs no", 22) == "Aged 2 or more:\nyes vs no"


def test_a_long_title_beside_few_rows_is_whole():
    ax = forests.named_rows(None, ["a", "b"], "Risk", ARM.format(1))
    ax.figure.draw_without_rendering()
    assert ax.figure.bbox.count_contains(ax.yaxis.label.get_window_extent().corners()) == 4
    pyplot.close(ax.figure)


def test_a_legend_stays_on_a_figure_that_has_no_layout_engine(toenail_ml):
    figure = Figure()
    legend = plots.rates(toenail_ml, "month", by="treatment", ax=figure.subplots()).get_legend()
    assert legend.get_window_extent().y0 >= 0


@pytest.mark.parametrize("width", [2.0, 8.0])
@pytest.mark.parametrize("limits", [(0.9991, 1.0002), (0.55, 1.1), (0.9, 14), (1e-9, 3e4)])
def test_ratio_ticks_include_one_and_never_touch(limits, width):
    ax = Figure((width, 1)).subplots()
    ax.plot(limits, [0, 1])
    forests.scale(ax, ratios=True)
    ax.figure.draw_without_rendering()
    assert "1" in [label.get_text() for label in shown_ticks(ax.xaxis)]
    assert_apart(shown_ticks(ax.xaxis))


@pytest.mark.parametrize("size", [(9, 4), (14, 3)])
def test_a_forest_stays_within_its_panel_of_the_users_figure(awkward, size):
    figure = Figure(figsize=size)
    left, right = figure.subplots(1, 2)
    plots.coefficients(awkward, parameters=list(awkward.params.index[:9]), ax=right)
    figure.draw_without_rendering()
    assert_apart(shown_ticks(right.yaxis))
    assert right.yaxis.get_tightbbox().x0 >= left.bbox.x1


def test_a_caterpillar_of_sixty_groups_names_them(toenail):
    few = toenail[toenail["patient"].isin(toenail["patient"].unique()[:60])]
    fit = mb.Model("severe ~ month + (1 | patient)", few).fit()
    ax = plots.random_effects(fit)
    ax.figure.draw_without_rendering()
    assert_apart(ticks := shown_ticks(ax.xaxis))
    ranked = fit.random_effects().sort_values("estimate", kind="stable").index
    assert [tick.get_text() for tick in ticks] == list(map(str, ranked))
    pyplot.close(ax.figure)


@pytest.mark.parametrize("response", ["k", "cbind(k, n - k)"])
def test_counts_with_a_letter_for_a_name_are_events(response):
    data = {"k": [3, 9], "n": [20, 20], "arm": ["a", "b"]}
    trials = "n" if response == "k" else None
    fit = mb.Model(f"{response} ~ arm", data, trials=trials, random_effect="none").fit()
    label = plots.predictions(fit, "arm", ax=Figure().subplots()).get_ylabel()
    assert label.startswith("Probability of an event (k)")
