"""A small form of `benchmarks/imputation.py`."""

import pytest
from scipy import stats

RUNS = 60


@pytest.mark.slow
def test_pooled_intervals_cover_where_complete_cases_are_biased():
    from benchmarks import imputation

    found = imputation.simulate("Logit", RUNS, imputations=4, n_jobs=1)
    _, (complete, _), _, (errors, covered) = found.transpose(1, 2, 0, 3)
    assert complete[:, 2].mean() < -4 * stats.sem(complete[:, 2])
    assert (abs(errors.mean(axis=0)) <= 3.5 * stats.sem(errors)).all()
    assert covered.sum(axis=0).min() >= stats.binom.ppf(0.001, RUNS, 0.95)
