"""Give a cell that is merged down a column to each of the rows that it spans."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from .header import Line

# For each row number, the position and last row of every merged cell that starts there.
Merges = dict[int, list[tuple[int, int]]]


def merged_rows(spans: Iterable[tuple[int, int, int]]) -> Merges:
    """Those that span several rows, among cells given by column, first row and last row."""
    merges: Merges = defaultdict(list)
    for position, first, last in spans:
        if last > first:
            merges[first].append((position, last))
    return merges


def fill_merged(lines: Iterator[Line], merges: Merges) -> Iterator[Line]:
    """Repeat merged cells in their rows. A header of several tiers becomes its lowest row."""
    if not merges:
        yield from lines
        return
    spanning: dict[int, tuple[Any, int]] = {}
    tier_above: dict[int, Any] = {}
    in_table = False
    for number, line in lines:
        cells = {j: cell for j, cell in enumerate(line) if cell != ""}
        if cells or not in_table:
            carried = {j: cell for j, (cell, last) in spanning.items() if last >= number}
            cells = tier_above | cells | carried
        spanning |= {j: (cells.get(j, ""), last) for j, last in merges.get(number, ())}
        continues = any(last > number for _, last in spanning.values())
        if continues and not in_table and all(isinstance(cell, str) for cell in cells.values()):
            tier_above = cells
            continue
        tier_above = {}
        in_table = in_table or len(cells) > 1
        yield number, [cells.get(j, "") for j in range(max(len(line), max(cells, default=0) + 1))]
