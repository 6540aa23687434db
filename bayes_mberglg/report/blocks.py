"""Tables and figures, in the form that the page's template shows."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..plots.style import figure_size

# Text stays text in the SVG, so the browser supplies glyphs that matplotlib's font lacks.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "mberglg"}


@dataclass(frozen=True)
class Table:
    """Cells as text. `numeric` has an entry per column, and `marked` one per row."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    marked: list[bool]


@dataclass(frozen=True)
class Picture:
    """A figure as a data URI."""

    caption: str
    source: str


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "-"
    if column in ("p", "p adjusted"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:,.0f}" if 100 <= abs(float(value)) < 1e9 else f"{value:.3g}"


def table(
    caption: str, frame: pd.DataFrame, marked: Sequence[bool] = (), labels: int | None = None
) -> Table:
    """Format a frame, without its index. If given, all but the first `labels` are numbers."""
    header = [str(name) for name in frame.columns]
    rows = [list(map(_cell, row, header)) for row in frame.itertuples(index=False)]
    numeric = [
        kind.kind in "iuf" if labels is None else k >= labels for k, kind in enumerate(frame.dtypes)
    ]
    return Table(caption, header, rows, numeric, list(marked) or [False] * len(rows))


def picture(caption: str, draw: Callable[..., object], rows: int = 0) -> Picture:
    """Call `draw(ax=...)` on a figure that neither pyplot nor the user's style knows of."""
    svg = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figure_size(rows), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return Picture(
        caption, f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    )
