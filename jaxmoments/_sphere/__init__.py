"""Pixelisations, harmonic transforms, beams and pixel windows. The transforms are linear in JAX."""

from jaxmoments._sphere._beams import checked_widths, log_gaussians, pixel_window
from jaxmoments._sphere._grids import Car, Grid, Healpix, Rings, grid_of, is_healpix, nside_of
from jaxmoments._sphere._host import on_host
from jaxmoments._sphere._modes import (
    as_complex,
    as_real,
    coupling,
    lmax_of,
    mode_spectra,
    multipoles,
    places_within,
    random_modes,
    real_multipoles,
)
from jaxmoments._sphere._sphere import Maps, Modes, Sphere, in_harmonic_space, smoothed, tuned_steps
from jaxmoments._sphere._transforms import exact_modes, synthesis

__all__ = [
    "Car",
    "Grid",
    "Healpix",
    "Maps",
    "Modes",
    "Rings",
    "Sphere",
    "as_complex",
    "as_real",
    "checked_widths",
    "coupling",
    "exact_modes",
    "grid_of",
    "in_harmonic_space",
    "is_healpix",
    "lmax_of",
    "log_gaussians",
    "mode_spectra",
    "multipoles",
    "nside_of",
    "on_host",
    "pixel_window",
    "places_within",
    "random_modes",
    "real_multipoles",
    "smoothed",
    "synthesis",
    "tuned_steps",
]
