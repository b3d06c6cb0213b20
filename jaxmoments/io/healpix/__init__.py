"""HEALPix FITS files: their headers, units, gaps and resolutions. Nothing here is public."""

from jaxmoments.io.healpix._fits_table import Column, Pixels, count_of, write_rows
from jaxmoments.io.healpix._gaps import (
    open_like,
    require_no_repeats,
    with_coverage,
    without_markers,
)
from jaxmoments.io.healpix._header import (
    is_set,
    noise_kind_of,
    role_of,
    statements,
    stokes_in,
    text_of,
    unit_of,
)
from jaxmoments.io.healpix._resolution import (
    Resolution,
    check_change,
    check_memory,
    choose_resolutions,
)
from jaxmoments.io.healpix._sky_map import Geometry, SkyMap, in_one_frame, open_map
from jaxmoments.io.healpix._units import agreed_unit, noise_unit_in

__all__ = [
    "Column",
    "Geometry",
    "Pixels",
    "Resolution",
    "SkyMap",
    "agreed_unit",
    "check_change",
    "check_memory",
    "choose_resolutions",
    "count_of",
    "in_one_frame",
    "is_set",
    "noise_kind_of",
    "noise_unit_in",
    "open_like",
    "open_map",
    "require_no_repeats",
    "role_of",
    "statements",
    "stokes_in",
    "text_of",
    "unit_of",
    "with_coverage",
    "without_markers",
    "write_rows",
]
