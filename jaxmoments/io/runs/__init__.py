"""The [data] section of a run file, which all commands share, and the files that it names."""

from jaxmoments.io.runs._channels import (
    correlated,
    run_calibration,
    run_channels,
    run_correlation,
    run_instruments,
    run_offsets,
)
from jaxmoments.io.runs._files import Files, UserCode
from jaxmoments.io.runs._map_files import MapFiles, open_mask
from jaxmoments.io.runs._response import spectra_in
from jaxmoments.io.runs._schema import Data, Masked, check_source, read_run_file, within
from jaxmoments.io.runs._sky_maps import description, read_maps, sky_maps

__all__ = [
    "Data",
    "Files",
    "MapFiles",
    "Masked",
    "UserCode",
    "check_source",
    "correlated",
    "description",
    "open_mask",
    "read_maps",
    "read_run_file",
    "run_calibration",
    "run_channels",
    "run_correlation",
    "run_instruments",
    "run_offsets",
    "sky_maps",
    "spectra_in",
    "within",
]
