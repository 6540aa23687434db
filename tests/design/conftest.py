import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.integers(0, 2, n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "k": rng.integers(1, 4, n),
            "a": rng.choice(["low", "mid", "high"], n),
            "b": rng.choice(["u", "v"], n),
            "id": rng.permutation(np.repeat(np.arange(30), 4)),
        }
    )
