"""Write a file so that it holds either all of its old content or all of the new."""

import os
import secrets
import shutil
from pathlib import Path

from .errors import DataError


class WriteError(DataError, OSError):
    """A file could not be written. Whatever was at its path is unchanged."""


def write_file(path: str | os.PathLike[str], content: str | bytes | memoryview) -> Path:
    """Write beside `path`, and move the file into place only when it is complete.

    Text is written as UTF-8. A replaced file keeps its permissions, and a link is followed.
    Returns the path, with `~` expanded.
    """
    given = Path(path).expanduser()
    target, failure = given.resolve(), f"Cannot write {str(path)!r}"
    if not target.parent.is_dir():
        raise WriteError(f"{failure}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise WriteError(f"{failure}: it is not a file. Give the name of a file.")
    try:
        _replace(target, content.encode() if isinstance(content, str) else content)
    except OSError as error:
        kept = "The existing file is unchanged" if target.exists() else "Nothing was written"
        raise WriteError(
            f"{failure}: {error.strerror}. {kept}. Choose another place, or make room there."
        ) from error
    return given


def _replace(target: Path, content: bytes | memoryview) -> None:
    draft = str(target.with_name(f".{secrets.token_hex(8)}.tmp"))
    try:
        with open(draft, "xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        # No Python function runs first, since a pending Ctrl-C would be raised on entering it.
        try:  # noqa: SIM105
            os.unlink(draft)
        except FileNotFoundError:
            pass
