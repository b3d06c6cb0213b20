"""Angular power spectra: those of moment maps and of channels."""

from jaxmoments.analysis._spectra._beams import moment_beams
from jaxmoments.analysis._spectra._gaussian import (
    gaussian_pairs,
    gaussian_spectra,
    link_weights,
    quadrature,
)
from jaxmoments.analysis._spectra._power import (
    Pair,
    at_one_pivot,
    band_windows,
    bin_limits,
    cross_spectra,
    d_ell_factor,
    harmonics,
    is_within,
    measure_spectra,
    mixing_matrix,
    moment_spectra,
    terms_of,
)

__all__ = [
    "Pair",
    "at_one_pivot",
    "band_windows",
    "bin_limits",
    "cross_spectra",
    "d_ell_factor",
    "gaussian_pairs",
    "gaussian_spectra",
    "harmonics",
    "is_within",
    "link_weights",
    "measure_spectra",
    "mixing_matrix",
    "moment_beams",
    "moment_spectra",
    "quadrature",
    "terms_of",
]
