"""The keywords that built-in components pass on to `Component`."""

import inspect
from collections.abc import Iterable, Mapping
from typing import TypedDict

from jaxtyping import ArrayLike, Float

from jaxmoments._core import unknown_name
from jaxmoments.moments._indices import Order

Pivot = Float[ArrayLike, "*pixels"]
Frequency = Float[ArrayLike, ""] | None


class Options(TypedDict, total=False):
    order: Order
    fixed: Iterable[str]
    variables: Mapping[str, str] | None
    amplitude: Pivot | None


def with_variables(options: Options, **defaults: str) -> Options:
    """The options, with these expansion variables unless the user chose others."""
    return options | {"variables": {**defaults, **(options.get("variables") or {})}}


def checked(component: object, options: Options) -> Options:
    """Refuse a keyword that is neither the built-in's own nor an option."""
    for key in options.keys() - Options.__annotations__.keys():
        own = inspect.signature(type(component).__init__).parameters.keys() - {"self", "options"}
        known = [*sorted(own), *Options.__annotations__]
        raise unknown_name(f"keyword of {type(component).__name__},", key, known)
    return options
