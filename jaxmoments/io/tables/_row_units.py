"""Columns in one unit, where the rows may each name their own: after the number, or in a column."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jaxmoments._core import HIGHEST_FREQUENCY, InputError
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._cells import Column, Table, is_blank, is_quantity, split_unit, with_unit
from jaxmoments.io.tables._column_units import (
    brightness_unit,
    frequency_unit,
    require_no_wavelength,
)
from jaxmoments.io.tables._names import Kind, Meaning, meaning, meanings, owner
from jaxmoments.io.tables._units import (
    BRIGHTNESS,
    FREQUENCY,
    Conversion,
    Spelling,
    are_signs,
    are_units,
    conversion,
    has_brightness,
    in_name,
    in_own_unit,
    is_frequency_unit,
    names_a_brightness,
    names_a_frequency_unit,
)

_NU_F_NU = re.compile(
    r"(?i)(?<![a-z])(nu|\u03bd|lam(bda)?|\u03bb)[\W_]*[fsi][\W_]*(nu|\u03bd|lam|\u03bb)"
)


class Setting(NamedTuple):
    """What the conversion of a measurement may depend on."""

    nu: Column  # in GHz
    values: int  # their column
    beams: Callable[[], Column | None]  # in sr; called only if a unit is per beam
    no_beam: str  # what to say if there is none


class Brightnesses(NamedTuple):
    """A column's numbers as they are written, and the factors that bring them to one unit."""

    numbers: Column
    factors: Column
    unit: str | None
    unusable: dict[int, str]  # the rows whose own unit is of no use, and why


class _Group(NamedTuple):
    """Rows of one unit."""

    unit: str | None
    way: Conversion
    rows: np.ndarray


class _Unconvertible(InputError):
    """A unit that is no flux density, which need not stop the rows that have one."""


def is_affix(table: Table, column: int) -> bool:
    """Whether the column only holds the units of another, or signs between two."""
    return are_signs(table.cells(column)) or _holds_units(table, column)


def _holds_units(table: Table, column: int) -> bool:
    cells, name = table.cells(column), table.name(column)
    if meaning(name).kind is Kind.UNIT or re.match("x_", name):
        return not any(map(is_quantity, cells))
    # Under another name, K or mm is rather a band.
    return are_units(cells) and (not name or bool(re.search("(?i)jy|hz|k_", "".join(cells[:50]))))


def unit_columns(table: Table, columns: dict[str, int]) -> dict[str, int]:
    """By role, the column that holds each row's unit, where there is one."""
    found, roles = meanings(table), {column: role for role, column in columns.items()}
    own: dict[str, int] = {}
    shared: dict[str, int] = {}
    for place in range(table.width):
        if place in roles or not _holds_units(table, place):
            continue
        texts = [cell.strip(",;") for cell in table.cells(place) if not is_blank(cell)]
        if not texts:
            continue
        fitting = ["frequency"] if any(map(is_frequency_unit, set(texts))) else ["value", "sigma"]
        subject = meaning(re.sub("(?i)units?|^x_", "", table.name(place)).strip(" _-")).kind
        namesake = owner(table, found, place)
        if subject is Kind.SIGMA or (namesake is None and subject.value in columns):
            own[subject.value] = place
        elif namesake is not None:
            own[roles.get(namesake, "")] = place
        elif subject is Kind.OTHER:
            continue
        elif (left := roles.get(place - 1)) in fitting or (left and not table.name(place)):
            own[str(left)] = place
            if left == "sigma" and (table.name(place) or not has_unit(table, columns["value"])):
                shared["value"] = place  # as in 2.0 0.1 mJy
        elif table.name(place) and not _follows_a_quantity(table, place, roles, found):
            role = fitting[0]
            if role in columns and not (place - 1 not in roles and has_unit(table, columns[role])):
                shared.setdefault(role, place)
    return {role: place for role, place in (shared | own).items() if role in columns}


def has_unit(table: Table, column: int) -> bool:
    name = table.name(column)
    in_cells = any(split_unit(cell)[1] for cell in table.cells(column))
    return in_cells or has_brightness(name) or names_a_frequency_unit(name)


def _follows_a_quantity(
    table: Table, place: int, roles: Collection[int], found: list[Meaning]
) -> bool:
    """Whether the units are rather those of a bandwidth or a beam just before them."""
    if not place or place - 1 in roles or not any(map(is_quantity, table.cells(place - 1))):
        return False
    is_size = re.search("(?i)width|bw|beam|fwhm|size", table.name(place - 1))
    is_alike = not any(map(names_a_brightness, set(table.cells(place))))
    return found[place - 1].kind in (Kind.FREQUENCY, Kind.VALUE) or bool(is_size and is_alike)


def frequencies(table: Table, column: int, units: int | None, stated: str | None) -> Column:
    """In GHz. Those that are not positive are left as they are."""
    from astropy import units as u

    def resolve(named: Table) -> tuple[str, Conversion]:
        named, key, way = _in_own_unit(named, column, FREQUENCY, stated, "frequency_unit")
        if key is None:
            require_no_wavelength(named, column)
        return frequency_unit(table.path, named.name(column), key, table, column), way

    nu, groups, _ = _by_unit(table, column, units, resolve, is_strict=True)
    for unit, way, rows in groups:
        rows = rows & (nu > 0) & (nu < np.inf)
        nu[rows] = u.Unit(unit).to("GHz", way.factor * nu[rows], u.spectral())
    is_stated = stated or units is not None or has_unit(table, column)
    is_high = np.isfinite(nu) & (nu >= HIGHEST_FREQUENCY)
    if not is_stated and 2 * is_high.sum() >= len(nu):
        raise InputError(
            f"{table.path}: frequencies must be in GHz, but {nu[is_high].max():g} looks like Hz. "
            "Give `frequency_unit`, or put the unit in the header."
        )
    return nu


def brightnesses(
    table: Table,
    column: int,
    units: int | None,
    stated: str | None,
    key: str,
    default: str | None,
    setting: Setting,
) -> Brightnesses:
    """In the unit of the first row, or in the package's own unit of that kind."""

    def resolve(named: Table) -> tuple[str | None, Conversion]:
        name = named.name(column)
        named, given, way = _in_own_unit(named, column, BRIGHTNESS, stated, key)
        if way.power == -1 and not _NU_F_NU.search(table.name(setting.values)):
            raise _Unconvertible(
                f"{table.path}, column {name!r}: this is no flux density, and may be the flux of a "
                "line. Convert the column, or name it nuFnu if it is that."
            )
        if way.is_per_beam and setting.beams() is None:
            raise _Unconvertible(
                f"{table.path}, column {name!r}: this is per beam. {setting.no_beam} If the source "
                f"is smaller than the beam, give `{key}` as {way.unit}."
            )
        try:
            unit = brightness_unit(named, column, given, key, default)
        except InputError as error:
            is_foreign = in_name(named.name(column), BRIGHTNESS)[1] not in ("", named.name(column))
            raise (_Unconvertible if is_foreign else InputError)(str(error)) from None
        if way.is_per_beam and not parse_unit(unit).is_flux:
            raise InputError(f"{table.path}, column {name!r}: only Jy can be per beam. Mend it.")
        return f"{unit}/sr" if way.is_per_beam else unit, way

    numbers, groups, unusable = _by_unit(table, column, units, resolve, is_strict=False)
    factors, first = np.ones(len(numbers)), groups[0].unit
    for unit, way, rows in groups:
        with np.errstate(all="ignore"):  # a row without a frequency or a beam is left out
            factors[rows] = way.factor * setting.nu[rows] ** way.power
            if way.is_per_beam and (beams := setting.beams()) is not None:
                factors[rows] /= beams[rows]
                lacking = np.flatnonzero(rows & ~(beams > 0) & ~np.isnan(numbers))
                unusable |= dict.fromkeys(lacking.tolist(), "it is per beam, but has no beam")
        if unit != first:
            one, other = parse_unit(first), parse_unit(unit)
            if one.base != other.base:
                raise InputError(
                    f"{table.where(int(np.argmax(rows)))}: this is in {unit}, and others are in "
                    f"{first}. Convert the rows to one kind of unit."
                )
            factors[rows] *= other.scale / one.scale
    return Brightnesses(numbers, factors, first, unusable)


def _in_own_unit(
    table: Table, column: int, kind: Spelling, stated: str | None, key: str
) -> tuple[Table, str | None, Conversion]:
    """The table and the key with the package's unit for a foreign one, and how the two differ."""
    name, of_header = in_own_unit(table.name(column), kind)
    of_key = conversion(stated, kind) if stated else None
    if of_header and stated and not of_key and of_header.is_per_beam:
        of_header = of_header._replace(is_per_beam=False)  # the source is said to be unresolved
    elif stated and of_header != of_key and (of_header or in_name(name, kind)[0]):
        raise InputError(
            f"{table.path}, column {table.name(column)!r}: the header names a unit, but `{key}` is "
            f"{stated}. Remove the key, or mend the header."
        )
    way = of_header or of_key or Conversion("")
    return table.with_name(column, name), of_key.unit if of_key else stated, way


def _by_unit(
    table: Table,
    column: int,
    units: int | None,
    resolve: Callable[[Table], tuple[str | None, Conversion]],
    is_strict: bool,
) -> tuple[Column, list[_Group], dict[int, str]]:
    """The numbers, the rows of each unit, and those in a unit of another quantity.

    A row's unit is judged as if the header had it.
    """
    parts = [split_unit(cell) for cell in table.cells(column)]
    if all(unit or is_blank(number) for number, unit in parts):
        numbers = table.numbers(column, [number for number, _ in parts])
    else:
        numbers = table.numbers(column)
    texts = [unit for _, unit in parts]
    if units is not None and not any(texts):
        texts = ["" if is_blank(cell) else cell.strip(",;") for cell in table.cells(units)]
    written, is_given = np.array(texts), ~np.isnan(numbers)
    groups: dict[str, _Group] = {}
    failures: dict[str, InputError] = {}
    for text in dict.fromkeys(written[is_given].tolist() or [""]):
        named = table.with_name(column, with_unit(table.name(column), text).strip())
        try:
            groups[text] = _Group(*resolve(named), written == text)
        except _Unconvertible as error:
            failures[text] = InputError(str(error))
    if failures and (is_strict or not groups or "" in failures):
        raise failures.get("") or next(iter(failures.values()))
    if "" in groups and len({group[:2] for group in groups.values()}) > 1:
        row = int(np.argmax((written == "") & is_given))
        raise InputError(f"{table.where(row)}: this has no unit, though other rows have. Add it.")
    unusable = {
        row: f"its unit, {text}, cannot be converted to a flux density"
        for text in failures
        for row in np.flatnonzero((written == text) & is_given).tolist()
    }
    return numbers, list(groups.values()), unusable
