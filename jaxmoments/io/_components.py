"""The components of a run file."""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxmoments import model as components
from jaxmoments._core import InputError, unknown_name
from jaxmoments.io._files import Files
from jaxmoments.io._spectrum import read_template
from jaxmoments.model import Component

_SEDS: dict[str, type[Component]] = {
    "blackbody": components.Blackbody,
    "cmb": components.CMB,
    "curved_power_law": components.CurvedPowerLaw,
    "free_free": components.FreeFree,
    "gray_body": components.GrayBody,
    "ionic_free_free": components.IonicFreeFree,
    "log_polynomial": components.LogPolynomial,
    "modified_blackbody": components.ModifiedBlackbody,
    "mu_distortion": components.MuDistortion,
    "power_law": components.PowerLaw,
    "spinning_dust": components.SpinningDust,
    "synchrotron": components.Synchrotron,
    "template": components.Template,
    "y_distortion": components.YDistortion,
}
_OPTIONS = {"order": int | dict, "fixed": list | str, "variables": dict, "amplitude": float | int}
_TEXTS = {"nu0": float | int | str, "table": str, "unit": str, "weight": str}


def build_component(keys: Mapping[str, Any], files: Files) -> tuple[Component, dict[str, str]]:
    """The component; and the files of its values that are maps, for which it has stand-ins."""
    keys, maps = dict(keys), {}
    if "sed" not in keys:
        raise InputError(f"The key 'sed' is missing. Choose from: {', '.join(_SEDS)}.")
    if not isinstance(sed := keys.pop("sed"), str) or sed not in _SEDS:
        raise unknown_name("sed", sed, _SEDS)
    arguments = dict(inspect.signature(_SEDS[sed].__init__).parameters)
    del arguments["self"]
    if sed == "template":  # whose two arrays come from one file
        del arguments["values"]
        arguments["table"] = arguments.pop("nu")
    known = [*arguments, *_OPTIONS] if arguments.pop("options", None) else list(arguments)
    for key, value in keys.items():
        if key not in known:
            raise unknown_name("key", key, known)
        if isinstance(value, str) and key not in _TEXTS and ".fit" in value.lower():
            maps[key] = value
            keys[key] = value = 1.0
        is_flag = key in arguments and isinstance(arguments[key].default, bool)
        kind: Any = bool if is_flag else (_OPTIONS | _TEXTS).get(key, float | int)
        if not isinstance(value, kind) or isinstance(value, bool) != is_flag:
            expected = str(getattr(kind, "__name__", kind)).replace("|", "or")
            raise InputError(f"'{key}' must be of the type {expected}, but is {value!r}.")
    for key, argument in arguments.items():
        if argument.default is argument.empty and key not in keys:
            raise InputError(f"The key '{key}' is missing. Add it.")
    if keys.get("nu0") == "none":  # TOML has no such value
        keys["nu0"] = None
    if sed == "template":
        table = files.path(keys.pop("table"))
        keys["nu"], keys["values"], unit = read_template(table, keys.get("unit"))
        keys |= {"unit": unit} if unit else {}
    component = _SEDS[sed](**keys)
    if others := maps.keys() - {"amplitude", *component.params}:
        raise InputError(f"'{others.pop()}' cannot be a map. Give one value.")
    return component, maps
