"""nutpie calling PyTensor's compiled functions from Python, one chain after another.

`pm.sample` first wraps those functions in C callbacks, so that chains can run side by side. That
takes seconds and is never cached, which is longer than a small model needs for all its draws.
"""

import time
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numba.core import event
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors

from .. import compat
from ..core.jit import Notice

TUNE = 400


class DirectSampler:
    """A model compiled once, which can be sampled again on other data of the same form."""

    def __init__(self, model: pm.Model) -> None:
        point, names = model.initial_point(0), [rv.name for rv in model.free_RVs]
        outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
        (logp, *values), flat = join_nonshared_inputs(point, outputs, model.value_vars)
        logp = rewrite_pregrad(logp)
        density = pm.compile([flat], [logp, pt.grad(logp, flat)], mode="NUMBA")
        expand = pm.compile([flat], values, mode="NUMBA")
        density.trust_input = expand.trust_input = True
        start = np.concatenate([np.ravel(point[value.name]) for value in model.value_vars])

        def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(x)
            return float(value), gradient

        def parameters(x: np.ndarray) -> dict[str, np.ndarray]:
            return dict(zip(names, map(np.array, expand(x)), strict=True))

        def jittered(seed: int) -> np.ndarray:
            return start + np.random.default_rng(seed).uniform(-1, 1, len(start))

        with event.install_listener("numba:compile", Notice("this form of model (once only)")):
            logp_and_gradient(start)
            shapes = [value.shape for value in parameters(start).values()]
        self._tables = _tables(model)
        self._compiled = from_pyfunc(
            len(start),
            lambda: logp_and_gradient,
            lambda *_: parameters,
            [np.dtype(float)] * len(names),
            shapes,
            names,
            coords={name: pd.Index(labels) for name, labels in model.coords.items()},
            dims=dict(model.named_vars_to_dims),
            make_initial_point_fn=jittered,
        )

    def use_data_of(self, model: pm.Model) -> None:
        """Take the data of a model with the same family, terms and priors."""
        for name, table in _tables(model).items():
            self._tables[name].set_value(table.get_value())

    def sample(
        self,
        *,
        draws: int = 1000,
        tune: int = TUNE,
        chains: int = 4,
        random_seed: Any = None,
        target_accept: float = 0.8,
        progressbar: bool | str = True,
        discard_tuned_samples: bool = True,
    ) -> Any:
        """Draw from the posterior. The arguments are those of `pm.sample`."""
        started = time.perf_counter()
        idata = nutpie.sample(
            self._compiled,
            draws=draws,
            tune=max(tune, 1),
            chains=chains,
            cores=1,
            seed=int(np.random.default_rng(random_seed).integers(2**30)),
            target_accept=target_accept,
            progress_bar=bool(progressbar),
            save_warmup=not discard_tuned_samples,
        )
        groups = {name: data for name, data in compat.groups(idata).items() if data.data_vars}
        groups["posterior"].attrs.update(
            sampling_time=time.perf_counter() - started, tuning_steps=tune
        )
        return compat.from_groups(groups)


def _tables(model: pm.Model) -> dict[str, SharedVariable]:
    variables = ancestors([*model.free_RVs, *model.potentials])
    return {x.name: x for x in variables if isinstance(x, SharedVariable) and x.name}
