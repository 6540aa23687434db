import numpy as np
import pandas as pd
import pytest

import bayes_mberglg as mb
from tests.samples import FORMULA, matched_pairs, simulated


@pytest.mark.parametrize("argument", ["weights", "frequencies"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ I(x > 0) + (1 | id)", "y ~ I(x > 0)"])
def test_a_surveys_whole_numbers_are_pointed_out(argument, formula):
    data = simulated(1, 60)
    data["v005"] = np.random.default_rng(0).integers(300_000, 2_000_000, 60)[data["id"]]
    with pytest.warns(mb.FitWarning, match=f"'v005'.*sampling weights.*{argument}=.*leave it out"):
        fit = mb.Model(formula, data, random_effect="none", **{argument: "v005"}).fit()
    assert "sampling weights" in " ".join(str(fit.summary()).split())
    assert "sampling weights" in mb.table(fit).notes[-1]


def test_so_are_those_of_times_to_an_event():
    data = mb.datasets.load("veteran").assign(w=1_200)
    with pytest.warns(mb.FitWarning, match="sampling weights"):
        mb.Model(
            "Surv(days, died) ~ karno", data, random_effect="none", breaks=[90], frequencies="w"
        )


def test_a_table_of_large_counts_is_not():
    pairs = matched_pairs().assign(n=lambda d: 100_000 * d.n)
    assert not mb.Model(FORMULA, pairs, weights="n").design.notes
    region, x, y = np.indices((30, 2, 2)).reshape(3, -1)
    census = pd.DataFrame({"id": region, "x": x, "y": y, "n": 10**6 - 1_000 * region - 10**5 * y})
    assert not mb.Model(FORMULA, census, frequencies="n").design.notes
