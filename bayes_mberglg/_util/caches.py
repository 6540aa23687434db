"""PyTensor and ArviZ keep files in the user's home, which may be read-only, full or damaged."""

import atexit
import os
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

from ..errors import warn
from .atomic import check_writable

_T = TypeVar("_T")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder)
    except OSError:
        return False
    return True


def _scratch() -> str:
    folder = tempfile.mkdtemp(prefix="mberglg-")
    owner = os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return folder


def find_place_to_compile() -> None:
    """Give PyTensor, and this process's workers, a temporary folder if its own cannot be made."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    chosen = "compiledir" in flags or os.path.exists(os.getenv("PYTENSORRC", home / ".pytensorrc"))
    if os.name != "posix" or chosen or "pytensor" in sys.modules:
        return
    if not _is_writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_scratch()}".lstrip(",")


@contextmanager
def writable_user_cache() -> Iterator[None]:
    """A temporary cache folder if the user's cannot be written. ArviZ 0.23's import needs one."""
    usual = os.environ.get("XDG_CACHE_HOME")
    if not _is_writable(user_cache_path()):
        os.environ["XDG_CACHE_HOME"] = _scratch()
    try:
        yield
    finally:
        os.environ.pop("XDG_CACHE_HOME", None)
        if usual is not None:
            os.environ["XDG_CACHE_HOME"] = usual


def despite_the_cache(work: Callable[[], _T]) -> _T:
    """Do work that PyTensor compiles, and do it again without its cache if that fails."""
    from pytensor import config

    try:
        return work()
    except Exception as error:
        if not _comes_from_cache(error):
            raise
        cause = (
            f"PyTensor's cache of compiled code is damaged, or its disk is full ({_root(error)!r})"
            f". Delete the folder {config.base_compiledir / 'numba'}, and check the free space."
        )
    warn(f"{cause} Until then, models are compiled afresh each time.")
    try:
        with config.change_flags(numba__cache=False):
            return work()
    except Exception as error:
        if not _comes_from_cache(error):
            raise
        raise OSError(cause) from error


def _root(error: BaseException) -> BaseException:
    while (earlier := error.__cause__ or error.__context__) is not None:
        error = earlier
    return error


def _comes_from_cache(error: BaseException) -> bool:
    frames = (f for e in (error, _root(error)) for f, _ in traceback.walk_tb(e.__traceback__))
    return any(frame.f_globals.get("__name__") == "numba.core.caching" for frame in frames)
