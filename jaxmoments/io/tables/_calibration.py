"""A column of calibration errors, as fractions of the values."""

import numpy as np

from jaxmoments._core import InputError, warn
from jaxmoments.io.tables._cells import Column, Table
from jaxmoments.io.tables._columns import fraction_of_value
from jaxmoments.io.tables._measurements import Keys, Measurements, setting_of, unit_ratio
from jaxmoments.io.tables._names import words
from jaxmoments.io.tables._row_units import brightnesses, has_unit


def calibration_errors(
    table: Table, column: int, of_value: int, found: Measurements, keys: Keys
) -> Column:
    """NaN where a row has none, or is not used."""
    cells = table.cells(column)
    texts = [cell.removesuffix("%").removesuffix("\\").strip().lstrip("\u00b1") for cell in cells]
    is_percent = np.array([cell.endswith("%") for cell in cells])
    plain, where = table.with_cells(column, texts), f"{table.path}, column {table.label(column)!r}"
    whole = fraction_of_value(table, column)
    if whole is None and {"rel", "relative"} & set(words(table.name(column))):
        whole = 1.0
    if whole is None and not is_percent.any() and has_unit(table, column):
        setting = setting_of(table, found.frequencies, of_value, keys)
        own = brightnesses(plain, column, None, None, "sigma_unit", found.value_unit, setting)
        if np.isnan(ratio := unit_ratio(str(own.unit), found.value_unit)):
            raise InputError(f"{where} is not in a unit like the values'. Give it in per cent.")
        sizes = np.where(found.values == 0, np.nan, np.abs(found.values))
        fractions = own.numbers * own.factors * ratio / sizes
    else:
        fractions = plain.numbers(column) * np.where(is_percent, 0.01, whole or 1.0)
        if whole is None and (~is_percent & (fractions > 0) & (fractions < 1)).any():
            warn(
                f"{where} is taken for fractions, so that 0.05 is 5%. Add (fraction), (%) or the "
                "values' unit to its name, to confirm or to correct that."
            )
    fractions = np.where(np.isnan(found.values), np.nan, fractions)
    rule = "a calibration error must be from 0 to under 100%, and 5% is written 5% or 0.05"
    table.require(column, ~((fractions < 0) | (fractions >= 1)), rule)
    return fractions
