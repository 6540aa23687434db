import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import bayes_mberglg as mb
from bayes_mberglg.compat import pm

pytestmark = pytest.mark.stack
QUICK = "FAST_COMPILE"
SHAPES = [-3.0, -0.5, -0.019, 0.0, 0.005, 0.021, 0.19, 0.21, 1.0, 8.0]
X = np.array([-7.0, -1.0, 0.5, 0.6, 2.0, 3.0])
MU, SIGMA = 0.5, 1.5


@pytest.fixture(scope="module")
def functions():
    x, lam = pt.dvector(), pt.dscalar()
    dist = mb.GLG.dist(MU, SIGMA, lam)
    methods = {"logp": pm.logp, "logcdf": pm.logcdf, "icdf": pm.icdf}
    graphs = {name: method(dist, x) for name, method in methods.items()}
    graphs["score"] = pt.grad(graphs["logp"].sum(), lam)
    return {name: pytensor.function([x, lam], graph, mode=QUICK) for name, graph in graphs.items()}


@mp.workdps(80)
def exact_logp(x, lam):
    lam, z = mp.mpf(lam or 1e-20), (mp.mpf(x) - MU) / SIGMA
    k = lam**-2
    constant = mp.log(abs(lam) / SIGMA) + k * mp.log(k) - mp.loggamma(k)
    return constant + k * (lam * z - mp.exp(lam * z))


def exact_distribution(lam):
    """A SciPy distribution, and the sign that takes x to its argument."""
    if lam == 0:
        return stats.norm(MU, SIGMA), 1
    k, sign = lam**-2, np.sign(lam)
    return stats.loggamma(k, sign * MU - SIGMA * np.log(k) / abs(lam), SIGMA / abs(lam)), sign


@pytest.mark.parametrize("lam", [*SHAPES, 1e-9])
def test_logp_and_its_derivative_in_the_shape(functions, lam):
    expected = [float(exact_logp(x, lam)) for x in X]
    np.testing.assert_allclose(functions["logp"](X, lam), expected, rtol=1e-11)
    with mp.workdps(80):
        h = mp.mpf("1e-12")
        score = sum(exact_logp(x, lam + h) - exact_logp(x, lam - h) for x in X) / (2 * h)
    assert functions["score"](X, lam) == pytest.approx(float(score), rel=1e-8)


@pytest.mark.parametrize("lam", SHAPES)
def test_logcdf_and_icdf(functions, lam):
    distribution, sign = exact_distribution(lam)
    x = X[1:] if lam < -1 else X
    expected = distribution.logcdf(x) if sign > 0 else distribution.logsf(-x)
    np.testing.assert_allclose(functions["logcdf"](x, lam), expected, rtol=1e-7, atol=1e-9)
    p = np.array([1e-9, 0.01, 0.5, 0.9, 0.9999])
    back = functions["logcdf"](functions["icdf"](p, lam), lam)
    np.testing.assert_allclose(np.exp(back), p, rtol=1e-6)


def test_infinite_arguments(functions):
    ends = np.array([-np.inf, np.inf])
    with np.errstate(invalid="ignore", divide="ignore"):
        assert functions["logp"](ends, 1.0).tolist() == [-np.inf, -np.inf]
        assert functions["logcdf"](ends, 1.0).tolist() == [-np.inf, 0]
        assert functions["icdf"](np.array([0.0, 1.0]), 1.0).tolist() == ends.tolist()


@pytest.mark.parametrize("lam", [-2.0, 0.0, 0.3, 15.0])
def test_draws_and_moments(lam):
    distribution, sign = exact_distribution(lam)
    draws = pm.draw(mb.GLG.dist(MU, SIGMA, lam, shape=20_000), random_seed=2, mode=QUICK)
    assert stats.kstest(sign * draws, distribution.cdf).pvalue > 0.001
    np.testing.assert_allclose(
        mb.GLG.moments(MU, SIGMA, lam), [sign * distribution.mean(), distribution.var()]
    )


def test_shapes_and_support_point():
    with pm.Model(coords={"unit": range(3)}):
        lam = pm.HalfNormal("lambda")
        b = mb.GLG("b", 2.0, lam, lam, dims="unit")
    assert pm.draw(b, random_seed=1, mode=QUICK).shape == (3,)
    assert support_point(mb.GLG.dist(2.0, lam=[0, 1])).eval(mode=QUICK).tolist() == [2, 2]


def test_scale_must_be_positive():
    with pytest.raises(ParameterValueError), np.errstate(invalid="ignore"):
        pm.logp(mb.GLG.dist(sigma=-1.0), 0.0).eval(mode=QUICK)
    with pytest.raises(ValueError, match="sigma must be positive"):
        mb.GLG.moments(sigma=0)
