"""What each column of a design matrix stands for."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Part:
    """One variable's share in a column, which is the product of its parts.

    Attributes
    ----------
    name : str
        Its piece of the column's name, such as `"C(visit)[T.2]"`.
    variable : str
        The variable's label in the formula, such as `"C(visit)"`.
    reads : tuple of str
        The table's columns that the variable is made from.
    is_factor : bool
        Whether the variable has levels.
    level : optional
        The level that this part indicates. None for numbers, and for contrasts such as sums,
        whose columns are not indicators.
    reference : optional
        The level that `level` is compared with under treatment coding, and otherwise None.
    """

    name: str
    variable: str
    reads: tuple[str, ...]
    is_factor: bool = False
    level: Any = None
    reference: Any = None


@dataclass(frozen=True)
class Column:
    """One column of a design matrix.

    Attributes
    ----------
    name : str
        The coefficient's name, such as `"treatment:C(visit)[T.2]"`.
    term : str
        The label of its model term, such as `"treatment:C(visit)"`, or `"Intercept"`.
    variables : tuple of str
        The labels of that term's variables. A term contains another if it has all of these.
    parts : tuple of Part
        What is multiplied to make the column. The intercept has none.
    """

    name: str
    term: str
    variables: tuple[str, ...]
    parts: tuple[Part, ...]
