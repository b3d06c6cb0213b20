"""Changing Equinox modules, whose own arguments need not be their fields."""

import copy
from typing import TypeVar

import equinox as eqx

_Module = TypeVar("_Module", bound=eqx.Module)


def replaced(module: _Module, **fields: object) -> _Module:
    """A copy with those fields, checked as a new one is."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    for cls in type(module).__mro__:
        vars(cls).get("__check_init__", id)(changed)
    return changed
