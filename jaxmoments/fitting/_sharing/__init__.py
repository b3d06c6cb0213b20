"""Parameters that have one value over a region of pixels."""

from jaxmoments.fitting._sharing._pivots import Pivots, Sums, find_pivots
from jaxmoments.fitting._sharing._regions import (
    Labels,
    Regions,
    as_regions,
    check_region_nside,
    healpix_regions,
    larger_pixels,
)
from jaxmoments.fitting._sharing._search import search_shared
from jaxmoments.fitting._sharing._shared import Part, differentiable_with_shared

__all__ = [
    "Labels",
    "Part",
    "Pivots",
    "Regions",
    "Sums",
    "as_regions",
    "check_region_nside",
    "differentiable_with_shared",
    "find_pivots",
    "healpix_regions",
    "larger_pixels",
    "search_shared",
]
