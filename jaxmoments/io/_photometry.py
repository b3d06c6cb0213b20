"""Photometry as people have it: with upper limits, rows of no use, and several sources."""

import collections
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import MOST_CHANNELS, InputError, format_table, warn, with_error
from jaxmoments._likelihood import with_limits_marked
from jaxmoments.instrument import Channels
from jaxmoments.io import tables
from jaxmoments.io._spectrum import Spectrum, TableKeys, data_section, measurements

_MOST_CELLS = 20_000_000  # channels times sources
_MOST_SHOWN = 30
_ROUNDED = 1.5  # the factor by which one calibration error may differ between rows that round it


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


class FilePhotometry(NamedTuple):
    """As `Photometry`, but in the file's units, since bands affect their conversion."""

    spectrum: Spectrum
    upper_limits: Bool[np.ndarray, "channel *source"]
    left_out: tuple[LeftOut, ...]
    sources: tuple[str, ...] | None
    instruments: tuple[str, ...] | None
    notes: tuple[str, ...]
    calibration: Float[np.ndarray, " channel"] | None  # each gain's fractional rms


def read_photometry(
    path: str | os.PathLike[str],
    unit: str,
    *,
    columns: Mapping[str, int | str] | None = None,
    sheet: int | str | None = None,
    frequency_unit: str | None = None,
    value_unit: str | None = None,
    sigma_unit: str | None = None,
    solid_angle: float | None = None,
    beam: float | Sequence[float] | None = None,
    limit_significance: float | None = None,
) -> Photometry:
    r"""The detections and upper limits in a table from NED, VizieR, a paper or a spreadsheet.

    A row that cannot be used is left out and listed. A table of several sources becomes a batch.
    A limit's sigma is its stated error, or else the limit over its significance. Where the errors
    above and below a value differ, sigma is their mean. Give `fit` the result's `channels`,
    `data`, `sigma` and `upper_limits`. It warns if it gets the data without their limits.

    Args:
        unit, sheet, frequency_unit, value_unit, sigma_unit, solid_angle, beam: As for
            `read_spectrum`.
        columns: As for `read_spectrum`. It may also name a column of "calibration" errors.
        limit_significance: In sigma, of the limits for which the table gives neither that nor an
            error. Without it they are taken to be 3 sigma, with a warning.

    Example:
        >>> text = "nu (GHz),flux (Jy),error (Jy)\n1.4,4,0.2\n90,<0.6,0.2"
        >>> _ = Path("source.csv").write_text(text)
        >>> table = jm.io.read_photometry("source.csv", "Jy")
        >>> print(table.data, table.upper_limits)
        [4.  0.6] [False  True]
    """
    spec = data_section(
        "read_photometry",
        solid_angle,
        unit=unit,
        columns=columns,
        sheet=sheet,
        frequency_unit=frequency_unit,
        value_unit=value_unit,
        sigma_unit=sigma_unit,
        beam=beam,
        limit_significance=limit_significance,
    )
    found = photometry_in_file(spec, Path(path))
    channels = Channels(found.spectrum.frequencies, unit, solid_angle=solid_angle)
    data, sigma = found.spectrum.in_unit_of(channels)
    gains = found.calibration
    if gains is not None and found.instruments:
        gains = gain_covariance(gains, found.instruments)
    marked = with_limits_marked(data, found.upper_limits)
    return Photometry(channels, marked, sigma, *found[1:-1], gains)


def gain_covariance(
    rms: Float[np.ndarray, " channel"], instruments: Sequence[str]
) -> Float[np.ndarray, "channel channel"]:
    """The channels of an instrument share a gain. One without an instrument has its own."""
    names = np.array(instruments)
    is_shared = (names[:, None] == names[None]) & (names != "")[None]
    return np.outer(rms, rms) * (is_shared | np.eye(len(rms), dtype=bool))


def photometry_in_file(spec: TableKeys, path: Path, keep_gaps: bool = False) -> FilePhotometry:
    """All that the table holds. `exclude` is left to the caller.

    With `keep_gaps`, a row that is left out but has a frequency stays as NaN, so that one source's
    channels are those of `as_in_file`, which `exclude`, `bandpasses` and `correlation` count on.
    """
    found = measurements(spec, path)
    rows = np.flatnonzero(np.isfinite(found.frequencies if keep_gaps else found.values))
    names = list(dict.fromkeys(filter(None, found.sources or ())))
    is_limit = np.isin(np.arange(len(found.values)), list(found.limits))
    if is_batch := len(names) > 1:
        rows = _grid(path, found, rows, names)
    # Index -1, which stands for no measurement, finds what is appended.
    values, sigma = (np.append(x, np.nan)[rows] for x in (found.values, found.sigma))
    by_channel = rows.reshape(len(rows), -1)
    nu = found.frequencies[by_channel.max(axis=1)]
    instruments = None
    if (labels := found.instruments) and any(labels):
        instruments = tuple(labels[row] for row in by_channel.max(axis=1))
    notes = list(found.notes)
    if found.assumed:
        notes.append(
            f"The table gives no single significance and no error for "
            f"{_counted(len(found.assumed), 'upper limit')}, so {tables.USUAL_SIGNIFICANCE:g} "
            "sigma is assumed. Give `limit_significance` to confirm or to correct that."
        )
        warn(f"{found.places[min(found.assumed)]}: {notes[-1]}")
    calibration = None
    if found.calibration is not None:
        of_rows = np.append(found.calibration, np.nan)[by_channel]
        calibration = _of_channels(path, of_rows, nu, instruments or [""] * len(nu))
        is_used = np.isfinite(values).reshape(len(nu), -1).any(axis=1)
        if (lacking := nu[np.isnan(calibration) & is_used]).size:
            notes.append(
                f"The table gives no calibration error for {_counted(lacking.size, 'channel')}, "
                f"the first at {lacking[0]:g} GHz. Such a gain is held at 1."
            )
        calibration = np.nan_to_num(calibration)
    return FilePhotometry(
        Spectrum(nu, values, sigma, found.value_unit, found.sigma_unit),
        np.append(is_limit, False)[rows],
        tuple(LeftOut(found.places[row], reason) for row, reason in found.left_out.items()),
        tuple(names) if is_batch else None,
        instruments,
        tuple(notes),
        calibration,
    )


def _of_channels(
    path: Path,
    rms: Float[np.ndarray, "channel source"],
    nu: Float[np.ndarray, " channel"],
    instruments: Sequence[str],
) -> Float[np.ndarray, " channel"]:
    """Each one's calibration error, or NaN. A paper gives it only in an instrument's first row."""
    given = np.ma.masked_invalid(rms)
    low, high = given.min(axis=1), given.max(axis=1)
    if (uneven := np.flatnonzero((high > _ROUNDED * low).filled(False))).size:
        first = uneven[0]
        raise InputError(
            f"{path}: at {nu[first]:g} GHz the sources' calibration errors range from "
            f"{low[first]:.1%} to {high[first]:.1%}, but a channel has one. Give them one, or tell "
            "them apart by a column `instrument`."
        )
    found, names = np.ma.median(given, axis=1).filled(np.nan), np.array(instruments)
    for name in set(names[np.isnan(found)]) & set(names[np.isfinite(found)]) - {""}:
        found[(names == name) & np.isnan(found)] = np.nanmedian(found[names == name])
    return found


def _grid(
    path: Path, found: tables.Measurements, rows: Int[np.ndarray, " row"], names: list[str]
) -> Int[np.ndarray, "channel source"]:
    """The row of each measurement, or -1, in the order of frequency.

    A channel is one instrument at one frequency. A source that was measured twice there has two.
    """
    places, sources = {name: place for place, name in enumerate(names)}, found.sources or []
    seen: collections.Counter[tuple[float, str, str]] = collections.Counter()
    cells = collections.defaultdict(list)
    for row, nu in zip(rows.tolist(), found.frequencies[rows].tolist(), strict=True):
        if sources[row]:
            label = found.instruments[row] if found.instruments else ""
            cells[nu, label, seen[nu, label, sources[row]]].append(row)
            seen[nu, label, sources[row]] += 1
    if len(cells) > MOST_CHANNELS or len(cells) * len(names) > _MOST_CELLS:
        raise InputError(
            f"{path} has {len(names):,} sources in {len(cells):,} channels. There may be "
            f"{MOST_CHANNELS:,} channels, and {_MOST_CELLS:,} pairs. Round the frequencies, so "
            "that sources share them, or split the table."
        )
    grid = np.full((len(cells), len(names)), -1)
    for channel, key in enumerate(sorted(cells)):
        grid[channel, [places[sources[row]] for row in cells[key]]] = cells[key]
    return grid
