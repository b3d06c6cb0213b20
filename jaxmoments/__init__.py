"""Moment expansions of CMB foreground spectra, derived and fitted with JAX."""

import importlib
from typing import TYPE_CHECKING

from jaxmoments import fitting, instrument, model, moments, seds
from jaxmoments._core import AccuracyWarning, InputError
from jaxmoments._likelihood import Covariance
from jaxmoments._version import __version__
from jaxmoments.fitting import FitResult, Status, fit, learn_priors, scan_orders
from jaxmoments.instrument import Bandpass, Channels, SkyMaps, experiment
from jaxmoments.model import (
    CMB,
    Blackbody,
    Component,
    FreeFree,
    GrayBody,
    Model,
    ModifiedBlackbody,
    MuDistortion,
    Population,
    PowerLaw,
    SpinningDust,
    Synchrotron,
    Template,
    YDistortion,
)
from jaxmoments.moments import derivatives

# These are imported at their first use, so that a fit does not wait for them.
_MODULES = ("analysis", "bayes", "io", "plots", "sky")
_FUNCTIONS = {"forecast": "analysis", "sample": "bayes"}

if TYPE_CHECKING:
    from jaxmoments import analysis, bayes, io, plots, sky
    from jaxmoments.analysis import forecast
    from jaxmoments.bayes import sample
else:

    def __getattr__(name: str) -> object:
        if name in _FUNCTIONS:
            return getattr(__getattr__(_FUNCTIONS[name]), name)
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "CMB",
    "AccuracyWarning",
    "Bandpass",
    "Blackbody",
    "Channels",
    "Component",
    "Covariance",
    "FitResult",
    "FreeFree",
    "GrayBody",
    "InputError",
    "Model",
    "ModifiedBlackbody",
    "MuDistortion",
    "Population",
    "PowerLaw",
    "SkyMaps",
    "SpinningDust",
    "Status",
    "Synchrotron",
    "Template",
    "YDistortion",
    "__version__",
    "analysis",
    "bayes",
    "derivatives",
    "experiment",
    "fit",
    "fitting",
    "forecast",
    "instrument",
    "io",
    "learn_priors",
    "model",
    "moments",
    "plots",
    "sample",
    "scan_orders",
    "seds",
    "sky",
]
