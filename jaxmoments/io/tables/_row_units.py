"""Columns in one unit, where the rows may each name their own: after the number, or in a column."""

import re
from collections.abc import Callable, Collection

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.instrument._units import parse_unit
from jaxmoments.io.tables._cells import Column, Table, is_blank, is_quantity, split_unit, with_unit
from jaxmoments.io.tables._column_units import (
    brightness_unit,
    frequency_unit,
    require_no_wavelength,
)
from jaxmoments.io.tables._names import Kind, Meaning, meaning, meanings, owner
from jaxmoments.io.tables._units import (
    are_signs,
    are_units,
    in_gigahertz,
    is_frequency_unit,
    names_a_brightness,
    names_a_frequency_unit,
)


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
    return in_cells or names_a_brightness(name) or names_a_frequency_unit(name)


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

    def resolve(named: Table) -> str:
        if stated is None:
            require_no_wavelength(named, column)
        return frequency_unit(table.path, named.name(column), stated, table, column)

    nu, groups = _by_unit(table, column, units, resolve)
    for unit, rows in groups:
        rows = rows & (nu > 0) & (nu < np.inf)
        nu[rows] = in_gigahertz(nu[rows], str(unit))
    return nu


def brightnesses(
    table: Table, column: int, units: int | None, stated: str | None, key: str, default: str | None
) -> tuple[Column, Column, str | None]:
    """The numbers as written, the factors that bring them to one unit, and that unit."""
    numbers, groups = _by_unit(
        table, column, units, lambda named: brightness_unit(named, column, stated, key, default)
    )
    factors, first = np.ones(len(numbers)), groups[0][0]
    for unit, rows in groups[1:]:
        one, other = parse_unit(first), parse_unit(unit)
        if one.base != other.base:
            raise InputError(
                f"{table.where(int(np.argmax(rows)))}: this is in {unit}, and others are in "
                f"{first}. Convert the rows to one kind of unit."
            )
        factors[rows] = other.scale / one.scale
    return numbers, factors, first


def _by_unit(
    table: Table, column: int, units: int | None, resolve: Callable[[Table], str | None]
) -> tuple[Column, list[tuple[str | None, np.ndarray]]]:
    """The numbers; and each unit with its rows. A row's unit is judged as if the header had it."""
    parts = [split_unit(cell) for cell in table.cells(column)]
    if all(unit or is_blank(number) for number, unit in parts):
        numbers = table.numbers(column, [number for number, _ in parts])
    else:
        numbers = table.numbers(column)
    texts = [unit for _, unit in parts]
    if units is not None and not any(texts):
        texts = ["" if is_blank(cell) else cell.strip(",;") for cell in table.cells(units)]
    written, groups = np.array(texts), {}
    for text in dict.fromkeys(written[~np.isnan(numbers)].tolist() or [""]):
        names = [table.name(place) for place in range(table.width)]
        names[column] = with_unit(names[column], text).strip()
        groups[text] = resolve(table._replace(names=names))
    if "" in groups and len(set(groups.values())) > 1:
        row = int(np.argmax((written == "") & ~np.isnan(numbers)))
        raise InputError(f"{table.where(row)}: this has no unit, though other rows have. Add it.")
    return numbers, [(unit, written == text) for text, unit in groups.items()]
