"""The numbers of a column in their units."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmoments._core import HIGHEST_FREQUENCY, InputError
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._cells import Reading, is_blank, reading, typed
from jaxmoments.io.tables._doubts import check_default_unit
from jaxmoments.io.tables._names import bare, is_affix, kind, words
from jaxmoments.io.tables._table import Column, Numbers, Rows, Table, Texts
from jaxmoments.io.tables._units import Parser, Unit, agreed, brightness, spectral, units_in

_PER_LOG = re.compile(r"(?i)(nu|\u03bd|lam(bda)?|\u03bb)[\W_]*[fsij][\W_]*(nu|\u03bd|lam|\u03bb)")
_PER_LENGTH = re.compile(r"(?i)\b(f|i|flux)[\W_]*(lam|\u03bb)")
_TEMPERATURES = {"K_RJ": r"t ?(b|a|rj|ant)", "K_CMB": "t ?cmb", "K_": r"d?t|.*temperature.*"}


class Parsed(NamedTuple):
    """The parts of a column's cells, as in `Reading`. Those that a cell lacks are NaN or empty."""

    numbers: Numbers
    above: Numbers
    below: Numbers
    is_percent: Rows
    signs: Texts
    units: Texts  # from the cells, or from a column beside them
    levels: Texts


def parsed(table: Table, column: Column, role: str) -> Parsed:
    """The cells of the column with that role."""
    nothing = np.full(len(table.lines), np.nan)
    if column.sample and re.search(r"[^-+.,\deE\n]|\+-|\d\+\d*\.", "\n".join(column.texts)):
        fields = list(zip(*(tuple(reading(x) or Reading(x)) for x in column.texts), strict=True))
        numbers, above, below = (table.numbers(column._replace(cells=x)) for x in fields[:3])
        percent, signs, units, levels = (np.array(x, object) for x in fields[3:])
        cells = Parsed(numbers, above, below, percent != "", signs, units, levels)
    else:
        signs, units, levels = np.full((3, len(nothing)), "", object)
        cells = Parsed(table.numbers(column), nothing, nothing, signs != "", signs, units, levels)
    if role == "frequency":
        table.require(column, np.isnan(cells.above) & (cells.signs == ""), "it must be a number")
    place = [id(other) for other in table.columns].index(id(column)) + 1
    for step, other in enumerate(table.columns[place:] + table.columns[:place]):
        if is_affix(other) and (first := next(filter(None, other.sample), "")):
            # A column of units is named after its quantity, or else follows it.
            stem = re.sub(r"(?i)^x_|[\W_]*units?\b[\W_]*", "", bare(other.name))
            is_named = bool(stem) and kind(other.name) == "unit"
            is_alike = (role == "frequency") == bool(spectral(first))
            is_near = is_alike and (role == "value" or not step)
            if (stem == bare(column.name) or kind(stem) == role) if is_named else is_near:
                return cells._replace(units=np.where(cells.units == "", other.texts, cells.units))
    return cells


def _by_unit(
    table: Table, column: Column, cells: Parsed, parse: Parser, stated: str | None, key: str
) -> Iterator[tuple[Rows, set[Unit]]]:
    """The rows of each unit, with all that it may mean. Those of no brightness are passed over."""
    if len(distinct := dict.fromkeys(cells.units.tolist())) > 100:
        raise table.fault(column, "it has over 100 units. Give it one.")
    # Only the name tells nu F_nu from the flux of a line, which has the same unit.
    name, is_given = typed(column.name), np.isfinite(cells.numbers) | np.isfinite(cells.above)
    powers = (-1,) if _PER_LOG.search(name) else (-2,) if _PER_LENGTH.search(name) else (0, -2)
    for text in distinct:
        rows, said = cells.units == text, units_in(column.name) + [text] * (not is_blank(text))
        if not (said or stated) and len(distinct) > 1:
            table.require(column, ~(rows & is_given), "it needs a unit like the other rows")
        try:
            found = agreed(said, parse, stated, key)
            if key != "sigma_unit" and min((u.power for u in found), default=0) not in powers:
                raise InputError("it is not per hertz. Convert the column.")
        except InputError as error:
            usable = {x for x in distinct if any(unit.power in powers for unit in parse(x))}
            if parse is brightness and usable and text and text not in usable:
                continue
            raise table.fault(column, str(error), int(rows.argmax()) if text else None) from None
        yield rows, found


def frequencies(table: Table, column: Column, stated: str | None) -> Numbers:
    """In GHz, which is also the unit of a column that names none."""
    from astropy import units

    nu = (cells := parsed(table, column, "frequency")).numbers
    column = column._replace(name=f"[{column.name}]") if spectral(column.name) else column
    for rows, found in _by_unit(table, column, cells, spectral, stated, "frequency_unit"):
        if not found and not any(cells.units):
            if kind(column.name) == "wavelength" or column.name.lower() in ("k", "l"):
                raise table.fault(column, "wavelengths need their unit. Give `frequency_unit`.")
            if np.median(np.nan_to_num(nu)) >= HIGHEST_FREQUENCY:
                raise table.fault(column, "this looks like Hz. Give `frequency_unit`.")
            check_default_unit(table, column, spectral, "GHz", "frequency_unit")
        unit, rows = min(found or [Unit("GHz")]), rows & (nu != 0)
        nu[rows] = units.Unit(unit.name).to("GHz", unit.factor * nu[rows], units.spectral())
    return nu


class Converter(NamedTuple):
    """Brings brightnesses to one unit: `usual` if they are of its kind, as mJy is of Jy's."""

    table: Table
    nu: Numbers
    beams: Callable[[], Numbers]  # in sr
    usual: str

    def factors(
        self, column: Column, cells: Parsed, stated: str | None, key: str
    ) -> tuple[Numbers, str | None]:
        """Each row's, which is NaN if it is no brightness; and their unit, if one is named."""
        factors, usual, target = np.full(len(self.nu), np.nan), parse_unit(self.usual), None
        for rows, found in _by_unit(self.table, column, cells, brightness, stated, key):
            if key == "sigma_unit" and "K_" in usual.base:  # errors in mK are of the values' kind
                found = {unit for unit in found if usual.base in unit.name} or found
            if len(found) > 1:
                listed = " or ".join(sorted(unit.name for unit in found))
                raise self.table.fault(column, f"the unit may be {listed}. Give `{key}`.")
            for unit in found:
                own = parse_unit(unit.name + "/sr" * (unit.is_per_beam and unit.name[-2:] == "Jy"))
                target = target or (usual if own.base == usual.base else own)
                self.table.require(column, ~rows | (own.base == target.base), f"it needs {target}")
                factors[rows] = own.scale / target.scale * unit.factor * self.nu[rows] ** unit.power
                factors[rows] /= self.beams()[rows] if str(own) != unit.name else 1
        if target:
            return factors, str(target)
        check_default_unit(self.table, column, brightness, self.usual, key)
        for base, pattern in _TEMPERATURES.items():
            if re.fullmatch(pattern, " ".join(words(column.name))) and base not in self.usual:
                raise self.table.fault(column, f"this names a temperature. Give `{key}`.")
        return np.ones(len(self.nu)), None
