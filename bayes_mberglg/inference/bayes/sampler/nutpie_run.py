"""nutpie calling a log density from Python, without `pm.sample`.

`pm.sample` first wraps the model's functions in C callbacks. That takes seconds and is never
cached, which is longer than a small model needs for all its draws.
"""

import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numba.core import event
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors

from .... import compat
from ....compat import pm
from ....core.family import Family
from ....design.design import Design
from ....likelihood.jit.compiling import Notice
from ..arguments import greatest_depth
from ..priors import Priors
from ..pymc_models.regression import build_packed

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


def run(
    logp: Callable[[np.ndarray], tuple[float, np.ndarray]],
    expand: Callable[[np.ndarray], dict[str, np.ndarray]],
    start: np.ndarray,
    arguments: dict[str, Any],
    *,
    nearly_normal: bool = False,
    **labels: Any,
) -> dict[str, xr.Dataset]:
    """Sample a log density, keeping what `expand` makes of each draw. `labels` are coords and dims.

    Each chain starts within 1 of `start` in every coordinate. If the density is `nearly_normal`,
    its normal part is integrated exactly, which allows steps two or three times as long.
    """
    from_pyfunc, example = _from_pyfunc(), expand(start)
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
        **labels,
    )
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


class OneInterceptSampler:
    """Compiles the model of the first data set, and reuses it for others of the same form."""

    def __init__(self, family: Family, priors: Priors, latent: bool) -> None:
        self._family, self._priors, self._latent = family, priors, latent
        self._compiled: _Compiled | None = None

    def __call__(self, design: Design, arguments: dict[str, Any]) -> dict[str, xr.Dataset]:
        """The groups of a run with these checked arguments."""
        model = build_packed(design, self._family, latent=self._latent, priors=self._priors)
        compiled = self._compiled = self._compiled or _Compiled(model)
        for name, table in _tables(model).items():
            compiled.tables[name].set_value(table.get_value())
        coords = {name: pd.Index(labels) for name, labels in model.coords.items()}
        dims = dict(model.named_vars_to_dims)
        # PyTensor's functions hold the GIL and share their storage, so the chains take turns.
        arguments = {**arguments, "cores": 1}
        return run(
            compiled.logp, compiled.expand, compiled.start, arguments, coords=coords, dims=dims
        )


class _Compiled:
    """A PyMC model as functions of one flat vector."""

    def __init__(self, model: pm.Model) -> None:
        point, self._names = model.initial_point(0), [rv.name for rv in model.free_RVs]
        outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
        (logp, *values), flat = pm.pytensorf.join_nonshared_inputs(point, outputs, model.value_vars)
        logp = pm.pytensorf.rewrite_pregrad(logp)
        self._logp = pm.compile([flat], [logp, pt.grad(logp, flat)], mode="NUMBA")
        self._expand = pm.compile([flat], values, mode="NUMBA")
        self._logp.trust_input = self._expand.trust_input = True
        self.start = np.concatenate([np.ravel(point[value.name]) for value in model.value_vars])
        self.tables = _tables(model)
        with event.install_listener("numba:compile", Notice("this form of model (once only)")):
            self.logp(self.start)
            self.expand(self.start)

    def logp(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._logp(x)
        return float(value), gradient

    def expand(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._names, map(np.array, self._expand(x)), strict=True))


def _tables(model: pm.Model) -> dict[str, SharedVariable]:
    variables = ancestors([*model.free_RVs, *model.potentials])
    return {x.name: x for x in variables if isinstance(x, SharedVariable) and x.name}
