"""Components, their sum, the populations behind them, and the names and priors of parameters."""

from jaxmoments.model._basis import Basis
from jaxmoments.model._built_in import (
    CMB,
    Blackbody,
    CurvedPowerLaw,
    FreeFree,
    GrayBody,
    IonicFreeFree,
    LogPolynomial,
    ModifiedBlackbody,
    MuDistortion,
    PowerLaw,
    RelativisticSZ,
    SpinningDust,
    Synchrotron,
    YDistortion,
)
from jaxmoments.model._closure import GaussianScatter
from jaxmoments.model._component import Component
from jaxmoments.model._model import Model
from jaxmoments.model._population import Population
from jaxmoments.model._template import Template

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.model._built_in import (
    Truncated as Truncated,
    curved_power_law as curved_power_law,
    dust_by_emissivity as dust_by_emissivity,
    dust_by_emissivity_at_thermal_pivot as dust_by_emissivity_at_thermal_pivot,
    dust_by_number as dust_by_number,
    gray_by_number as gray_by_number,
    ionic_free_free as ionic_free_free,
    log_polynomial_by_name as log_polynomial_by_name,
    unsuppressed_free_free as unsuppressed_free_free,
)
from jaxmoments.model._checks import suited_channels as suited_channels
from jaxmoments.model._closure import Closed as Closed
from jaxmoments.model._component import checked_fixed as checked_fixed
from jaxmoments.model._fields import field_spectra as field_spectra
from jaxmoments.model._model import (
    STOKES as STOKES,
    Params as Params,
    check_channels as check_channels,
)
from jaxmoments.model._priors import (
    Priors as Priors,
    match_priors as match_priors,
    matches as matches,
    mean_and_width as mean_and_width,
    specificity as specificity,
)
from jaxmoments.model._template import Spline as Spline

__all__ = [
    "CMB",
    "Basis",
    "Blackbody",
    "Component",
    "CurvedPowerLaw",
    "FreeFree",
    "GaussianScatter",
    "GrayBody",
    "IonicFreeFree",
    "LogPolynomial",
    "Model",
    "ModifiedBlackbody",
    "MuDistortion",
    "Population",
    "PowerLaw",
    "RelativisticSZ",
    "SpinningDust",
    "Synchrotron",
    "Template",
    "YDistortion",
]
