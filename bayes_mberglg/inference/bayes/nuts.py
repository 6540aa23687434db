"""NUTS on a design and a family, with labelled output and named problems."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ... import compat
from ..._util.caches import despite_the_cache
from ...core.family import Family
from ...core.layout import Layout
from ...design.design import Design
from ...errors import Diagnosis, check_flag, quoted
from . import pointwise
from .arguments import (
    MAX_TREEDEPTH,
    TARGET_ACCEPT,
    check_latent,
    checked,
    greatest_depth,
    idata_options,
)
from .interruption import interruptible
from .posterior import PRIOR_ONLY, effect_variables, observed_name, parameter_variables
from .prior_values import draw_prior, log_prior
from .priors import Priors, PriorsArgument, check_proper, resolve
from .pymc_models import regression
from .pymc_models.free_variables import use_pymc_names
from .sampler import nutpie_run
from .sampler.chains import CompiledSampler

MAX_R_HAT = 1.01
MIN_ESS = 400
_TARGET_ACCEPT = "target_accept"  # an attribute of the group `posterior`

# From a data set and checked arguments to the groups of a run.
Sampler = Callable[[Design, dict[str, Any]], dict[str, xr.Dataset]]


def sample(
    design: Design,
    family: Family,
    *,
    latent: bool = False,
    priors: PriorsArgument = None,
    prior_only: bool = False,
    **arguments: Any,
) -> tuple[Any, tuple[Diagnosis, ...], dict[str, str]]:
    """Return ArviZ's container, the problems found, and the priors in words."""
    layout = Layout.of(design, family)
    check_latent(latent, family)
    check_flag("prior_only", prior_only)
    arguments = checked(arguments, latent)
    arguments.pop("compute_convergence_checks", None)  # the caller decides whether to warn
    extras = idata_options(arguments)
    resolved = resolve(design, family, priors)
    observed = {observed_name(design): ("row", design.y.astype("int64"))}
    groups = {"observed_data": xr.Dataset(observed, {"row": np.arange(len(design.y))})}
    if prior_only:
        check_proper(resolved, "prior_only=True")
        lead = arguments["chains"], arguments["draws"]
        rng = np.random.default_rng(arguments.get("random_seed"))
        prior = _labelled(draw_prior(layout, resolved, bool(latent), lead, rng), design, layout)
        groups |= {"posterior": prior.assign_attrs({PRIOR_ONLY: 1}), "prior": prior}
        return compat.from_groups(groups), (), resolved.descriptions

    groups = run(design, layout, resolved, bool(latent), arguments) | groups
    with keeping(groups):
        groups.pop("constant_data", None)
        for name in {"posterior", "warmup_posterior"} & groups.keys():
            groups[name] = _labelled(groups[name], design, layout, extras["include_transformed"])
        posterior = groups["posterior"]
        groups["log_prior"] = log_prior(layout, resolved, posterior)
        groups["log_likelihood"] = pointwise.log_likelihood(
            design, family, posterior, observed_name(design), lazy=not extras["log_likelihood"]
        )
        idata = compat.from_groups(groups)
        return idata, diagnose(idata, layout, greatest_depth(arguments)), resolved.descriptions


def run(
    design: Design, layout: Layout, priors: Priors, latent: bool, arguments: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """The sampler's groups for these checked arguments."""

    def attempt() -> dict[str, xr.Dataset]:
        return choose_sampler(layout, priors, latent, arguments)(design, arguments)

    with interruptible():
        groups = whole(despite_the_cache(attempt), arguments)
    groups["posterior"].attrs[_TARGET_ACCEPT] = arguments["target_accept"]
    return groups


def run_again(
    layout: Layout, priors: Priors, like: xr.Dataset, rng: np.random.Generator, design: Design
) -> tuple[Any, tuple[Diagnosis, ...]]:
    """A run on other outcomes, with the settings of an earlier posterior, and its problems."""
    arguments = checked(
        {
            "chains": like.sizes["chain"],
            "draws": like.sizes["draw"],
            "tune": like.attrs.get("tuning_steps"),
            "target_accept": like.attrs.get(_TARGET_ACCEPT, TARGET_ACCEPT),
            "random_seed": rng,
            "progressbar": False,
        }
    )
    idata = compat.from_groups(run(design, layout, priors, False, arguments))
    return idata, diagnose(idata, layout)


@contextmanager
def keeping(groups: Mapping[str, xr.Dataset]) -> Iterator[None]:
    """Hand the finished draws to any exception, an interrupt or a warning that is raised too."""
    try:
        yield
    except BaseException as error:
        error.idata = compat.from_groups(groups)  # type: ignore[attr-defined]
        error.add_note(
            "Sampling had finished, and the draws are in this exception's attribute `idata`. In "
            "a notebook that is `sys.last_value.idata`."
        )
        raise


def choose_sampler(
    layout: Layout, priors: Priors, latent: bool, arguments: dict[str, Any]
) -> Sampler:
    """Our own, unless an argument needs `pm.sample`, which then runs on the `to_pymc()` model."""
    if nutpie_run.can_honour(arguments):
        return CompiledSampler(layout, priors, latent)
    return partial(_through_pymc, layout.family, priors, latent)


def _through_pymc(
    family: Family, priors: Priors, latent: bool, design: Design, arguments: dict[str, Any]
) -> dict[str, xr.Dataset]:
    arguments = compat.sample_arguments(arguments)
    model = regression.build(design, family, latent, priors)
    use_pymc_names(model)
    compat.try_conversion(model, arguments.get("idata_kwargs", {}))
    starts = arguments.get("initvals", ())
    free = [rv.name for rv in model.free_RVs]
    known = {*free, *(value.name for value in model.value_vars)}
    for start in [starts] if isinstance(starts, dict) else starts:
        for name in set(start or ()) - known:
            raise ValueError(f"initvals names {name!r}. This model samples {quoted(free, 30)}.")
    return compat.groups(compat.pm.sample(model=model, **arguments))


def whole(groups: dict[str, xr.Dataset], arguments: dict[str, Any]) -> dict[str, xr.Dataset]:
    """The groups, unless a callback or a signal handler has cut the run short."""
    beta = groups["posterior"]["beta"]
    if beta.shape[:2] != (arguments["chains"], arguments["draws"]) or beta.isnull().any():
        raise KeyboardInterrupt("Sampling stopped before every chain had finished.")
    return groups


def _labelled(
    draws: xr.Dataset, design: Design, layout: Layout, transformed: bool = False
) -> xr.Dataset:
    """The documented variables, with the levels under their own labels."""
    effects = effect_variables(layout)
    names = [*parameter_variables(layout), *(variable.name for variable in effects)]
    coords = {dim: labels for variable in effects for dim, labels in variable.coords.items()}
    if "b" in draws:
        names = [*names, "b"]
        coords = {**coords, "cluster": design.cluster_labels}
    if transformed:
        names += [str(name) for name in draws if str(name).endswith("__")]
    return draws[names].assign_coords({dim: np.asarray(labels) for dim, labels in coords.items()})


def diagnose(idata: Any, layout: Layout, depth: int = MAX_TREEDEPTH) -> tuple[Diagnosis, ...]:
    """Divergences, paths cut short at this `depth`, and high R-hat or low ESS."""
    found = []
    statistics = compat.groups(idata)["sample_stats"]
    diverging = statistics.get("diverging")
    if diverging is not None and diverging.any():
        message = (
            f"{int(diverging.sum())} of {diverging.size} draws diverged, so the posterior may be "
            "biased. Sample again with target_accept=0.99, or with tighter priors."
        )
        found.append(Diagnosis("divergences", message))
    if (cut := compat.at_greatest_depth(statistics, depth)).any():
        message = (
            f"{int(cut.sum())} of {cut.size} draws reached the greatest tree depth of {depth}, so "
            "the sampler moved slowly and may have missed the tails. Sample again with "
            f"max_treedepth={depth + 2}, or with tighter priors."
        )
        found.append(Diagnosis("tree_depth", message))

    table = compat.convergence_table(idata, parameter_variables(layout)).set_axis(layout.names)
    r_hat = table["r_hat"].fillna(np.inf)
    if len(names := tuple(r_hat.index[r_hat > MAX_R_HAT])):
        message = (
            f"The chains disagree on {quoted(names)}: R-hat is up to {r_hat.max():.3f}, and should "
            f"be at most {MAX_R_HAT}. Sample again with larger tune= and draws=."
        )
        found.append(Diagnosis("r_hat", message, names))
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if len(names := tuple(ess.index[ess < MIN_ESS])):
        message = (
            f"The effective sample size (ESS) of {quoted(names)} is as low as {ess.min():.0f}, and "
            f"should be at least {MIN_ESS}. Sample again with a larger draws=."
        )
        found.append(Diagnosis("ess", message, names))
    return tuple(found)
