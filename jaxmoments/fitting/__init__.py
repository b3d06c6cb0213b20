"""Best fits, of one spectrum or of every pixel."""

from jaxmoments._core import DegenerateError
from jaxmoments._likelihood import Covariance
from jaxmoments.fitting._fit import fit
from jaxmoments.fitting._result import FitResult
from jaxmoments.fitting._scan import OrderScan, scan_orders
from jaxmoments.fitting._search import GlobalSearch
from jaxmoments.fitting._sharing._regions import healpix_regions
from jaxmoments.fitting._status import Status

__all__ = [
    "Covariance",
    "DegenerateError",
    "FitResult",
    "GlobalSearch",
    "OrderScan",
    "Status",
    "fit",
    "healpix_regions",
    "scan_orders",
]
