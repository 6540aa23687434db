"""The permutation test, against refits to tables in which the clusters have swapped."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_mberglg as mb

pytestmark = pytest.mark.filterwarnings("ignore:Few groups", "ignore:Boundary fit")
LOGIT = {"link": "logit", "random_effect": "normal"}


def trial(clusters=6, seed=3):
    rng, (c, t) = np.random.default_rng(seed), np.divmod(np.arange(clusters * 4), 4)
    data = pd.DataFrame({"c": c, "t": t, "region": 2 * c // clusters, "on": 1 * (t > c % 3)})
    data["arm"] = np.array(["usual", "new"])[c % 2]
    eta = (
        0.3 * data.on + 0.3 * (c % 2) + rng.normal(0, 0.6, clusters)[c] + rng.normal(0, 0.3, len(c))
    )
    data["n"] = rng.integers(10, 40, clusters)[c]
    return data.assign(y=rng.binomial(data.n, special.expit(eta)))


def fit(formula, data, method="ml", **options):
    return mb.Model(formula, data, trials="n", **options).fit(method=method)


@pytest.mark.parametrize(
    ("terms", "variable", "given", "method", "count"),
    [
        ("arm + (1 | c)", "arm", {}, "ml", 20),
        ("arm + (1 | c)", "arm", {"strata": "region"}, "reml", 9),
        ("on + C(t) + (1 | c)", "on", {"period": "t", "strata": "region"}, "penalised", 36),
        pytest.param("on + t + (1 | c/t)", "on", {"period": "t"}, "ml", 90, marks=pytest.mark.slow),
        pytest.param(
            "on + t + (1 + on || c)",
            "on",
            {"period": "t", "strata": "region"},
            "ml",
            36,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_few_allocations_are_enumerated(terms, variable, given, method, count):
    data = trial()
    orders = permutations(range(6))
    if "strata" in given:
        orders = (a + b for a, b in product(permutations(range(3)), permutations(range(3, 6))))
    schedules = data[variable].to_numpy().reshape(6, 4)
    columns = {tuple(schedules[list(order)].ravel()) for order in orders}
    sizes = np.abs(
        [
            fit(f"y ~ {terms}", data.assign(**{variable: own}), method).params.iloc[1]
            for own in columns
        ]
    )
    whole = fit(f"y ~ {terms}", data, method)
    found, estimate = whole.permutation_test(variable, **given), whole.params.iloc[1]
    assert len(columns) == count
    expected = [estimate, np.mean(sizes > abs(estimate) - 1e-5), count]
    assert found.tolist() == pytest.approx(expected)
    assert found.name == "Permutation test over c"


def test_random_allocations_estimate_the_exact_p_whatever_the_labels():
    data = trial(10)
    whole = fit("y ~ arm + (1 | c)", data, **LOGIT)
    exact, drawn = (
        whole.permutation_test("arm", permutations=n, random_seed=1) for n in (252, 199)
    )
    assert (exact["permutations"], drawn["permutations"]) == (252, 199)
    assert abs(drawn["p"] - exact["p"]) < 3.5 * np.sqrt(exact["p"] * (1 - exact["p"]) / 199)
    assert 200 * drawn["p"] == pytest.approx(round(200 * drawn["p"]))
    other = data.assign(c=(7 * data.c) % 10, arm=data.arm == "new").sample(frac=1, random_state=0)
    again = fit("y ~ arm + (1 | c)", other, **LOGIT)
    assert again.permutation_test("arm", permutations=199, random_seed=1)["p"] == drawn["p"]


@pytest.mark.slow
def test_workers_change_nothing():
    whole = fit("y ~ arm + (1 | c)", trial(12))
    one, two = (whole.permutation_test("arm", None, None, 99, 0, n_jobs=n) for n in (1, 2))
    assert one.equals(two)


def test_separation_is_as_extreme_as_can_be():
    data = trial().assign(y=lambda d: d.y * (d.arm == "new"))
    with pytest.warns(mb.FitWarning, match="Separation"):
        found = fit("y ~ arm + (1 | c)", data, **LOGIT).permutation_test("arm")
    assert found.tolist() == [-np.inf, 2 / 20, 20]


def test_without_a_grouping_subjects_swap():
    data = pd.DataFrame({"time": [1, 2, 3, 3, 1, 1, 2], "event": [1, 1, 0, 1, 1, 1, 1]})
    data["arm"] = [0, 0, 0, 0, 1, 1, 1]
    whole = mb.Model("Surv(time, event) ~ arm", data, random_effect="none").fit()
    found = whole.permutation_test("arm")
    assert (found.name, found["permutations"]) == ("Permutation test over subject", 35)


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("on + (1 | c)", ["on"], "'on' varies within c = 0.*period="),
        ("on + t + (1 | c/t)", ["on"], "pass period='t'.*group='c:t'"),
        ("on + (1 | c)", ["on", "region"], "one value for each of them in each period"),
        ("arm * t + (1 | c)", ["arm"], "of one coefficient.*interaction"),
        ("arm + (1 | c)", ["arm", None, "t"], "'t' varies within c = 0. Strata"),
        ("arm + (1 | c)", ["arm", None, "arm"], "nothing to swap"),
        ("arm + (1 | c)", ["arm", "month"], "period='month' is no column"),
        ("arm + (1 | c)", ["on"], "'on'"),
    ],
)
def test_refusals(terms, arguments, message):
    with pytest.raises(mb.DataError, match=message):
        fit(f"y ~ {terms}", trial()).permutation_test(*arguments)


def test_an_unknown_part_of_a_schedule_is_not_guessed():
    with pytest.raises(mb.DataError, match="c = 1 has no row with t = 2"):
        fit("y ~ on + (1 | c)", trial().drop(index=6)).permutation_test("on", "t")
