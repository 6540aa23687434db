"""Read CSV and other delimited text: its encoding, its separator and its lines."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from io import StringIO
from itertools import islice

import pandas as pd

from ...errors import DataError, warn
from ..options import Options
from ..text.grid import HEAD_LINES, content_lines, read_grid
from ..text.header import Line

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = "\t;|,"
_HEAD_CHARACTERS = 1 << 20
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7fÀ-ÿ]|[^\0-\x7fÀ-ÿŒœŠšŽž°µ€£±²ºª–—‘’“”«»\xa0]"
)
_NAME_ENCODING = (
    "Save it as UTF-8, or name its code page, as in encoding='cp1252' (Western European), "
    "'cp1250' (Central European), 'cp1251' (Cyrillic), 'gbk', 'cp932' or 'cp949'."
)


def read_delimited(raw: bytes, options: Options) -> pd.DataFrame:
    """Read text whose encoding and separator may be unknown."""
    encoding = options.encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"There is no encoding {encoding!r}. {_NAME_ENCODING}") from error
    except UnicodeDecodeError as error:
        if encoding is None:
            return _read_code_page(raw, options)
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(f"Line {line} is not {encoding} text. {_NAME_ENCODING}") from error
    return _read_text(text, options)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 > 10 * head[low::2].count(0):
            return encoding
    return None


def _read_code_page(raw: bytes, options: Options) -> pd.DataFrame:
    """Read text in an unknown code page. That matters only if it reaches the result."""
    try:
        table = _read_text(raw.decode("cp1252", "replace"), options)
    except DataError as error:
        if str(error).isascii():
            raise
        raise DataError(f"{error} The file is also not UTF-8. {_NAME_ENCODING}") from error
    labels = [table[name].dropna().unique() for name in table if table[name].dtype.kind == "O"]
    words = [w for some in (table.columns, *labels) for w in some if not w.isascii()]
    if not words:
        return table
    joined = " ".join(words)
    odd = next(filter(_NOT_WESTERN.search, words), None)
    if odd or len(re.findall("[A-Za-z]", joined)) <= len(re.findall(r"[^\0-\x7f]", joined)):
        raise DataError(
            f"It is not UTF-8, and in Windows-1252 it would hold {odd or words[0]!r}. "
            + _NAME_ENCODING
        )
    warn(
        f"The file is not UTF-8 and was read as Windows-1252, which gives {words[0]!r}. Confirm "
        "that with encoding='cp1252', or name the right code page."
    )
    return table


def _read_text(text: str, options: Options) -> pd.DataFrame:
    text = text.lstrip("\ufeff")
    if re.match(r"\s*(<[!?a-z]|\[?\s*\{\s*\"|%PDF)", text, re.I) or re.search(
        "[\1-\6]", text[:4096]
    ):
        raise DataError("It is not a table in a known format. Save it as CSV or as a workbook.")
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    sep = options.sep or (declared[1] if declared else _separator(text, options))
    return read_grid(_lines(text, sep), options, sep)


def _separator(text: str, options: Options) -> str:
    """Choose the separator that splits the most lines into one number of values."""

    def agreeing(sep: str) -> float:
        widths: Counter[int] = Counter()
        with suppress(DataError):
            lines = content_lines(_lines(text[:_HEAD_CHARACTERS], sep), options)
            for _, row in islice(lines, HEAD_LINES):
                widths[len(row)] += 1
        return max((n / widths.total() for width, n in widths.items() if width > 1), default=0)

    shares = {sep: agreeing(sep) for sep in _SEPARATORS}
    best = max(shares, key=shares.__getitem__)
    # Decimal commas split lines evenly too, but leave the header whole.
    spaces = agreeing(" ")
    by_spaces = spaces > shares[best] and (spaces == 1 or shares[best] == 0 < spaces - 0.5)
    if by_spaces:
        return " "
    return best if shares[best] else ","


def _lines(text: str, sep: str) -> Iterator[Line]:
    """Yield each record with the number of the line on which it starts."""
    if "\xa0" in text:
        # A no-break space would hide the quotation mark that opens a value.
        text = re.sub(rf'(^|{re.escape(sep)})[ \xa0]*\xa0 *"(?!")', r'\1"', text, flags=re.M)
    stream = StringIO(text, newline=None)
    source = map(str.strip, stream) if sep == " " else stream
    reader = csv.reader(source, delimiter=sep, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if number == 1 and _has_row_names(text, sep):
                row = ["", *row]
            if reader.line_num > number and _swallows_lines(row, sep):
                raise csv.Error("its value runs on into the lines below")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f'Line {number} has a quotation mark (") that is not closed: {error}. Correct it.'
        ) from error


def _has_row_names(text: str, sep: str) -> bool:
    """Whether R's write.table wrote this, with quoted row names that have no column name."""
    lines = text[:_HEAD_CHARACTERS].splitlines()[:HEAD_LINES]
    if len(lines) < 2 or not all(line.startswith('"') for line in lines):
        return False
    header, *rows = csv.reader(lines, delimiter=sep)
    longer = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    return longer and len({row[0] for row in rows}) == len(rows)


def _swallows_lines(row: list[str], sep: str) -> bool:
    """Whether a value of several lines holds what looks like a whole line of the table."""
    least = max(len(row) - 1, 1)
    later = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(sep) - line.count(sep + " ") / 2 >= least for line in later)
