"""A small form of `benchmarks/surveys.py`."""

import pytest
from scipy import stats

from benchmarks import surveys

RUNS = 80


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Logit", "MBerGLG"])
def test_weights_remove_the_bias_and_the_intervals_cover(model):
    found = surveys.simulate(surveys.Sample(model, 30, 1.25), RUNS, n_jobs=1)
    (ignored, _), (errors, covered) = found.transpose(1, 2, 0, 3)
    assert ignored[:, 0].mean() > 0.3
    # Scaled weights keep a bias of the order of one over the groups' size.
    assert (abs(errors.mean(axis=0)) < 3 * stats.sem(errors) + 0.5 / 30).all()
    assert covered.sum(axis=0).min() >= stats.binom.ppf(0.001, RUNS, 0.94)
