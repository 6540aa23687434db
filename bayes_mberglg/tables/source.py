"""Get a file's bytes, unpacked and within the size limit."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

from .._util import limits
from ..errors import DataError, quoted

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_CHUNK_BYTES = 1 << 22


def check_size(size: int) -> None:
    """Refuse content that takes more than the limit, on disk or unpacked."""
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"It holds more than the limit of {limits.MAX_FILE_BYTES:,} bytes of data. "
            "Save only the rows and columns that the model needs."
        )


def content(path: Path) -> tuple[bytes, str]:
    """Return the bytes, and the lower-case extension that is left once they are unpacked."""
    if not path.is_file():
        raise DataError("It is a folder." if path.is_dir() else "There is no such file.")
    check_size(path.stat().st_size)
    raw = path.read_bytes()
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    for signature, unpack in _COMPRESSIONS.items():
        if re.match(signature, raw):
            # These formats do not state their size reliably, so count before keeping anything.
            with unpack(BytesIO(raw)) as stream:
                while stream.read(_CHUNK_BYTES):
                    check_size(stream.tell())
                stream.seek(0)
                raw = stream.read()
            break
    if raw.startswith(b"PK\x03\x04"):
        raw, name = _from_archive(raw, name)
    if not raw:
        raise DataError("The file is empty.")
    return raw, Path(name).suffix


def _from_archive(raw: bytes, name: str) -> tuple[bytes, str]:
    """Return a workbook as it is, and the only file of any other archive."""
    with zipfile.ZipFile(BytesIO(raw)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
        if _WORKBOOK_PARTS.intersection(names):
            return raw, name
        files = [n for n in names if not n.endswith(("/", ".DS_Store")) and "__MACOSX" not in n]
        if len(files) != 1:
            raise DataError(f"The archive holds {quoted(files)}. Unpack it and name one file.")
        inner = archive.read(files[0])
    if inner.startswith(b"PK\x03\x04"):
        raise DataError(f"The archive holds {files[0]!r}, which is itself packed. Unpack it first.")
    return inner, files[0].lower()
