"""From a run file to the arguments of what a command calls. Nothing here is public."""

from jaxmoments.cli.run_files._bmodes import BModesRun
from jaxmoments.cli.run_files._forecast import stated_params, true_sky
from jaxmoments.cli.run_files._ilc import ilc_options
from jaxmoments.cli.run_files._run import Run, run_regions, sampler_of
from jaxmoments.cli.run_files._schema import flattened
from jaxmoments.cli.run_files._sky_run import SkyRun

__all__ = [
    "BModesRun",
    "Run",
    "SkyRun",
    "flattened",
    "ilc_options",
    "run_regions",
    "sampler_of",
    "stated_params",
    "true_sky",
]
