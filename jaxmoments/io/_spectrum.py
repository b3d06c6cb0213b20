"""A table's measurements by channel, in the table's unit, since bands affect the conversion."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import MOST_CHANNELS, InputError
from jaxmoments.instrument import Channels
from jaxmoments.io import tables
from jaxmoments.io.files import TableKeys

_MOST_CELLS = 20_000_000  # channels times sources
_ROUNDED = 1.5  # the factor by which one calibration error may differ between rows that round it


class LeftOut(NamedTuple):
    """A row that cannot be used."""

    where: str
    reason: str

    def __str__(self) -> str:
        return f"{self.where}: {self.reason}"


class Spectrum(NamedTuple):
    """As `Photometry`, with frequencies in GHz, and with each gain's fractional rms."""

    frequencies: Float[np.ndarray, " channel"]
    values: Float[np.ndarray, "channel ..."]
    sigma: Float[np.ndarray, "channel ..."]
    unit: str
    upper_limits: Bool[np.ndarray, "channel ..."]
    left_out: tuple[LeftOut, ...] = ()
    sources: tuple[str, ...] | None = None
    instruments: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    calibration: Float[np.ndarray, " channel"] | None = None

    def in_unit_of(
        self, channels: Channels, rows: slice | np.ndarray = slice(None)
    ) -> list[np.ndarray]:
        """The values and sigma of the rows that those channels stand for."""
        factors = np.asarray(channels.factor_to(self.unit))
        return [(array[rows].T / factors).T for array in (self.values, self.sigma)]


def spectrum_in_file(keys: TableKeys, source: tables.Source, keep_gaps: bool) -> Spectrum:
    """With `keep_gaps`, a row that is left out but has a frequency stays as a channel with NaN."""
    table = tables.read_table(source, keys.sheet)
    found = tables.measurements(table, keys)
    unused = found.reasons != ""
    left_out = tuple(map(LeftOut, found.places[unused], found.reasons[unused]))
    for frequency in keys.upper_limits or ():
        rows_at(found.frequencies, frequency, "upper_limits")
    if np.isnan(found.values).all():
        raise InputError(
            f"No row of {table.path} can be used{''.join(f' ({row})' for row in left_out[:1])}. "
            "Check `columns` and the units, that values have errors, and that it is not cut short."
        )
    rows = np.flatnonzero(np.isfinite(found.frequencies if keep_gaps else found.values))
    names = tuple(filter(None, dict.fromkeys(found.sources)))
    rows = _grid(table.path, found, rows, names) if names[1:] else rows
    by_channel = rows.reshape(len(rows), -1)
    nu, labels = (x[by_channel.max(axis=1)] for x in (found.frequencies, found.instruments))
    # Index -1, which stands for no measurement, finds what is appended.
    values, sigma = (np.append(x, np.nan)[rows] for x in (found.values, found.sigma))
    is_limit, notes, gains = np.append(found.is_limit, False)[rows], tuple(found.notes), None
    if keys.columns.calibration is not None:
        rms = np.append(found.calibration, np.nan)[by_channel]
        gains = _of_channels(table.path, rms, nu, labels)
        for x in nu[np.isnan(gains) & np.isfinite(values).reshape(len(nu), -1).any(axis=1)][:1]:
            notes += (f"A gain without a calibration error, as at {x:g} GHz, is held at 1.",)
        gains = np.nan_to_num(gains)
    labelled = names if names[1:] else None, tuple(labels) if any(labels) else None
    return Spectrum(nu, values, sigma, found.unit, is_limit, left_out, *labelled, notes, gains)


def _of_channels(
    path: str, rms: Float[np.ndarray, "channel source"], nu: np.ndarray, instruments: np.ndarray
) -> Float[np.ndarray, " channel"]:
    """Each one's calibration error, or NaN. A paper gives it only in an instrument's first row."""
    given = np.ma.masked_invalid(rms)
    low, high = given.min(axis=1), given.max(axis=1)
    for row in np.flatnonzero((high > _ROUNDED * low).filled(False)):
        raise InputError(
            f"{path}: at {nu[row]:g} GHz the sources' calibration errors range from {low[row]:.1%} "
            f"to {high[row]:.1%}. Give them one, or tell them apart by a column `instrument`."
        )
    found = np.ma.median(given, axis=1).filled(np.nan)
    for name in set(instruments[np.isnan(found)]) & set(instruments[np.isfinite(found)]) - {""}:
        found[(instruments == name) & np.isnan(found)] = np.nanmedian(found[instruments == name])
    return found


def _grid(
    path: str, found: tables.Measurements, rows: Int[np.ndarray, " row"], names: Sequence[str]
) -> Int[np.ndarray, "channel source"]:
    """The row of each measurement, or -1, in the order of frequency.

    A channel is one instrument at one frequency. A source that was measured twice there has two.
    """
    places = {name: place for place, name in enumerate(names)}
    seen: collections.Counter[tuple[float, str, str]] = collections.Counter()
    cells = collections.defaultdict[tuple[float, str, int], dict[int, int]](dict)
    keys = (x[rows].tolist() for x in (found.frequencies, found.instruments, found.sources))
    for row, nu, label, source in zip(rows.tolist(), *keys, strict=True):
        if source:
            cells[nu, label, seen[nu, label, source]][places[source]] = row
            seen[nu, label, source] += 1
    if len(cells) > MOST_CHANNELS or len(cells) * len(names) > _MOST_CELLS:
        raise InputError(
            f"{path} has {len(names):,} sources in {len(cells):,} channels. There may be "
            f"{MOST_CHANNELS:,} channels, and {_MOST_CELLS:,} pairs. Round the frequencies, so "
            "that sources share them, or split the table."
        )
    grid = np.full((len(cells), len(names)), -1)
    for channel, key in enumerate(sorted(cells)):
        grid[channel, list(cells[key])] = list(cells[key].values())
    return grid


def gain_covariance(
    rms: Float[np.ndarray, " channel"], instruments: Sequence[str]
) -> Float[np.ndarray, "channel channel"]:
    """The channels of an instrument share a gain. One without an instrument has its own."""
    names = np.array(instruments)
    is_shared = (names[:, None] == names[None]) & (names != "")[None]
    return np.outer(rms, rms) * (is_shared | np.eye(len(rms), dtype=bool))


def rows_at(nu: np.ndarray, frequency: float, key: str) -> np.ndarray:
    """Which rows a key means by a frequency."""
    if not (matches := np.isclose(nu, frequency, rtol=1e-4)).any():
        nearest = nu[np.argmin(np.nan_to_num(abs(nu - frequency), nan=np.inf))]
        raise InputError(f"`{key}` names {frequency:g} GHz, but the nearest is {nearest:g}.")
    return matches


def not_excluded(nu: np.ndarray, excluded: list[float]) -> np.ndarray:
    """Which channels are kept."""
    kept = np.ones(len(nu), bool)
    for frequency in excluded:
        kept &= ~rows_at(nu, frequency, "exclude")
    if not kept.any():
        raise InputError("`exclude` leaves no channel. Keep some.")
    return kept
