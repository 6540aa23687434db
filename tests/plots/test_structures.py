"""Every plot serves every structure, and shows the grouping and the term that it names."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from bayes_mberglg import plots
from tests.structures import STRUCTURES, structured_fit, structured_model

CALLS = {
    "calibration": lambda fit, ax: plots.calibration(fit, ax=ax),
    "coefficients": lambda fit, ax: plots.coefficients(fit, ax=ax),
    "effects": lambda fit, ax: plots.effects(fit.effects(), ax=ax),
    "influence": lambda fit, ax: plots.influence(fit.influence(refits=0), ax=ax),
    "predictions": lambda fit, ax: plots.predictions(fit, "t", "arm", ax=ax),
    "predictive": lambda fit, ax: plots.predictive(fit, replications=50, ax=ax),
    "random_effects": lambda fit, ax: plots.random_effects(fit, ax=ax),
    "rates": lambda fit, ax: plots.rates(fit, "t", by="arm", ax=ax),
    "residuals": lambda fit, ax: plots.residuals(fit, against="fitted", ax=ax),
    "totals": lambda fit, ax: plots.totals(fit, ax=ax),
}


def draw_all(fit):
    for name, call in CALLS.items():
        ax = call(fit, Figure().subplots())
        assert np.isfinite(ax.dataLim.get_points()).all(), name


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_plot_of_an_ml_fit(name):
    draw_all(structured_fit(name))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mberglg.FitWarning")  # the run is short
@pytest.mark.parametrize("name", ["nested", "slope"])
def test_every_plot_of_a_posterior(name):
    options = {"chains": 2, "draws": 100, "tune": 150, "random_seed": 1, "progressbar": False}
    draw_all(structured_model(name).sample(**options))


@pytest.mark.slow
def test_the_slopes_are_not_mixed_with_the_intercepts(monkeypatch):
    fit, (first, second) = structured_fit("slope"), Figure().subplots(2)
    table = fit.random_effects()  # It takes seconds, so both plots share it.
    monkeypatch.setattr(type(fit), "random_effects", lambda *_, **__: table)
    expected = table.xs("t", level="term")["estimate"]
    plots.random_effects(fit, term="t", ax=first)
    np.testing.assert_allclose(first.lines[0].get_ydata(), np.sort(expected))
    assert "1 of 2" in plots.random_effects(fit, ax=second).get_ylabel().replace("\n", " ")


def test_another_grouping_than_the_cluster():
    fit, (first, second) = structured_fit("nested"), Figure().subplots(2)
    expected = fit.random_effects(group="site")["estimate"].sort_values(ascending=False)
    plots.random_effects(fit, group="site", ax=first)
    np.testing.assert_allclose(first.lines[1].get_xdata(), expected)
    assert [tick.get_text() for tick in first.get_yticklabels()] == list(map(str, expected.index))
    shares = fit.model.design.frame.groupby("site")["y"].mean()
    plots.totals(fit, group="site", ax=second)
    np.testing.assert_allclose(second.lines[1].get_ydata(), np.sort(shares))
