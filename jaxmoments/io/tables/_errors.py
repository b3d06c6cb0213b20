"""Each row's error as one standard deviation, however the table gives it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxmoments._core import InputError, warn
from jaxmoments.instrument import parse_unit
from jaxmoments.io.tables._cells import Column, Table, is_annotated, is_blank
from jaxmoments.io.tables._columns import fraction_of_value
from jaxmoments.io.tables._notation import Reading, reading
from jaxmoments.io.tables._row_units import Brightnesses, Setting, brightnesses, has_unit
from jaxmoments.io.tables._significance import significance, significance_by_row
from jaxmoments.io.tables._units import BRIGHTNESS, in_name, in_own_unit

Readings = dict[str, list[Reading]]  # by role, for each row


class Errors(NamedTuple):
    """NaN where a row has none."""

    sigma: Column
    unit: str | None  # None is that of values that name none
    written: Column  # as the table has them, if they are not relative
    unusable: dict[int, str]
    notes: list[str]


def unpacked(table: Table, columns: dict[str, int]) -> tuple[Table, Readings]:
    """The table with one plain number in each cell of these columns, and what the cells said."""
    readings = {role: list(map(_reading, table.cells(i))) for role, i in columns.items()}
    values = readings["value"]
    for row, error in enumerate(readings.get("sigma", ())):
        if error.sign:  # the limit stands in the place of the error
            is_own = is_blank(values[row].value) or values[row].value == error.value
            if not is_own:
                raise InputError(
                    f"{table.where(row)}: {error.sign}{error.value} may be a limit on the value or "
                    "on its error. Write a limit in the place of the value."
                )
            values[row] = error
            if has_unit(table, columns["sigma"]) and not _same_unit(table, columns):
                raise InputError(
                    f"{table.where(row)}: the unit of the limit is not clear. Write it in the "
                    "place of the value, in the values' unit."
                )
            readings["sigma"][row] = Reading("")
    for role, column in columns.items():
        cells, texts = table.cells(column), []
        for cell, found in zip(cells, readings[role], strict=True):
            is_error = role in ("sigma", "below")
            number = found.above if is_error and found.above else found.value
            is_misplaced = (
                bool(found.value and found.above)
                if is_error
                else (found.is_percent and not found.above)
                or (found.above and not found.value)
                or (role == "frequency" and found.sign)
            )
            texts.append(cell if is_misplaced else f"{number} {found.unit}".strip())
        table = table if texts == cells else table.with_cells(column, texts)
    return table, readings


def _same_unit(table: Table, columns: dict[str, int]) -> bool:
    one, other = (in_own_unit(table.name(columns[role]), BRIGHTNESS) for role in ("value", "sigma"))
    return (in_name(one[0], BRIGHTNESS), one[1]) == (in_name(other[0], BRIGHTNESS), other[1])


def _reading(cell: str) -> Reading:
    return (is_annotated(cell) and reading(cell)) or Reading(cell)


def errors(
    table: Table,
    columns: dict[str, int],
    units: dict[str, int],
    readings: Readings,
    values: Brightnesses,
    stated: str | None,
    setting: Setting,
    limits: Collection[int],
) -> Errors:
    """An error in the value's cell comes before one in a column. Two sides give their mean."""
    size, of_value = np.abs(values.numbers), columns["value"]
    found = Errors(np.full(len(size), np.nan), values.unit, np.full(len(size), np.nan), {}, [])
    is_uneven = np.zeros(len(size), bool)
    if "sigma" in columns:
        above, below = (
            _side(table, columns, role, units, readings, values, stated, setting, limits)
            for role in ("sigma", "below")
        )
        if above.unit != below.unit:
            raise InputError(f"{table.path}: the two errors differ in their unit. Convert one.")
        # An error below is often written with its sign. Beside a gap, it is a gap's stand-in.
        lower = np.where(above.sigma > 0, np.abs(below.sigma), below.sigma)
        is_uneven = (above.sigma > 0) & (lower >= 0) & (above.sigma != lower)
        mean = np.where(is_uneven, (above.sigma + lower) / 2, above.sigma + 0 * lower)
        if (multiples := significance_by_row(table)) is None:
            mean /= significance(table, columns["sigma"], of_value, limits)
        else:
            divisors = np.array([multiple or 1.0 for multiple in multiples])
            if ((divisors != 1) & (mean > 0)).any():
                found.notes.append("Errors that are not 1 sigma are divided by their significance.")
            mean /= divisors
        found = above._replace(sigma=mean, notes=found.notes)
    cells = readings["value"]
    if any(cell.above for cell in cells):
        up = table.numbers(of_value, [cell.above for cell in cells])
        down = table.numbers(of_value, [cell.below for cell in cells])
        written = (up + down) / 2 * np.where([cell.is_percent for cell in cells], size / 100, 1)
        # What the values' name says of significance is about their limits, unless it has a sign.
        name = table.name(of_value) if "\u00b1" in table.name(of_value) else ""
        as_errors = table.with_name(of_value, name)._replace(descriptions=())
        multiple = significance(as_errors, of_value, of_value, limits)
        own = written * values.factors / multiple * _ratio(table, values.unit, found.unit)
        is_own = ~np.isnan(written)
        is_uneven = np.where(is_own, up != down, is_uneven)
        found = found._replace(
            sigma=np.where(is_own, own, found.sigma),
            written=np.where(is_own, written, found.written),
        )
        _check_brackets(table, cells, "sigma" in columns)
    if is_uneven.any():
        found.notes.append("Where the errors above and below a value differ, sigma is their mean.")
    return found


def _side(
    table: Table,
    columns: dict[str, int],
    role: str,
    units: dict[str, int],
    readings: Readings,
    values: Brightnesses,
    stated: str | None,
    setting: Setting,
    limits: Collection[int],
) -> Errors:
    """The errors on one side: from their own column, or else from that side of each cell."""
    column, cells = columns.get(role, columns["sigma"]), readings.get(role, readings["sigma"])
    if role not in columns and any(cell.above != cell.below for cell in cells):
        pairs = zip(cells, table.cells(column), strict=True)
        texts = [f"{c.below} {c.unit}".strip() if c.below else text for c, text in pairs]
        table = table.with_cells(column, texts)
    whole = 0.01 if stated == "%" else fraction_of_value(table, column)
    fractions = np.array([0.01 if cell.is_percent else whole or np.nan for cell in cells])
    is_relative = ~np.isnan(fractions)
    texts = table.cells(column)
    relative = table.numbers(
        column, [t if r else "" for t, r in zip(texts, is_relative, strict=True)]
    )
    relative *= fractions * np.abs(values.numbers)
    relative[list(limits)] = np.nan  # a share of a limit is a calibration error, not the noise
    if is_relative.all():
        return Errors(relative * values.factors, values.unit, relative, {}, [])
    if is_relative.any():
        table = table.with_cells(
            column, ["" if r else t for t, r in zip(texts, is_relative, strict=True)]
        )
    found = brightnesses(
        table, column, units.get("sigma"), stated, "sigma_unit", values.unit, setting
    )
    has_own = "sigma" in units or has_unit(table, column) or stated
    # An error without a unit is in that of its row's value.
    sigma = found.numbers * (found.factors if has_own else values.factors)
    if is_relative.any():
        in_unit = relative * values.factors * _ratio(table, values.unit, found.unit)
        sigma = np.where(is_relative, in_unit, sigma)
    return Errors(
        sigma, found.unit, np.where(is_relative, relative, found.numbers), found.unusable, []
    )


def _ratio(table: Table, unit: str | None, other: str | None) -> float:
    if unit == other:
        return 1.0
    if unit is None or parse_unit(unit).base != parse_unit(other).base:
        raise InputError(
            f"{table.path}: some errors are in {other}, and others in the values' unit. Give "
            "`value_unit`, and the errors a unit of the same kind."
        )
    return parse_unit(unit).scale / parse_unit(other).scale


def _check_brackets(table: Table, cells: list[Reading], has_column: bool) -> None:
    """In 500 (25), the second number may be an error or the number of a reference."""
    row = next((row for row, cell in enumerate(cells) if cell.is_aside), None)
    if row is not None and has_column:
        raise InputError(
            f"{table.where(row)}: the value has a number in brackets, and errors have a column. "
            "Remove one of them."
        )
    if row is not None and all(cell.above.isdigit() for cell in cells if cell.is_aside):
        warn(
            f"{table.where(row)}: the number in brackets is taken for the error. Write it after "
            "+/- to confirm that."
        )
