"""A table as LaTeX."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from pylatexenc.latexencode import UnicodeToLatexEncoder
from tabulate import tabulate

from .rows import Row

_ENCODER = UnicodeToLatexEncoder(
    replacement_latex_protection="braces-all", unknown_char_warning=False
)
# Other scripts need fonts that the document chooses, so they stay as they are.
_ENCODED = re.compile(r"[\x00-\u03ff\u2000-\u22ff]+")
_FOLDED = r"\hangindent2em\rightskip0pt plus 1fil\quad %s"
_NEEDS_T1 = re.compile("[ĄąĘęĮįŲųĐđÐðÞþŊŋ«»‹›‚„]")  # LaTeX's default encoding lacks these
_LONGEST_FLOAT = 40
_LINE = 345.0  # points across the narrow page of the class article
_NARROWEST_LABELS = 19  # digits
# For each font size, the points that a digit takes and those on each side of a column.
_SIZES = {r"\small": (4.65, 5), r"\footnotesize": (4.25, 4), r"\scriptsize": (4.0, 3)}


class _Plan(NamedTuple):
    """How a table is set. If it is `stacked`, each interval stands under its estimate."""

    size: str
    stacked: bool
    label_share: float | None  # of the line, if the labels are folded
    height: int  # in lines


_MARK_WIDTHS = dict.fromkeys(" .,()", 0.7) | dict.fromkeys("-<", 1.6)  # where a digit has 1


def _character(character: str) -> str:
    code = _ENCODER.unicode_to_latex(character)
    return rf"{{\fontencoding{{T1}}\selectfont {code}}}" if _NEEDS_T1.match(character) else code


def _latex(text: str) -> str:
    """Text that prints as written. Braces break ligatures, and hide a [ or * from a line's end."""
    text = _ENCODED.sub(lambda match: "".join(map(_character, match[0])), text)
    return re.sub(r"(?<=-)(?=-)|(?<=[!?`])(?=`)|^(?=[\[*(])", "{}", text)


def _cell(text: str, stacked: bool) -> str:
    """A cell, with true minus signs."""
    lines = [re.sub(r"(?<![\de])-(?=\d|inf)", "$-$", _latex(x)) for x in _lines(text, stacked)]
    return _stack(lines, "t") if len(lines) > 1 else lines[0]


def _lines(text: str, stacked: bool) -> list[str]:
    return re.split(r" (?=\()", text) if stacked else [text]


def _stack(lines: Sequence[str], aligned: str) -> str:
    return rf"\begin{{tabular}}[{aligned}]{{@{{}}c@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _label(row: Row, folded: bool) -> str:
    """A row's label. In a column that folds, a name may break after an underscore."""
    if row.heading:
        return rf"\textbf{{{_latex(row.label)}}}"
    if not folded:
        return rf"\quad {_latex(row.label)}"
    return _FOLDED % r"\allowbreak{}".join(map(_latex, re.split("(?<=_)(?=.)", row.label)))


def _heading(lines: Sequence[str]) -> str:
    """A column's title, folded to about the width of its cells."""
    folded = [part for name in lines[:-1] for part in textwrap.wrap(name, 15)]
    return _stack([_latex(line) for line in folded + _lines(lines[-1], stacked=True)], "b")


def latex_table(
    header: Sequence[Sequence[str]], rows: Sequence[Row], notes: Sequence[str], caption: str
) -> str:
    """A float with booktabs' rules or, for more rows than a page holds, a longtable."""
    plan = _plan(rows)
    folded = plan.label_share is not None
    body = [[_label(row, folded), *(_cell(x, plan.stacked) for x in row.cells)] for row in rows]
    first = rf"p{{{plan.label_share:.3f}\linewidth}}" if folded else "l"
    columns = f"@{{}}{first}{'c' * (len(header) - 1)}@{{}}"
    titles = ["", *map(_heading, header[1:])]
    grid = tabulate(body, titles, "latex_raw", disable_numparse=True).splitlines()
    head = [r"\toprule", grid[2], r"\midrule"]
    lines = [*grid[4:-2], r"\bottomrule"]
    title = [rf"\caption{{{_latex(caption)}}}"] * bool(caption)
    size = rf"{plan.size}\setlength{{\tabcolsep}}{{{_SIZES[plan.size][1]}pt}}"
    under = [r"{\footnotesize\raggedright", *(rf"\noindent {_latex(n)}\par" for n in notes), "}"]
    if plan.height > _LONGEST_FLOAT:
        parts = [r"% Needs \usepackage{booktabs,longtable}", "{" + size]
        parts += [rf"\begin{{longtable}}{{{columns}}}", *(line + r"\\" for line in title)]
        parts += [*head, r"\endfirsthead", *head, r"\endhead", *lines, r"\end{longtable}}", *under]
    else:  # The box lets a table that is still too wide use both margins.
        parts = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering", *title]
        parts += [r"\smallskip" + size, rf"\makebox[\linewidth]{{\begin{{tabular}}{{{columns}}}"]
        parts += [*head, *lines, r"\end{tabular}}", r"\par\smallskip", *under, r"\end{table}"]
    return "\n".join(parts) + "\n"


def _plan(rows: Sequence[Row]) -> _Plan:
    """The first setting in which the table fits, or else the most compact."""
    attempts = [(r"\small", False), (r"\footnotesize", False), *((size, True) for size in _SIZES)]
    labels = [len(row.label) + 2 for row in rows]
    for size, stacked in attempts:
        digit, gap = _SIZES[size]
        columns = zip(*(row.cells for row in rows), strict=True)
        widths = [max(_width(cell, stacked) for cell in cells) for cells in columns]
        room = (_LINE - 2 * gap * len(widths)) / digit - sum(widths)
        if room >= min(max(labels), _NARROWEST_LABELS):
            break
    room = max(room, _NARROWEST_LABELS)
    height = sum(
        max(1 + int(label // room), *(len(_lines(cell, stacked)) for cell in row.cells))
        for label, row in zip(labels, rows, strict=True)
    )
    return _Plan(size, stacked, None if max(labels) <= room else room * digit / _LINE, height)


def _width(cell: str, stacked: bool) -> float:
    """About how many digits wide a cell is."""
    return max(sum(_MARK_WIDTHS.get(mark, 1) for mark in line) for line in _lines(cell, stacked))
