import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_mberglg as mb
from bayes_mberglg.simulation import Power, Scenario, power, runner
from bayes_mberglg.simulation.template import template

TRIAL = Scenario({"Intercept": -1, "drug": -0.8, "lambda": 1}, {"drug": "arm"})
PLAIN = Scenario({"Intercept": 0, "drug": 1}, {"drug": "arm"}, link="logit", random_effect="none")
QUIET = {"random_seed": 1, "n_jobs": 1}


def assert_rate(row, expected):
    error = np.sqrt(expected * (1 - expected) / row["replications"])
    assert abs(row["power"] - expected) < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("test", ["wald", "lr"])
@pytest.mark.parametrize(
    ("alpha", "replications"),
    [(0.2, 250), pytest.param(0.05, 4000, marks=pytest.mark.long)],
)
def test_power_at_no_effect_is_the_level(test, alpha, replications):
    options = {"alpha": alpha, "replications": replications, "test": test, **QUIET}
    assert_rate(power(TRIAL, "drug", effect=0, clusters=200, **options).table.iloc[0], alpha)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["wald", "lr"])
def test_two_proportions_match_enumeration(test):
    a, b = np.meshgrid(np.arange(1, 40), np.arange(1, 40))
    chance = stats.binom.pmf(a, 40, 0.5) * stats.binom.pmf(b, 40, special.expit(1))
    cells = np.array([a, 40 - a, b, 40 - b])
    if test == "wald":
        statistic = np.log(a * (40 - b) / (b * (40 - a))) ** 2 / (1 / cells).sum(axis=0)
    else:
        pooled = np.array([a + b, 80 - a - b] * 2) / 2
        statistic = 2 * (cells * np.log(cells / pooled)).sum(axis=0)
    result = power(PLAIN, "drug", clusters=40, visits=2, test=test, replications=300, **QUIET)
    row = result.table.iloc[0]
    assert_rate(row, chance[statistic > stats.chi2.isf(0.05, 1)].sum())
    wilson = stats.binomtest(round(300 * row["power"]), 300).proportion_ci(method="wilson")
    assert (row["lower"], row["upper"]) == pytest.approx(tuple(wilson))


@pytest.mark.slow
def test_the_default_sizes_find_the_textbook_sample_size():
    result = power(PLAIN, "drug", effect=0.4, replications=100, **QUIET)
    p = special.expit(0.4)
    rows = 2 * (4 + 1 / (p * (1 - p))) * (special.ndtri([0.975, 0.8]).sum() / 0.4) ** 2
    size = result.sample_size(0.8).loc[4]
    assert size["lower"] < rows / 4 < size["upper"] < 2 * size["lower"]
    ax = result.plot()
    assert ax.lines[0].get_ydata().tolist() == result.table["power"].tolist()
    plt.close(ax.figure)
    assert "drug = 0.4" in repr(result)
    assert "drug = 0.4" in result._repr_html_()


def test_sample_size_interpolates_and_never_extrapolates():
    n = np.array([50, 100, 200, 400])
    curve = special.ndtr(0.2 * np.sqrt(n) - 1.96)
    columns = {"clusters": n, "power": curve, "lower": curve - 0.02, "upper": curve + 0.02}
    table = pd.DataFrame({"visits": 3, **columns, "replications": 1000})
    result = Power(table, "x", 1.0, 0.05, "wald", 0)
    assert result.sample_size(0.9).loc[3, "clusters"] == np.ceil(((1.96 + 1.28155) / 0.2) ** 2)
    for target, advice in ((0.99, "larger"), (0.1, "smaller")):
        with pytest.warns(mb.FitWarning, match=advice):
            assert result.sample_size(target)["clusters"].isna().all()
    with pytest.raises(ValueError, match="target"):
        result.sample_size(80)


def test_power_from_a_fit_matches_its_standard_error(toenail_ml):
    effect = 2 * toenail_ml.bse["treatment"]
    result = power(toenail_ml, "treatment", effect=effect, clusters=294, replications=200, **QUIET)
    assert result.table["visits"].tolist() == ["1 to 7"]
    assert_rate(result.table.iloc[0], special.ndtr(2 - 1.96))


def test_a_fit_keeps_its_first_visits(toenail_ml):
    rng, design = np.random.default_rng(1), toenail_ml.model.design
    new = template(design, toenail_ml.family, toenail_ml.optimum.theta, 3)(3000, rng)

    def patterns(design):
        rows = pd.DataFrame(design.X).groupby(design.cluster)
        return {one.head(3).to_numpy().tobytes() for _, one in rows}

    assert np.bincount(new.cluster).max() == 3
    assert patterns(new) == patterns(design)
    with pytest.raises(mb.DataError, match=r"'month'.* would be unknown"):
        power(toenail_ml, "treatment", visits=8)


def test_weights_trials_offsets_and_added_visits():
    data = pd.DataFrame({"id": [0, 1], "y": [2, 5], "n": [6, 9], "o": [0.0, 1.0], "w": [30, 10]})
    model = mb.Model("y ~ offset(o) + (1 | id)", data, trials="n", weights="w")
    new = template(model.design, model.family, np.array([0, 1.0]), 3)(
        2000, np.random.default_rng(1)
    )
    assert (np.bincount(new.cluster) == 3).all()
    assert (new.trials == 6 + 3 * new.offset).all()
    assert abs(new.offset.mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 2000)


def test_fits_with_no_test_are_not_significant():
    with pytest.warns(mb.FitWarning, match="count as not significant"):
        row = power(PLAIN, "drug", effect=30, clusters=20, replications=5, **QUIET).table.iloc[0]
    assert (row["power"], row["separated"]) == (0, 5)


def test_doubtful_fits():
    data = pd.DataFrame({"y": [0, 1, 1, 0] * 30, "id": np.arange(120) // 4})
    with pytest.warns(mb.FitWarning):
        boundary, failed = (mb.Model("y ~ (1 | id)", d).fit() for d in (data, data.assign(y=0)))
    with pytest.warns(mb.FitWarning, match="may be too high"):
        power(boundary, "Intercept", clusters=30, replications=2, **QUIET)
    with pytest.raises(mb.DataError, match="did not converge"):
        power(failed, "Intercept")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "y ~ x"}, "needs a Scenario or a fit"),
        ({"term": "lambda"}, "no coefficient"),
        ({"effect": [1, 2]}, "one finite number"),
        ({"effect": 0}, "too small"),
        ({"effect": -50}, "do not determine"),
        ({"alpha": 0.95}, "alpha"),
        ({"test": "score"}, "test must be"),
        ({"visits": 0}, "visits must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        power(**{"design": TRIAL, "term": "drug", **arguments})


@pytest.mark.parametrize(("treated", "clusters"), [(10, 12), (5, 8), (10, 9)])
def test_a_pilots_arms_keep_their_shares(treated, clusters, monkeypatch):
    rng, site = np.random.default_rng(0), np.arange(20)
    data = pd.DataFrame({"site": site, "size": rng.normal(size=20), "arm": 1 * (site < treated)})
    data["y"] = rng.binomial(40, special.expit(rng.normal(0, 0.7, 20)))
    pilot = mb.Model("y ~ size + arm + (1 | site)", data, trials=40).fit()
    fit, seen = runner.maximise, []
    monkeypatch.setattr(runner, "maximise", lambda d, f, **k: seen.append(d.X) or fit(d, f, **k))
    power(pilot, "arm", clusters=clusters, replications=20, **QUIET)
    share = clusters * treated / 20
    assert {X[:, 2].sum() for X in seen} == {np.floor(share), np.ceil(share)}
    assert len({X[:, 1].sum() for X in seen}) == 20
