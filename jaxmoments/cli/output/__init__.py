"""The folder of a command's results, and the files in it. Nothing here is public."""

from jaxmoments.cli.output._bmodes import (
    plain_names,
    write_band_powers,
    write_chains,
    write_posterior_summary,
)
from jaxmoments.cli.output._folder import STAGING, choose_folder, refuse_if_taken, results_folder
from jaxmoments.cli.output._maps import MapWriter, Sample, layout_of, read_map_fit
from jaxmoments.cli.output._posterior import (
    Excerpt,
    Totals,
    excerpt_of,
    join_draws,
    write_map_summary,
    write_posterior_maps,
    write_spectrum_posterior,
)
from jaxmoments.cli.output._summary import (
    FORMAT,
    NAME,
    calibration_summary,
    write_source_table,
    write_spectrum_fit,
    write_summary,
)

__all__ = [
    "FORMAT",
    "NAME",
    "STAGING",
    "Excerpt",
    "MapWriter",
    "Sample",
    "Totals",
    "calibration_summary",
    "choose_folder",
    "excerpt_of",
    "join_draws",
    "layout_of",
    "plain_names",
    "read_map_fit",
    "refuse_if_taken",
    "results_folder",
    "write_band_powers",
    "write_chains",
    "write_map_summary",
    "write_posterior_maps",
    "write_posterior_summary",
    "write_source_table",
    "write_spectrum_fit",
    "write_spectrum_posterior",
    "write_summary",
]
