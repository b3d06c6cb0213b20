"""Simulated skies, and what averaging over the sky does to a spectrum."""

from jaxmoments.sky._blackbodies import MixedBlackbodies
from jaxmoments.sky._fields import gaussian_sky

__all__ = ["MixedBlackbodies", "gaussian_sky"]
