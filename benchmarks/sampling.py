"""The least bulk ESS per second among the coefficients and scales, from 4 × 1,000 draws."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np
import nutpie

import bayes_mberglg as mb
from bayes_mberglg.compat import az, groups, pm

from . import cases
from .cases import Case
from .common import TOENAIL, Row, at_least, duration, skipped

_OPTIONS = {"chains": 4, "cores": 2, "progressbar": False}


def measure(run: Callable[[int], Any], names: list[str]) -> tuple[float, float, np.ndarray]:
    """ESS per second inside the sampler and of the whole call, and a table of the posterior.

    The first call only warms the caches. The sampler's time includes its tuning.
    """
    rates, inside, original = [], [], nutpie.sample

    def clocked(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = original(*arguments, **options)
        inside.append(time.perf_counter() - start)
        return result

    for seed in range(4):
        start = time.perf_counter()
        with mock.patch.object(nutpie, "sample", clocked), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the peers mix poorly, which is what is measured
            idata = run(seed)
        whole, posterior = time.perf_counter() - start, groups(idata)["posterior"][names]
        parts = posterior.mean(("chain", "draw")), az.mcse(posterior), az.ess(posterior)
        table = np.array([np.hstack([part[name].values for name in names]) for part in parts])
        rates.append([table[2].min() / inside[-1], table[2].min() / whole])
    return *np.median(rates[1:], axis=0), table


def latent_model(design: Any) -> Any:
    """The hierarchical model as one would write it in plain PyMC."""
    with pm.Model() as model:
        beta, lam = pm.Normal("beta", 0, 2.5, shape=4), pm.HalfNormal("lambda", 2.5)
        frailty = pm.Gamma("frailty", lam**-2, lam**-2, shape=design.n_clusters)
        rate = pm.math.exp(design.X @ beta) * frailty[design.cluster]
        events = np.flatnonzero(design.y)
        pm.Potential("y", pm.math.log1mexp(-rate[events]).sum() - rate @ (1 - design.y))
    return model


def one_intercept() -> Iterator[Row]:
    """Toenail, as the median over three seeds."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    data, names = mb.datasets.load("toenail"), ["beta", "lambda"]
    model, options = mb.Model(TOENAIL, data), _OPTIONS
    priors = {"beta": pm.Normal.dist(0, 2.5), "lambda": pm.HalfNormal.dist(2.5)}
    latent = latent_model(model.design)
    ours, _, mine = measure(
        lambda s: model.sample(False, priors, random_seed=s, **options).idata, names
    )
    options_nutpie = {"nuts_sampler": "nutpie", **options}
    peer, _, theirs = measure(
        lambda s: pm.sample(model=latent, random_seed=s, **options_nutpie), names
    )
    np.testing.assert_array_less(abs(mine[0] - theirs[0]), 5 * np.hypot(mine[1], theirs[1]))
    beside = f"latent model in plain PyMC, {peer:.0f}/s"
    yield Row(
        "Toenail, ESS per second of sampling", f"{ours:,.0f}/s", beside, *at_least(ours / peer, 40)
    )

    work = "Toenail, ESS per second of the whole call"
    if find_spec("bambi") is None:
        yield skipped(work, "Bambi")
        return
    import bambi

    logging.getLogger("bambi").setLevel(logging.CRITICAL)

    def run_bambi(seed: int) -> Any:
        rival = bambi.Model(TOENAIL, data, family="bernoulli")
        return rival.fit(inference_method="nutpie", random_seed=seed, **options)

    ours = measure(lambda s: mb.Model(TOENAIL, data).sample(random_seed=s, **options).idata, names)[
        1
    ]
    _, peer, theirs = measure(run_bambi, [*model.design.terms, "1|patient_sigma"])
    same = mb.Model(TOENAIL, data, link="logit", random_effect="normal").fit()
    np.testing.assert_array_less(abs(theirs[0] - same.params), same.bse / 2)  # the priors differ
    yield Row(work, f"{ours:,.0f}/s", f"Bambi, logit, {peer:.0f}/s", *at_least(ours / peer, 5))


def _whole_call(run: Callable[..., Any], names: list[str]) -> tuple[float, str, np.ndarray]:
    """ESS per second, its cell and the posterior means, after a few draws to warm the caches."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the mixing is what is measured
        run(draws=10, tune=10)
        start, idata = time.perf_counter(), run()
    seconds, posterior = time.perf_counter() - start, groups(idata)["posterior"][names]
    ess, means = az.ess(posterior), posterior.mean(("chain", "draw"))
    least = min(float(ess[name].min()) for name in names)
    cell = f"{least / seconds:.3g}/s ({least:,.0f} in {duration(seconds)})"
    return least / seconds, cell, np.hstack([means[name].values for name in names])


def _beside_bambi(case: Case, target: float) -> Iterator[Row]:
    """One run of each, for a case whose random terms are intercepts."""
    work = f"{case.name}, ESS per second of the whole call"
    if find_spec("bambi") is None:
        yield skipped(work, "Bambi")
        return
    import bambi

    for library in "pymc", "bambi":
        logging.getLogger(library).setLevel(logging.CRITICAL)

    def run_ours(**options: Any) -> Any:
        return case.model().sample(random_seed=1, **_OPTIONS, **options).idata

    def run_bambi(**options: Any) -> Any:
        rival = bambi.Model(case.formula, case.data, family="bernoulli")
        return rival.fit(inference_method="nutpie", random_seed=1, **_OPTIONS, **options)

    fit = case.fit()
    design = fit.model.design
    scales = [f"1|{grouping.name}_sigma" for grouping in design.groupings]
    fixed = dict.fromkeys(term.partition("[")[0] for term in design.terms)
    ours, our_cell, mine = _whole_call(run_ours, ["beta", *fit.params.index[len(design.terms) :]])
    peer, peer_cell, theirs = _whole_call(run_bambi, [*fixed, *scales])
    np.testing.assert_array_less(abs(mine - theirs), fit.bse)  # the priors differ
    yield Row(work, our_cell, f"Bambi with nutpie, {peer_cell}", *at_least(ours / peer, target))


def nested() -> Iterator[Row]:
    return _beside_bambi(cases.immunisation(), 10)


def crossed() -> Iterator[Row]:
    return _beside_bambi(cases.verbagg("(1 | person) + (1 | item)"), 3)
