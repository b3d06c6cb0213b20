"""Photometry as people have it: with upper limits, rows of no use, and several sources."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import MOST_CHANNELS, InputError, as_values, format_table, warn, with_error
from jaxmoments._likelihood import with_limits_marked
from jaxmoments.instrument import Channels
from jaxmoments.io import tables
from jaxmoments.io.files import TableKeys, validated

_MOST_SHOWN = 30
_MOST_CELLS = 20_000_000  # channels times sources
_ROUNDED = 1.5  # the factor by which one calibration error may differ between rows that round it
_UNITS = {"beam": "arcmin", "solid_angle": "sr", "upper_limits": "GHz", "fill": ""}


class LeftOut(NamedTuple):
    """A row that cannot be used."""

    where: str
    reason: str

    def __str__(self) -> str:
        return f"{self.where}: {self.reason}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Photometry:
    r"""What `read_photometry` returns.

    Attributes:
        channels: One for each measurement; for several sources, one for each frequency.
        data, sigma: Shaped (channel,), or (channel, source) with NaN where a source was not
            measured. At a limit, `data` is the limit and `sigma` the rms of the noise.
        upper_limits: Booleans, shaped like the data.
        left_out: The rows that are not used, each with `where` it is and the `reason`.
        sources: The names along the last axis, or None for one source.
        instruments: Each channel's instrument, or else its survey or reference; or None.
        notes: What was assumed, and what was done to the errors.
        calibration: For `fit`, if `columns` named a column of calibration errors; or else None.
            It is the gains' covariance, in which the channels of an instrument share one gain; or
            without instruments, the fractional rms of each channel's own.

    Example:
        >>> rows = ["object,nu (GHz),flux,error", "A,5,4,1", "A,8,3,1", "B,5,9,1", "B,8,7,1"]
        >>> _ = Path("two.csv").write_text("\n".join(rows))
        >>> table = jm.io.read_photometry("two.csv", "Jy")
        >>> table.sources, table.data.shape
        (('A', 'B'), (2, 2))
    """

    channels: Channels
    data: Float[np.ndarray, "channel *source"]
    sigma: Float[np.ndarray, "channel *source"]
    upper_limits: Bool[np.ndarray, "channel *source"]
    left_out: tuple[LeftOut, ...]
    sources: tuple[str, ...] | None
    instruments: tuple[str, ...] | None
    notes: tuple[str, ...]
    calibration: Float[np.ndarray, "*channels"] | None = None

    def __repr__(self) -> str:
        limits = int(self.upper_limits.sum())
        counts = [
            _counted(int(np.isfinite(self.data).sum()) - limits, "detection"),
            _counted(limits, "upper limit"),
            f"{_counted(len(self.left_out), 'row')} left out",
        ]
        of_what = f" of {len(self.sources):,} sources" if self.sources else ""
        return f"Photometry{of_what} in {self.channels.unit}: {', '.join(counts)}"

    def __str__(self) -> str:
        header = ["GHz", *(("Detections", "Limits") if self.sources else ("Value", "Sigma"))]
        header += ["Calibration"] * (self.calibration is not None)
        rows = []
        for place, nu in enumerate(np.asarray(self.channels.frequencies)[:_MOST_SHOWN]):
            data, limits = self.data[place], self.upper_limits[place]
            if self.sources:
                cells = [str((np.isfinite(data) & ~limits).sum()), str(limits.sum())]
            else:
                value, error = with_error(float(data), float(self.sigma[place]))
                cells = [f"< {value}" if limits else value, error]
            if (gains := self.calibration) is not None:
                rms = gains[place] if gains.ndim == 1 else gains[place, place] ** 0.5
                cells.append(f"{rms:.1%}")
            rows.append([f"{nu:.6g}", *cells, *(self.instruments or ())[place : place + 1]])
        lines = [repr(self), *format_table(header + ["Instrument"] * bool(self.instruments), rows)]
        lines += _more(len(self.data), "channels")
        if self.sources:
            lines.append(
                f"Sources: {', '.join(self.sources[:5])}{', ...' * (len(self.sources) > 5)}"
            )
        if self.left_out:
            lines += ["Left out:", *(f"  {row}" for row in self.left_out[:_MOST_SHOWN])]
        return "\n".join([*lines, *_more(len(self.left_out), "rows"), *self.notes])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _more(count: int, nouns: str) -> list[str]:
    return [f"... and {count - _MOST_SHOWN:,} more {nouns}"] * (count > _MOST_SHOWN)


def read_photometry(
    path: tables.Source,
    unit: str,
    *,
    columns: Mapping[str, int | str] | None = None,
    column_frequencies: Mapping[str, float] | None = None,
    sheet: int | str | None = None,
    frequency_unit: str | None = None,
    value_unit: str | None = None,
    sigma_unit: str | None = None,
    solid_angle: float | None = None,
    beam: float | Sequence[float] | None = None,
    fill: float | Sequence[float] | None = None,
    upper_limits: Sequence[float] | None = None,
    limit_significance: float | None = None,
    error_significance: float | None = None,
) -> Photometry:
    r"""The detections and upper limits in a table from NED, VizieR, a paper or a spreadsheet.

    A row that cannot be used is left out and listed. A table of several sources becomes a batch.
    Give `fit` the result's `channels`, `data`, `sigma`, `upper_limits` and `calibration`.

    Args:
        path: A file, or an astropy `Table`.
        unit: What data and sigma are converted to, and the unit of a table that names none.
        columns: Where the header is not clear, the name or the number from 1 of "frequency",
            "value", "sigma", "source", "instrument", "limit" (flags) or "calibration" (errors).
        column_frequencies: In GHz, by the name of each column of values, such as "Flux_K".
        sheet: A workbook's sheet or another file's table, by name or from 1.
        frequency_unit, value_unit, sigma_unit: Those of the columns, if the header has none.
        solid_angle: In sr. Needed only to convert between Jy and an intensity.
        beam: For values in Jy/beam, the FWHM in arcmin, or those of the two axes.
        fill: The numbers, such as -999, that stand for a missing value.
        upper_limits: The frequencies in GHz of rows that are limits, though no cell says so.
        limit_significance: In sigma, of the limits that have no error. The default is 3.
        error_significance: The multiple of sigma that the errors are. The default is 1.

    Example:
        >>> text = "nu (GHz),flux (Jy),error (Jy)\n1.4,4,0.2\n90,<0.6,0.2"
        >>> _ = Path("source.csv").write_text(text)
        >>> table = jm.io.read_photometry("source.csv", "Jy")
        >>> print(table.data, table.upper_limits)
        [4.  0.6] [False  True]
    """
    return _read(keep_gaps=False, **locals())


def read_spectrum(
    path: tables.Source, unit: str, **keys: Any
) -> tuple[Channels, Float[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
    r"""The channels, data and sigma of a table of one source's detections.

    It takes the keywords of `read_photometry`. Each row is a channel, in the file's order. A
    missing value is NaN, and so, with a warning, is one that cannot be used.

    Example:
        >>> text = "nu (MHz),flux (mJy),error (mJy)\n408,900,40\n1400,400,20"
        >>> _ = Path("source.csv").write_text(text)
        >>> channels, data, sigma = jm.io.read_spectrum("source.csv", "Jy")
        >>> print(channels.frequencies, data, sigma)
        [0.408 1.4  ] [0.9 0.4] [0.04 0.02]
    """
    table = _read(path, keep_gaps=True, unit=unit, **keys)
    if table.sources or table.upper_limits.any() or table.calibration is not None:
        raise InputError(f"This has limits, sources or gains ({table!r}). Use `read_photometry`.")
    unusable = [str(row) for row in table.left_out if row.reason != tables.NO_VALUE]
    for text in [f"Left out: {'; '.join(unusable[:5])}."] * bool(unusable) + list(table.notes):
        warn(text)
    return table.channels, table.data, table.sigma


def _read(path: tables.Source, keep_gaps: bool, **given: Any) -> Photometry:
    """The keywords are checked as those of a run file are, once they are plain numbers."""
    given = {k: dict(v) if isinstance(v, Mapping) else v for k, v in given.items() if v is not None}
    for key in given.keys() & _UNITS:
        given[key] = np.asarray(as_values(given[key], f"`{key}`", _UNITS[key])).tolist()
    keys = validated(TableKeys, given, "The table's keywords")
    found = spectrum_in_file(keys, path, keep_gaps)
    channels = Channels(found.frequencies, keys.unit, solid_angle=keys.solid_angle)
    (data, sigma), gains = found.in_unit_of(channels), found.calibration
    if gains is not None and found.instruments:
        gains = gain_covariance(gains, found.instruments)
    marked = with_limits_marked(data, found.upper_limits, gains is not None)
    return Photometry(channels, marked, sigma, *found[4:-1], gains)


class Spectrum(NamedTuple):
    """As `Photometry`, but in the table's unit, since a run's bands affect the conversion."""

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
