"""Changing Equinox modules, whose own arguments need not be their fields."""

import copy
import types
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx


class Module(eqx.Module):
    """One whose private members are quick to reach.

    Equinox makes a pytree of every method that is looked up, which takes longer than a fit does.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> object:
            found = object.__getattribute__(self, name)
            is_public_method = name[0] != "_" and type(found) is types.MethodType
            return super().__getattribute__(name) if is_public_method else found


_Module = TypeVar("_Module", bound=eqx.Module)


def replaced(module: _Module, **fields: object) -> _Module:
    """A copy with those fields, checked as a new one is."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    for cls in type(module).__mro__:
        vars(cls).get("__check_init__", id)(changed)
    return changed
