"""The least bulk ESS per second among the parameters, from 4 × 1,000 draws."""

import gc
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple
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


def paper_model() -> Iterator[Row]:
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


class Run(NamedTuple):
    """The least ESS of one call, its seconds, and the posterior means and sds of what it kept."""

    ess: float
    seconds: float
    means: np.ndarray
    sds: np.ndarray

    @property
    def rate(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        return f"{float(f'{self.rate:.3g}'):,g}/s, in {duration(self.seconds)}"


def _whole_calls(samplers: list[Callable[..., Any]], rounds: int) -> list[Run]:
    """Each sampler's run with the median rate. They take turns, after a few draws to warm up.

    A sampler returns the draws of its parameters, with the coefficients first.
    """
    for library in "pymc", "bambi":
        logging.getLogger(library).setLevel(logging.CRITICAL)
    runs: list[list[Run]] = [[] for _ in samplers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the mixing is what is measured
        for sampler in samplers:
            sampler(draws=10, tune=10, **_OPTIONS)
        for seed, k in np.ndindex(rounds, len(samplers)):
            gc.collect()  # so that no sampler pays for another's garbage
            start, draws = time.perf_counter(), samplers[k](random_seed=seed + 1, **_OPTIONS)
            seconds, lead = time.perf_counter() - start, ("chain", "draw")
            parts = az.ess(draws), draws.mean(lead), draws.std(lead)
            ess, means, sds = (np.hstack([np.ravel(part[n]) for n in draws]) for part in parts)
            runs[k].append(Run(ess.min(), seconds, means, sds))
    return [sorted(own, key=lambda run: run.rate)[rounds // 2] for own in runs]


def _beside_bambi(
    case: Case, target: float, rounds: int = 1, latent: bool = False
) -> Iterator[Row]:
    """With `latent`, a second row sets the default beside `latent=True`."""
    work = f"{case.name}, ESS per second of the whole call"
    if find_spec("bambi") is None:
        yield skipped(work, "Bambi")
        return
    import bambi

    design = case.model().design
    terms, names = design.terms, [grouping.name for grouping in design.groupings]

    def run_ours(latent: bool = False, **options: Any) -> Any:
        draws = groups(case.model().sample(latent, **options).idata)["posterior"]
        return draws[[name for name in draws if name != "b" and not name.startswith("u_")]]

    def run_bambi(**options: Any) -> Any:
        rival = bambi.Model(case.formula, case.data, family="bernoulli")
        draws = groups(rival.fit(inference_method="nutpie", **options))["posterior"]
        fixed = dict.fromkeys(term.partition("[")[0] for term in terms)
        scales = [scale for name in names for scale in draws if scale.endswith(f"|{name}_sigma")]
        return draws[[*fixed, *scales]]

    ours, peer = _whole_calls([run_ours, run_bambi], rounds)
    # The priors differ, and Bambi's slopes are not correlated with their intercepts.
    shared = len(terms) if len(ours.means) != len(peer.means) else len(ours.means)
    np.testing.assert_array_less(abs(ours.means[:shared] - peer.means[:shared]), ours.sds[:shared])
    yield Row(
        work, str(ours), f"Bambi with nutpie, {peer}", *at_least(ours.rate / peer.rate, target)
    )
    if latent:
        (other,) = _whole_calls([partial(run_ours, True)], 1)
        beside = f"our `latent=True`, {other}"
        yield Row("The same", str(ours), beside, *at_least(ours.rate / other.rate, 1))


def one_intercept() -> Iterator[Row]:
    for case in cases.unequal_clusters(), cases.toenail(), cases.verbagg("(1 | person)"):
        yield from _beside_bambi(case, 10, rounds=3, latent=True)


def own_model() -> Iterator[Row]:
    """Toenail written by hand, with and without a variable for each patient."""
    data = mb.datasets.load("toenail")
    y, patient = data["severe"].to_numpy(), data["patient"].factorize()[0]

    def run(X: np.ndarray, integrated: bool, **options: Any) -> Any:
        with pm.Model():
            beta, sigma = pm.Normal("beta", 0, 2.5, shape=4), pm.HalfNormal("sigma", 2.5)
            if integrated:
                mb.ClusteredBinomial("y", eta=X @ beta, sigma=sigma, groups=patient, observed=y)
            else:
                z = pm.Normal("z", shape=len(set(patient)))
                pm.Bernoulli("y", logit_p=X @ beta + sigma * z[patient], observed=y)
            idata = pm.sample(nuts_sampler="nutpie", **options)
        return groups(idata)["posterior"][["beta", "sigma"]]

    given = data[["treatment", "month"]].to_numpy(float)
    for work, columns, target in [
        ("Toenail by hand with `ClusteredBinomial`", given, 10),
        ("The same, with centred covariates", given - given.mean(axis=0), None),
    ]:
        X = np.c_[np.ones(len(y)), columns, columns.prod(axis=1)]
        ours, peer = _whole_calls([partial(run, X, True), partial(run, X, False)], 9)
        errors = ours.sds * np.sqrt(1 / ours.ess + 1 / peer.ess)
        np.testing.assert_array_less(abs(ours.means - peer.means), 5 * errors)
        beside = f"the latent model in plain PyMC, {peer}"
        yield Row(work, str(ours), beside, *at_least(ours.rate / peer.rate, target))


def maximal() -> Iterator[Row]:
    if (case := cases.pronouns()) is None:
        yield Row("Maximal, pronouns", "", "MBERGLG_DATA has no pronouns.csv")
    else:
        yield from _beside_bambi(case, 2, latent=True)


def nested() -> Iterator[Row]:
    return _beside_bambi(cases.immunisation(), 10)


def crossed() -> Iterator[Row]:
    return _beside_bambi(cases.verbagg("(1 | person) + (1 | item)"), 3)
