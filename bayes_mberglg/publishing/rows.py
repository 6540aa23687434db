"""The rows and column titles that every format of a table is made from."""

import re
from typing import NamedTuple


class Row(NamedTuple):
    """A label with a cell for each column, or the heading of the rows below it."""

    label: str
    cells: tuple[str, ...]
    heading: bool = False


def unbroken(title: str) -> str:
    """A column's title, in which a narrow column cannot part "95%" from "CI"."""
    return re.sub(r"(?<=%) (?=Cr?I\))", "\N{NO-BREAK SPACE}", title)
