"""The numbers of a spectrum, a template or a band, with all that their table says about them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmoments._core import InputError
from jaxmoments.io.tables._cells import Column, Table
from jaxmoments.io.tables._column_units import require_no_other_brightness
from jaxmoments.io.tables._columns import find_band_columns, find_columns, find_template_columns
from jaxmoments.io.tables._limits import find_limits
from jaxmoments.io.tables._missing import stand_ins
from jaxmoments.io.tables._row_units import (
    brightnesses,
    frequencies,
    has_unit,
    unit_columns,
)
from jaxmoments.io.tables._significance import significance


class Measurements(NamedTuple):
    """Every row, in the file's order. Frequencies are in GHz, and errors are 1 sigma."""

    frequencies: Column
    values: Column
    sigma: Column
    value_unit: str
    sigma_unit: str
    limits: dict[int, str]  # the rows that are limits, each with what marks it


def measurements(
    table: Table,
    stated: Mapping[str, int | str],
    unit: str,
    *,
    frequency_unit: str | None,
    value_unit: str | None,
    sigma_unit: str | None,
) -> Measurements:
    """`stated` chooses columns by role, and `unit` is that of a table that names none."""
    columns = find_columns(table, stated)
    units, of_value, of_sigma = unit_columns(table, columns), columns["value"], columns["sigma"]
    nu = _frequencies(table, columns["frequency"], units.get("frequency"), frequency_unit)
    values, scale, in_values = brightnesses(
        table, of_value, units.get("value"), value_unit, "value_unit", None
    )
    sigma, sigma_scale, in_sigma = brightnesses(
        table, of_sigma, units.get("sigma"), sigma_unit, "sigma_unit", in_values
    )
    if not ("sigma" in units or has_unit(table, of_sigma) or sigma_unit):
        sigma_scale = scale  # an error is in the unit of its row's value
    _require(table, of_value, ~np.isinf(values), "the value must be finite")
    values[stand_ins(table, of_value, values, sigma)] = np.nan
    limits = find_limits(table, columns)
    is_usable = (sigma > 0) | np.isnan(values)
    is_usable[list(limits)] = True
    _require(
        table,
        of_sigma,
        is_usable,
        "the sigma must be positive",
        " An upper limit cannot be fitted.",
    )
    if np.isnan(values).all():
        raise InputError(
            f"{table.path}, column {of_value + 1}: every value is empty. Check `columns`."
        )
    if not in_values:
        # A unit on the error alone may well be meant for both.
        if not sigma_unit and in_sigma not in (None, unit):
            raise InputError(
                f"{table.path} gives its errors in {in_sigma}, but no unit for its values. Give "
                "`value_unit`, or put the unit in the header."
            )
        require_no_other_brightness(table, of_value, in_values := unit, "value_unit")
    sigma = sigma * sigma_scale / significance(table, of_sigma, of_value)
    return Measurements(nu, values * scale, sigma, in_values, in_sigma or in_values, limits)


def template(table: Table, unit: str | None) -> tuple[Column, Column, str | None]:
    """Frequencies in GHz, values, and the values' unit if the table or `unit` gives one."""
    of_nu, of_value = find_template_columns(table)
    units = unit_columns(table, {"frequency": of_nu, "value": of_value})
    values, scale, found = brightnesses(table, of_value, units.get("value"), unit, "unit", None)
    if not found:
        require_no_other_brightness(table, of_value, None, "unit")
    _require_no_stand_in(table, of_value, values)
    return _frequencies(table, of_nu, units.get("frequency"), None), values * scale, found


def band(
    table: Table, columns: Sequence[int] | None, frequency_unit: str | None
) -> tuple[Column, Column]:
    """Frequencies in GHz, and the transmission."""
    of_nu, of_transmission = find_band_columns(table, columns)
    units = unit_columns(table, {"frequency": of_nu, "transmission": of_transmission})
    for place in (place for place in range(table.width) if place != of_nu):
        if {cell.lower() for cell in table.cells(place)} == {"db"}:
            raise InputError(f"{table.path}: give 10 ** (dB / 10), not decibels.")
    nu = frequencies(table, of_nu, units.get("frequency"), frequency_unit)
    transmission = table.numbers(of_transmission)
    if (bad := np.flatnonzero(~np.isfinite(nu + transmission) | (nu < 0))).size:
        raise InputError(
            f"{table.where(bad[0])}: a band needs a frequency and a transmission "
            "in every row. Mend or remove it."
        )
    _require_no_stand_in(table, of_transmission, transmission)
    return nu, transmission


def _frequencies(table: Table, column: int, units: int | None, stated: str | None) -> Column:
    nu = frequencies(table, column, units, stated)
    _require(table, column, (nu > 0) & (nu < np.inf), "the frequency must be positive")
    return nu


def _require_no_stand_in(table: Table, column: int, values: Column) -> None:
    _require(table, column, ~stand_ins(table, column, values), "the value must not be missing")


def _require(
    table: Table, column: int, is_usable: Bool[np.ndarray, " row"], rule: str, more: str = ""
) -> None:
    if (bad := np.flatnonzero(~is_usable)).size:
        cell = table.rows[bad[0]][1][column]
        raise InputError(
            f"{table.where(bad[0])}: {rule}, but is {repr(cell) if cell else 'empty'}. Mend it, "
            f"or remove the {table.row_word}.{more}"
        )
