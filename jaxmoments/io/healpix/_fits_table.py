"""The columns of a FITS table or the planes of an image, read in parts that fit in memory."""

import contextlib
import gzip
import itertools
import math
import os
import shutil
import tempfile
import warnings
import weakref
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import UNSEEN, InputError, is_missing
from jaxmoments.io.files import require_file
from jaxmoments.io.healpix._header import Cards, number_of

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU, ImageHDU


Pixels = slice | np.ndarray

_MAPPED_AT_ONCE = 2**26  # bytes
_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


class _Source:
    """An open file, which is closed when the last column that reads from it is gone."""

    def __init__(self, path: Path | None = None) -> None:
        """Open the file, or a new temporary one if there is no path."""
        self.file: IO[bytes] = path.open("rb") if path else tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, _discard, self.file)

    def start(self, size: int) -> bytes:
        """The first bytes. No buffer is filled, so any other reader starts from them too."""
        start = os.read(self.file.fileno(), size)
        os.lseek(self.file.fileno(), 0, os.SEEK_SET)
        return start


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
    nulls: tuple[float, ...] = ()  # gaps, as they are stored
    is_logical: bool = False
    fills: tuple[float, ...] = ()  # gaps, once they are scaled
    number: int = 0  # in its table, from 1

    @property
    def repeat(self) -> int:
        return math.prod(self.row[self.field].shape)

    @property
    def size(self) -> int:
        return self.rows * self.repeat

    @property
    def is_numeric(self) -> bool:
        return self.row[self.field].base.kind in "fiub"

    @property
    def is_integer(self) -> bool:
        return self.row[self.field].base.kind in "iu"

    def with_fill(self, fill: float) -> "Column":
        """An end of a scaled integer's range, such as -32768, is meant as it is stored."""
        kind = self.row[self.field].base
        if self.is_integer and abs(fill) >= np.iinfo(kind).max:
            return self._replace(nulls=(*self.nulls, fill), fills=(*self.fills, fill))
        return self._replace(fills=(*self.fills, fill))

    def take(self, pixels: Pixels, out: np.ndarray | None = None) -> Float[np.ndarray, " pixel"]:
        """Native doubles, with NaN for gaps."""
        raw = self.undecoded(pixels)
        values = np.empty(len(raw)) if out is None else out
        values[:] = raw == ord("T") if self.is_logical else raw
        for null in self.nulls:
            with np.errstate(over="ignore"):  # it is rounded to the column's type
                values[raw == null] = np.nan
        if (self.scale, self.zero) != (1, 0):
            values *= self.scale
            values += self.zero
        for fill in self.fills:  # which the file may hold in float32
            values[np.isclose(values, fill, rtol=2e-7, atol=0)] = np.nan
        if not values.min(initial=0) > UNSEEN / 2:
            values[is_missing(values)] = np.nan
        return values

    def is_positive(self, pixels: Pixels) -> Bool[np.ndarray, " pixel"]:
        if self.nulls or self.fills or self.is_logical or (self.scale, self.zero) != (1, 0):
            return self.take(pixels) > 0
        return self.undecoded(pixels) > 0

    def has_positive(self) -> bool:
        parts = (slice(first, first + 2**18) for first in range(0, self.size, 2**18))
        return any(self.is_positive(part).any() for part in parts)

    def undecoded(self, pixels: Pixels) -> np.ndarray:
        """The numbers as they are stored, perhaps as a view of the file."""
        if isinstance(pixels, slice):
            first, end, _ = pixels.indices(self.size)
            if self.repeat <= end - first:
                rows = self._cells()[first // self.repeat : -(-end // self.repeat)]
                return rows.reshape(-1)[first % self.repeat :][: end - first]
            pixels = np.arange(first, end)
        groups = np.array_split(pixels, -(-self.rows * self.row.itemsize // _MAPPED_AT_ONCE))
        return np.concatenate([self._cells()[np.divmod(group, self.repeat)] for group in groups])

    def _cells(self) -> np.ndarray:
        """Mapping the file anew each time leaves none of it in memory."""
        table = np.memmap(self.source.file, self.row, "r", self.start, self.rows)
        return np.asarray(table)[self.field].reshape(self.rows, self.repeat)


def count_of(pixels: Pixels, size: int) -> int:
    """The number of these pixels in a map of that size."""
    return len(range(size)[pixels] if isinstance(pixels, slice) else pixels)


def open_columns(path: Path, what: str) -> tuple[Cards, list[Column]]:
    """The cards and the columns of the first binary table or CAR image."""
    from astropy.io import fits

    require_file(path, what)
    try:
        source = _unpacked(path)
        descriptor = source.file.fileno()
        # Astropy would open a zip or bzip2 file too, and give places in what it had unpacked.
        if (start := source.start(6)) != b"SIMPLE":
            raise ValueError("it is neither FITS nor gzipped FITS" if start else "it is empty")
        with (
            warnings.catch_warnings(action="ignore"),
            os.fdopen(os.dup(descriptor), "rb") as duplicate,
            fits.open(duplicate, memmap=False) as units,
        ):
            for unit in units:
                is_car = str(unit.header.get("CTYPE1")).endswith("-CAR")
                if is_car or isinstance(unit, fits.BinTableHDU):
                    if isinstance(unit, fits.CompImageHDU):
                        raise ValueError("its image is compressed in tiles, which funpack undoes")
                    cards = {**units[0].header, **unit.header}
                    is_table = isinstance(unit, fits.BinTableHDU)
                    return cards, (_columns if is_table else _planes)(source, unit, cards)
            raise ValueError("it holds no binary table, and no image in the projection CAR")
    except (
        *(OSError, ValueError, LookupError, TypeError, AttributeError, EOFError),
        *(zlib.error, fits.VerifyError),
    ) as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        reason = str(error).split(". ")[0].split("\n")[0]
        raise InputError(
            f"{path} is not a whole HEALPix or CAR FITS map ({reason}). Check the file."
        ) from None


def _unpacked(path: Path) -> _Source:
    source = _Source(path)
    if source.start(2) != b"\x1f\x8b":
        return source
    scratch = _Source()
    with gzip.open(source.file) as packed:
        shutil.copyfileobj(packed, scratch.file, 2**22)
    scratch.file.seek(0)
    return scratch


def _columns(source: _Source, table: "BinTableHDU", cards: Cards) -> list[Column]:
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
            nulls=_nulls(cards, number),
            is_logical=column.format.endswith("L"),
            number=number,
        )
        for number, (column, field) in enumerate(zip(table.columns, row.names, strict=True), 1)
    ]


def _planes(source: _Source, image: "ImageHDU", cards: Cards) -> list[Column]:
    """Each plane as a column. Without a card PLANEn, it is named for its Stokes parameters."""
    *leading, rows, columns = image.shape
    for axis, length in enumerate(reversed(leading), 3):
        if length > 1 and (kind := cards.get(f"CTYPE{axis}", "")) not in ("", "STOKES"):
            raise ValueError(f"its axis {axis} is {kind}, where a map has Stokes parameters")
    bits, start, size = cards["BITPIX"], image.fileinfo()["datLoc"], rows * columns
    row = np.dtype([("value", _IMAGE_TYPES[bits])])
    count, lengths = math.prod(leading), [length for length in leading if length > 1]
    if not 0 < count * size * row.itemsize <= os.fstat(source.file.fileno()).st_size - start:
        raise ValueError("its image is empty, or ends too early")
    names = [f"COLUMN{number + 1}" for number in range(count)]
    if lengths in ([2], [3], [2, 2], [3, 3]):
        names = list(map("".join, itertools.product("IQU"[-lengths[0] :], repeat=len(lengths))))
    scale, zero = cards.get("BSCALE", 1.0), cards.get("BZERO", 0.0)
    first = Column("", "", source, start, row, size, "value", scale, zero, _nulls(cards, 0))
    return [
        first._replace(
            name=str(cards.get(f"PLANE{k + 1}", name)), start=start + k * size * row.itemsize
        )
        for k, name in enumerate(names)
    ]


def _nulls(cards: Cards, number: int) -> tuple[float, ...]:
    """The standard has TNULL for integers and BLANK for images, but writers use both for any."""
    nulls = (number_of(cards.get(key)) for key in (f"TNULL{number}", "BLANK"))
    return tuple(null for null in nulls if null is not None and not is_missing(null))


def _scratch(size: int) -> _Source:
    """A temporary file of that many doubles, all NaN."""
    if 8 * size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
        raise InputError(
            f"Maps of {size:,} values need {8 * size / 1e9:.2g} GB in {folder}, which has less. "
            "Check their NSIDE, or set TMPDIR to a folder with more room."
        )
    scratch = _Source()
    for first in range(0, size, 2**20):  # written out, so that a full disk is an error here
        scratch.file.write(np.full(min(2**20, size - first), np.nan).tobytes())
    scratch.file.flush()
    return scratch


def scratch_array(size: int) -> Float[np.ndarray, " size"]:
    """An array that is mapped from a temporary file, which lasts as long as the array does."""
    scratch = _scratch(size)
    return np.asarray(np.memmap(scratch.file, np.float64, "r+"))


def set_aside(like: Column, size: int, parts: Iterable[tuple[Pixels, np.ndarray]]) -> Column:
    """A column in a temporary file, with a gap wherever the parts give no value."""
    scratch = _scratch(size)
    for pixels, values in parts:
        np.memmap(scratch.file, np.float64, "r+")[pixels] = values
    return Column(like.name, like.unit, scratch, 0, np.dtype([("value", float)]), size, "value")
