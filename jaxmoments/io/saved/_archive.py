"""A zip of one JSON description and its arrays, written atomically and read with suspicion."""

import contextlib
import json
import math
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import PyTree, Shaped
from numpy.lib import format as npy

from jaxmoments._core import Document, InputError
from jaxmoments._version import __version__

FORMAT = 3  # the newest. A file has the oldest that can hold it, so that earlier releases read it

# JSON's types, and arrays. A user's text is never a key, so it cannot pass for part of the format.

_INDEX = "result.json"
_MOST_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}

# What the readers of zip, JSON and NPY raise on bad bytes, and ours on a wrong description.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),
    *(SyntaxError, tokenize.TokenError, ValueError, LookupError, TypeError, AttributeError),
)


class RefusedError(InputError):
    """A file that cannot be loaded, for a reason that the message already gives in full."""


def write_archive(path: Path, description: Document, overwrite: bool, format: int = 1) -> None:
    """`path` is as it was until the new file is complete."""
    arrays: list[np.ndarray] = []
    header = {"program": "jaxmoments", "format": format, "version": __version__}
    text = json.dumps(_packed(header | description, arrays), indent=1, allow_nan=False)
    with atomic(path, overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_entry(_INDEX, 0), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(_entry(f"{number}.npy", array.nbytes), "w") as member:
                npy.write_array(member, array, allow_pickle=False)


def _entry(name: str, size: int) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)  # undated, so that equal results give equal files
    entry.file_size = size  # from which zipfile tells whether it needs 64 bits
    entry.external_attr = 0o644 << 16
    return entry


def _packed(value: object, arrays: list[np.ndarray]) -> object:
    """Plain JSON, with the arrays moved to the list."""
    if isinstance(value, dict):
        return {key: _packed(entry, arrays) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_packed(entry, arrays) for entry in value]
    if not hasattr(value, "dtype"):
        return value
    array = np.asarray(value)
    if not array.ndim and array.dtype == np.float64 and np.isfinite(array):
        return float(array)
    once = (slice(None) if stride else slice(1) for stride in array.strides)
    arrays.append(array[(*once, ...)])
    return {"array": f"{len(arrays) - 1}.npy", "shape": array.shape}


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    _refuse_if_taken(path, overwrite)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            with open(temporary, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())  # some file systems report a full disk only here
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Saving was interrupted, and {path} is as it was. Save again.")
            raise
        if not overwrite:
            # A link, unlike a renaming, fails if another writer came first. Not all disks have it.
            with contextlib.suppress(OSError):
                os.link(temporary, target)
                return
            _refuse_if_taken(path, overwrite)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _refuse_if_taken(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a file's name, such as result.jmz.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True.")


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn whatever bad content raises into one message."""
    try:
        yield
    except RefusedError:
        raise
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise RefusedError(
            f"{path} is cut short or damaged ({cause or 'it ends early'}). Copy it again, in "
            "binary mode, or save the result anew."
        ) from error


def read_archive(path: Path) -> Document:
    """The description, with its arrays in place."""
    run = path if path.is_dir() else path.parent
    if not path.is_file() and (run / "maps").is_dir() and not any(run.glob("*.jmz")):
        raise InputError(
            f"{path} is no saved result: `fit` and `sample` on maps write FITS files instead. Read "
            f"those in {run / 'maps'} with healpy.read_map(file, field=None)."
        )
    if path.is_dir():
        example = max(path.glob("*.jmz"), default=path / "result.jmz")
        raise InputError(f"{path} is a folder. Name the file, such as {example}.")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its rights."
        ) from error
    with file, damage_reported(path):
        if not (start := file.read(2)):
            raise RefusedError(f"{path} is empty. Copy it again, or save the result anew.")
        if not b"PK".startswith(start):
            raise _foreign(path)
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                if entry.file_size > _MOST_EXPANSION.get(entry.compress_type, 0) * size:
                    raise ValueError(f"{entry.filename!r} has an impossible size or compression")
            if _INDEX not in archive.namelist():
                raise _foreign(path)
            description = json.loads(archive.read(_INDEX))
            _check_format(path, description)
            return _unpacked(description, archive)


def _foreign(path: Path) -> RefusedError:
    return RefusedError(
        f"{path} is not a saved result. Give a file that jaxmoments.io.save wrote, or the "
        "result.jmz of a run."
    )


def _check_format(path: Path, description: object) -> None:
    if not isinstance(description, dict) or description.get("program") != "jaxmoments":
        raise _foreign(path)
    if type(number := description["format"]) is not int or number < 1:
        raise ValueError(f"its format is {number!r}")
    if number > FORMAT:
        raise RefusedError(
            f"{path} has format {number}, from jaxmoments {description.get('version')}, but this "
            f"is {__version__}, which reads up to format {FORMAT}. Load it with a newer "
            "release of jaxmoments."
        )


def _unpacked(value: object, archive: zipfile.ZipFile) -> PyTree:
    if isinstance(value, list):
        return [_unpacked(entry, archive) for entry in value]
    if not isinstance(value, dict):
        return value
    if "array" not in value:
        return {key: _unpacked(entry, archive) for key, entry in value.items()}
    array, shape = _read_array(archive, value["array"]), tuple(value["shape"])
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _read_array(archive: zipfile.ZipFile, name: str) -> Shaped[np.ndarray, "..."]:
    try:
        entry = archive.getinfo(name)
    except KeyError:
        raise KeyError(name) from None
    with archive.open(entry) as member:
        shape, _, dtype = _HEADERS[npy.read_magic(member)](member)
        if dtype.kind not in "fiub":
            raise ValueError(f"{name!r} holds {dtype}, not numbers")
        # So no header allocates more than is there; and reading ends where the CRC is checked.
        if member.tell() + math.prod(shape) * dtype.itemsize != entry.file_size:
            raise ValueError(f"{name!r} has not the size that its shape {shape} needs")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def as_array(value: object) -> Shaped[np.ndarray, "..."]:
    """An array of a description, where one finite double is a plain number."""
    if type(value) in (int, float):
        return np.array(value, float)
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{value!r:.40} stands in place of numbers")
    return value
