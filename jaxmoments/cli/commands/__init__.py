"""What each command does, from its run file to its folder of results. Nothing here is public."""

from jaxmoments.cli.commands._bmodes import bmodes_run_file
from jaxmoments.cli.commands._fit import fit_run_file
from jaxmoments.cli.commands._forecast import forecast_run_file
from jaxmoments.cli.commands._ilc import ilc_run_file
from jaxmoments.cli.commands._sample import sample_run_file
from jaxmoments.cli.commands._sky import sky_run_file

__all__ = [
    "bmodes_run_file",
    "fit_run_file",
    "forecast_run_file",
    "ilc_run_file",
    "sample_run_file",
    "sky_run_file",
]
