"""Find the data frames in an RDS file or an R workspace. No R code is run."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data

# Private, which is why pyproject.toml caps rdata's version.
from rdata.parser._xdr import ParserXDR

from ...errors import DataError
from ..options import Options, tidy
from .rcolumns import Node, columns_of
from .typed import assemble

# The codes of R's serialisation format that rdata lacks.
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_BYTECODE, _REPEAT, _REPEATED = 21, 243, 244
_CALLS = (2, 6)
_CALLS_WITH_ATTRIBUTES = (239, 240)
_HAS_ATTRIBUTES = 1 << 9
_DEEPEST = 20_000  # Each object of a workspace lies one level below the one before it.
_EXPORT = "In R, save the data frame alone, with saveRDS(as.data.frame(x), 'data.rds')."


def read_r(raw: bytes, options: Options) -> pd.DataFrame:
    """Read the data frame that was named, or else the only one that can be the table."""
    parsed = _parse(raw)
    root = Node(parsed.object, options.encoding or parsed.extra.encoding or "utf8")
    objects = root.pairs() if raw.startswith(b"RD") else {"": root}
    if not raw.startswith(b"RD") and root.type == "VEC" and not root.classes:
        objects = dict(zip(root.strings("names"), root.items(), strict=False))
    frames = {
        name: list(columns_of(node, options))
        for name, node in objects.items()
        if "data.frame" in node.classes
    }
    if not frames:
        raise DataError(f"It holds no data frame. {_EXPORT}")
    names = {name: [tidy(column) for column, _ in frame] for name, frame in frames.items()}
    return assemble(frames[options.choose(names, "data frame")], options)


def _parse(raw: bytes) -> RData:
    is_workspace = raw.startswith(b"RD")
    body = memoryview(raw)[5 * is_workspace :]
    compact = {
        **DEFAULT_ALTREP_MAP,
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
        b"deferred_string": _numbers_as_strings,
    }
    try:
        with _deep_recursion(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Tag not implemented")
            if body[:2] == b"X\n":
                parser = _RParser(body[2:], expand_altrep=True, altrep_constructor_dict=compact)
                return parser.parse_all()
            extension = ".rda" if is_workspace else ".rds"
            return parse_data(raw, altrep_constructor_dict=compact, extension=extension)
    except (KeyError, NotImplementedError, RecursionError, ValueError) as error:
        if not is_workspace and body[:2] not in (b"X\n", b"A\n", b"A\r", b"B\n"):
            raise
        raise DataError(f"It holds an object that only R can read ({error}). {_EXPORT}") from error


@contextmanager
def _deep_recursion() -> Iterator[None]:
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def _numbers_as_strings(state: RObject) -> tuple[Any, list[RObject]]:
    """Carry out a pending as.character(), which keeps NA and writes 15 significant digits."""
    source = state.value[0]
    numbers = np.ma.filled(source.value.astype(float), np.nan)
    source.value = [float(f"{number:.15g}") for number in numbers]
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for k in np.flatnonzero(np.isnan(numbers)):
        strings[k].value = None
    return info, strings


class _RParser(ParserXDR):
    """Steps over the parts of functions and fitted models at which rdata would stop."""

    def parse_int(self) -> int:
        return int.from_bytes(self.parse_string(4), signed=True)

    def parse_string(self, length: int) -> bytes:
        if len(content := self.file.read(length)) < length:
            raise EOFError("it ends too early")
        return content

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        flags = self.parse_int()
        code = flags & 0xFF
        if code in (_PACKAGE, _PERSISTENT):
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        elif code == _RAW:
            self.parse_string(self.parse_int())
        elif code == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif code not in (_WEAK_REFERENCE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, 1)
            return super().parse_R_object(references)
        skipped = _placeholder(RObjectType.RAW if code == _RAW else RObjectType.ANY)
        if code in (_PACKAGE, _PERSISTENT, _WEAK_REFERENCE):
            references.append(skipped)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return skipped

    def _skip_bytecode(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            if (code := self.parse_int()) == _BYTECODE:
                self._skip_bytecode(references)
            else:
                self._skip_constant(code, references)

    def _skip_constant(self, code: int, references: list[RObject]) -> None:
        if code == _REPEAT:
            self.parse_int()
            return
        if code == _REPEATED:
            self.parse_int()  # the place of the repeated constant
            code = self.parse_int()
        if code in _CALLS_WITH_ATTRIBUTES:
            self.parse_R_object(references)
        self.parse_R_object(references)  # A call's tag, or else the constant itself.
        if code in _CALLS + _CALLS_WITH_ATTRIBUTES:
            self._skip_constant(self.parse_int(), references)
            self._skip_constant(self.parse_int(), references)


def _placeholder(kind: RObjectType) -> RObject:
    return RObject(RObjectInfo(kind, False, False, False, 0, 0), None, None)
