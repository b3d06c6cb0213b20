"""Saved results, spectra, bands and band-powers; and, for the command line, run files and maps."""

from jaxmoments.io._bandpass import read_bandpass
from jaxmoments.io._photometry import Photometry, read_photometry, read_spectrum
from jaxmoments.io.band_powers import read_bicep_keck, read_sacc, write_sacc
from jaxmoments.io.saved import load, save

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.io._photometry import (
    Spectrum as Spectrum,
    gain_covariance as gain_covariance,
    not_excluded as not_excluded,
    rows_at as rows_at,
    spectrum_in_file as spectrum_in_file,
)
from jaxmoments.io.tables import read_template as read_template

__all__ = [
    "Photometry",
    "load",
    "read_bandpass",
    "read_bicep_keck",
    "read_photometry",
    "read_sacc",
    "read_spectrum",
    "save",
    "write_sacc",
]
