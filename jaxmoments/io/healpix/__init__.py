"""FITS files of HEALPix or CAR maps: their headers, units, gaps and resolutions."""

from jaxmoments.io.healpix._fits_table import Column, Pixels, count_of, scratch_array
from jaxmoments.io.healpix._gaps import (
    open_like,
    require_no_repeats,
    with_coverage,
    without_markers,
)
from jaxmoments.io.healpix._geometry import Geometry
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
    choose_resolution,
    require_one_resolution,
)
from jaxmoments.io.healpix._sky_map import SkyMap, in_one_frame, open_map
from jaxmoments.io.healpix._units import agreed_unit, noise_unit_in
from jaxmoments.io.healpix._writing import write_planes, write_rows

__all__ = [
    "Column",
    "Geometry",
    "Pixels",
    "Resolution",
    "SkyMap",
    "agreed_unit",
    "check_change",
    "choose_resolution",
    "count_of",
    "in_one_frame",
    "is_set",
    "noise_kind_of",
    "noise_unit_in",
    "open_like",
    "open_map",
    "require_no_repeats",
    "require_one_resolution",
    "role_of",
    "scratch_array",
    "statements",
    "stokes_in",
    "text_of",
    "unit_of",
    "with_coverage",
    "without_markers",
    "write_planes",
    "write_rows",
]
