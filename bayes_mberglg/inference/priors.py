"""The default priors, scaled to the data, and the user's replacements for them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable as Tensor

from ..core.family import Family
from ..design.design import Design
from ..errors import DataError, quoted

SLOPE_SD = 2.5
CENTRE_SD = 5.0
SCALE_SD = 2.5
SHAPE_SD = 1.0
# A column is nearly determined by the others when they leave less than this share of its variance.
COLLINEAR = 0.1

_REWORDINGS = (
    (r"^HalfNormal\(0, ", "HalfNormal("),
    (r"^Exponential\(", "Exponential(mean "),
    (r"^Gamma\((.*), ", r"Gamma(shape \1, scale "),
)

PriorsArgument = Mapping[str, Any] | str | None


@dataclass(frozen=True)
class Block:
    """One prior, and the positions of the coefficients that it covers."""

    positions: np.ndarray
    dist: Tensor


@dataclass(frozen=True)
class Priors:
    """Every parameter's prior.

    Attributes
    ----------
    matrix, shift : ndarray
        Under the default priors, `matrix @ beta + shift` is standard normal. [p, p] and [p].
    replaced : tuple of Block
        The priors that replace those defaults, each stated for the coefficients themselves.
    law : dict
        The priors of `lambda` and `sigma`.
    descriptions : dict
        Each parameter's prior in words.
    """

    matrix: np.ndarray
    shift: np.ndarray
    replaced: tuple[Block, ...]
    law: dict[str, Tensor]
    descriptions: dict[str, str]


def resolve(design: Design, family: Family, priors: PriorsArgument) -> Priors:
    """Check the user's `priors` and fill in the defaults."""
    given = _given(design, family, priors)
    matrix, shift, texts = _default_coefficients(design)
    descriptions = dict(zip(design.terms, texts, strict=True))

    own = [j for j, term in enumerate(design.terms) if term in given and term != "beta"]
    covers = {design.terms[j]: [j] for j in own}
    rest = [j for j in range(len(design.terms)) if j not in own]
    if "beta" in given and rest:
        covers["beta"] = rest
    replaced = []
    for name, positions in covers.items():
        replaced.append(Block(np.array(positions), _resized(name, given[name], (len(positions),))))
        descriptions |= {design.terms[j]: _describe(given[name]) for j in positions}

    law = {}
    for name, default in zip(family.law_names, _default_law(), strict=False):
        law[name] = _resized(name, given.get(name, default), ())
        descriptions[name] = _describe(given.get(name, default))
    for name in family.law_names[:1]:
        if name in given and priors != "flat":
            law[name] = _check_scale(name, law[name])
    return Priors(matrix, shift, tuple(replaced), law, descriptions)


def quantiles(dist: Tensor, levels: list[float]) -> np.ndarray | None:
    """Rough quantiles of a prior, the same on every call, or None if it is improper."""
    many = change_dist_size(dist, (500,), expand=True)
    if isinstance(dist.owner.op, pm.Flat | pm.HalfFlat):
        return None
    try:
        return np.quantile(pm.draw(many, random_seed=0, mode="FAST_COMPILE"), levels, axis=0)
    except NotImplementedError:
        return None


def default_transform(dist: Tensor) -> Any:
    """The transform that PyMC would sample this distribution through, or None."""
    return _default_transform(dist.owner.op, dist)


def _default_law() -> tuple[Tensor, Tensor]:
    return pm.HalfNormal.dist(SCALE_SD), pm.Normal.dist(0.0, SHAPE_SD)


def _given(design: Design, family: Family, priors: PriorsArgument) -> Mapping[str, Tensor]:
    if priors is None:
        return {}
    if isinstance(priors, str) and priors == "flat":
        law = zip(family.law_names, (pm.HalfFlat.dist(), pm.Flat.dist()), strict=False)
        return {"beta": pm.Flat.dist(), **dict(law)}
    if not isinstance(priors, Mapping):
        raise DataError(
            "priors must be None, 'flat' or a dict such as {'beta': pm.Normal.dist(0, 2.5)}, "
            f"not {priors!r}."
        )
    names = ["beta", *family.law_names, *design.terms]
    for name, dist in priors.items():
        if name not in names:
            raise DataError(
                f"priors names {name!r}, which is not a parameter of this model. "
                f"Choose from {quoted(names, 30)}."
            )
        _check_distribution(name, dist)
    return priors


def _check_distribution(name: str, dist: Any) -> None:
    op: Any = getattr(getattr(dist, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or dist.name is not None:
        raise DataError(
            f"The prior for {name!r} must be an unnamed PyMC distribution such as "
            f"pm.Normal.dist(0, 1), not {dist!r}."
        )
    if not dist.dtype.startswith("float"):
        raise DataError(f"The prior for {name!r} is discrete. Choose a continuous distribution.")
    if op.ndim_supp and default_transform(dist) is not None:
        raise DataError(
            f"The prior for {name!r} constrains several coefficients jointly. "
            "Write such a model in PyMC, with the MBerGLG distribution."
        )
    if rvs_in_graph(pm.logp(dist, dist.type())):
        raise DataError(
            f"The prior for {name!r} has a random parameter. Give it numbers, or write the "
            "hierarchical model in PyMC, with the MBerGLG distribution."
        )


def _resized(name: str, dist: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A fresh copy of a prior, so that one object can serve several parameters and models."""
    actual = tuple(int(n) for n in dist.shape.eval(mode="FAST_COMPILE")) if dist.ndim else ()
    if actual not in ((), shape):
        wanted = f"one entry for each of its {shape[0]} coefficients, or " if name == "beta" else ""
        raise DataError(f"The prior for {name!r} has shape {actual}. Give {wanted}a scalar prior.")
    size = () if dist.owner.op.ndim_supp else shape
    return change_dist_size(dist, size)


def _check_scale(name: str, dist: Tensor) -> Tensor:
    if np.isfinite(pm.logp(dist, -1e-6).eval(mode="FAST_COMPILE")):
        raise DataError(
            f"{name} cannot be negative, but its prior {_describe(dist)} can. "
            "Choose one on the positive numbers, such as pm.HalfNormal.dist(1)."
        )
    return dist


def _describe(dist: Tensor) -> str:
    """PyMC's description, put right where it shows NumPy's parameters in place of the user's."""
    folded = [
        x if x.owner is None or rvs_in_graph(x) else pt.as_tensor(x.eval(mode="FAST_COMPILE"))
        for x in dist.owner.inputs
    ]
    dist = dist.owner.clone_with_new_inputs(folded, strict=False).outputs[dist.index]
    text = str(str_for_dist(dist)).split(" ~ ")[-1].removesuffix("()")
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return text


def _default_coefficients(design: Design) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The `matrix` and `shift` of `Priors`, and each coefficient's prior in words."""
    X, share = design.X, design.shares
    means = share @ X
    constant = np.ptp(X, axis=0) == 0
    centred = np.sqrt(share)[:, None] * (X - means)
    spread = np.where(constant, 1.0, np.linalg.norm(centred, axis=0))

    # What the other columns leave of each, as a share of its standard deviation.
    basis = centred if constant.any() else np.sqrt(share)[:, None] * X
    root = np.linalg.qr((basis / spread)[:, ~constant], mode="r")
    left = np.ones(len(means))
    left[~constant] = 1 / np.linalg.norm(np.linalg.pinv(root), axis=1)
    sd = SLOPE_SD / (spread * np.where(left**2 < COLLINEAR, left, 1.0))

    matrix, shift = np.diag(1 / sd), np.zeros(len(sd))
    texts = [f"Normal(0, {value:.3g})" for value in sd]
    for j in np.flatnonzero(constant)[:1]:
        matrix[j], shift[j] = means / CENTRE_SD, share @ design.offset / CENTRE_SD
        texts[j] = f"Normal(0, {CENTRE_SD:g}) for the predictor at the covariates' means"
    return matrix, shift, texts
