"""Best fits, of one spectrum or of every pixel."""

from jaxmoments._core import DegenerateError
from jaxmoments._likelihood import Covariance
from jaxmoments.fitting._fit import fit
from jaxmoments.fitting._learning import learn_priors
from jaxmoments.fitting._minima import GlobalSearch, Status
from jaxmoments.fitting._result import FitResult
from jaxmoments.fitting._scan import OrderScan, scan_orders
from jaxmoments.fitting._sharing import healpix_regions

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.fitting._minima import (
    Estimates as Estimates,
    Settings as Settings,
    as_search as as_search,
    fit_pixels as fit_pixels,
    ranked as ranked,
    with_starts as with_starts,
)
from jaxmoments.fitting._parts import PartFitter as PartFitter
from jaxmoments.fitting._printing import (
    chi2_probability as chi2_probability,
    gain_rows as gain_rows,
    in_words as in_words,
    is_poor as is_poor,
    poor_fits as poor_fits,
)
from jaxmoments.fitting._result import as_result as as_result, by_name as by_name
from jaxmoments.fitting._scan import at_each_order as at_each_order
from jaxmoments.fitting._sharing import (
    CorrelationAreas as CorrelationAreas,
    Part as Part,
    Pivots as Pivots,
    Regions as Regions,
    as_regions as as_regions,
    check_region_nside as check_region_nside,
    estimate_shared as estimate_shared,
    larger_pixels as larger_pixels,
)
from jaxmoments.fitting._sky_maps import as_arrays as as_arrays

__all__ = [
    "Covariance",
    "DegenerateError",
    "FitResult",
    "GlobalSearch",
    "OrderScan",
    "Status",
    "fit",
    "healpix_regions",
    "learn_priors",
    "scan_orders",
]
