"""One spectrum from a table, with the units that it is in."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments.instrument import Channels
from jaxmoments.instrument._units import parse_unit
from jaxmoments.io._schema import Data, validated
from jaxmoments.io.tables import (
    ROLES,
    Table,
    brightness_unit,
    find_columns,
    frequency_unit,
    in_gigahertz,
    read_table,
)


class Spectrum(NamedTuple):
    """Frequencies in GHz. The rest is in the units of the file, since bands affect conversion."""

    frequencies: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    value_unit: str
    sigma_unit: str

    def in_unit_of(
        self, channels: Channels, rows: Any = slice(None)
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
) -> tuple[Channels, Float[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
    """The channels, data and sigma of a table in text, CSV, ECSV, IPAC, FITS or xlsx.

    Each row is a channel of one frequency, in the file's order. A missing value is NaN.

    Args:
        unit: What data and sigma are converted to, and the unit of a table that names none.
        columns: Where the header is not clear, the name or the number from 1 of "frequency",
            "value" and "sigma".
        sheet: A workbook's sheet or a FITS file's table, by name or from 1.
        frequency_unit, value_unit, sigma_unit: Those of the columns, if the header has none.
        solid_angle: In sr. Needed only to convert between Jy and an intensity.
    """
    keys = {
        "unit": unit,
        "columns": dict(columns) if isinstance(columns, Mapping) else columns or {},
        "sheet": sheet,
        "frequency_unit": frequency_unit,
        "value_unit": value_unit,
        "sigma_unit": sigma_unit,
    }
    spectrum = as_in_file(validated(Data, keys, "read_spectrum"), Path(path))
    channels = Channels(spectrum.frequencies, unit, solid_angle=solid_angle)
    return channels, *spectrum.in_unit_of(channels)


def as_in_file(spec: Data, path: Path) -> Spectrum:
    """Every row, in the file's order."""
    table = read_table(path, spec.sheet)
    columns = find_columns(table, spec.columns.model_dump(exclude_none=True))
    of_nu, of_value, of_sigma = (columns[role] for role in ROLES)
    nu = _frequencies(table, of_nu, spec.frequency_unit)
    value, sigma = table.numbers(of_value), table.numbers(of_sigma)
    _require(table, of_value, ~np.isinf(value), "the value must be finite")
    _require(table, of_sigma, (sigma > 0) | np.isnan(value), "the sigma must be positive")
    if np.isnan(value).all():
        raise InputError(f"{path}, column {of_value + 1}: every value is empty. Check `columns`.")

    default = str(parse_unit(spec.unit))
    value_unit = brightness_unit(table, of_value, spec.value_unit, "value_unit", None)
    sigma_unit = brightness_unit(table, of_sigma, spec.sigma_unit, "sigma_unit", value_unit)
    if not value_unit:
        # A unit on the error alone may well be meant for both.
        if not spec.sigma_unit and sigma_unit not in (None, default):
            raise InputError(
                f"{path} gives its errors in {sigma_unit}, but no unit for its values. Give "
                "`value_unit`, or put the unit in the header."
            )
        value_unit = brightness_unit(table, of_value, None, "value_unit", default)
    return Spectrum(nu, value, sigma, str(value_unit), str(sigma_unit or value_unit))


def read_template(path: Path) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Frequencies in GHz, values, and the values' unit if the header has one."""
    table = read_table(path)
    if table.width != 2:
        raise InputError(f"{path} has {table.width} columns. A template has frequency and value.")
    unit = brightness_unit(table, 1, None, "unit", None)
    return _frequencies(table, 0, None), table.numbers(1), unit


def _frequencies(table: Table, column: int, stated: str | None) -> np.ndarray:
    nu = table.numbers(column)
    _require(table, column, (nu > 0) & (nu < np.inf), "the frequency must be positive")
    return in_gigahertz(nu, frequency_unit(table.path, table.name(column), stated, table))


def _require(table: Table, column: int, is_usable: np.ndarray, rule: str) -> None:
    if (bad := np.flatnonzero(~is_usable)).size:
        cell = table.rows[bad[0]][1][column]
        raise InputError(
            f"{table.where(bad[0])}: {rule}, but is {repr(cell) if cell else 'empty'}. Mend it, "
            f"or remove the {table.row_word}."
        )
