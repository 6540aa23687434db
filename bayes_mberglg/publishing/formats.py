"""A finished table, and its forms as text, Markdown, HTML, LaTeX and Word."""

import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from .._util.atomic import write_file
from .._util.printing import printable
from ..errors import DataError, quoted
from ..results.summary import NO_MATH
from .latex import latex_table
from .rows import Row, unbroken
from .word import word_document

_Path = str | PathLike[str]
_WIDEST_TEXT = 96  # characters of a note or a label in plain text
_RULE = "border-{}: 1px solid currentColor"
_STYLES = {
    "": f"border-collapse: collapse; {_RULE.format('top')}; {_RULE.format('bottom')}",
    "caption": "caption-side: top; text-align: left; font-weight: bold; padding-bottom: .4em",
    "thead": _RULE.format("bottom"),
    "th, td": "padding: .15em .7em; text-align: center; vertical-align: bottom",
    "td": "white-space: nowrap; vertical-align: top",
    "td.col0": "text-align: left; white-space: normal; padding-left: 1.7em",
}


@dataclass(frozen=True, repr=False)
class Table:
    """What `table` returns. Print it, leave it as a notebook cell's last line, or save it.

    `to_markdown`, `to_html` and `to_latex` return text, and also write it if given a path.

    Attributes
    ----------
    header : tuple
        For each column, with the labels' first, the name of the fit and of the quantity.
    rows : tuple
        Each has a `label`, `cells`, and whether it is a `heading`.
    notes : tuple of str
        The paragraphs under the table.
    caption : str
        The title, which may be empty.
    """

    header: tuple[tuple[str, str], ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    caption: str = ""

    def __repr__(self) -> str:
        return self._text(printable)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, indexed by their rows' labels, without the headings and notes."""
        rows = [row for row in self.rows if not row.heading]
        columns = [": ".join(filter(None, lines)) for lines in self.header[1:]]
        return pd.DataFrame([row.cells for row in rows], [row.label for row in rows], columns)

    def to_markdown(self, path: _Path | None = None) -> str:
        """A pipe table, as GitHub, Pandoc and Quarto read it."""
        header = [_markdown(": ".join(filter(None, lines))) for lines in self.header]
        body = [
            [("**{}**" if row.heading else "{}").format(_markdown(row.label))]
            + [_markdown(cell) for cell in row.cells]
            for row in self.rows
        ]
        caption = [f"**{_markdown(self.caption.strip())}**"] if self.caption.strip() else []
        parts = [*caption, self._tabulate(body, header, "pipe"), *map(_markdown, self.notes)]
        return _written("\n\n".join(parts) + "\n", path)

    def to_html(self, path: _Path | None = None) -> str:
        """An HTML fragment that carries its own style. It is ASCII, so any page can hold it."""
        cells = pd.DataFrame([(row.label, *row.cells) for row in self.rows]).map(escape)
        headings = [k for k, row in enumerate(self.rows) if row.heading]
        cells.iloc[headings, 0] = [
            f'<b style="margin-left: -1em">{label}</b>' for label in cells.iloc[headings, 0]
        ]
        styler = cells.style.hide().set_uuid("mberglg")
        titles = [unbroken("<br>".join(map(escape, lines))) for lines in self._header()]
        # Styler formats these labels, so their braces are doubled.
        styler.relabel_index([re.sub("[{}]", r"\g<0>\g<0>", title) for title in titles], axis=1)
        styler.set_table_styles([{"selector": k, "props": v} for k, v in _STYLES.items()])
        grid = styler.to_html(caption=escape(self.caption) or None, cell_ids=False)
        notes = "".join(f'<p style="font-size: 85%">{escape(note)}</p>\n' for note in self.notes)
        html = f'<div class="{NO_MATH}" style="max-width: 60em">\n{grid}{notes}</div>\n'
        return _written(html.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(self, path: _Path | None = None) -> str:
        """A table to `\\input`. It needs the package booktabs, and longtable above 40 rows."""
        return _written(latex_table(self._header(), self.rows, self.notes, self.caption), path)

    def to_docx(self, path: _Path) -> None:
        """Write a Word document that holds the table."""
        write_file(path, word_document(self._header(), self.rows, self.notes, self.caption))

    def save(self, path: _Path) -> None:
        """Write the format that the name ends in: .docx, .tex, .html, .md or .txt."""
        _WRITERS[check_suffix(path)](self, path)

    def _text(self, spell: Callable[[str], str] = str) -> str:
        body = [[*map(spell, [_indented(row), *row.cells])] for row in self.rows]
        header = [spell("\n".join(lines)) for lines in self._header()]
        notes = "\n".join(textwrap.fill(spell(note), _WIDEST_TEXT) for note in self.notes)
        parts = [spell(self.caption), self._tabulate(body, header, "simple"), notes]
        return "\n\n".join(filter(None, parts))

    def _header(self) -> list[tuple[str, ...]]:
        """The lines above each column. A lone fit has no line for its name."""
        named = any(name for name, _ in self.header)
        return [lines if named else lines[1:] for lines in self.header]

    def _tabulate(self, body: list[list[str]], header: list[str], style: str) -> str:
        align = ["left", *["right"] * (len(header) - 1)]
        options = {"disable_numparse": True, "preserve_whitespace": True}
        return tabulate(body, header, style, colalign=align, **options)


_WRITERS: dict[str, Callable[[Table, _Path], object]] = {
    ".docx": Table.to_docx,
    ".tex": Table.to_latex,
    ".html": Table.to_html,
    ".htm": Table.to_html,
    ".md": Table.to_markdown,
    ".txt": lambda table, path: write_file(path, f"{table._text()}\n"),
}


def check_suffix(path: _Path) -> str:
    """The ending of a file's name, if a table can be saved under it."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise DataError(
            f"Cannot tell a table's format from {str(path)!r}. End the name in {quoted(_WRITERS)}."
        )
    return suffix


def _indented(row: Row) -> str:
    """A label in plain text, which is folded if it is very long."""
    indent = "" if row.heading else "  "
    return textwrap.fill(row.label, _WIDEST_TEXT, initial_indent=indent, subsequent_indent="    ")


def _markdown(text: str) -> str:
    """Escape markup, and what would start a list or a heading at the beginning of a line."""
    text = re.sub(r"[\\`*_\[\]|$~^@#{}]", r"\\\g<0>", escape(text, quote=False))
    return re.sub(r"^(\d*)([-+.):])(?= )", r"\1\\\2", text.strip())


def _written(text: str, path: _Path | None) -> str:
    if path is not None:
        write_file(path, text)
    return text
