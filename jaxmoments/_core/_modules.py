"""Changing Equinox modules, whose own arguments need not be their fields."""

import copy
import types
from typing import TYPE_CHECKING, Self, TypeVar

import equinox as eqx


class Module(eqx.Module):
    """One whose members are quick to reach.

    Equinox looks at every attribute that is fetched, to make a pytree of a method. That takes
    longer than a fit does, so here only the public methods go that way.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name[0] != "_" and isinstance(member, types.FunctionType):
                setattr(cls, name, _PytreeMethod(cls, member))

    @classmethod
    def _of(cls, **fields: object) -> Self:
        """One with all of its fields given, and none checked."""
        module = object.__new__(cls)
        vars(module).update(fields)
        return module


class _PytreeMethod:
    def __init__(self, cls: type, function: types.FunctionType) -> None:
        self._function, self._alias = function, f"_plain {function.__qualname__}"
        setattr(cls, self._alias, function)

    def __get__(self, module: Module | None, _: type | None = None) -> object:
        return (
            self._function if module is None else eqx.Module.__getattribute__(module, self._alias)
        )


_Module = TypeVar("_Module", bound=eqx.Module)


def replaced(module: _Module, **fields: object) -> _Module:
    """A copy with those fields, checked as a new one is."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    for cls in type(module).__mro__:
        vars(cls).get("__check_init__", id)(changed)
    return changed
