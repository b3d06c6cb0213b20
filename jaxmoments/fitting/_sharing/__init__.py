"""Parameters that have one value over a region of pixels."""

from jaxmoments.fitting._sharing._colour import Colour
from jaxmoments.fitting._sharing._conditional import Conditional
from jaxmoments.fitting._sharing._estimation import checked_for_bias, estimate_shared, fit_shared
from jaxmoments.fitting._sharing._implicit import differentiable_with_shared
from jaxmoments.fitting._sharing._pivots import Pivots
from jaxmoments.fitting._sharing._regions import (
    Labels,
    Regions,
    as_regions,
    check_region_nside,
    healpix_regions,
    larger_pixels,
)
from jaxmoments.fitting._sharing._shared import CorrelationAreas, Part
from jaxmoments.fitting._sharing._simulations import antithetic, normals_of, with_distributions

__all__ = [
    "Colour",
    "Conditional",
    "CorrelationAreas",
    "Labels",
    "Part",
    "Pivots",
    "Regions",
    "antithetic",
    "as_regions",
    "check_region_nside",
    "checked_for_bias",
    "differentiable_with_shared",
    "estimate_shared",
    "fit_shared",
    "healpix_regions",
    "larger_pixels",
    "normals_of",
    "with_distributions",
]
