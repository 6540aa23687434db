import numpy as np
import pytest

from bayes_mberglg import paper

pytestmark = pytest.mark.compiles
KEYS = {"MBerGLG": "loggamma", "normal probit": "normal_probit", "normal cloglog": "normal_cloglog"}


@pytest.fixture(scope="module", params=["arthritis", "toenail"])
def study(request):
    request.getfixturevalue(request.param)
    return request.param


@pytest.fixture(scope="module")
def table(study):
    return paper.table(study)


def test_printed_values_stand_beside_the_right_parameters(study, table, reference_fits):
    for name, key in KEYS.items():
        printed = reference_fits["printed_in_paper"][study][key]
        assert table.loc[name, "printed"].to_dict() == printed["params"] | {"AIC": printed["aic"]}
        assert table.loc[name, "printed_se"].dropna().to_dict() == printed["bse"]


def test_the_tables_reproduce_but_for_the_toenail_intercept(study, table):
    gaps = (table.estimate - table.printed).abs()
    assert gaps.xs("AIC", level="parameter").max() < 0.07
    gaps = gaps.drop("AIC", level="parameter")
    known = [("MBerGLG", "Intercept")] if study == "toenail" else []
    assert gaps.index[~(gaps < 0.005)].tolist() == known
    assert (table.se - table.printed_se).abs().drop(known).max() < 0.005


def test_find_map_reaches_the_reference_maximum(study, table, reference_fits):
    ours = table.loc["MBerGLG", "estimate"].drop("AIC").to_dict()
    assert ours == pytest.approx(reference_fits["loggamma"][study]["params"], abs=1e-4)


def test_the_exact_ranking(study, reference_fits):
    probit, cloglog, _, free = reference_fits["other_random_effects"][study]
    expected = {
        "MBerGLG": reference_fits["loggamma"][study]["llf"],
        "normal probit": probit["llf"],
        "normal cloglog": cloglog["llf"],
        "free GLG cloglog": free["llf"],
    }
    ranking = paper.ranking(study)
    assert ranking.llf.to_dict() == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(ranking.delta_aic, np.sort(ranking.aic) - ranking.aic.min())
    assert ranking.printed_aic.idxmin() == "MBerGLG" != ranking.index[0]


def test_an_unknown_study():
    with pytest.raises(ValueError, match="'arthritis', 'toenail'"):
        paper.table("ohio")
