"""Band-passes from Planck's RIMO files and from tables."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmoments._core import MOST_RIMO_BYTES, AnyArray, InputError, as_frequencies, suggest, warn
from jaxmoments.instrument import Bandpass
from jaxmoments.io import tables
from jaxmoments.io.files import opened_fits, read_bytes

_PREFIX = "BANDPASS_"
_LFI = {"030": 28.4, "044": 44.1, "070": 70.4}  # their nominal frequencies


def read_bandpass(
    path: tables.Source,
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
    nominal: AnyArray = None if frequency is None else as_frequencies(frequency, "`frequency`")
    rimo = _from_rimo(Path(path), channel, nominal) if isinstance(path, str | os.PathLike) else None
    source, own = rimo or (path, None)
    table = tables.read_table(source)
    table = table._replace(path=str(path)) if rimo else table
    if channel is not None and not rimo:
        raise InputError(f"{table.path} is not a RIMO file, so remove `channel`.")
    implied = own and ("rayleigh_jeans" if own < 90 else "intensity")
    if not (response or implied):
        raise InputError(
            f"{table.path} does not say what its transmission multiplies. Give `response`: "
            '"intensity", or "rayleigh_jeans" as for WMAP and Planck LFI.'
        )
    if implied and response not in (None, implied):
        raise InputError(f"This band of {path} responds to {implied}. Remove `response`.")
    nu, transmission = tables.band(table, columns or (rimo and [1, 2]), frequency_unit)
    options.update(frequency=own if nominal is None else nominal, frequency_range=frequency_range)
    try:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            band = Bandpass(nu, transmission, str(response or implied), **options)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    for doubt in doubts:  # a run has many bands, so say which
        warn(f"{table.path}: {doubt.message}", doubt.category)
    ends = np.abs(transmission[[np.argmin(nu), np.argmax(nu)]]) / np.abs(transmission).max()
    if ends.max() > 0.3 and ends.min() < 0.03 and frequency_range is None and not (rimo or doubts):
        raise InputError(
            f"{table.path} fades at one end, but stops at {ends.max():.0%} of its peak at the "
            "other. If it is not cut short, say so by `frequency_range`, such as [0, inf]."
        )
    return band


def _from_rimo(
    path: Path, channel: str | None, frequency: float | None
) -> tuple[tables.Source, float | None] | None:
    """The table of a channel, and its nominal frequency. None for any other kind of file."""
    from astropy.table import Table

    if not (raw := read_bytes(path, "band-pass", MOST_RIMO_BYTES)).startswith(b"SIMPLE"):
        return None
    with opened_fits(raw, path, "band-pass") as parts:
        bands = {p.name.removeprefix(_PREFIX): p for p in parts if p.name.startswith(_PREFIX)}
        if not bands:
            return None
        if channel is not None:
            spelt = str(channel).upper().removeprefix(_PREFIX).lstrip("F0")
            names = [name for name in bands if name.lstrip("F0") == spelt]
        else:  # a whole channel, not one of its detectors
            whole = {n: nu for n in bands if re.fullmatch(r"F?\d+", n) and (nu := _nominal(n))}
            names = [n for n, nu in whole.items() if frequency and abs(nu / frequency - 1) < 0.06]
        if len(names) != 1:
            raise InputError(f"Give the `channel` of {path}. {suggest(channel, bands)}")
        table = Table.read(bands[names[0]])
        return table[table.colnames[0], "TRANSMISSION"], _nominal(names[0])


def _nominal(name: str) -> float | None:
    match = re.match(r"F?(030|044|070|100|143|217|353|545|857)(?!\d)", name)
    return _LFI.get(match[1], float(match[1])) if match else None
