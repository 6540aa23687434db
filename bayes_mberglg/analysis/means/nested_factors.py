"""Fixed factors whose levels belong to those of another, as lines do to families."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design
from ...formula import columns, values


@dataclass(frozen=True, eq=False)
class NestedFactors:
    """A design's nested factors, as emmeans finds them.

    One is nested in another if the formula has it only within the other, or if each of its levels
    occurs with only one of the other's. The combinations that do not occur are then no part of a
    grid, whereas an empty cell of crossed factors is.
    """

    design: Design

    @cached_property
    def _codes(self) -> pd.DataFrame:
        """The combinations of levels that occur, by their positions."""
        found = {}
        for name, levels in self.design.levels.items():
            codes, seen = columns.factorize(columns.column(self.design.frame, name))
            found[name] = values.positions(seen.tolist(), levels)[codes]
        return pd.DataFrame(found).drop_duplicates()

    @cached_property
    def parents(self) -> dict[str, list[str]]:
        """The factors that each nested one lies in. Nesting matters only if a column is aliased."""
        found: dict[str, list[str]] = {}
        for child, parent in permutations(self.design.levels, 2) if self.design.aliased else ():
            if self._is_within(child, parent) and not self._is_within(parent, child):
                found.setdefault(child, []).append(parent)
        return found

    def _is_within(self, child: str, parent: str) -> bool:
        terms = [set(column.reads) for column in self.design.full_columns]
        having = [parent in term for term in terms if child in term]
        pairs = self._codes[[child, parent]].drop_duplicates()
        return (bool(having) and all(having)) or pairs[child].is_unique

    def weights(self, cells: Sequence[Mapping[str, Any]], held: Mapping[str, Any]) -> np.ndarray:
        """The weights of a grid's cells, equal among parents and among each parent's own levels."""
        weights = np.ones(len(cells))
        for child, parents in self.parents.items():
            names = [child, *parents]
            if not set(names) <= {*held, *cells[0]} or set(names) <= set(held):
                continue
            known = self._codes[names].drop_duplicates()
            shares = 1 / known.groupby(parents)[child].transform("size")
            rows = [{**held, **cell} for cell in cells]
            levels = self.design.levels
            wanted = [values.positions([row[n] for row in rows], levels[n]) for n in names]
            shares.index = pd.MultiIndex.from_frame(known)
            weights *= shares.reindex(pd.MultiIndex.from_arrays(wanted), fill_value=0).to_numpy()
        return weights / weights.sum() if weights.any() else np.full(len(cells), 1 / len(cells))
