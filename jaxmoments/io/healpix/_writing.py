"""Maps written a part at a time, so that several processes can fill one FITS file."""

import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxmoments._core import UNSEEN
from jaxmoments.io.files import FITS_BLOCK


def write_rows(
    path: Path,
    columns: Mapping[str, np.ndarray],
    first: int,
    size: int,
    unit: str,
    cards: Iterable[tuple],
) -> None:
    """Write the rows from `first` on of a table of `size` rows, with UNSEEN for NaN."""
    kinds = {name: ">f8" if array.dtype.kind == "f" else ">i4" for name, array in columns.items()}
    rows = np.empty(len(next(iter(columns.values()))), list(kinds.items()))
    for name, array in columns.items():
        rows[name] = array
        if kinds[name] == ">f8":
            rows[name][np.isnan(array)] = UNSEEN
    headers = _table_headers(tuple(kinds.items()), size, unit, tuple(cards))
    _write_blocks(path, headers, size * rows.itemsize, {first * rows.itemsize: rows})


def write_planes(
    path: Path,
    planes: Mapping[str, np.ndarray],
    first: int,
    shape: tuple[int, ...],
    unit: str,
    cards: Iterable[tuple],
) -> None:
    """Write the pixels from `first` on of an image with that shape in each of its planes."""
    from astropy.io import fits

    header, size = fits.PrimaryHDU(np.zeros((len(planes), 1, 1))).header, shape[0] * shape[1]
    header.update(NAXIS2=shape[0], NAXIS1=shape[1], BUNIT=unit)
    header.extend([*((f"PLANE{k}", name) for k, name in enumerate(planes, 1)), *cards])
    blocks = {8 * (k * size + first): p.astype(">f8") for k, p in enumerate(planes.values())}
    _write_blocks(path, header.tostring().encode("ascii"), 8 * size * len(planes), blocks)


def _write_blocks(path: Path, headers: bytes, size: int, blocks: Mapping[int, np.ndarray]) -> None:
    """Write arrays at their offsets within `size` bytes of data, and leave the rest as it is."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.truncate(len(headers) + -(-size // FITS_BLOCK) * FITS_BLOCK)
        file.write(headers)
        for offset, block in blocks.items():
            file.seek(len(headers) + offset)
            file.write(block.data)
        file.flush()
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):  # to reuse its pages is quicker than to fill the cache
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@functools.lru_cache(maxsize=64)
def _table_headers(
    kinds: tuple[tuple[str, str], ...], size: int, unit: str, cards: tuple[tuple, ...]
) -> bytes:
    from astropy.io import fits

    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D" if kind == ">f8" else "J", unit) for name, kind in kinds]
    ).header
    table["NAXIS2"] = size
    table.extend(cards)
    return bytes((fits.PrimaryHDU().header.tostring() + table.tostring()).encode("ascii"))
