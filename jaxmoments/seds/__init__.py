"""Spectral energy distributions, as plain JAX functions.

Each takes a frequency in GHz and returns an intensity. Temperatures are in K, but for that of
`relativistic_sz`, which is in keV.
"""

from jaxmoments.seds._free_free import (
    electron_temperature,
    free_free,
    free_free_frequency,
    gaunt_factor,
)
from jaxmoments.seds._planck import (
    blackbody,
    cmb,
    gray_body,
    modified_blackbody,
    mu_distortion,
    rayleigh_jeans,
    y_distortion,
)
from jaxmoments.seds._power_law import log_polynomial, power_law, spinning_dust, synchrotron
from jaxmoments.seds._relativistic_sz import relativistic_sz
from jaxmoments.seds._units import H_OVER_K, T_CMB

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.seds._free_free import suppression as suppression
from jaxmoments.seds._relativistic_sz import COLDEST as COLDEST, HOTTEST as HOTTEST

__all__ = [
    "H_OVER_K",
    "T_CMB",
    "blackbody",
    "cmb",
    "electron_temperature",
    "free_free",
    "free_free_frequency",
    "gaunt_factor",
    "gray_body",
    "log_polynomial",
    "modified_blackbody",
    "mu_distortion",
    "power_law",
    "rayleigh_jeans",
    "relativistic_sz",
    "spinning_dust",
    "synchrotron",
    "y_distortion",
]
