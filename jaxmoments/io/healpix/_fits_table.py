"""Columns of a FITS binary table, read and written in parts, so that none need fit in memory."""

import contextlib
import gzip
import os
import shutil
import tempfile
import warnings
import weakref
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import UNSEEN, InputError, is_missing
from jaxmoments.io._text import require_file

Pixels = slice | np.ndarray

FITS_BLOCK = 2880  # bytes, to a multiple of which FITS pads each header and each table
_MAPPED_AT_ONCE = 2**26  # bytes


class _Source:
    """An open file, which is closed when the last column that reads from it is gone."""

    def __init__(self, path: Path | None = None) -> None:
        """Without a path, a new temporary one."""
        self.file: IO[bytes] = path.open("rb") if path else tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, _discard, self.file)


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a full disk, which the failed write has reported
        file.close()


class Column(NamedTuple):
    """Numbers in an open file, of which each row of the table holds `repeat`."""

    name: str
    unit: str
    source: _Source
    start: int
    row: np.dtype
    rows: int
    field: str
    scale: float = 1.0
    zero: float = 0.0
    null: int | None = None
    is_logical: bool = False
    fills: tuple[float, ...] = ()

    @property
    def repeat(self) -> int:
        return int(np.prod(self.row[self.field].shape))

    @property
    def size(self) -> int:
        return self.rows * self.repeat

    def take(self, pixels: Pixels) -> Float[np.ndarray, " pixel"]:
        """Native doubles, with NaN for gaps."""
        if isinstance(pixels, slice):
            first, end, _ = pixels.indices(self.size)
            if self.repeat <= end - first:
                rows = self._cells()[first // self.repeat : -(-end // self.repeat)]
                return self._decoded(rows).ravel()[first % self.repeat :][: end - first]
            pixels = np.arange(first, end)
        groups = np.array_split(pixels, -(-self.rows * self.row.itemsize // _MAPPED_AT_ONCE))
        cells = [self._cells()[np.divmod(group, self.repeat)] for group in groups]
        return self._decoded(np.concatenate(cells))

    def _cells(self) -> np.ndarray:
        """Mapping the file anew each time leaves none of it in memory."""
        table = np.memmap(self.source.file, self.row, "r", self.start, self.rows)
        return np.asarray(table)[self.field].reshape(self.rows, self.repeat)

    def _decoded(self, raw: np.ndarray) -> np.ndarray:
        values = (raw == ord("T") if self.is_logical else raw).astype(np.float64)
        if self.null is not None:
            values[raw == self.null] = np.nan
        if (self.scale, self.zero) != (1, 0):
            values = values * self.scale + self.zero
        for fill in self.fills:  # which the file may hold in float32
            values[np.isclose(values, fill, rtol=2e-7, atol=0)] = np.nan
        if not values.min(initial=0) > UNSEEN / 2:
            values[is_missing(values)] = np.nan
        return values


def open_table(path: Path, what: str) -> tuple[Mapping[str, Any], list[Column]]:
    """The cards and the columns of the first binary table."""
    from astropy.io import fits

    require_file(path, what)
    try:
        source = _unpacked(path)
        descriptor = source.file.fileno()
        # Astropy would open a zip or bzip2 file too, and give places in what it had unpacked.
        if (start := os.pread(descriptor, 6, 0)) != b"SIMPLE":
            raise ValueError("it is neither FITS nor gzipped FITS" if start else "it is empty")
        with (
            warnings.catch_warnings(action="ignore"),
            os.fdopen(os.dup(descriptor), "rb") as duplicate,
            fits.open(duplicate, memmap=False) as units,
        ):
            table = next((unit for unit in units if isinstance(unit, fits.BinTableHDU)), None)
            if table is None:
                raise ValueError("it holds no binary table")
            cards = {**units[0].header, **table.header}
            return cards, _columns(source, table)
    except (
        *(OSError, ValueError, LookupError, TypeError, AttributeError, EOFError),
        *(zlib.error, fits.VerifyError),
    ) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        reason = str(error).split(". ")[0].split("\n")[0]
        raise InputError(
            f"{path} is not a whole HEALPix FITS map ({reason}). Check the file."
        ) from None


def _unpacked(path: Path) -> _Source:
    source = _Source(path)
    if os.pread(source.file.fileno(), 2, 0) != b"\x1f\x8b":
        return source
    scratch = _Source()
    with gzip.open(source.file) as packed:
        shutil.copyfileobj(packed, scratch.file, 2**22)
    scratch.file.seek(0)
    return scratch


def _columns(source: _Source, table: Any) -> list[Column]:
    row, start = table.columns.dtype.newbyteorder(">"), table.fileinfo()["datLoc"]
    rows = table.header["NAXIS2"]
    if row.itemsize != table.header["NAXIS1"] or not rows:
        raise ValueError("its table is empty, or not of plain numbers")
    if os.fstat(source.file.fileno()).st_size < start + rows * row.itemsize:
        raise ValueError("it ends before its table does")
    return [
        Column(
            *(column.name, str(column.unit or "").strip(), source, start, row, rows, field),
            scale=column.bscale or 1.0,
            zero=column.bzero or 0.0,
            null=column.null if row[field].base.kind in "iu" else None,
            is_logical=column.format.endswith("L"),
        )
        for column, field in zip(table.columns, row.names, strict=True)
    ]


def set_aside(like: Column, size: int, parts: Iterable[tuple[Pixels, np.ndarray]]) -> Column:
    """A column in a temporary file, with a gap wherever the parts give no value."""
    if 8 * size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
        raise InputError(
            f"A map of {size:,} pixels needs {8 * size / 1e9:.2g} GB in {folder}, which has less. "
            "Check its NSIDE, or set TMPDIR to a folder with more room."
        )
    scratch = _Source()
    for first in range(0, size, 2**20):  # written out, so that a full disk is an error here
        scratch.file.write(np.full(min(2**20, size - first), np.nan).tobytes())
    scratch.file.flush()
    for pixels, values in parts:
        np.memmap(scratch.file, np.float64, "r+")[pixels] = values
    return Column(like.name, like.unit, scratch, 0, np.dtype([("value", float)]), size, "value")


def write_rows(
    path: Path,
    columns: Mapping[str, np.ndarray],
    first: int,
    size: int,
    unit: str,
    cards: Iterable[tuple],
) -> None:
    """Some rows of a table of `size`, with UNSEEN for NaN. Others may write theirs meanwhile."""
    from astropy.io import fits

    kinds = {name: ">f8" if array.dtype.kind == "f" else ">i4" for name, array in columns.items()}
    rows = np.empty(len(next(iter(columns.values()))), list(kinds.items()))
    for name, array in columns.items():
        rows[name] = np.where(np.isnan(array), UNSEEN, array) if kinds[name] == ">f8" else array
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D" if kind == ">f8" else "J", unit) for name, kind in kinds.items()]
    ).header
    table["NAXIS2"] = size
    table.extend(cards)
    headers = (fits.PrimaryHDU().header.tostring() + table.tostring()).encode("ascii")
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.truncate(len(headers) + -(-size * rows.itemsize // FITS_BLOCK) * FITS_BLOCK)
        file.write(headers)
        file.seek(len(headers) + first * rows.itemsize)
        file.write(rows.data)
        file.flush()
        os.fsync(file.fileno())
