"""Expansion variables: the offset `u` from the pivot whose powers the moments average."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments._core import unknown_name

_Map = Callable[[Array, Array], Array]


class Variable(NamedTuple):
    """A change of variable about a pivot.

    At a given `u`, moving the pivot acts as `drift * d/du`, times `1 + u` if it `stretches`.
    """

    value: _Map  # (u, pivot) -> parameter
    offset: _Map  # (parameter, pivot) -> u
    stretches: bool = False
    relative: bool = True  # measured in proportion to the pivot, which so cannot be zero

    def drift(self, pivot: Array) -> Array:
        """How fast the offset grows with the parameter, at the pivot."""
        return jax.jvp(lambda p: self.offset(p, pivot), (pivot,), (jnp.ones_like(pivot),))[1]


def _logarithmic(power: float) -> Variable:
    return Variable(
        lambda u, pivot: pivot * jnp.exp(u / power), lambda p, pivot: power * jnp.log(p / pivot)
    )


def _power(power: float) -> Variable:
    return Variable(
        lambda u, pivot: pivot * (1 + u) ** (1 / power),
        lambda p, pivot: (p / pivot) ** power - 1,
        stretches=True,
    )


VARIABLES = {
    "linear": Variable(lambda u, pivot: pivot + u, lambda p, pivot: p - pivot, relative=False),
    "logarithmic": _logarithmic(1.0),
    "fractional": Variable(lambda u, pivot: pivot * (1 + u), lambda p, pivot: p / pivot - 1, True),
    "inverse": Variable(lambda u, pivot: pivot / (1 + u), lambda p, pivot: pivot / p - 1, True),
    # For an electron temperature: nu_ff grows as its power 3/2.
    "log_nu_ff": _logarithmic(1.5),
    # For an ionic charge: the paper's zeta is its power -2/3.
    "zeta": _power(-2 / 3),
}


def variables_by_parameter(chosen: Mapping[str, str], names: Sequence[str]) -> tuple[str, ...]:
    """The name of each parameter's variable: linear unless chosen otherwise."""
    for name, variable in chosen.items():
        if name not in names:
            raise unknown_name("parameter in `variables`,", name, names)
        if variable not in VARIABLES:
            raise unknown_name("expansion variable", variable, VARIABLES)
    return tuple(chosen.get(name, "linear") for name in names)
