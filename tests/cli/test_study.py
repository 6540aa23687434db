import pandas as pd
import pytest

from bayes_mberglg.cli import main
from bayes_mberglg.simulation import Scenario, study


@pytest.mark.slow
def test_a_quick_study(tmp_path, capsys):
    command = ["study", "--replications", "2", "--scenarios", "2", "3", "--visits", "6"]
    command += ["--profile", "--jobs", "1", "--output", str(tmp_path)]
    assert main(command) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert all((tmp_path / f"scenario-{n}.png").read_bytes()[1:4] == b"PNG" for n in (2, 3))
    assert len(pd.read_csv(tmp_path / "table.csv")) == 2 * 3 * 5 * 3

    params, models = {"sigma": 2, "Intercept": 1, "x": -1}, {"fit_random_effect": "loggamma"}
    third = Scenario(params, {"x": "uniform"}, visits=6, random_effect="normal", **models)
    intercept, x, scale = map(
        "{:.3f}".format, study(third, 150, replications=2, random_seed=1).table["bias"]
    )
    assert ["150", scale, "-0.712", intercept, "0.658", x, "0.109"] in lines

    assert main([*command, "--seed", "2"]) == 1
    assert "other settings" in capsys.readouterr().err
