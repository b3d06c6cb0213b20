"""Measured band-powers, their covariance and their likelihood."""

from jaxmoments.analysis._band_powers._apodise import apodise
from jaxmoments.analysis._band_powers._band_powers import BandPowers, pairs_of
from jaxmoments.analysis._band_powers._measure import measure_band_powers
from jaxmoments.analysis._band_powers._measurement import Measurement
from jaxmoments.analysis._band_powers._noise import covariance_of
from jaxmoments.analysis._band_powers._residuals import Draw, rough_spectra, with_residuals
from jaxmoments.analysis._band_powers._set_up import checked_modes, whole
from jaxmoments.analysis._band_powers._transfer import measure_transfer

__all__ = [
    "BandPowers",
    "Draw",
    "Measurement",
    "apodise",
    "checked_modes",
    "covariance_of",
    "measure_band_powers",
    "measure_transfer",
    "pairs_of",
    "rough_spectra",
    "whole",
    "with_residuals",
]
