"""The colours, labels and axes that every plot shares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from ..errors import DataError

# Okabe and Ito's palette. Series also differ in marker and dash, so colour is never the only cue.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#777777")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], COLOURS[-1]
_MARKERS = "os^DvPX*"
_DASHES = ("-", "--", "-.", ":")
_LONGEST_LABEL = 48
_MOST_VECTOR_POINTS = 500


def text(label: object) -> str:
    """A user's label, such that matplotlib shows it as written."""
    shown = "".join(c if c.isprintable() else " " for c in str(label))
    if len(shown) > _LONGEST_LABEL:
        shown = f"{shown[: _LONGEST_LABEL // 2]}…{shown[1 - _LONGEST_LABEL // 2 :]}"
    return shown.replace("$", r"\$")


def axes(ax: Axes | None, xlabel: str, ylabel: str, rows: int = 0) -> Axes:
    """The given axes or new ones, labelled. `rows` is the number of lines in a forest plot."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=figure_size(rows), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def figure_size(rows: int = 0) -> tuple[float, float]:
    """Inches for an ordinary plot, or for a forest plot with this many lines."""
    return 6.0, min(1.2 + 0.32 * rows, 30.0) if rows else 4.0


def series(count: int, what: str) -> list[tuple[str, str, str]]:
    """The colour, marker and dash of each of `count` series."""
    if count > len(COLOURS):
        raise DataError(f"A plot can tell {len(COLOURS)} {what} apart, not {count}. Choose fewer.")
    return [(COLOURS[k], _MARKERS[k], _DASHES[k % len(_DASHES)]) for k in range(count)]


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], title: str | None = None) -> Legend:
    """A legend of artists and labels. Matplotlib alone would drop a label that starts with _."""
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["-"] * len(handles), title=title, fontsize="small", edgecolor="none")
    box.get_title().set_fontsize("small")
    for slot, (_, label) in zip(box.get_texts(), entries, strict=True):
        slot.set_text(label)
    return box


def points(ax: Axes, x: Any, y: Any, colour: str = BLUE, marker: str = "o") -> Any:
    """Dots that shrink as they grow in number, and keep a vector file small."""
    many = len(x) > _MOST_VECTOR_POINTS
    size, alpha = (2.2, 0.6) if many else (4, 0.85)
    return ax.plot(x, y, marker, color=colour, mew=0, ms=size, alpha=alpha, rasterized=many)[0]


def reference(ax: Axes, *, x: Iterable[float] = (), y: Iterable[float] = ()) -> None:
    """Thin guide lines."""
    for line, values in (ax.axvline, x), (ax.axhline, y):
        for value in values:
            line(value, color=GREY, linewidth=0.8, linestyle=":", zorder=1)


def intervals(ax: Axes, places: np.ndarray, table: pd.DataFrame, colour: str, marker: str) -> Any:
    """Lines of a forest plot. An estimate with no interval is hollow."""
    ax.hlines(places, table["lower"], table["upper"], color=colour, linewidth=1.5)
    bare = table["lower"].isna().to_numpy()
    ax.plot(table["estimate"][bare], places[bare], marker, color=colour, markerfacecolor="none")
    return ax.plot(table["estimate"][~bare], places[~bare], marker, color=colour)[0]


def name_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Label a forest plot's lines from the top down."""
    ax.set_yticks(range(len(labels)), [text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)


def name_columns(ax: Axes, labels: Sequence[object]) -> None:
    """Label the positions 0, 1, ... of the horizontal axis."""
    shown = [text(label) for label in labels]
    ax.set_xticks(range(len(shown)), shown)
    if len(shown) * max(map(len, shown)) > 45:
        for tick in ax.get_xticklabels():
            tick.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def need_columns(table: Any, columns: Sequence[str], source: str) -> None:
    """Refuse anything but the table that a method of a fit returns."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table) or table.empty:
        raise DataError(f"This plot takes the table that {source} returns, with at least one row.")
