"""NUTS on a design and a family, with labelled output and named problems."""

from typing import Any

import numpy as np
import xarray as xr

from .. import compat
from ..core.family import Family
from ..core.likelihood import Likelihood
from ..design.design import Design
from ..errors import Diagnosis, quoted
from .priors import PriorsArgument, resolve
from .pymc_model import build_packed, observed_name

MAX_R_HAT = 1.01
MIN_ESS = 400
# The skewed effects of a latent model need shorter steps than PyMC's default gives.
LATENT_TARGET_ACCEPT = 0.9
_CHUNK_CELLS = 2**21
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
    if arguments.get("return_inferencedata"):
        del arguments["return_inferencedata"]
    for name in _FIXED.keys() & arguments.keys():
        raise TypeError(f"sample() takes no {name}=: {_FIXED[name]}. Use to_pymc() for that.")
    resolved = resolve(design, family, priors)
    model = build_packed(design, family, latent=latent, priors=resolved)
    if latent and not {"nuts", "nuts_sampler_kwargs", "step"} & arguments.keys():
        arguments.setdefault("target_accept", LATENT_TARGET_ACCEPT)
    groups = compat.groups(compat.sample(model, **{"chains": 4, **arguments}))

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


def _log_likelihood(design: Design, family: Family, posterior: xr.Dataset) -> np.ndarray:
    """Each cluster's integrated log-likelihood [chain, draw, C], with no second copy made."""
    thetas = np.dstack([posterior[name].values for name in ("beta", *family.law_names)])
    flat = thetas.reshape(-1, thetas.shape[-1])
    likelihood, clusters = Likelihood(family, design.packed), len(design.weights)
    result, step = np.empty((len(flat), clusters)), max(1, _CHUNK_CELLS // len(design.y))
    for start in range(0, len(flat), step):
        result[start : start + step] = likelihood.by_cluster(flat[start : start + step])
    return result.reshape(*thetas.shape[:2], clusters)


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
