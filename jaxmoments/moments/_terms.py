"""The terms of an expansion: their multi-indices, and the variables of which they are powers.

An expansion variable is the offset `u` from the pivot whose powers the moments average.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments._core import MOST_ORDER, MOST_TERMS, InputError, unknown_name

Index = tuple[int, ...]
Order = int | Mapping[str, int]

_Map = Callable[[Array, Array], Array]


def orders_by_parameter(order: Order, names: Sequence[str]) -> Index:
    """The highest power of each parameter. One that a mapping leaves out is not expanded."""
    if isinstance(order, Mapping):
        for name in order:
            if name not in names:
                raise unknown_name("parameter in `order`,", name, names)
        return tuple(_checked(order.get(name, 0)) for name in names)
    return (_checked(order),) * len(names)


def _checked(order: object) -> int:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or int(order) < 0:
        raise InputError(f"`order` must be a whole number, 0 or more, not {order!r}.")
    if int(order) > MOST_ORDER:
        raise InputError(f"`order` may be at most {MOST_ORDER}, not {order}. Choose a lower one.")
    return int(order)


def multi_indices(orders: Index) -> tuple[Index, ...]:
    """Every index within `orders` whose total is at most the largest of them, lowest first."""
    highest = max(orders, default=0)
    every = (index for total in range(highest + 1) for index in _with_total(total, orders))
    if len(indices := tuple(itertools.islice(every, MOST_TERMS + 1))) > MOST_TERMS:
        raise InputError(
            f"Order {highest} in {len(orders)} parameters has more than {MOST_TERMS:,} terms, "
            "which is the limit. Lower the order, or give one for each parameter that needs it."
        )
    return indices


def _with_total(total: int, orders: Index) -> Iterator[Index]:
    if not orders:
        yield from [()] if total == 0 else []
        return
    for first in range(min(total, orders[0]), -1, -1):
        for rest in _with_total(total - first, orders[1:]):
            yield (first, *rest)


def with_all_below(indices: Iterable[Index]) -> tuple[Index, ...]:
    """These and every index that they are derived from, in the order of `multi_indices`."""
    below = {k for index in indices for k in itertools.product(*(range(n + 1) for n in index))}
    return tuple(sorted(below, key=lambda index: (-sum(index), index), reverse=True))


def index_factorial(index: Index) -> int:
    """The product of the factorials of the powers."""
    return math.prod(map(math.factorial, index))


def index_label(index: Index, names: Sequence[str]) -> str:
    """The powers spelt out: `beta1_temperature2` for (1, 2)."""
    return "_".join(f"{name}{power}" for name, power in zip(names, index, strict=True) if power)


def shifted(index: Index, axis: int, step: int) -> Index:
    """The index with one power changed by `step`."""
    return (*index[:axis], index[axis] + step, *index[axis + 1 :])


def first_axis(index: Index) -> int:
    """The first parameter with a power above zero."""
    return next(axis for axis, power in enumerate(index) if power)


def is_within(index: Index, axes: frozenset[int] | None) -> bool:
    """Whether only these parameters have a power above zero. None stands for all."""
    return axes is None or all(axis in axes for axis, power in enumerate(index) if power)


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
