"""Read the files of Stata, SAS and SPSS, in which a display format marks a number as a date."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd

from ...errors import DataError
from .. import dates
from ..options import Kind, Options
from ..precision import widen
from ..source import check_size
from .typed import CELL_BYTES, Unreadable, assemble, labelled, needed

_ORIGIN = "1960-01-01"
# The months that began just after a leap second.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def _without_leap_seconds(milliseconds: np.ndarray) -> pd.Series:
    leaps = (np.array(_LEAPS.split(), "datetime64[s]") - np.datetime64(_ORIGIN)).astype(float)
    seconds = milliseconds / 1000
    passed = np.searchsorted(leaps + np.arange(len(leaps)), seconds, side="right")
    return dates.from_seconds(seconds - passed, _ORIGIN)


def _weeks(weeks: np.ndarray) -> pd.Series:
    """Stata's year has 52 weeks, the first of which starts on 1 January."""
    return dates.from_months(weeks // 52 * 12, _ORIGIN) + dates.durations(weeks % 52 * 604_800)


def _business_days(days: np.ndarray) -> pd.Series:
    raise Unreadable(
        "it counts days in a business calendar, which the file does not hold. In Stata, convert "
        "it with dofb()"
    )


# For each program, the start of a display format and what the numbers then count.
_Times = dict[str, Callable[[np.ndarray], pd.Series]]
_STATA: _Times = {
    r"%-?t?d": partial(dates.from_days, origin=_ORIGIN),
    r"%-?tc": lambda milliseconds: dates.from_seconds(milliseconds / 1000, _ORIGIN),
    r"%-?tC": _without_leap_seconds,
    r"%-?tw": _weeks,
    r"%-?tm": partial(dates.from_months, origin=_ORIGIN),
    r"%-?tq": lambda quarters: dates.from_months(3 * quarters, _ORIGIN),
    r"%-?th": lambda halves: dates.from_months(6 * halves, _ORIGIN),
    r"%-?tb": _business_days,
}
_SPSS: _Times = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS": partial(dates.from_seconds, origin="1582-10-14"),
    r"[DM]?TIME": dates.durations,
}
_WIDTH = r"[\d.]*$"
_SAS: _Times = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
    rf"|NLDATM[A-Z]*|[A-Z]{{3}}DFDT){_WIDTH}": partial(dates.from_seconds, origin=_ORIGIN),
    r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|NAME|TH)"
    r"|QTRR?|YEAR|(YY)?WEEK[UVW]|WEEKDAY|(WEEK|WORD)DAT[EX]|JUL(IAN|DAY)|PDJUL[GI]|H(EB)?DATE"
    r"|MINGUO|NENGO|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|WDX|WKX))"
    + _WIDTH: partial(dates.from_days, origin=_ORIGIN),
    r"(TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP))"
    + _WIDTH: dates.durations,
}
_TIMES = {"dta": _STATA, "sav": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def read_statistical(raw: bytes, options: Options, program: str) -> pd.DataFrame:
    """Read the columns that are needed. `program` is the end of pyreadstat's function name."""
    import pyreadstat

    read = partial(getattr(pyreadstat, f"read_{program}"), encoding=options.encoding)
    with _decoding():
        _, meta = read(BytesIO(raw), metadataonly=True)
        stored = meta.column_names
        wanted = needed(stored, options)
        check_size((meta.number_rows or 0) * len(wanted) * CELL_BYTES)
        frame, meta = read(BytesIO(raw), usecols=wanted, disable_datetime_conversion=True)

    def load(name: str, kind: Kind) -> pd.Series:
        values = frame[name]
        display = meta.original_variable_types.get(name) or ""
        if meta.readstat_variable_types.get(name) == "float":  # pyreadstat gives it as float64
            values = widen(values.astype(np.float32))
        convert = _converter(program, display)
        if convert and kind != "numeric" and pd.api.types.infer_dtype(values) != "string":
            numbers = values.astype(float)
            return convert(numbers.mask(numbers.isin(options.missing_codes)).to_numpy())
        labels = meta.variable_value_labels.get(name)
        return labelled(values, labels, options, kind) if labels else values

    return assemble([(name, partial(load, name)) for name in stored], options)


@contextmanager
def _decoding() -> Iterator[None]:
    """Tell text in an unstated code page from damage."""
    from pyreadstat import ReadstatError

    try:
        yield
    except (UnicodeDecodeError, ReadstatError) as error:
        if isinstance(error, ReadstatError) and not re.search("encoding|character set", str(error)):
            raise
        raise DataError(
            f"Its text cannot be decoded ({error}). Name the code page, as in encoding='cp1252'."
        ) from error


def _converter(program: str, display: str) -> Callable[[np.ndarray], pd.Series] | None:
    display = display if program == "dta" else display.upper()
    return next((f for start, f in _TIMES[program].items() if re.match(start, display)), None)
