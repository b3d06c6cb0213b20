"""Tables of spectra, templates and bands, in any format. Nothing here is public."""

from jaxmoments.io.tables._cells import Table, with_unit
from jaxmoments.io.tables._columns import ROLES, find_band_columns, find_columns
from jaxmoments.io.tables._read import read_table
from jaxmoments.io.tables._units import brightness_unit, frequency_unit, in_gigahertz

__all__ = [
    "ROLES",
    "Table",
    "brightness_unit",
    "find_band_columns",
    "find_columns",
    "frequency_unit",
    "in_gigahertz",
    "read_table",
    "with_unit",
]
