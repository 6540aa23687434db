"""Whole ML fits, from the formula to the standard errors, beside other packages."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import bayes_mberglg as mb

from . import cases
from .cases import Case
from .common import FORMULA, TRUTH, Row, at_least, at_most, duration, simulated, skipped, timed
from .peers import Peer, glmm_fit, in_glmm, in_gpboost, in_r
from .startup import python

_FIT_CROSSED = """
import resource, sys, time
from benchmarks import cases
cases.crossed(20_000, 4_000, 4_000).fit()  # which compiles or loads the kernels
case = cases.crossed(*map(int, sys.argv[1:]))
start, fit = time.perf_counter(), case.fit()
assert fit.converged and fit.bse.notna().all()
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(time.perf_counter() - start, fit.llf, peak)
"""


def _ours(fit: Callable[[], Any]) -> tuple[float, float]:
    """The median seconds of a fit after its first run, and its log-likelihood."""
    result = fit()
    if not result.converged:
        raise RuntimeError(f"The fit of {result.model.formula} did not converge.")
    start, times = time.perf_counter(), []
    while not times or (len(times) < 21 and time.perf_counter() - start < 2.0):
        before = time.perf_counter()
        fit()
        times.append(time.perf_counter() - before)
    return float(np.median(times)), result.llf


def _beside(work: str, ours: tuple[float, float], peer: Peer, target: float | None) -> Row:
    seconds, llf = ours
    if peer.seconds is None:
        return skipped(work, peer.name)._replace(ours=duration(seconds), llf=f"{llf:.2f}")
    beside = f"{peer.name}, {duration(peer.seconds)}{'' if peer.converged else ', not converged'}"
    gain = at_least(peer.seconds / seconds, target)
    return Row(work, duration(seconds), beside, *gain, f"{llf:.2f}, {peer.llf:.2f}")


def _race(case: Case, *peers: tuple[Callable[[Case], Peer], float | None]) -> Iterator[Row]:
    """A row for each peer, with the least ratio that is wanted of it."""
    ours = _ours(case.fit)
    for peer, target in peers:
        yield _beside(case.name, ours, peer(case), target)


_in_glmmtmb = partial(in_r, package="glmmTMB")


def _in_turns(case: Case) -> Row:
    """A close race with glmm, in which both see the same drift of the machine's speed."""
    peer = in_glmm(case)
    if peer.seconds is None:
        return skipped(case.name, peer.name)
    ours, theirs = timed(case.fit, partial(glmm_fit, case), rounds=21)
    return _beside(case.name, (ours, case.fit().llf), peer._replace(seconds=theirs), 0.67)


def one_intercept() -> Iterator[Row]:
    large = cases.logistic(100_000, "intercept")
    for case in cases.toenail(), cases.verbagg("(1 | person)"), large:
        yield from _race(case, (in_glmm, 1.5))
        fits = {link: partial(case.fit, link) for link in ("logit", "probit", "cloglog")}
        logit, *others = timed(*fits.values(), rounds=5 if case is large else 21)
        for link, seconds in zip(("probit", "cloglog"), others, strict=True):
            cells = duration(seconds), f"our logit, {duration(logit)}", *at_most(seconds / logit, 2)
            yield Row(f"The same, {link}", *cells, f"{fits[link]().llf:.2f}")


def nested() -> Iterator[Row]:
    yield from _race(case := cases.immunisation(), (_in_glmmtmb, 5))
    yield _in_turns(case)


def slope() -> Iterator[Row]:
    return _race(cases.toenail("(1 + month | patient)"), (partial(in_glmm, nodes=25), 30))


def two_slopes() -> Iterator[Row]:
    return _race(cases.verbagg("(1 + btype | person)"), (partial(in_glmm, nodes=7), 5))


def crossed() -> Iterator[Row]:
    yield from _race(case := cases.verbagg("(1 | person) + (1 | item)"), (_in_glmmtmb, 3))
    yield _in_turns(case)


def crossed_slopes() -> Iterator[Row]:
    return _race(cases.verbagg("(1 + situ | person) + (1 + gender | item)"), (_in_glmmtmb, 1))


def crossed_large() -> Iterator[Row]:
    return _race(cases.logistic(100_000, "crossed"), (_in_glmmtmb, 1))


def maximal() -> Iterator[Row]:
    found = cases.maximal()
    for case in found:
        yield from _race(case, (_in_glmmtmb, 2))
        laplace = _ours(partial(case.fit, integration="laplace"))
        yield _beside("The same, Laplace", laplace, in_glmm(case), 1)
    if len(found) < 3:
        yield Row("Maximal, pronouns", "", "MBERGLG_DATA holds no pronouns.csv")


def crossed_huge() -> Iterator[Row]:
    """Each of our fits has a process of its own, whose peak memory is that of the fit."""
    for size in (200_000, 5_000, 4_000), (1_000_000, 25_000, 20_000):
        seconds, llf, peak = map(float, python("-c", _FIT_CROSSED, *map(str, size)).split())
        case = cases.crossed(*size)
        yield _beside(case.name, (seconds, llf), in_gpboost(case), 1)
    yield Row("The same, peak memory", f"{peak / 1e9:.2g} GB", "4 GB", *at_most(peak / 4e9, 1))


def beside_glmer() -> Iterator[Row]:
    """The paper's model, and the nearest one that lme4 fits."""
    case = cases.toenail()
    peer = in_r(case, "lme4", "cloglog")
    gamma = _ours(lambda: mb.Model(case.formula, case.data).fit())
    yield _beside("Toenail, MBerGLG", gamma, peer, 100)
    yield _beside("Toenail, cloglog and normal", _ours(partial(case.fit, "cloglog")), peer, 15)


def million() -> Iterator[Row]:
    work = "MBerGLG, 1M rows in clusters of five"
    if find_spec("statsmodels") is None:
        yield skipped(work, "statsmodels")
        return
    import statsmodels.api as sm

    data = simulated(1_000_000)
    fit, family = mb.Model(FORMULA, data).fit(), sm.families.Binomial(sm.families.links.CLogLog())
    np.testing.assert_array_less(abs(fit.params - TRUTH), 4 * fit.bse)

    def glm() -> Any:
        return sm.GLM(fit.model.design.y, fit.model.design.X, family).fit()

    plain, independent = glm(), mb.Model(FORMULA, data, random_effect="none").fit()
    np.testing.assert_allclose(independent.params, plain.params, atol=1e-5)
    ours, theirs = timed(lambda: mb.Model(FORMULA, data).fit(), glm, rounds=3, warm=False)
    peer = Peer("statsmodels' GLM with no random effect", theirs, plain.llf)
    yield _beside(work, (ours, fit.llf), peer, 3)
