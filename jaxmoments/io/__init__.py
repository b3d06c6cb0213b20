"""Maps, spectra, bands and band-powers from files, and saved results."""

from jaxmoments.io.band_powers import read_bicep_keck, read_sacc, write_sacc
from jaxmoments.io.runs import read_maps
from jaxmoments.io.saved import load, save
from jaxmoments.io.spectra import Photometry, read_bandpass, read_photometry, read_spectrum

__all__ = [
    "Photometry",
    "load",
    "read_bandpass",
    "read_bicep_keck",
    "read_maps",
    "read_photometry",
    "read_sacc",
    "read_spectrum",
    "save",
    "write_sacc",
]
