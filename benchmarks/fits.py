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
from .peers import Peer, in_glmm, in_r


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
    return _race(cases.immunisation(), (_in_glmmtmb, 5), (in_glmm, None))


def slope() -> Iterator[Row]:
    return _race(cases.toenail("(1 + month | patient)"), (partial(in_glmm, nodes=25), 30))


def two_slopes() -> Iterator[Row]:
    return _race(cases.verbagg("(1 + btype | person)"), (partial(in_glmm, nodes=7), 5))


def crossed() -> Iterator[Row]:
    return _race(cases.verbagg("(1 | person) + (1 | item)"), (_in_glmmtmb, 3), (in_glmm, None))


def crossed_slopes() -> Iterator[Row]:
    return _race(cases.verbagg("(1 + situ | person) + (1 + gender | item)"), (_in_glmmtmb, 1))


def crossed_large() -> Iterator[Row]:
    return _race(cases.logistic(100_000, "crossed"), (_in_glmmtmb, 1))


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
