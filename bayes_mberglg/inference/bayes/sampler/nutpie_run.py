"""nutpie on our own log density, without `pm.sample`.

`pm.sample` first wraps the model's functions in C callbacks. That takes seconds and is never
cached, which is longer than a small model needs for all its draws.
"""

import re
import time
from collections.abc import Callable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import nutpie
import xarray as xr

from .... import compat
from ....likelihood.jit.compiling import c_address
from ....likelihood.jit.handle import address_of
from ..arguments import greatest_depth
from .density import InC

_HONOURED = {"draws", "tune", "chains", "cores", "random_seed", "target_accept", "progressbar"}
_HONOURED |= {"discard_tuned_samples", "nuts_sampler", "nuts"}
_HAS_EXACT_NORMAL = [*map(int, re.findall(r"\d+", nutpie.__version__)[:3])] >= [0, 16, 11]
# Steps of one length would carry each draw to its mirror image, and the tails would mix slowly.
_EXACT_NORMAL = {"exact_normal_trajectory": True, "step_size_jitter": 0.5}


def _from_pyfunc() -> Callable[..., Any] | None:
    """nutpie's way in for a Python function. It is private, so a release may lack it."""
    try:
        from nutpie.compiled_pyfunc import from_pyfunc
    except ImportError:
        return None
    return from_pyfunc


def can_honour(arguments: dict[str, Any]) -> bool:
    """Whether `run` does all that these checked arguments ask for."""
    return (
        arguments.keys() <= _HONOURED
        and arguments.get("nuts", {}).keys() <= {"max_treedepth"}
        and arguments.get("nuts_sampler", "nutpie") == "nutpie"
        and not isinstance(arguments["progressbar"], str)
        and _from_pyfunc() is not None
    )


def _in_c(
    model: InC, size: int, example: dict[str, np.ndarray], start: Callable[[int], np.ndarray]
) -> Any:
    """The model in the form that nutpie gives a compiled PyMC model, or None if that is unknown."""
    try:
        from nutpie.compile_pymc import CompiledPyMCModel
    except ImportError:
        return None
    count, array = numba.uint64, numba.types.CPointer(numba.float64)
    kind = numba.typeof(model.handle)
    logp = c_address(model.logp, count, array, array, array, kind)
    expand = c_address(model.expand, count, count, array, array, kind)
    shapes = {name: value.shape for name, value in example.items()}
    ours = {
        "compiled_logp_func": SimpleNamespace(address=logp),
        "compiled_expand_func": SimpleNamespace(address=expand),
        "user_data": SimpleNamespace(ctypes=SimpleNamespace(data=address_of(model.handle))),
        "shared_data": model.handle,  # which thereby lasts as long as any chain does
        "initial_point_func": start,
        "n_expanded": sum(value.size for value in example.values()),
        "shape_info": (list(shapes), None, list(shapes.values())),
        "_n_dim": size,
        "_shapes": shapes,
        "_coords": {},
        "dims": {},
    }
    unset = dict.fromkeys(field.name for field in fields(CompiledPyMCModel))
    return CompiledPyMCModel(**unset | ours) if ours.keys() <= unset.keys() else None


def run(
    logp: Callable[[np.ndarray], tuple[float, np.ndarray]],
    expand: Callable[[np.ndarray], dict[str, np.ndarray]],
    start: np.ndarray,
    arguments: dict[str, Any],
    *,
    nearly_normal: bool = False,
    in_c: InC | None = None,
) -> dict[str, xr.Dataset]:
    """Sample a log density, keeping what `expand` makes of each draw.

    Each chain starts within 1 of `start` in every coordinate. If the density is `nearly_normal`,
    its normal part is integrated exactly, which allows steps two or three times as long. `in_c`
    has the same two functions in a form that is quicker to call.
    """
    from_pyfunc = _from_pyfunc()
    example = expand(start)
    assert from_pyfunc is not None

    def jittered(seed: int) -> np.ndarray:
        return start + np.random.default_rng(seed).uniform(-1, 1, len(start))

    logp(start)  # any compiling happens here, where it can be interrupted
    compiled = from_pyfunc(
        len(start),
        lambda: logp,
        lambda *_: expand,
        [np.dtype(float)] * len(example),
        [value.shape for value in example.values()],
        list(example),
        make_initial_point_fn=jittered,
    )
    if in_c is not None:
        compiled = _in_c(in_c, len(start), example, jittered) or compiled
    options = _EXACT_NORMAL if nearly_normal and _HAS_EXACT_NORMAL else {}
    started = time.perf_counter()
    idata = nutpie.sample(
        compiled,
        draws=arguments["draws"],
        tune=max(arguments["tune"], 1),
        chains=arguments["chains"],
        cores=arguments.get("cores"),
        seed=int(np.random.default_rng(arguments.get("random_seed")).integers(2**30)),
        target_accept=arguments["target_accept"],
        maxdepth=greatest_depth(arguments),
        progress_bar=bool(arguments["progressbar"]),
        save_warmup=not arguments.get("discard_tuned_samples", True),
        **options,
    )
    groups = {name: data for name, data in compat.groups(idata).items() if data.data_vars}
    groups["posterior"].attrs.update(
        sampling_time=time.perf_counter() - started, tuning_steps=arguments["tune"]
    )
    return groups
