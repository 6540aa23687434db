"""The container: a versioned netCDF-4 file of checksummed arrays and JSON documents."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from .. import __version__
from .._util import limits
from .._util.atomic import write_file
from ..errors import DataError
from .scalars import plain_dtype

FORMAT = "bayes-mberglg fit"
VERSION = 4
_HOME = "/mberglg"
_MAGIC = b"\x89HDF\r\n\x1a\n"
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_BEST_COMPRESSION = 1032  # Of deflate, so no sound file unpacks to more.
_CHUNK_CELLS = 131_072
# Smaller arrays share one variable, since each variable costs kilobytes and milliseconds.
_POOLED_BYTES = 2**20

Reference = dict[str, Any]


class Writer:
    """Puts arrays into the file, and returns the references by which `Reader` finds them."""

    def __init__(self, file: h5netcdf.File) -> None:
        self.file = file
        self._home = file.create_group(_HOME)
        self._pool = bytearray()
        self.prefix = ""  # before the names of one imputation's arrays and groups

    def array(self, values: np.ndarray, name: str | None = None) -> Reference:
        """Store an array of booleans, numbers or times in the fit's own group."""
        if name is None and values.nbytes < _POOLED_BYTES:
            start = len(self._pool)
            self._pool += values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
            return {"start": start, "shape": values.shape, "dtype": values.dtype.name}
        name = self.prefix + name if name else f"array_{len(self._home.variables)}"
        return self.variable(self._home, name, [f"size_{n}" for n in values.shape], values)

    def document(self, content: Any, name: str | None = None) -> Reference:
        """Store JSON as an array of bytes, which unlike an attribute has a checksum."""
        text = json.dumps(content, allow_nan=False, separators=(",", ":"))
        return self.array(np.frombuffer(text.encode(), dtype=np.uint8), name)

    def finish(self) -> None:
        """Store the small arrays."""
        self.array(np.frombuffer(self._pool, dtype=np.uint8), "pool")

    def variable(
        self, group: h5netcdf.Group, name: str, dims: Sequence[str], values: np.ndarray
    ) -> Reference:
        """Store an array in any group, under named dimensions."""
        dtype = values.dtype
        dims = list(dims)
        if dtype.kind == "c":
            values = np.stack([values.real, values.imag], axis=-1)
            dims = [*dims, "complex"]
        wider = {"b": np.int8, "m": np.int64, "M": np.int64}.get(dtype.kind, values.dtype.name)
        values = values.astype(np.float32 if dtype == np.float16 else wider, copy=False)
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in group.dimensions:
                group.dimensions[dim] = size
        options: dict[str, Any] = {}
        if values.ndim and values.size:
            options = {"chunks": _chunks(values.shape), "fletcher32": True}
            if _repeats(values):
                options |= {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        group.create_variable(name, tuple(dims), values.dtype, data=values, **options)
        return {"path": f"{group.name}/{name}", "dtype": dtype.name}


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    inner = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return tuple(min(n, max(1, _CHUNK_CELLS // rest)) for n, rest in zip(shape, inner, strict=True))


def _repeats(values: np.ndarray) -> bool:
    """Whether compression is worth its time. It gains little on floats that all differ."""
    sample = values.flat[:4096]
    return values.dtype.kind != "f" or len(np.unique(sample)) < 0.7 * len(sample)


class Reader:
    """Follows the references that `Writer` made. `version` is the number of the file's format."""

    def __init__(self, file: h5py.File, size: int, version: int) -> None:
        self.version = version
        self._file = file
        self._budget = min(2 * _BEST_COMPRESSION * size, 8 * limits.MAX_FILE_BYTES)

    def array(self, reference: Reference) -> np.ndarray:
        """An array with its original type."""
        dtype = plain_dtype(reference["dtype"])
        if "start" in reference:
            count = math.prod(reference["shape"])
            self._spend(abs(count) * dtype.itemsize)
            values = np.frombuffer(self._pool, dtype.newbyteorder("<"), count, reference["start"])
            return values.astype(dtype).reshape(reference["shape"])
        stored = self._dataset(reference["path"])
        self._spend(stored.size * max(dtype.itemsize // 2, stored.dtype.itemsize))
        values = np.asarray(stored[()])
        if dtype.kind == "c":
            return values.view(dtype)[..., 0]
        return values.astype(dtype, copy=False)

    def document(self, reference: Reference) -> Any:
        """The content of a JSON document."""
        return json.loads(self.array(reference).tobytes())

    def manifest(self) -> Any:
        """The document that describes the whole fit."""
        return self.document({"path": f"{_HOME}/manifest", "dtype": "uint8"})

    @cached_property
    def _pool(self) -> np.ndarray:
        return self.array({"path": f"{_HOME}/pool", "dtype": "uint8"})

    def _spend(self, size: int) -> None:
        self._budget -= size
        if self._budget < 0:
            raise ValueError("its arrays claim to be far larger than the file")

    def _dataset(self, path: str) -> h5py.Dataset:
        """Refuse the HDF5 features that would open other files or load plug-ins."""
        node = self._file
        for name in path.strip("/").split("/"):
            if not isinstance(node.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{path} is not in it")
            node = node[name]
        settings = node.id.get_create_plist()
        filters = {settings.get_filter(i)[0] for i in range(settings.get_nfilters())}
        if node.external or node.is_virtual or node.dtype.kind not in "iuf" or filters - _FILTERS:
            raise ValueError(f"{path} is not a plain array")
        return node


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Writer]:
    """Build the file in memory, then write it whole. HDF5 crashes if a write of its own fails."""
    image = BytesIO()
    with h5netcdf.File(image, "w") as file:
        # Fixed-length text: HDF5 can loop for ever on a damaged variable-length string.
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = VERSION
        file.attrs["written_by"] = np.bytes_(__version__)
        writer = Writer(file)
        yield writer
        writer.finish()
    content = image.getbuffer()
    if content.nbytes > limits.MAX_FILE_BYTES:
        raise DataError(
            f"The saved fit would exceed the limit of {limits.MAX_FILE_BYTES:,} bytes. "
            "Fit with only the columns that you need, or keep fewer draws."
        )
    write_file(path, content)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Reader]:
    """Open a saved fit. Whatever goes wrong inside the block is reported as damage."""
    source = Path(path).expanduser()
    shown = repr(str(path))
    if not source.is_file():
        raise DataError(f"There is no file {shown}. Check its name and folder.")
    size = source.stat().st_size
    if size > limits.MAX_FILE_BYTES:
        raise DataError(f"{shown} has {size:,} bytes, and the limit is {limits.MAX_FILE_BYTES:,}.")
    foreign = DataError(
        f"{shown} is not a saved fit. load() opens the files that fit.save() writes; "
        "read data with read_table()."
    )
    try:
        stream = source.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {shown}: {error.strerror}.") from error
    with stream:
        if not _MAGIC.startswith(stream.read(len(_MAGIC))):
            raise foreign
        try:
            with h5py.File(stream, "r") as file:
                if _text(file.attrs.get("format")) != FORMAT:
                    raise foreign
                if (version := np.asarray(file.attrs["format_version"]).item()) > VERSION:
                    raise DataError(
                        f"{shown} has format {version}, from the newer bayes-mberglg "
                        f"{_text(file.attrs.get('written_by'))}. This is {__version__}, which "
                        f"reads up to format {VERSION}. Upgrade bayes-mberglg."
                    )
                yield Reader(file, size, version)
        except (DataError, ImportError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"{shown} is truncated or damaged ({error}). Copy it again, or save the fit again."
            ) from error


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
