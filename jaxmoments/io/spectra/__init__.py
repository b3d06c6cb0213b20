"""Tables of photometry and of band-passes, read into the package's types."""

from jaxmoments.io.spectra._bandpass import read_bandpass
from jaxmoments.io.spectra._photometry import (
    Photometry,
    Spectrum,
    gain_covariance,
    not_excluded,
    read_photometry,
    read_spectrum,
    rows_at,
    spectrum_in_file,
)

__all__ = [
    "Photometry",
    "Spectrum",
    "gain_covariance",
    "not_excluded",
    "read_bandpass",
    "read_photometry",
    "read_spectrum",
    "rows_at",
    "spectrum_in_file",
]
