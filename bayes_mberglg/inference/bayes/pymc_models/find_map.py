"""Maximum likelihood through `pm.find_MAP`."""

import numpy as np

from .... import compat
from ....core.family import Family
from ....core.layout import Layout
from ....design.design import Design
from ..pilot import least_squares, normal_priors
from ..priors import resolve
from . import regression


def find_estimate(design: Design, family: Family) -> np.ndarray:
    """θ at the mode under flat priors. The caller judges convergence."""
    if Layout.of(design, family).is_multilevel:
        raise ValueError(
            "engine='pymc' fits one random intercept. pm.find_MAP would maximise over the other "
            "random effects, where the likelihood integrates them out. Use engine='native'."
        )
    priors = resolve(design, family, "flat")
    model = regression.build(design, family, False, priors)
    model.set_initval(model["beta"], least_squares(design, family, *normal_priors(priors))[0])
    point = compat.find_map(model, gtol=1e-7)
    return np.r_[point["beta"], [point[name] for name in family.intercept_names]]
