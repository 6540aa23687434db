"""A table as LaTeX."""

import re
import textwrap
from collections.abc import Sequence

from pylatexenc.latexencode import UnicodeToLatexEncoder
from tabulate import tabulate

_ENCODER = UnicodeToLatexEncoder(
    replacement_latex_protection="braces-all", unknown_char_warning=False
)
# Other scripts need fonts that the document chooses, so they stay as they are.
_ENCODED = re.compile(r"[\x00-\u03ff\u2000-\u22ff]+")
_FOLDED = r"\hangindent2em\rightskip0pt plus 4em\quad %s"
_NEEDS_T1 = re.compile("[ĄąĘęĮįŲųĐđÐðÞþŊŋ«»‹›‚„]")  # LaTeX's default encoding lacks these
_LONGEST_FLOAT = 40
_LINE = 70  # about how many characters fit across a page, at the size \small
_NARROWEST_LABELS = 22


def _character(character: str) -> str:
    code = _ENCODER.unicode_to_latex(character)
    return rf"{{\fontencoding{{T1}}\selectfont {code}}}" if _NEEDS_T1.match(character) else code


def _latex(text: str) -> str:
    """Text that prints as written. Braces break ligatures, and hide a [ or * from a line's end."""
    text = _ENCODED.sub(lambda match: "".join(map(_character, match[0])), text)
    return re.sub(r"(?<=-)(?=-)|(?<=[!?`])(?=`)|^(?=[\[*(])", "{}", text)


def _cell(text: str) -> str:
    return re.sub(r"(?<![\de])-(?=\d|inf)", "$-$", _latex(text))


def _heading(lines: Sequence[str]) -> str:
    """A column's title, folded to about the width of its cells."""
    folded = [part for name in lines[:-1] for part in textwrap.wrap(name, 15)]
    folded += re.split(r" (?=\()", lines[-1])
    return r"\begin{tabular}[b]{@{}c@{}}" + r"\\".join(map(_latex, folded)) + r"\end{tabular}"


def latex_table(
    header: Sequence[Sequence[str]],
    rows: Sequence[tuple[str, Sequence[str], bool]],
    notes: Sequence[str],
    caption: str,
) -> str:
    """A float with booktabs' rules or, for more rows than a page holds, a longtable."""
    columns, size, height = _columns(rows)
    indented = r"\quad %s" if columns[0] == "l" else _FOLDED
    body = [
        [(r"\textbf{%s}" if heading else indented) % _latex(label), *map(_cell, cells)]
        for label, cells, heading in rows
    ]
    titles = ["", *map(_heading, header[1:])]
    grid = tabulate(body, titles, "latex_raw", disable_numparse=True).splitlines()
    head = [r"\toprule", grid[2], r"\midrule"]
    lines = [*grid[4:-2], r"\bottomrule"]
    title = [rf"\caption{{{_latex(caption)}}}"] * bool(caption)
    under = [r"{\footnotesize\raggedright", *(rf"\noindent {_latex(n)}\par" for n in notes), "}"]
    if height > _LONGEST_FLOAT:
        parts = [r"% Needs \usepackage{booktabs,longtable}", "{" + size]
        parts += [rf"\begin{{longtable}}{{{columns}}}", *(line + r"\\" for line in title)]
        parts += [*head, r"\endfirsthead", *head, r"\endhead", *lines, r"\end{longtable}}", *under]
    else:
        parts = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering", *title]
        parts += [
            r"\smallskip" + size,
            rf"\begin{{tabular}}{{{columns}}}",
            *head,
            *lines,
            r"\end{tabular}",
        ]
        parts += [r"\par\smallskip", *under, r"\end{table}"]
    return "\n".join(parts) + "\n"


def _columns(rows: Sequence[tuple[str, Sequence[str], bool]]) -> tuple[str, str, int]:
    """The columns' types, the font size, and the height in lines. Long labels are folded."""
    widths = [max(map(len, cells)) + 2 for cells in zip(*(row[1] for row in rows), strict=True)]
    longest = max(len(row[0]) for row in rows) + 2
    needed = sum(widths) + min(longest, _NARROWEST_LABELS)
    size, line = (r"\small", _LINE) if needed <= _LINE else (r"\scriptsize", 1.2 * _LINE)
    room = max(line - sum(widths), _NARROWEST_LABELS)
    first = "l" if longest <= room else rf"p{{{room / line:.2f}\linewidth}}"
    height = sum(1 + int((len(row[0]) + 2) // room) for row in rows)
    return first + "c" * len(widths), size, height
