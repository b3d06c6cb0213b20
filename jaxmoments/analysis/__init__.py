"""What moments are for: forecasts, power spectra, the ratio r, and internal linear combinations."""

from jaxmoments.analysis._band_powers import (
    BandPowers,
    apodise,
    measure_band_powers,
    measure_transfer,
)
from jaxmoments.analysis._bmodes import (
    PowerLawLikelihood,
    TensorFit,
    TensorLikelihood,
    TensorPosterior,
)
from jaxmoments.analysis._cleaned import CleanedMap, clean
from jaxmoments.analysis._forecast import Forecast, OrderForecasts, forecast, forecast_orders
from jaxmoments.analysis._ilc import ILC, ilc, ilc_weights
from jaxmoments.analysis._needlets import NeedletILC, needlet_ilc
from jaxmoments.analysis._spectra import (
    band_windows,
    cross_spectra,
    gaussian_spectra,
    measure_spectra,
    moment_beams,
    moment_spectra,
)
from jaxmoments.analysis._whole_sky import Goodness, SkyFit, fit_sky

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.analysis._band_powers import (
    covariance_of as covariance_of,
    pairs_of as pairs_of,
)
from jaxmoments.analysis._bmodes import run_chains as run_chains
from jaxmoments.analysis._needlets import pseudo_spectra as pseudo_spectra
from jaxmoments.analysis._spectra import d_ell_factor as d_ell_factor
from jaxmoments.analysis._whole_sky import TensorCurve as TensorCurve

__all__ = [
    "ILC",
    "BandPowers",
    "CleanedMap",
    "Forecast",
    "Goodness",
    "NeedletILC",
    "OrderForecasts",
    "PowerLawLikelihood",
    "SkyFit",
    "TensorFit",
    "TensorLikelihood",
    "TensorPosterior",
    "apodise",
    "band_windows",
    "clean",
    "cross_spectra",
    "fit_sky",
    "forecast",
    "forecast_orders",
    "gaussian_spectra",
    "ilc",
    "ilc_weights",
    "measure_band_powers",
    "measure_spectra",
    "measure_transfer",
    "moment_beams",
    "moment_spectra",
    "needlet_ilc",
]
