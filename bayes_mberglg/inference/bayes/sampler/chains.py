"""nutpie on the compiled density. Only unusual priors are compiled for a model."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ....core.layout import Layout
from ....design.design import Design
from ..posterior import as_posterior
from ..priors import Priors, in_default_form
from . import nutpie_run, transform
from .density import Density, compile_replaced
from .tuning import find_expansion, find_reparameterisation

# With fewer rows a gradient is over before another thread could take its turn in Python, and the
# scales' posterior is too skewed to gain from steps that assume it normal.
_MANY_ROWS = 1_000


class CompiledSampler:
    """Samples any data set with this layout and these priors."""

    def __init__(self, layout: Layout, priors: Priors, latent: bool) -> None:
        self._layout = layout
        self._priors = in_default_form(priors, layout)
        self._latent = latent and layout.has_intercept
        self._replaced = compile_replaced(layout, self._priors)

    def __call__(self, design: Design, arguments: dict[str, Any]) -> dict[str, xr.Dataset]:
        """The groups of a run with these checked arguments."""
        density = Density(design, self._layout.family, self._priors, self._replaced, self._latent)
        tables = density.tables(find_reparameterisation(density))
        size = density.size
        logp = partial(density.marginal, tables=tables)
        if self._latent:
            expansion = find_expansion(density, tables)
            logp = partial(density.latent, tables=tables, expansion=expansion)
            size += len(expansion.score)

        def expand(x: np.ndarray) -> dict[str, np.ndarray]:
            point = transform.locate(x, tables)
            values = {"derived": point.derived, "state": point.state}
            if self._latent:
                values["b"] = density.given_intercepts(point, x, expansion)[-1]
            return values

        large = len(density.rows.ones) >= _MANY_ROWS
        in_c = None if self._latent else density.without_python(tables)
        arguments = arguments if large or in_c else {**arguments, "cores": 1}
        # Without effects the scale is a large part of the posterior, and is often skewed.
        normal = large and not self._latent and density.size > self._layout.size
        start = np.zeros(size)
        groups = nutpie_run.run(logp, expand, start, arguments, nearly_normal=normal, in_c=in_c)
        for name in {"posterior", "warmup_posterior"} & groups.keys():
            groups[name] = self._labelled(density, groups[name])
        return groups

    def _labelled(self, density: Density, raw: xr.Dataset) -> xr.Dataset:
        """The variables of the PyMC model. A weighted cluster shows its first copy's effects."""
        thetas, effects = density.read(raw["derived"].values, raw["state"].values)
        b = raw["b"].values if self._latent else None
        draws = as_posterior(self._layout, thetas, effects, b).assign_attrs(raw.attrs)
        return draws.assign_coords(chain=raw["chain"], draw=raw["draw"])
