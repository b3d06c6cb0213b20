"""Simulated skies and observations, and what averaging over the sky does to a spectrum."""

from jaxmoments.sky._blackbodies import MixedBlackbodies
from jaxmoments.sky._fields import gaussian_sky
from jaxmoments.sky._observe import observe

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.sky._demo import Demo as Demo, run_demo as run_demo

__all__ = ["MixedBlackbodies", "gaussian_sky", "observe"]
