"""Photometry as people have it: with upper limits, rows of no use, and several sources."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import InputError, as_values, format_table, warn, with_error
from jaxmoments._likelihood import with_limits_marked
from jaxmoments.instrument import Channels
from jaxmoments.io import tables
from jaxmoments.io._spectrum import LeftOut, gain_covariance, spectrum_in_file
from jaxmoments.io.files import TableKeys, validated

_MOST_SHOWN = 30
_UNITS = {"beam": "arcmin", "solid_angle": "sr", "upper_limits": "GHz", "fill": ""}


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
