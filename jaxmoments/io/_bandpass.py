"""Band-passes from Planck's RIMO files and from tables."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmoments._core import (
    MOST_RIMO_BYTES,
    AnyArray,
    InputError,
    as_frequencies,
    suggest,
    warn,
)
from jaxmoments.instrument import Bandpass
from jaxmoments.io import tables
from jaxmoments.io.files import opened_fits, read_bytes, require_file

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU


_PREFIX = "BANDPASS_"
_LFI = {"030": 28.4, "044": 44.1, "070": 70.4}  # their nominal frequencies


class _Found(NamedTuple):
    nu: np.ndarray
    name: str | None  # of that column, with any unit; None once it is in GHz
    transmission: np.ndarray
    response: str | None = None
    frequency: float | None = None


def read_bandpass(
    path: str | os.PathLike[str],
    *,
    response: str | None = None,
    channel: str | None = None,
    frequency: float | None = None,
    frequency_range: Sequence[float] | None = None,
    frequency_unit: str | None = None,
    columns: Sequence[int] | None = None,
    **options: Any,
) -> Bandpass:
    """A band from a Planck RIMO file, or from a table of frequency and transmission.

    Args:
        response: "intensity" or "rayleigh_jeans". Only a RIMO file can do without it.
        channel: In a RIMO file, such as "100" or "030". By default, the one at `frequency`.
        frequency: The nominal one, in GHz. A RIMO file has its own.
        frequency_range: The lowest and the highest frequency of the rows to keep, in GHz.
        frequency_unit: Of a table whose header has none. The default is GHz.
        columns: Those of frequency and transmission, from 1, where the header is not clear.
        options: `shift`, `gain` and `tolerance`, as for `Bandpass`.

    Example:
        >>> nu = np.linspace(80, 120, 81)
        >>> np.savetxt("band.txt", np.transpose([nu, np.exp(-(((nu - 100) / 6) ** 2))]))
        >>> print(f"{jm.io.read_bandpass('band.txt', response='intensity').frequency:.1f} GHz")
        100.0 GHz
    """
    require_file(path := Path(path), "band-pass")
    nominal: AnyArray = None if frequency is None else as_frequencies(frequency, "`frequency`")
    rimo = _from_rimo(path, channel, nominal)
    if rimo and columns is not None and list(columns) != [1, 2]:
        raise InputError(f"{path} is a RIMO file, so `columns` has no meaning. Remove it.")
    found = rimo or _from_table(path, channel, columns, frequency_unit)
    if not (response or found.response):
        raise InputError(
            f'{path} does not say what its transmission multiplies. Give `response`: "intensity", '
            'or "rayleigh_jeans" as for WMAP and Planck LFI.'
        )
    if found.response and response not in (None, found.response):
        raise InputError(f"This band of {path} responds to {found.response}. Remove `response`.")
    nu = np.array(found.nu, float)
    if found.name is not None:
        unit = tables.frequency_unit(path, found.name, frequency_unit)
        nu[nu > 0] = tables.in_gigahertz(nu[nu > 0], unit)
    options["frequency"] = found.frequency if nominal is None else nominal
    options["frequency_range"] = frequency_range
    try:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            band = Bandpass(nu, found.transmission, str(response or found.response), **options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in doubts:  # a run has many bands, so say which
        warn(f"{path}: {doubt.message}", doubt.category)
    if not (rimo or doubts) and frequency_range is None:
        _warn_if_cut_short(path, nu, found.transmission)
    return band


def _warn_if_cut_short(path: Path, nu: np.ndarray, transmission: np.ndarray) -> None:
    ends = np.abs(transmission[[np.argmin(nu), np.argmax(nu)]]) / np.abs(transmission).max()
    if ends.max() > 0.3 and ends.min() < 0.03:
        warn(
            f"{path} fades at one end, but stops at {ends.max():.0%} of its peak at the other. "
            "Check that it is not cut short."
        )


def _from_table(
    path: Path, channel: str | None, columns: Sequence[int] | None, unit: str | None
) -> _Found:
    if channel is not None:
        raise InputError(f"{path} is not a RIMO file, so `channel` has no meaning. Remove it.")
    nu, transmission = tables.band(tables.read_table(path), columns, unit)
    return _Found(nu, None, transmission)


def _from_rimo(path: Path, channel: str | None, frequency: float | None) -> _Found | None:
    """None for any other kind of file."""
    if not (bands := _rimo_bands(path)):
        return None
    nominals = {name: _nominal(name) for name in bands}
    if channel is not None:
        spelt = str(channel).upper().removeprefix(_PREFIX).lstrip("F0")
        names = [name for name in bands if name.lstrip("F0") == spelt]
    else:  # a whole channel, not one of its detectors
        whole = {n: nu for n, nu in nominals.items() if nu and re.fullmatch(r"F?\d+", n)}
        names = [n for n, nu in whole.items() if frequency and abs(nu / frequency - 1) < 0.06]
    if len(names) != 1:
        raise InputError(f"Give the `channel` of {path}. {suggest(channel, bands)}")
    nominal, response = nominals[names[0]], None
    if nominal:
        response = "rayleigh_jeans" if nominal < 90 else "intensity"
    return bands[names[0]]._replace(response=response, frequency=nominal)


def _nominal(name: str) -> float | None:
    if not (match := re.match(r"F?(030|044|070|100|143|217|353|545|857)(?!\d)", name)):
        return None
    return _LFI.get(match[1], float(match[1]))


def _rimo_bands(path: Path) -> dict[str, _Found]:
    raw = read_bytes(path, "band-pass", MOST_RIMO_BYTES)
    if not raw.startswith(b"SIMPLE"):
        return {}
    with opened_fits(raw, path, "band-pass") as parts:
        bands = [table for table in parts if table.name.startswith(_PREFIX)]
        return {table.name.removeprefix(_PREFIX): _rimo_band(table) for table in bands}


def _rimo_band(table: "BinTableHDU") -> _Found:
    column = table.columns[0]
    name = tables.with_unit(column.name, column.unit)
    return _Found(np.array(table.data.field(0), float), name, np.array(table.data["TRANSMISSION"]))
