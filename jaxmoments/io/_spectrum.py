"""One spectrum from a table, with the units that it is in."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import pydantic
from jaxtyping import Float

from jaxmoments._core import InputError, as_values, warn
from jaxmoments.instrument import Channels, parse_unit
from jaxmoments.io import tables
from jaxmoments.io.files import Column, Positive, Section, validated


class Columns(Section):
    """Where a table keeps each quantity."""

    frequency: Column | None = None
    value: Column | None = None
    sigma: Column | None = None
    source: Column | None = None
    instrument: Column | None = None
    calibration: Column | None = None


class TableKeys(Section):
    """What a reader's keywords, or a run file, say about a table."""

    unit: str
    solid_angle: Positive | None = None
    exclude: list[Positive] = pydantic.Field(default=[])
    sheet: Column | None = None
    frequency_unit: str | None = None
    value_unit: str | None = None
    sigma_unit: str | None = None
    columns: Columns = Columns()
    upper_limits: list[Positive] = pydantic.Field(default=[])
    limit_significance: Positive | None = None
    beam: (
        Positive | Annotated[list[Positive], pydantic.Field(min_length=2, max_length=2)] | None
    ) = None


class Spectrum(NamedTuple):
    """Frequencies in GHz. The rest is in the units of the file, since bands affect conversion."""

    frequencies: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    value_unit: str
    sigma_unit: str

    def in_unit_of(
        self, channels: Channels, rows: slice | np.ndarray = slice(None)
    ) -> tuple[Float[np.ndarray, "channel ..."], Float[np.ndarray, "channel ..."]]:
        """The values and sigma of the rows that those channels stand for."""
        values = self.values[rows].T / np.asarray(channels.factor_to(self.value_unit))
        sigma = self.sigma[rows].T / np.asarray(channels.factor_to(self.sigma_unit))
        return values.T, sigma.T


def read_spectrum(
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
) -> tuple[Channels, Float[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
    r"""The channels, data and sigma of a table of one source's detections.

    Each row is a channel of one frequency, in the file's order. A missing value is NaN, and so,
    with a warning, is one that cannot be used. `read_photometry` reads the same formats, and also
    upper limits and catalogues.

    Args:
        unit: What data and sigma are converted to, and the unit of a table that names none.
        columns: Where the header is not clear, the name or the number from 1 of "frequency",
            "value" and "sigma"; and of "source" and "instrument".
        sheet: A workbook's sheet or another file's table, by name or from 1.
        frequency_unit, value_unit, sigma_unit: Those of the columns, if the header has none.
        solid_angle: In sr. Needed only to convert between Jy and an intensity.
        beam: For values in Jy/beam, the FWHM in arcmin, or those of the two axes. Without it, the
            table's column of widths is used, or else `solid_angle`.

    Example:
        >>> text = "nu (MHz),flux (mJy),error (mJy)\n408,900,40\n1400,400,20"
        >>> _ = Path("source.csv").write_text(text)
        >>> channels, data, sigma = jm.io.read_spectrum("source.csv", "Jy")
        >>> print(channels.frequencies, data, sigma)
        [0.408 1.4  ] [0.9 0.4] [0.04 0.02]
    """
    spec = data_section(
        "read_spectrum",
        solid_angle,
        unit=unit,
        columns=columns,
        sheet=sheet,
        frequency_unit=frequency_unit,
        value_unit=value_unit,
        sigma_unit=sigma_unit,
        beam=beam,
    )
    if spec.columns.calibration is not None:
        raise InputError("`read_spectrum` returns no calibration errors. Use `read_photometry`.")
    spectrum = as_in_file(spec, Path(path))
    channels = Channels(spectrum.frequencies, unit, solid_angle=solid_angle)
    return channels, *spectrum.in_unit_of(channels)


def data_section(
    caller: str, solid_angle: float | None, *, columns: object, beam: object, **keys: object
) -> TableKeys:
    """A reader's keywords, checked as those of a run file are."""
    keys["columns"] = dict(columns) if isinstance(columns, Mapping) else columns or {}
    if beam is not None:
        keys["beam"] = np.asarray(as_values(beam, "`beam`", "arcmin")).tolist()
    if solid_angle is not None:
        keys["solid_angle"] = np.asarray(
            Channels([1.0], "Jy", solid_angle=solid_angle).solid_angle
        ).item()
    return validated(TableKeys, keys, caller)


def measurements(spec: TableKeys, path: Path) -> tables.Measurements:
    """All that the table says, row by row."""
    keys = tables.Keys(
        str(parse_unit(spec.unit)),
        spec.columns.model_dump(exclude_none=True),
        **spec.model_dump(include=set(tables.Keys._fields[2:])),
    )
    return tables.measurements(tables.read_table(path, spec.sheet), keys)


def as_in_file(spec: TableKeys, path: Path) -> Spectrum:
    """Every row that has a frequency, in the file's order. A limit must be among the excluded."""
    found = measurements(spec, path)
    if len(sources := list(dict.fromkeys(filter(None, found.sources or ())))) > 1:
        raise InputError(
            f"{path} holds {len(sources)} sources ({sources[0]!r}, {sources[1]!r}"
            f"{', ...' * (len(sources) > 2)}), which cannot be fitted as one. Read it with "
            "`read_photometry`; or, if these are not sources, give their column in `columns` as "
            "`instrument`."
        )
    has_channel = np.isfinite(found.frequencies)
    kept, values = has_channel.copy(), found.values.copy()
    if found.limits or found.left_out:
        kept[has_channel] = not_excluded(found.frequencies[has_channel], spec.exclude)
    for row, limit in found.limits.items():
        marked = f"{found.places[row]}: {limit.mark} marks an upper or lower limit"
        if kept[row] and row not in found.apart:
            raise InputError(
                f"{marked}, which is no detection. Read the table with `read_photometry`, or list "
                "the frequency under `exclude` in a run file."
            )
        if kept[row]:
            warn(f"{marked}, which is left out. `read_photometry` keeps it.")
        values[row] = np.nan
    listed = [
        f"{found.places[row]} is left out, as {reason}."
        for row, reason in found.left_out.items()
        if row not in found.gaps and (kept[row] or not has_channel[row])
    ]
    if len(listed) > 3:
        listed[3:] = [f"So are {len(listed) - 3} more, which `read_photometry` lists."]
    for text in filter(None, [" ".join(listed), *(f"{path}: {note}" for note in found.notes)]):
        warn(text)
    nu, sigma = found.frequencies[has_channel], found.sigma[has_channel]
    return Spectrum(nu, values[has_channel], sigma, found.value_unit, found.sigma_unit)


def not_excluded(nu: np.ndarray, excluded: list[float]) -> np.ndarray:
    """Which channels are kept."""
    kept = np.ones(len(nu), bool)
    for frequency in excluded:
        kept &= ~rows_at(nu, frequency, "exclude")
    if not kept.any():
        raise InputError("`exclude` leaves no channel. Keep some.")
    return kept


def rows_at(nu: np.ndarray, frequency: float, key: str) -> np.ndarray:
    """Which channels a key means by a frequency."""
    if not (matches := tables.is_at(nu, frequency)).any():
        nearest = nu[np.argmin(np.abs(nu - frequency))]
        raise InputError(f"`{key}` names {frequency:g} GHz, but the nearest is {nearest:g}.")
    return matches


def read_template(path: Path, unit: str | None = None) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Frequencies in GHz, values, and the values' unit if the table or `unit` gives one."""
    return tables.template(tables.read_table(path), unit)
