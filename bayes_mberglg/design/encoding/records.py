"""What each column of a design matrix stands for."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Part:
    """One variable's share in a column, which is the product of its parts."""

    name: str  # its piece of the column's name, such as `"C(visit)[T.2]"`
    variable: str  # the variable's label in the formula, such as `"C(visit)"`
    reads: tuple[str, ...]  # the table's columns that the variable is made from
    is_factor: bool = False  # whether the variable has levels
    # The level that this part indicates. None for numbers, and for contrasts such as sums, whose
    # columns are not indicators.
    level: Any = None
    # The level that `level` is compared with under treatment coding, and otherwise None.
    reference: Any = None


@dataclass(frozen=True)
class Column:
    """One column of a design matrix."""

    name: str  # the coefficient's name, such as `"treatment:C(visit)[T.2]"`
    term: str  # the label of its model term, such as `"treatment:C(visit)"`, or `"Intercept"`
    # The labels of that term's variables. A term contains another if it has all of these.
    variables: tuple[str, ...]
    parts: tuple[Part, ...]  # What is multiplied to make the column. The intercept has none.

    @property
    def reads(self) -> list[str]:
        """The table's columns that its parts are made from."""
        return [name for part in self.parts for name in part.reads]
