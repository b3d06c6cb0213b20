"""The measurements of a table that has a row for each: values, errors and limits."""

import functools
import re
from typing import NamedTuple

import numpy as np

from jaxmoments._core import HIGHEST_FREQUENCY, InputError, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.files import TableKeys
from jaxmoments.io.tables import _doubts as doubts
from jaxmoments.io.tables._cells import is_blank, level, number, reading
from jaxmoments.io.tables._names import bare, belonging_to, kind, of_kind
from jaxmoments.io.tables._quantities import Converter, Parsed, frequencies, parsed
from jaxmoments.io.tables._table import Column, Numbers, Rows, Table, Texts
from jaxmoments.io.tables._units import brightness, units_in

NO_VALUE = "it has no value"
_USUAL_LEVEL = 3.0  # of a limit, in sigma
_ASSUMED = "Limits without an error or a significance are taken for 3 sigma."
_UNEVEN = "Where the errors above and below a value differ, sigma is their mean."
_ARCMIN = {"arcsec": 1 / 60, "arcmin": 1.0, "deg": 60.0, "mas": 1 / 60_000, '"': 1 / 60, "'": 1.0}
_PERCENT = re.compile(r"(?i)(?<!\d)%|per[ _]?cent|(?<![a-z])pct(?![a-z])")
_FRACTION = re.compile(r"(?i)frac|(?<![a-z])rel(ative|err)?(?![a-z])")
_SIGNS = dict.fromkeys(["<", "\u2264", "ul", "upper", "limit", "upper limit", "not detected"], "<")
_SIGNS |= dict.fromkeys([">", "\u2265", "lower", "lower limit"], ">")


class Measurements(NamedTuple):
    """Every row of a table. Errors are 1 sigma, and a row that cannot be used has a NaN value."""

    frequencies: Numbers  # in GHz, or NaN
    values: Numbers
    sigma: Numbers
    is_limit: Rows
    calibration: Numbers  # the fractional rms of each row's gain, or NaN
    reasons: Texts  # why it is left out, or ""
    places: Texts  # how a message names it
    sources: Texts
    instruments: Texts
    unit: str
    notes: list[str]

    def without(self, is_out: Rows, reason: str | Texts) -> "Measurements":
        """With more rows left out. A row keeps its first reason."""
        values, is_first = np.where(is_out, np.nan, self.values), is_out & (self.reasons == "")
        reasons = np.where(is_first, reason, self.reasons)
        return self._replace(values=values, is_limit=self.is_limit & ~is_out, reasons=reasons)


def of_rows(table: Table, columns: dict[str, Column], keys: TableKeys) -> Measurements:
    """The numbers of the columns that have those roles."""
    nu = frequencies(table, columns["frequency"], keys.frequency_unit)
    reader = _Reader(table, columns, keys, nu)
    reader.read_errors()
    reader.read_flags()
    reader.give_limits_their_noise()
    values, sigma, signs = reader.values, reader.sigma, reader.signs
    if keys.fill is None:
        remedy = "Give `fill = {:g}` if it does, or `fill = []` if it is a measurement."
        used = np.where(sigma > 0, reader.cells.numbers, np.nan)
        doubts.check_stand_ins(table, columns["value"], used, remedy)
    has_channel, blank = (nu > 0) & (nu < HIGHEST_FREQUENCY), np.full(len(nu), "", object)
    arrays = np.where(has_channel, nu, np.nan), values, sigma, signs == "<", reader.calibration()
    places = np.array(list(map(table.at, table.lines)), object)
    found = Measurements(*arrays, blank, places, blank, blank, reader.converter.usual, reader.notes)
    has_no_factor, units = np.isnan(reader.factors) & (nu > 0), reader.cells.units
    for is_out, reason in (
        (has_no_factor, np.where(units == "", "it has no beam", "it is no flux density: " + units)),
        (np.isnan(values) & (signs != ""), "it is a limit without a number"),
        (np.isnan(values), NO_VALUE),
        (~(nu > 0), "it has no positive frequency"),
        (~has_channel, f"its frequency is past the limit of {HIGHEST_FREQUENCY:g} GHz"),
        (signs == ">", "it is a lower limit"),
        (np.isnan(sigma), "it has no error"),
        (~(sigma > 0) | np.isinf(sigma + values), "it has no positive error"),
    ):
        found = found.without(is_out, reason)
    return found


class _Reader:
    """The values of a table, to which the other columns add their errors and their limits."""

    def __init__(self, table: Table, columns: dict[str, Column], keys: TableKeys, nu: Numbers):
        self.table, self.columns, self.keys, self.notes = table, columns, keys, list[str]()
        self.cells = cells = parsed(table, value := columns["value"], "value")
        is_error = np.where(np.isnan(cells.above), cells.is_percent, np.isnan(cells.numbers))
        table.require(value, ~(is_error | np.isinf(cells.numbers)), "the value must be finite")
        cells.numbers[np.isin(cells.numbers, [] if keys.fill is None else keys.fill)] = np.nan
        converter = Converter(table, nu, functools.cache(self._beams), str(parse_unit(keys.unit)))
        self.factors, self.unit = converter.factors(value, cells, keys.value_unit, "value_unit")
        self.converter = converter._replace(usual=self.unit or converter.usual)
        self.values, self.signs = cells.numbers * self.factors, cells.signs
        errors = self._mean(cells.above, cells.below)
        self.sigma = errors * np.where(cells.is_percent, abs(self.values) / 100, self.factors)

    def _mean(self, above: Numbers, below: Numbers) -> Numbers:
        if (abs(abs(above) - abs(below)) > 0).any() and _UNEVEN not in self.notes:
            self.notes.append(_UNEVEN)
            if self.keys.error_significance is None:
                doubts.check_lean(self.table, abs(above), abs(below))
        return (abs(above) + abs(below)) / 2

    def _sizes(self, column: Column, stated: str | None = None) -> tuple[Numbers, Parsed]:
        """A column's errors or limits in the values' unit. `is_percent` marks any relative one."""
        cells = parsed(self.table, column, "sigma")
        sizes = np.where(np.isnan(cells.above), cells.numbers, self._mean(cells.above, cells.below))
        is_percent = cells.is_percent | bool(stated == "%" or _PERCENT.search(column.name))
        is_share, factors = is_percent | bool(_FRACTION.search(column.name)), self.factors
        if not is_share.all() and (stated or units_in(column.name) or any(cells.units)):
            factors, unit = self.converter.factors(column, cells, stated, "sigma_unit")
            if unit != self.converter.usual:
                raise self.table.fault(column, "it is not in a unit like the values'. Convert it.")
            if not (self.unit or stated) and (factors != 1).any():
                raise self.table.fault(column, "the values lack a unit. Give `value_unit`.")
        factors = np.where(is_share, abs(self.values) * np.where(is_percent, 0.01, 1), factors)
        return sizes * factors, cells._replace(is_percent=is_share)

    def read_errors(self) -> None:
        """Sigma from the column of errors, for the rows whose value has none in its cell."""
        keys, column, name = self.keys, self.columns.get("sigma"), ""
        if column:
            sizes, cells = self._sizes(column, keys.sigma_unit)
            if below := self.columns.get("below"):
                sizes = self._mean(sizes, self._sizes(below, keys.sigma_unit)[0])
            if not (keys.sigma_unit or keys.value_unit or units_in(column.name)):
                own = [*units_in(self.columns["value"].name), self.cells.units[0] or keys.unit]
                doubts.check_default_unit(self.table, column, brightness, own[0], "sigma_unit")
            # Some tables keep a limit in the place of the error.
            self.values = np.where(np.isnan(self.values) & (cells.signs != ""), sizes, self.values)
            self.signs = np.where(self.signs == "", cells.signs, self.signs)
            sizes[cells.is_percent & (self.signs != "")] = np.nan  # a share of a limit is no noise
            self.sigma = np.where(np.isnan(self.sigma), sizes, self.sigma)
            name = column.name.replace(bare(self.columns["value"].name), " ")
        stated, named = keys.error_significance, level(name, False)
        is_unclear = re.search("[2-9]", bare(name)) and not (stated or named > 0 or "col" in name)
        if is_unclear or abs(named - (stated or named)) > 0.01:
            raise InputError(f"{self.table.path}: the errors' name needs its `error_significance`.")
        if not (stated or named > 0):
            doubts.check_level(self.table, column or self.columns["value"], 1, "error_significance")
        self.sigma /= stated or (named if named > 0 else 1)

    def read_flags(self) -> None:
        """The limits that other columns or the key `upper_limits` mark."""
        table, stated = self.table, self.columns.get("limit")
        named = belonging_to(table.columns, self.columns["value"], "limit", "detected", "flag")
        others = [c for c in table.columns if kind(c.name) in ("", "unnamed", "reference")]
        for column in [stated] if stated else named + [c for c in others if c.sample]:
            role, cells = "limit" if stated else kind(column.name), column.texts
            codes = {cell: cell.lower().removesuffix(".0") for cell in cells if not is_blank(cell)}
            if role == "limit" and any(reading(c) and c.lstrip("-")[1:] for c in codes.values()):
                sizes, _ = self._sizes(column)  # the limits themselves
                is_apart = (np.isnan(self.values) | (sizes == self.values)) & (sizes > 0)
                self.values[is_apart], own = sizes[is_apart], np.where(is_apart, "<", "")
                self.cells.levels[is_apart] = column.name
            else:
                marks = _marks(table, column, role, set(codes.values()))
                own = np.array([marks.get(codes.get(cell, ""), "") for cell in cells])
            own = np.where(own != "", ">", "") if re.search("(?i)lower|lolim", column.name) else own
            self.signs = np.where(self.signs == "", own, self.signs).astype(object)
        for frequency in self.keys.upper_limits or ():
            self.signs[np.isclose(self.converter.nu, frequency, rtol=1e-4)] = "<"
        if self.keys.upper_limits is None and not stated:
            doubts.check_unmarked_limits(table, self.signs != "")

    def give_limits_their_noise(self) -> None:
        """A limit without an error, or with itself in that place, is a multiple of its noise."""
        has_noise = (self.sigma > 0) & ~np.isclose(self.sigma, self.values, rtol=1e-9, atol=0)
        rows = np.flatnonzero((self.signs == "<") & np.isfinite(self.values) & ~has_noise)
        texts, value = self.cells.levels[rows], self.columns["value"]
        for column in belonging_to(self.table.columns, value, "significance"):
            texts = np.where(texts == "", np.array(column.texts)[rows], texts)
        levels = np.array([number(text) or level(text, True) for text in texts], float)
        if not (self.keys.limit_significance or (levels > 0).all()):
            flag = (belonging_to(self.table.columns, value, "limit") or [value])[0]
            if not doubts.check_level(self.table, flag, _USUAL_LEVEL, "limit_significance"):
                self.notes.append(_ASSUMED)
                warn(f"{self.table.path}: {_ASSUMED} Give `limit_significance` to confirm that.")
        usual = self.keys.limit_significance or _USUAL_LEVEL
        self.sigma[rows] = self.values[rows] / np.where(levels > 0, levels, usual)

    def calibration(self) -> Numbers:
        """The fractional rms of each row's gain, or NaN."""
        if not (column := self.columns.get("calibration")):
            return np.full(len(self.values), np.nan)
        sizes, cells = self._sizes(column)
        if not (units_in(column.name) or cells.is_percent[sizes > 0].all()):
            raise self.table.fault(column, "add (%), (fraction) or the values' unit to its name.")
        shares = sizes / np.where(self.values == 0, np.nan, abs(self.values))
        rule = "a calibration error must be from 0 to under 100%"
        self.table.require(column, ~((shares < 0) | (shares >= 1)), rule)
        return shares.round(12)

    def _beams(self) -> Numbers:
        """In sr. Jy/beam is an intensity, so it takes a solid angle to make a flux of it."""
        table, keys = self.table, self.keys
        widths = [] if keys.beam is None else list(np.broadcast_to(keys.beam, 2))
        for column in (columns := [] if widths else of_kind(table.columns, "beam")):
            scale = next((x for unit, x in _ARCMIN.items() if unit in column.name.lower()), None)
            is_axis = bool(re.search(r"(?i)maj|(?<!arc)min", column.name))
            if not scale or re.search("2|sq", column.name) or len(columns) != 1 + is_axis:
                raise table.fault(column, "it must be a width, as 'beam (arcsec)'. Or give `beam`.")
            widths.append(scale * table.numbers(column))
        if keys.solid_angle is None and (not widths or parse_unit(keys.unit).is_flux):
            raise InputError(
                f"{table.path}: this is per beam. Give `beam` and read it in a unit such as Jy/sr, "
                "or give `solid_angle`. For a source within the beam, give `value_unit` as Jy."
            )
        area = np.pi / (4 * np.log(2)) * np.radians(1 / 60) ** 2  # of a Gaussian of 1 arcmin
        beams = area * widths[0] * widths[-1] if widths else keys.solid_angle
        return np.full(len(table.lines), beams)


def _marks(table: Table, column: Column, role: str, codes: set[str]) -> dict[str, str]:
    """The sign, < or >, of each code in a column of that kind that marks a limit."""
    false, marks = {"0", "f", "false", "n", "no"}, dict(_SIGNS)
    if role == "detected" and codes <= false | {"1", "t", "true", "y", "yes"}:
        marks |= dict.fromkeys(false, "<")
    elif role in ("limit", "flag") and codes <= set("udl") and (role == "flag" or len(codes) > 1):
        marks |= {"u": "<", "l": ">"}
    elif role == "limit":
        if len(true := codes - false - {"=", *marks}) > 1 or (codes and codes <= {*"23456789"}):
            raise table.fault(column, "it may mark upper or lower limits, or none. Use < or >.")
        marks |= dict.fromkeys(true, "<")
    return marks
