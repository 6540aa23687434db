"""The arguments of `pm.sample` in one spelling, with the defaults that both samplers share."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np

from ... import compat
from ...core.family import Family
from ...errors import check_choice, check_count

TUNE = 400
MAX_TREEDEPTH = 10
TARGET_ACCEPT = 0.8
# The skewed effects of a latent model need shorter steps than PyMC's default gives.
LATENT_TARGET_ACCEPT = 0.9

_REFUSED = {
    "model": "it builds its own model",
    "step": "a step method belongs to a PyMC model that exists before the call",
    "return_inferencedata": "the draws are always in the result's idata",
    "var_names": "the result needs every parameter",
    "trace": "the draws are always in the result's idata",
}


def checked(arguments: dict[str, Any], latent: bool = False) -> dict[str, Any]:
    """The arguments with their defaults, and without those that ask for nothing.

    The result always has `draws`, `tune`, `chains`, `progressbar` and `target_accept`. The other
    options of NUTS itself, however they were passed, are in `nuts` if there are any.
    """
    usual = signature(compat.pm.sample).parameters
    arguments = {name: value for name, value in arguments.items() if value is not None}
    for name in arguments.keys() & usual.keys() - {"draws", "tune", "chains", "nuts_sampler"}:
        if type(arguments[name]) is type(usual[name].default) and (
            arguments[name] == usual[name].default
        ):
            del arguments[name]
    for name in _REFUSED.keys() & arguments.keys():
        raise TypeError(
            f"sample() takes no {name}=: {_REFUSED[name]}. Call pm.sample on model.to_pymc()."
        )

    nuts = _nuts_options(arguments)
    for name in arguments.keys() - {"backend", *usual}:
        raise TypeError(f"sample() got an unexpected keyword argument {name!r}.")
    if arguments.pop("quiet", False):
        arguments["progressbar"] = False
    defaults = {"draws": 1000, "tune": TUNE, "chains": 4, "progressbar": True}
    accept = nuts.pop("target_accept", LATENT_TARGET_ACCEPT if latent else TARGET_ACCEPT)
    arguments = {**defaults, **arguments, "target_accept": accept}
    # nutpie would meet a bad count with a Rust panic.
    for name, least in [("draws", 1), ("tune", 0), ("chains", 1), ("cores", 1)]:
        check_count(name, arguments.get(name, least), least)
    check_count("max_treedepth", nuts.get("max_treedepth", 1))
    check_choice("nuts_sampler", arguments.get("nuts_sampler", "pymc"), compat.SAMPLERS)
    if not 0 < arguments["target_accept"] < 1:
        raise ValueError(f"target_accept must lie in (0, 1), not {arguments['target_accept']!r}.")
    return {**arguments, "nuts": nuts} if nuts else arguments


def idata_options(arguments: dict[str, Any]) -> dict[str, bool]:
    """Take out of `idata_kwargs`, in place, what any sampler leaves to us. Return our options."""
    given = arguments.pop("idata_kwargs", {})
    if not isinstance(given, Mapping):
        raise TypeError(f"idata_kwargs takes a dict, not {given!r}.")
    # The log prior is always kept.
    if rest := {k: v for k, v in given.items() if k not in ("log_likelihood", "log_prior")}:
        arguments["idata_kwargs"] = rest
    defaults = {"log_likelihood": True, "include_transformed": False}
    return {name: bool(given.get(name, default)) for name, default in defaults.items()}


def greatest_depth(arguments: dict[str, Any]) -> int:
    """The tree depth at which these checked arguments make NUTS stop."""
    return int(arguments.get("nuts", {}).get("max_treedepth", MAX_TREEDEPTH))


def _nuts_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take the options of NUTS out of the three places where `pm.sample` accepts them."""
    loose = {name: arguments.pop(name) for name in compat.NUTS_OPTIONS & arguments.keys()}
    options: dict[str, Any] = {}
    for place in loose, arguments.pop("nuts", {}), arguments.pop("nuts_sampler_kwargs", {}):
        for name, value in place.items():
            name = "max_treedepth" if name == "maxdepth" else name
            if name in options:
                raise TypeError(f"sample() got {name} twice. Pass it once.")
            options[name] = value
    return options


def check_latent(latent: object, family: Family) -> None:
    """Refuse a number of draws where `pm.sample` takes it, and effects that the model lacks."""
    is_flag = isinstance(latent, int | np.integer | np.bool_) and latent in (0, 1)
    if not (is_flag or latent is None):
        raise TypeError(
            f"The first argument is latent=, which is True or False, not {latent!r}. "
            "Name the number of draws, as in sample(draws=500)."
        )
    if latent and not family.intercept_names:
        raise ValueError("latent=True samples the cluster effects, but random_effect is 'none'.")
