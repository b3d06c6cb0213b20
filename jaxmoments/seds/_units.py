"""The units of SEDs: physical constants for GHz and Jy/sr, and quantities as arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from jaxtyping import Array

from jaxmoments._core import built_in_unit, in_parameter_unit, is_quantity

# Exact in the SI. Written out because importing astropy for them is slow.
_PLANCK = 6.62607015e-34
_BOLTZMANN = 1.380649e-23
_LIGHT_SPEED = 299792458.0
_JANSKY = 1e-26
_GIGAHERTZ = 1e9

T_CMB = 2.7255  # K (Fixsen 2009)
H_OVER_K = _PLANCK * _GIGAHERTZ / _BOLTZMANN  # K / GHz
TWO_H_OVER_C2 = 2 * _PLANCK * _GIGAHERTZ**3 / _LIGHT_SPEED**2 / _JANSKY  # Jy / sr / GHz^3

_Arguments = ParamSpec("_Arguments")


def takes_quantities(sed: Callable[_Arguments, Array]) -> Callable[_Arguments, Array]:
    """The same function, with quantities converted to the unit that each argument's name tells."""

    @functools.wraps(sed)
    def converting(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Array:
        if not is_quantity([*args, *kwargs.values()]):
            return sed(*args, **kwargs)
        call = inspect.signature(sed).bind(*args, **kwargs)
        for name, value in call.arguments.items():
            unit = "keV" if name == "electron_temperature" else built_in_unit(name)
            call.arguments[name] = in_parameter_unit(value, f"`{name}`", unit)
        return sed(*call.args, **call.kwargs)

    return converting
