import warnings

import pytest

import bayes_mberglg as mb
from tests.brute import CASES


@pytest.fixture(scope="module", params=CASES)
def small(request):
    """A case of the brute-force integrator, and its model."""
    case = CASES[request.param]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        options = {
            "link": case.link,
            "random_effect": case.distribution,
            "trials": "n",
        } | case.options
        return case, mb.Model(case.formula, case.data, **options)
