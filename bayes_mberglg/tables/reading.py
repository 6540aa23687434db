"""read_table: one way in for every file format."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DataError, check_choice, quoted
from .dates import EXCEL, DateFormat
from .formats.delimited import read_delimited
from .formats.parquet import read_parquet
from .formats.statistical import read_statistical
from .formats.workbooks import read_workbook
from .options import Options, tidy
from .source import content
from .text.cells import MISSING_WORDS

Reader = Callable[[bytes, Options], pd.DataFrame]


def _read_r(raw: bytes, options: Options) -> pd.DataFrame:
    from .formats.rfile import read_r  # It imports rdata, and with it xarray.

    return read_r(raw, options)


# Each format's first bytes, its extensions and its reader.
_FORMATS: list[tuple[bytes, str, Reader]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "", read_workbook),
    (rb"PAR1\x15", ".parquet .pq", read_parquet),
    (rb"RD[XAB][23]\r?\n|X\n\0\0", ".rds .rda .rdata", _read_r),
    (rb"<stata_dta>", ".dta", partial(read_statistical, program="dta")),
    (rb"\0{12}\xc2\xea\x81\x60", ".sas7bdat", partial(read_statistical, program="sas7bdat")),
    (rb"HEADER RECORD\*{7}", ".xpt", partial(read_statistical, program="xport")),
    (rb"\$FL[23]", ".sav .zsav", partial(read_statistical, program="sav")),
]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    skip_lines: Iterable[int] = (),
    na_values: Iterable[str | float] = (),
    keep_default_na: bool = True,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    date_format: str | Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R file.

    The format, encoding, separator, decimal mark and header are found from the file. Where a
    file can be read in two ways, the error names the place and the option that settles it.

    Parameters
    ----------
    path : str or path
        The file. It may be compressed with gzip, bzip2, xz or zip.
    columns : list of str, optional
        Read and check only these. A name also finds a column that differs from it only in
        letter case, or in having spaces or dots for underscores.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an R workspace.
    encoding : str, optional
        The code page, such as `"cp1250"`.
    sep : str, optional
        The one character between values.
    decimal : {".", ","}, optional
        The decimal mark.
    header_line : int, optional
        The line or sheet row of the column names, counted from 1 as an editor shows it.
    skip_lines : list of int
        Lines or sheet rows to leave out, counted in the same way.
    na_values : list of str or numbers
        More cells or value labels that mark a missing value, such as `"Refused"` or `-99`.
    keep_default_na : bool
        Whether `NA`, `N/A`, `NaN`, `NULL`, `.` and spreadsheet errors are missing. An empty cell
        always is.
    text : list of str
        Columns to keep as labels, whatever they look like.
    numeric : list of str
        Columns to read as numbers, even if stored as text or with value labels.
    date_format : str or dict, optional
        How dates are written as text: a format such as `"%d/%m/%Y"`, or `"ISO"`. One format
        converts every column that is written so, and a dict gives the format of each named column.
        In a dict, `"Excel"` stands for a spreadsheet's day numbers, such as 43894.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file is absent, damaged, ambiguous or holds more than 4 GiB once unpacked.

    Examples
    --------
    >>> data = read_table("trial.xlsx", columns=["patient", "month", "severe"])
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';', not {sep!r}.")
    if header_line is not None and header_line < 1:
        raise ValueError(f"header_line counts from 1, so it cannot be {header_line}.")
    if date_format == EXCEL:
        raise ValueError(
            "Any number could be a spreadsheet's date. Name the column, as in "
            "date_format={'visit': 'Excel'}."
        )
    named = frozenset(map(tidy, _several(na_values)))
    formats = date_format if isinstance(date_format, Mapping) else {}
    options = Options(
        columns=None if columns is None else _several(columns),
        sheet=sheet,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        header_line=header_line,
        skip_lines=frozenset(_several(skip_lines)),
        missing=named | {"", *(MISSING_WORDS if keep_default_na else ())},
        na_values=named,
        text=_several(text),
        numeric=_several(numeric),
        date_format=DateFormat(date_format) if isinstance(date_format, str) else None,
        dates={name: DateFormat(pattern) for name, pattern in formats.items()},
    )
    with _explained(path):
        raw, extension = content(Path(path).expanduser())
        table = _reader(raw, extension)(raw, options)
        if options.date_format and not any(dtype.kind == "M" for dtype in table.dtypes):
            raise DataError(
                f"None of the columns {quoted(table.columns, 20)} has dates written as "
                f"{date_format!r}. Correct date_format=, or leave it out."
            )
    return table


@contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever stops the reading into a DataError that names the file."""
    try:
        yield
    except DataError as error:
        error.args = (f"Cannot read {path}. {error}",)
        raise
    except ImportError as error:
        raise DataError(
            f"Cannot read {path} without another package ({error}). For Parquet and .xls files, "
            "run: python -m pip install pyarrow python-calamine"
        ) from error
    except PermissionError as error:
        raise DataError(
            f"Cannot read {path}. Permission is denied, or another program has it open."
        ) from error
    except (MemoryError, Warning):
        raise
    except Exception as error:
        # Each format's library has exceptions of its own for a damaged file.
        raise DataError(
            f"Cannot read {path}. It is damaged, protected by a password or not what its name "
            f"says ({type(error).__name__}: {error}). Save it again, for instance as CSV."
        ) from error


def _several(values: Any) -> tuple[Any, ...]:
    return tuple(values) if pd.api.types.is_list_like(values) else (values,)


def _reader(raw: bytes, extension: str) -> Reader:
    """Trust the content before the name, since exports are often misnamed."""
    by_content = (reader for start, _, reader in _FORMATS if re.match(start, raw))
    by_name = (reader for _, extensions, reader in _FORMATS if extension in extensions.split())
    return next(by_content, None) or next(by_name, read_delimited)
