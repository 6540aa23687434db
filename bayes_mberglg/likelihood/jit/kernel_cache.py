"""Machine code on disk: when it is stale, who compiles it, and what to do when the disk fails."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, runtime

_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PATIENCE_SECONDS = 120  # with another process, which may have been suspended while compiling

# Importing numba's library of implementations is a seventh of a short program's time, and only
# compiling needs it. Skipping it relies on the internals of this release.
SKIPS_IMPORTS = numba.version_info.short == (0, 68)


@cache
def source_hash(file: str) -> str:
    """A hash of a module and of all that it imports from this package, directly or not.

    Numba watches only a function's own file, although the code and constants of others are
    compiled into it.
    """
    found = set()
    waiting = {Path(file)}
    while waiting:
        found |= waiting
        waiting = {other for path in waiting for other in _read(path)[1]} - found
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in found))).hexdigest()[:12]


@cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """A module's digest, and the files that it imports."""
    source = path.read_bytes()
    return hashlib.sha256(source).digest(), set(_imported(path, source))


def _imported(path: Path, source: bytes) -> Iterator[Path]:
    for dots, module, names in _IMPORT.findall(source):
        place = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        if not place.is_dir():
            yield place.with_suffix(".py")
            continue
        for name in re.findall(r"\w+", names.decode()):
            files = place / f"{name}.py", place / name / "__init__.py", place / "__init__.py"
            yield next(filter(Path.is_file, files))


class KernelCache(caching.FunctionCache):
    """A cache whose failure costs only time, and which one process fills while the others wait."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # The source's hash takes the place of the file's date and folder, so that a reinstalled
        # package keeps its kernels, and installations that share NUMBA_CACHE_DIR share them.
        if numba.config.CACHE_DIR:
            self._cache_path = str(Path(numba.config.CACHE_DIR, "bayes_mberglg"))
            with suppress(OSError):
                Path(self._cache_path).mkdir(exist_ok=True)
        stamp = source_hash(function.__code__.co_filename)
        self._cache_file = caching.IndexDataCacheFile(
            self._cache_path, self._impl.filename_base, stamp
        )
        self.locks = ExitStack()  # whoever compiles closes it afterwards

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._load(signature, context)) is not None:
            return found
        from filelock import FileLock

        with suppress(OSError, NotImplementedError):  # a time-out, or a disk that has no locks
            path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
            self.locks.enter_context(FileLock(path, _PATIENCE_SECONDS, is_singleton=True))
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        if SKIPS_IMPORTS:
            runtime.rtsys.initialize(context)
        else:
            context.refresh()
        try:
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            self._save_overload(signature, data)
