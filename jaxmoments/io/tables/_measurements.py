"""The numbers of a table with a row for each measurement, with all that it says about them."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmoments._core import HIGHEST_FREQUENCY, InputError, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._cells import Column, Table, is_blank, is_number
from jaxmoments.io.tables._column_units import require_no_other_brightness
from jaxmoments.io.tables._errors import errors, unpacked
from jaxmoments.io.tables._limits import Limit, find_limits
from jaxmoments.io.tables._missing import stand_ins
from jaxmoments.io.tables._names import Kind, bare, meaning, words
from jaxmoments.io.tables._row_units import (
    Brightnesses,
    Setting,
    brightnesses,
    frequencies,
    has_unit,
    unit_columns,
)
from jaxmoments.io.tables._significance import significance_of_limits

_ARCMIN = np.pi / (180 * 60)
_ANGLES = {r"arcsec|asec|''|\"|\u2033": 1 / 60, r"arcmin|amin|'|\u2032": 1.0, "deg": 60.0}
_BEAM = re.compile(r"beam(size|fwhm)?|fwhm|hpbw|b(maj|min)|resolution")

USUAL_SIGNIFICANCE = 3.0
_LOWEST_LIKELY = 1e-6  # GHz

_ANGLES |= {r"(?<![a-z])mas(?![a-z])": 1 / 60_000}


def gaussian_beam(major: Column | float, minor: Column | float) -> Column:
    """In sr, from the two widths in arcmin: pi a b / (4 ln 2)."""
    return np.asarray(np.pi / (4 * np.log(2)) * _ARCMIN**2 * major * minor)


def beams_in(table: Table) -> Column | None:
    """In sr for each row, if the table has a column of widths, or one for each axis."""
    widths = []
    for column, name in enumerate(table.names):
        said = words(bare(name))
        is_other = bool({"pa", "angle", "err", "error", "e", "area"} & set(said))
        if any(map(_BEAM.fullmatch, said)) and meaning(name).kind is Kind.OTHER and not is_other:
            scale = next((x for unit, x in _ANGLES.items() if re.search(unit, name.lower())), None)
            if scale is None or re.search(r"(sec|min|deg)\W*2|sq", name):
                raise InputError(
                    f"{table.path}, column {name!r}: the beam needs a unit of angle, as in "
                    "'beam (arcsec)'. Mend the header, or give `beam`."
                )
            cells = [re.split(r" ?[x\u00d7] ?", cell, maxsplit=1) for cell in table.cells(column)]
            axes = [scale * table.numbers(column, [cell[i] for cell in cells]) for i in (0, -1)]
            widths.append((name, np.sqrt(np.abs(axes[0] * axes[1]))))
    are_axes = [
        bool(re.search("(?i)maj|min", bare(name).replace("arcmin", ""))) for name, _ in widths
    ]
    if are_axes not in ([], [False], [True, True]):
        raise InputError(
            f"{table.path}: it is not clear from {', '.join(repr(name) for name, _ in widths)} "
            "what the beam is. Keep one width or the two axes, or give `beam`."
        )
    return gaussian_beam(widths[0][1], widths[-1][1]) if widths else None


class Keys(NamedTuple):
    """What the user says about a table."""

    unit: str  # of a table that names none
    columns: Mapping[str, int | str]  # by role
    frequency_unit: str | None
    value_unit: str | None
    sigma_unit: str | None
    limit_significance: float | None
    beam: float | list[float] | None  # FWHM in arcmin
    solid_angle: float | None
    upper_limits: Sequence[float]  # the frequencies, in GHz, of rows that are limits


class Measurements(NamedTuple):
    """Every row. Frequencies are in GHz, errors are 1 sigma, and what cannot be used is NaN."""

    frequencies: Column
    values: Column
    sigma: Column
    value_unit: str
    sigma_unit: str
    places: list[str]  # how a message names each row
    limits: dict[int, Limit]  # the upper limits
    left_out: dict[int, str]  # each with the reason
    gaps: set[int]  # the rows without a value
    apart: set[int]  # the limits that have a column of their own, and no value
    assumed: set[int]  # the limits that take the usual significance, for lack of any other
    notes: list[str]  # what was done to the errors
    unmarked: str  # a warning, if the table speaks of limits and marks none
    sources: list[str] | None = None
    instruments: list[str] | None = None
    calibration: Column | None = None  # the fractional rms of each row's gain

    def without(self, reasons: dict[int, str]) -> "Measurements":
        """With more rows left out. A row keeps its first reason."""
        values = self.values.copy()
        values[list(reasons)] = np.nan
        return self._replace(
            values=values,
            left_out=dict(sorted((reasons | self.left_out).items())),
            limits={row: limit for row, limit in self.limits.items() if row not in reasons},
            assumed=self.assumed - reasons.keys(),
        )


def is_at(nu: Column, frequency: float) -> np.ndarray:
    """Which rows a user means by a frequency."""
    return np.isclose(nu, frequency, rtol=1e-4)


def of_rows(table: Table, columns: dict[str, int], keys: Keys) -> Measurements:
    """`columns` gives, from 0, those that have a role."""
    table, readings = unpacked(table, columns)
    units, of_value = unit_columns(table, columns), columns["value"]
    nu = frequencies(table, columns["frequency"], units.get("frequency"), keys.frequency_unit)
    label = table.label(columns["frequency"])
    is_low = 2 * np.count_nonzero((nu > 0) & (nu < _LOWEST_LIKELY)) > len(nu)
    if is_low and "hz" not in f"{label} {keys.frequency_unit}".lower():
        warn(
            f"{table.path}: most frequencies come to less than 1 kHz. Check the unit of column "
            f"{label!r}, which may be in Hz."
        )
    setting = setting_of(table, nu, of_value, keys)
    read = brightnesses(
        table, of_value, units.get("value"), keys.value_unit, "value_unit", None, setting
    )
    table.require(of_value, ~np.isinf(read.numbers), "the value must be finite")
    limits, unmarked = find_limits(table, columns, readings["value"])
    for frequency in keys.upper_limits:
        for row in np.flatnonzero(is_at(nu, frequency) & ~np.isnan(read.numbers)).tolist():
            limits.setdefault(row, Limit("`upper_limits`", ""))
    error = errors(table, columns, units, readings, read, keys.sigma_unit, setting, limits)
    # A limit needs no error, so the lack of one is no sign that its number is a stand-in.
    written = error.written.copy()
    written[list(limits)] = np.abs(read.numbers[list(limits)]) / USUAL_SIGNIFICANCE
    values = np.where(stand_ins(table, of_value, read.numbers, written), np.nan, read.numbers)
    values, sigma = values * read.factors, error.sigma
    if not (unit := read.unit):
        # A unit on the error alone may well be meant for both.
        if not keys.sigma_unit and error.unit not in (None, keys.unit):
            raise InputError(
                f"{table.path} gives its errors in {error.unit}, but no unit for its values. Give "
                "`value_unit`, or put the unit in the header."
            )
        require_no_other_brightness(table, of_value, unit := keys.unit, "value_unit")
    apart = _limits_apart(table, limits, values, read._replace(unit=unit), setting)
    values[list(apart)] = list(apart.values())

    said = {row: [readings["value"][row].remark, limit.said] for row, limit in limits.items()}
    for row in apart:
        column = limits[row].column or 0
        said[row] += [table.name(column), table.about(column)]
    multiples = significance_of_limits(table, of_value, said) if limits else {}
    sigma_unit, assumed = error.unit or unit, set()
    for row, multiple in multiples.items():
        # Some tables repeat the limit in the place of its error.
        in_sigma_unit = values[row] * unit_ratio(unit, sigma_unit)
        if sigma[row] > 0 and not np.isclose(sigma[row], in_sigma_unit, rtol=1e-9, atol=0):
            continue
        if not (multiple and multiple > 0):
            multiple = keys.limit_significance or USUAL_SIGNIFICANCE
            assumed |= set() if keys.limit_significance else {row}
        sigma[row] = in_sigma_unit / multiple

    is_gap, has_channel = np.isnan(values), (nu > 0) & (nu < HIGHEST_FREQUENCY)
    ruled_out = read.unusable | {
        row: table.unusable[n] for row, (n, _) in enumerate(table.rows) if n in table.unusable
    }
    found = Measurements(
        np.where(has_channel, nu, np.nan),
        values,
        sigma,
        unit,
        sigma_unit,
        places=[table.at(number) for number, _ in table.rows],
        limits=limits,
        left_out={},
        gaps=set(np.flatnonzero(is_gap).tolist()) - ruled_out.keys() - limits.keys(),
        apart=set(apart),
        assumed=assumed,
        notes=error.notes,
        unmarked=unmarked,
    )

    def where(is_so: np.ndarray, reason: str) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(is_so).tolist(), reason)

    for reasons in (
        ruled_out,
        {row: "it is a limit without a number" for row in limits if is_gap[row]},
        where(is_gap, "it has no value"),
        error.unusable,
        where(~(nu > 0), "it has no positive frequency"),
        where(~has_channel, f"its frequency is past the limit of {HIGHEST_FREQUENCY:g} GHz"),
        {row: limit.problem for row, limit in limits.items() if limit.problem},
        where(np.isnan(sigma), "it has no error"),
        where(~(sigma > 0), "it has no positive error, which may mark a limit"),
    ):
        found = found.without(reasons)
    return found


def unit_ratio(unit: str, other: str) -> float:
    """One `unit` in the other, or NaN if that depends on the band."""
    one, two = parse_unit(unit), parse_unit(other)
    return one.scale / two.scale if one.base == two.base else np.nan


def setting_of(table: Table, nu: Column, of_value: int, keys: Keys) -> Setting:
    """Jy/beam is an intensity, so it takes the source's solid angle to make a flux of it."""
    if parse_unit(keys.unit).is_flux and keys.solid_angle is None:
        remedy = "Read it in a unit such as Jy/sr, with a `beam`, or give `solid_angle`."
        return Setting(nu, of_value, lambda: None, remedy)

    @functools.cache
    def beams() -> Column | None:
        if keys.beam is not None:
            return np.full(len(nu), gaussian_beam(*np.broadcast_to(keys.beam, 2)))
        if (found := beams_in(table)) is None and keys.solid_angle is not None:
            return np.full(len(nu), keys.solid_angle)
        return found

    return Setting(nu, of_value, beams, "Give `beam`, its FWHM in arcmin.")


def _limits_apart(
    table: Table, limits: dict[int, Limit], values: Column, read: Brightnesses, setting: Setting
) -> dict[int, float]:
    """By row, in the values' unit, the limits that stand in a column such as flux_limit."""
    found: dict[int, float] = {}
    rows = [row for row in limits if np.isnan(values[row])]
    for column in {limits[row].column for row in rows}:
        if column is None:
            continue
        cells = [cell.lstrip("<> ") for cell in table.cells(column)]
        numbers = {cell for cell in cells if not is_blank(cell)}
        are_codes = all(len(cell.lstrip("-").removesuffix(".0")) == 1 for cell in numbers)
        if not all(map(is_number, numbers)) or (are_codes and not has_unit(table, column)):
            continue
        plain = table.with_cells(column, cells)
        sizes = plain.numbers(column) * read.factors
        if has_unit(table, column):
            own = brightnesses(plain, column, None, None, "sigma_unit", read.unit, setting)
            sizes = own.numbers * own.factors * unit_ratio(str(own.unit), str(read.unit))
        found |= {row: sizes[row] for row in rows if limits[row].column == column}
    return found
