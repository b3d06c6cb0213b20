"""One spectrum from a table, with the units that it is in."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments.instrument import Channels
from jaxmoments.instrument._units import parse_unit
from jaxmoments.io import tables
from jaxmoments.io._run_channels import not_excluded
from jaxmoments.io._schema import Data, validated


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
    """The channels, data and sigma of a table in text, CSV, ECSV, IPAC, CDS, FITS or xlsx.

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
    """Every row, in the file's order. A limit must be among those that the run excludes."""
    table = tables.read_table(path, spec.sheet)
    found = tables.measurements(
        table,
        spec.columns.model_dump(exclude_none=True),
        str(parse_unit(spec.unit)),
        frequency_unit=spec.frequency_unit,
        value_unit=spec.value_unit,
        sigma_unit=spec.sigma_unit,
    )
    kept = not_excluded(found.frequencies, spec.exclude) if found.limits else np.array([])
    for row in (row for row in found.limits if kept[row]):
        limit = f"{table.where(row)}: {found.limits[row]} marks an upper or lower limit"
        if not np.isnan(found.values[row]):
            raise InputError(
                f"{limit}, which cannot be fitted. Remove the {table.row_word}, or list its "
                "frequency under `exclude` in a run file."
            )
        warnings.warn(f"{limit}, which is left out, as it cannot be fitted.", stacklevel=2)
    return Spectrum(*found[:-1])


def read_template(path: Path, unit: str | None = None) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Frequencies in GHz, values, and the values' unit if the table or `unit` gives one."""
    return tables.template(tables.read_table(path), unit)
