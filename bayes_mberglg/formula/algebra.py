"""Everything that comes from formulaic: term algebra, contrasts and transforms.

formulaic evaluates any Python in a formula, so it never sees the user's text. It gets the
algebra alone, in which variable i is written `v{i}`, as in `v0 * v1 - 1`.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from ..errors import DataError

# These take a `_state` dict, which they fill on the first call and reuse afterwards.
STATEFUL = {
    name: TRANSFORMS[name]
    for name in ("bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize")
}
CONTRASTS = {name: TRANSFORMS[name] for name in ("Diff", "Helmert", "Poly", "Sum", "Treatment")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("SAS", "custom", "diff", "helmert", "poly", "sum", "treatment")
}

# A product of variables: each one's number, and whether a factor's coding is of reduced rank.
Product = tuple[tuple[int, bool], ...]


@lru_cache(maxsize=256)
def expand(algebra: str) -> tuple[tuple[int, ...], ...]:
    """The variables of each term, in column order. The intercept has none."""
    try:
        formula: Any = Formula(algebra)
        return tuple(
            tuple(int(factor.expr[1:]) for factor in term.factors if factor.expr != "1")
            for term in formula
        )
    except (FormulaicError, ValueError, AttributeError, TypeError, RecursionError) as error:
        raise DataError(
            "its terms do not combine. Join terms with +, -, *, : or /, and put arithmetic "
            "inside I(...), as in I(dose / 100)"
        ) from error


@lru_cache(maxsize=256)
def products(algebra: str, factors: frozenset[int]) -> tuple[tuple[Product, ...], ...]:
    """For each term, the products that give full rank when these variables are factors."""
    terms = expand(algebra)
    if not factors:
        return tuple((tuple((i, False) for i in term),) for term in terms)
    # One level per factor is enough to learn the structure, and makes almost no columns.
    table = pd.DataFrame(
        {f"v{i}": pd.Categorical([0]) if i in factors else [0.0] for term in terms for i in term}
    )
    matrix: Any = Formula(algebra).get_model_matrix(table, context={}, output="numpy")
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
            for scoped in term.scoped_terms
        )
        for term in matrix.model_spec.structure
    )


def coding(
    label: str, levels: Sequence[Any], contrasts: Any, reduced: bool
) -> tuple[np.ndarray, list[str]]:
    """A factor's coding matrix, with one row per level, and the names of its columns."""
    if contrasts is None:  # formulaic's treatment coding, which is far quicker made here
        names = [f"{label}[{'T.' * reduced}{level}]" for level in levels]
        return np.eye(len(levels))[:, int(reduced) :], names[int(reduced) :]
    if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    elif not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    levels = list(levels)
    dummies = pd.DataFrame(np.eye(len(levels)), columns=pd.Index(levels, tupleize_cols=False))
    encoded = contrasts.apply(dummies, levels, reduced_rank=reduced, output="numpy")
    metadata = encoded.__formulaic_metadata__
    names = [metadata.format.format(name=label, field=field) for field in metadata.column_names]
    return np.array(unwrap(encoded), dtype=float), names


def unwrap(value: Any) -> Any:
    """A transform's result as a plain object, with several columns as a DataFrame."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata is None:
        return value
    plain = value.__wrapped__
    if isinstance(plain, dict):
        return pd.DataFrame({k: np.asarray(v) for k, v in plain.items() if str(k)[:2] != "__"})
    if metadata.column_names and np.ndim(plain) == 2:
        return pd.DataFrame(np.asarray(plain), columns=list(metadata.column_names))
    return plain
