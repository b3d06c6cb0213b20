"""What moments are for: forecasts, power spectra, the ratio r, and internal linear combinations."""

from jaxmoments.analysis._band_powers import BandPowers
from jaxmoments.analysis._forecast import Forecast, forecast
from jaxmoments.analysis._forecast_orders import OrderForecasts, forecast_orders
from jaxmoments.analysis._gaussian import gaussian_spectra
from jaxmoments.analysis._ilc_maps import ilc
from jaxmoments.analysis._ilc_weights import ILC, ilc_weights
from jaxmoments.analysis._mixing import moment_spectra
from jaxmoments.analysis._power import band_windows, cross_spectra, measure_spectra
from jaxmoments.analysis._tensor import TensorLikelihood
from jaxmoments.analysis._tensor_results import TensorFit, TensorPosterior

__all__ = [
    "ILC",
    "BandPowers",
    "Forecast",
    "OrderForecasts",
    "TensorFit",
    "TensorLikelihood",
    "TensorPosterior",
    "band_windows",
    "cross_spectra",
    "forecast",
    "forecast_orders",
    "gaussian_spectra",
    "ilc",
    "ilc_weights",
    "measure_spectra",
    "moment_spectra",
]
