"""Figures. Each function returns a Matplotlib figure, and leaves pyplot's state alone."""

from jaxmoments.plots._corner import corner
from jaxmoments.plots._forecast import bias_and_error
from jaxmoments.plots._maps import maps
from jaxmoments.plots._sky_fit import sky_fit
from jaxmoments.plots._spectrum import spectrum

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.plots._band_powers import band_powers as band_powers
from jaxmoments.plots._demo import demo_figure as demo_figure
from jaxmoments.plots._maps import (
    cleaned_maps as cleaned_maps,
    cleaned_spectra as cleaned_spectra,
    scales_and_weights as scales_and_weights,
)
from jaxmoments.plots._style import COLOURS as COLOURS, new_figure as new_figure, plain as plain

__all__ = ["bias_and_error", "corner", "maps", "sky_fit", "spectrum"]
