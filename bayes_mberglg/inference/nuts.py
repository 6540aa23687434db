"""NUTS on a design and a family, with labelled output and named problems."""

from inspect import signature
from typing import Any

import numpy as np
import xarray as xr

from .. import compat
from ..core.family import Family
from ..core.likelihood import Likelihood
from ..design.design import Design
from ..errors import Diagnosis, check_count, quoted
from .direct import TUNE, DirectSampler
from .priors import PriorsArgument, resolve
from .pymc_model import build_packed, observed_name

MAX_R_HAT = 1.01
MIN_ESS = 400
# The skewed effects of a latent model need shorter steps than PyMC's default gives.
LATENT_TARGET_ACCEPT = 0.9
# Work is rows times iterations, in units of a row of the paper's model. This much takes about as
# long on one core as the start-up that parallel chains need.
_QUICK_WORK, _QUADRATURE_COST, _LATENT_COST = 4e7, 10, 5
_FIXED = {
    "model": "it builds its own model",
    "return_inferencedata": "the draws are always in the result's idata",
    "var_names": "the result needs every parameter",
    "trace": "the draws are always in the result's idata",
}


def sample(
    design: Design,
    family: Family,
    *,
    latent: bool = False,
    priors: PriorsArgument = None,
    **arguments: Any,
) -> tuple[Any, tuple[Diagnosis, ...], dict[str, str]]:
    """Return ArviZ's container, the problems found, and the priors in words. Never warns."""
    arguments = checked(arguments)
    resolved = resolve(design, family, priors)
    model = build_packed(design, family, latent=latent, priors=resolved)
    if latent and not {"nuts", "nuts_sampler_kwargs", "step"} & arguments.keys():
        arguments.setdefault("target_accept", LATENT_TARGET_ACCEPT)
    if _is_quick(design, family, latent, arguments):
        arguments.pop("cores", None)
        groups = compat.groups(DirectSampler(model).sample(**arguments))
    else:
        groups = compat.groups(compat.sample(model, **arguments))

    names = ["beta", *family.law_names, *["b"] * latent]
    labels = {"cluster": np.asarray(design.cluster_labels)}
    groups.pop("constant_data", None)
    for group in {"posterior", "warmup_posterior"} & groups.keys():
        groups[group] = groups[group][names].assign_coords(labels if latent else {})
    posterior, response = groups["posterior"], observed_name(design)
    if posterior.sizes["draw"] == 0 or posterior["beta"].isnull().any():
        raise RuntimeError("Sampling stopped before every chain had finished.")
    groups["log_likelihood"] = xr.Dataset(
        {response: (("chain", "draw", "cluster"), _log_likelihood(design, family, posterior))},
        {"chain": posterior["chain"], "draw": posterior["draw"], **labels},
    )
    groups["observed_data"] = xr.Dataset(
        {response: ("row", design.y.astype("int64"))}, {"row": np.arange(len(design.y))}
    )
    idata = compat.from_groups(groups)
    return idata, diagnose(idata, family), resolved.descriptions


def checked(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments with their defaults. nutpie would meet a bad count with a Rust panic."""
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if arguments.get("return_inferencedata"):
        del arguments["return_inferencedata"]
    for name in _FIXED.keys() & arguments.keys():
        raise TypeError(f"sample() takes no {name}=: {_FIXED[name]}. Use to_pymc() for that.")
    arguments = {"draws": 1000, "chains": 4, **arguments}
    for name, least in [("draws", 1), ("tune", 0), ("chains", 1), ("cores", 1)]:
        check_count(name, arguments.get(name, least), least)
    if not 0 < arguments.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must lie in (0, 1), not {arguments['target_accept']!r}.")
    return arguments


def _is_quick(design: Design, family: Family, latent: bool, arguments: dict[str, Any]) -> bool:
    """Whether to do without `pm.sample`. Sizes decide, not a clock, so a seed fixes the draws."""
    if not arguments.keys() <= {"cores", *signature(DirectSampler.sample).parameters}:
        return False
    closed_form = family.is_mberglg or not family.law_names
    cost = len(design.packed.offset) * (1 if closed_form else _QUADRATURE_COST)
    if latent:
        cost = len(design.y) * _LATENT_COST
    iterations = arguments["chains"] * (arguments["draws"] + arguments.get("tune", TUNE))
    return cost * iterations < _QUICK_WORK


def _log_likelihood(design: Design, family: Family, posterior: xr.Dataset) -> np.ndarray:
    """Each cluster's integrated log-likelihood [chain, draw, C], with no second copy made."""
    thetas = np.dstack([posterior[name].values for name in ("beta", *family.law_names)])
    flat = thetas.reshape(-1, thetas.shape[-1])
    return Likelihood(family, design.packed).by_cluster(flat).reshape(*thetas.shape[:2], -1)


def diagnose(idata: Any, family: Family) -> tuple[Diagnosis, ...]:
    """Divergences, and high R-hat or low ESS among the coefficients and the law's parameters."""
    found = []
    diverging = compat.groups(idata)["sample_stats"].get("diverging")
    if diverging is not None and diverging.any():
        message = (
            f"{int(diverging.sum())} of {diverging.size} draws diverged, so the posterior may be "
            "biased. Sample again with target_accept=0.99, or with tighter priors."
        )
        found.append(Diagnosis("divergences", message))

    table = compat.convergence_table(idata, ["beta", *family.law_names])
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
