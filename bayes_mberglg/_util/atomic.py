"""Write a file so that it holds either all of its old content or all of the new."""

import errno
import os
import secrets
import shutil
from pathlib import Path

from ..errors import DataError


class WriteError(DataError, OSError):
    """A file could not be written. Whatever was at its path is unchanged."""


def write_file(path: str | os.PathLike[str], content: str | bytes | memoryview) -> Path:
    """Write beside `path`, and move the file into place only when it is complete.

    Text is written as UTF-8. A replaced file keeps its permissions, and a link is followed.
    Returns the path, with `~` expanded.
    """
    given = Path(path).expanduser()
    target = given.resolve()
    failure = f"Cannot write {str(path)!r}"
    if not target.parent.is_dir():
        raise WriteError(f"{failure}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise WriteError(f"{failure}: it is not a file. Give the name of a file.")
    try:
        _replace(target, content.encode() if isinstance(content, str) else content)
    except OSError as error:
        kept = "The existing file is unchanged" if target.exists() else "Nothing was written"
        raise WriteError(f"{failure}: {error.strerror}. {kept}. {_remedy(error)}") from error
    return given


def check_writable(folder: Path) -> None:
    """Raise an OSError unless a file can be made here.

    On Windows `tempfile` would try billions of names in a folder that refuses them all.
    """
    draft = _draft(folder)
    open(draft, "xb").close()
    os.unlink(draft)


def _remedy(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Choose another place, or make room there."
    if isinstance(error, PermissionError) or error.errno == errno.EBUSY:
        return (
            "If another program, such as Word, has the file open, close it there. Otherwise "
            "choose a place where you may write."
        )
    return "Choose another place."


def _draft(folder: Path) -> str:
    return str(folder / f".{secrets.token_hex(8)}.tmp")


def _replace(target: Path, content: bytes | memoryview) -> None:
    draft = _draft(target.parent)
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
