"""The components of a run file."""

import functools
import inspect
import numbers
from collections.abc import Mapping
from pathlib import Path
from types import UnionType

import jax

from jaxmoments._core import Document, InputError, Name, suggest, unknown_name
from jaxmoments.io.runs import Files, UserCode, within
from jaxmoments.io.saved import KINDS
from jaxmoments.io.tables import read_template
from jaxmoments.model import Component, GaussianScatter, Model
from jaxmoments.moments import (
    SED,
    as_it_is_now,
    check_signature,
    on_grid,
    recorded_digest,
    sees_pivot,
)

# These two are made from a function and from another component, which no key can hold.
_SEDS = {name: kind for name, kind in KINDS.items() if kind not in (Component, GaussianScatter)}
_OWN_FORM = 'Your own function is named with its file, as in sed = "my_seds.py:aged".'

# The type of each key's value.
_NUMBER = float | int
_OPTIONS = {"order": int | dict, "fixed": list | str, "variables": dict, "amplitude": _NUMBER}
_TEXTS = {"nu0": _NUMBER | str, "table": str, "unit": str, "weight": str}

_Built = tuple[Component, dict[str, str]]


def build_model(
    tables: Mapping[str, Document], files: Files, path: Path
) -> tuple[Model, dict[Name, str]]:
    """The model of [components], and the file of each value that is a map, by name."""
    components, maps = {}, dict[Name, str]()
    for label, keys in tables.items():
        with within(path, f"components.{label}"):
            components[label], own = build_component(keys, files)
        maps |= {Name.of(label, name): file for name, file in own.items()}
    return Model(**components), maps


def build_component(keys: Document, files: Files) -> _Built:
    """The component; and the files of its values that are maps, for which it has stand-ins."""
    keys = dict(keys)
    if "sed" not in keys:
        raise InputError(f"The key 'sed' is missing. Choose from: {', '.join(_SEDS)}. {_OWN_FORM}")
    if isinstance(sed := keys.pop("sed"), str) and sed in _SEDS:
        component, maps = _built_in(sed, keys, files)
    else:
        file, _, name = str(sed).rpartition(":")
        if not (isinstance(sed, str) and file.endswith(".py") and name):
            hint = _OWN_FORM if {".", ":"} & set(str(sed)) else suggest(sed, _SEDS)
            raise InputError(f"Unknown sed {sed!r}. {hint}")
        component, maps = _users_own(files.code(file), name, keys)
    if others := maps.keys() - {"amplitude", *component.params}:
        raise InputError(f"'{others.pop()}' cannot be a map. Give one value.")
    return component, maps


def _built_in(sed: str, keys: Document, files: Files) -> _Built:
    arguments = dict(inspect.signature(_SEDS[sed].__init__).parameters)
    del arguments["self"]
    if sed == "template":  # whose two arrays come from one file
        del arguments["values"]
        arguments["table"] = arguments.pop("nu")
    options = _OPTIONS if arguments.pop("options", None) else {}
    types = {
        key: bool if isinstance(argument.default, bool) else (_OPTIONS | _TEXTS).get(key, _NUMBER)
        for key, argument in arguments.items()
    }
    keys, maps = _checked(keys, types | options)
    _require(keys, arguments)
    if sed == "template":
        table = files.path(keys.pop("table"))
        keys["nu"], keys["values"], unit = read_template(table, keys.get("unit"))
        keys |= {"unit": unit} if unit else {}
    return _SEDS[sed](**keys), maps


def _users_own(code: UserCode, name: str, keys: Document) -> _Built:
    """An argument with a number is a parameter. A flag or a text is passed on as it is."""
    sed = _function(code, name)
    line = getattr(getattr(inspect.unwrap(sed), "__code__", None), "co_firstlineno", None)
    with code.running(line):
        arguments, takes_any = _arguments(sed, keys)
    defaults = {key: argument.default for key, argument in arguments.items()}
    settings = {key: type(v) for key, v in defaults.items() if isinstance(v, bool | str)}
    numeric = {k: v for k, v in defaults.items() if isinstance(v, numbers.Real)}
    names = [*arguments, *(keys if takes_any else ())]
    types = dict.fromkeys(names, _NUMBER) | settings | {"nu0": _TEXTS["nu0"]} | _OPTIONS
    keys, maps = _checked(keys, types)
    keys = {key: value for key, value in numeric.items() if key not in settings} | keys
    _require(keys, arguments)
    if "nu0" not in keys:
        raise InputError(
            "The key 'nu0' is missing. Give the frequency in GHz at which the amplitude is the "
            'signal, or "none" if the function gives Jy/sr.'
        )
    options = {key: keys.pop(key) for key in ("nu0", *_OPTIONS) if key in keys}
    held = {key: keys.pop(key) for key in settings if key in keys}
    if "nu0" in arguments and options["nu0"] is not None:
        held["nu0"] = options["nu0"]
    if held:
        sed = functools.partial(sed, **held)
    params = {key: float(keys[key]) for key in names if key in keys}

    with code.running(line):
        check_signature(sed, tuple(params))
        now = as_it_is_now(sed, tuple(params))
        # A function that JAX cannot trace fails here, where its line can be told.
        jax.eval_shape(lambda nu, values: on_grid(now, nu, values, values), 1.0, params)
    # What it does depends also on any table that it has read.
    code.digests[f"{name}({held}, {list(params)})"] = recorded_digest(now)
    return Component(now, params, **options), maps


def _function(code: UserCode, name: str) -> SED:
    contents = vars(code.module)
    if name not in contents:
        own = [key for key, value in contents.items() if _is_from(code, value)]
        hint = suggest(name, own) if own else "Define it there."
        raise InputError(f"{code} has no function {name!r}. {hint}")
    if not callable(sed := contents[name]) or isinstance(sed, type):
        raise InputError(
            f"{name!r} in {code} is no function. Name one of frequency and parameters."
        )
    return sed


def _is_from(code: UserCode, value: object) -> bool:
    return callable(value) and getattr(value, "__module__", None) == code.module.__name__


def _arguments(sed: SED, keys: Document) -> tuple[dict[str, inspect.Parameter], bool]:
    """An SED's arguments after the frequency, and whether it takes arbitrary keywords."""
    every = list(inspect.signature(sed).parameters.values())
    if not every or every[0].name in keys:
        raise InputError(
            "An SED's first argument is the frequency, which has no key. Put nu first."
        )
    named = {a.name: a for a in every[1:] if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
    if sees_pivot(sed):
        del named["pivot"]
    for key in ("sed", *_OPTIONS):
        if key in named:
            raise InputError(
                f"An SED's argument cannot be called {key!r}, since every component has that key. "
                "Rename or drop it."
            )
    return named, any(a.kind is a.VAR_KEYWORD for a in every)


def _checked(
    keys: Document, types: Mapping[str, type | UnionType]
) -> tuple[Document, dict[str, str]]:
    """The keys as arguments, with a stand-in for each map; and the files of those maps."""
    checked, maps = {}, {}
    for key, value in keys.items():
        if key not in types:
            raise unknown_name("key", key, types)
        kind = types[key]
        if kind == _NUMBER and isinstance(value, str) and ".fit" in value.lower():
            maps[key], value = value, 1.0
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            expected = str(getattr(kind, "__name__", kind)).replace("|", "or")
            raise InputError(f"'{key}' must be of the type {expected}, but is {value!r}.")
        checked[key] = None if (key, value) == ("nu0", "none") else value  # TOML has no None
    return checked, maps


def _require(keys: Document, arguments: Mapping[str, inspect.Parameter]) -> None:
    for key, argument in arguments.items():
        if argument.default is argument.empty and key not in keys:
            raise InputError(f"The key '{key}' is missing. Add it.")
