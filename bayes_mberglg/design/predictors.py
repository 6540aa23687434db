"""The right-hand side of a formula: from a table to the design matrix and the offset."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import DataError, quoted
from . import algebra
from .formula import Formula
from .variables import Table, Variable

# Rows are filled in blocks of about this many cells, which stay in the processor's cache.
_BLOCK_CELLS = 65_536


@dataclass(frozen=True, eq=False)
class Predictors:
    """The trained variables, and how their products make the columns named in `terms`."""

    variables: dict[int, Variable]
    offsets: tuple[Variable, ...]
    products: tuple[algebra.Product, ...]
    codings: dict[tuple[int, bool], np.ndarray]
    terms: tuple[str, ...]
    covariates: tuple[str, ...]
    offset_columns: tuple[str, ...]

    @classmethod
    def learn(
        cls, formula: Formula, table: Table, functions: Mapping[str, Any], *, check: bool
    ) -> tuple["Predictors", np.ndarray, np.ndarray]:
        """Learn the encoding of the training data. Returns it with X and the offset."""
        variables = {i: Variable(e, functions) for i, e in formula.variables.items()}
        offsets = tuple(Variable(e, functions) for e in formula.offsets)
        values = {i: variable.learn(table, check=check) for i, variable in variables.items()}
        offset = np.zeros(len(table.index))
        for variable in offsets:
            value = variable.learn(table, check=check)
            if len(variable.names) != 1:
                raise DataError(f"{variable.label} must be one column of numbers.")
            offset += value[:, 0]

        sizes = {i: len(v.levels) for i, v in variables.items() if v.levels is not None}
        _check_factors(formula, variables, sizes)
        products = algebra.products(formula.algebra, frozenset(sizes))
        _check_size(products, variables, sizes, len(table.index))
        codings, names = {}, {}
        for part in {part for product in products for part in product}:
            variable = variables[part[0]]
            if variable.levels is None:
                names[part] = list(variable.names)
            else:
                codings[part], names[part] = _coding(variable, reduced=part[1])
        terms = tuple(
            ":".join(reversed(parts)) or "Intercept"
            for product in products
            for parts in itertools.product(*(names[part] for part in reversed(product)))
        )

        def read_by(group: Any) -> tuple[str, ...]:
            read = (name for variable in group for name in variable.expression.names)
            return tuple(dict.fromkeys(name for name in read if name in table.columns))

        self = cls(
            variables,
            offsets,
            products,
            codings,
            terms,
            read_by(variables.values()),
            read_by(offsets),
        )
        return self, self._matrix(values, len(table.index)), offset

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each column that is used as a factor."""
        return {v.column: v.levels for v in self.variables.values() if v.column and v.levels}

    def apply(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """X and the offset for new data."""
        rows = len(table.index)
        offset = np.zeros(rows)
        if rows == 0:
            return np.empty((0, len(self.terms))), offset
        _check_cells(rows, len(self.terms))
        for variable in self.offsets:
            offset += variable.apply(table)[:, 0]
        return self._matrix({i: v.apply(table) for i, v in self.variables.items()}, rows), offset

    def _matrix(self, values: dict[int, np.ndarray], rows: int) -> np.ndarray:
        X = np.empty((rows, len(self.terms)))
        step = max(256, _BLOCK_CELLS // max(len(self.terms), 1))
        for start in range(0, rows, step):
            block, at = slice(start, start + step), 0
            for product in self.products:
                result = np.ones((1, 1))
                for position, part in enumerate(product):
                    value = values[part[0]][block]
                    if part in self.codings:
                        value = self.codings[part][value]
                    result = self._interact(result, value, at) if position else value
                X[block, at : at + result.shape[1]] = result
                at += result.shape[1]
        return X

    def _interact(self, first: np.ndarray, second: np.ndarray, at: int) -> np.ndarray:
        """All products of columns, with those of `first` changing fastest."""
        try:
            with np.errstate(over="raise"):
                return (second[:, :, None] * first[:, None, :]).reshape(len(first), -1)
        except FloatingPointError:
            raise DataError(f"{self.terms[at]!r} is infinite. Rescale its columns.") from None


def _coding(variable: Variable, *, reduced: bool) -> tuple[np.ndarray, list[str]]:
    try:
        return algebra.coding(variable.label, variable.levels or (), variable.contrasts, reduced)
    except Exception as error:
        raise DataError(
            f"Cannot apply the contrasts in {variable.label} to the levels "
            f"{quoted(variable.levels or (), 20)}: {error}"
        ) from error


def _check_factors(formula: Formula, variables: dict[int, Variable], sizes: dict[int, int]) -> None:
    for i, size in sizes.items():
        if size == 1:
            raise DataError(
                f"The factor {variables[i].label!r} has only the level "
                f"{quoted(variables[i].levels or ())} in the rows used. Remove it from the formula."
            )
    for term in algebra.expand(formula.algebra):
        if math.prod(sizes.get(i, 1) for i in term) > 2 * limits.MAX_DESIGN_COLUMNS:
            raise _too_wide(term, variables, sizes)


def _check_size(
    products: tuple[algebra.Product, ...],
    variables: dict[int, Variable],
    sizes: dict[int, int],
    rows: int,
) -> None:
    widths = [
        math.prod(sizes[i] - reduced if i in sizes else len(variables[i].names) for i, reduced in p)
        for p in products
    ]
    if sum(widths) > limits.MAX_DESIGN_COLUMNS:
        raise _too_wide(tuple(i for i, _ in products[int(np.argmax(widths))]), variables, sizes)
    _check_cells(rows, sum(widths))


def _too_wide(
    term: tuple[int, ...], variables: dict[int, Variable], sizes: dict[int, int]
) -> DataError:
    factors = ", ".join(
        f"{variables[i].label!r} has {sizes[i]:,} levels" for i in term if i in sizes
    )
    return DataError(
        f"The design would have more than {limits.MAX_DESIGN_COLUMNS:,} columns, which is the "
        "limit. " + (f"{factors}. An ID belongs in (1 | ...)." if factors else "Use fewer terms.")
    )


def _check_cells(rows: int, width: int) -> None:
    if rows * width > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"The design would have {rows:,} rows and {width:,} columns, and the limit is "
            f"{limits.MAX_DESIGN_CELLS:,} cells. Use fewer terms, or merge rows with trials=."
        )
