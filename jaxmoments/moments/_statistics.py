"""Relations between the moments of a distribution. Moments are keyed by their powers."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike, Float

from jaxmoments._core import InputError
from jaxmoments.moments._indices import (
    Index,
    first_axis,
    multi_indices,
    orders_by_parameter,
    shifted,
    with_all_below,
)

Moments = Mapping[Index, Float[ArrayLike, "*pixels"]]


def to_cumulants(moments: Moments) -> dict[Index, Float[ArrayLike, "*pixels"]]:
    """The cumulants with the same keys, and all lower ones. A moment left out is zero.

    For a power law, they are the coefficients of its log-polynomial form.
    """
    zero, *indices = _indices_of(moments)
    known = {**moments, zero: 1.0}
    cumulants: dict[Index, Any] = {}
    for index in indices:
        cumulants[index] = known.get(index, 0.0) - _from_lower(index, cumulants, known)
    return cumulants


def from_cumulants(
    cumulants: Moments, order: int | None = None
) -> dict[Index, Float[ArrayLike, "*pixels"]]:
    """The reverse of `to_cumulants`, up to any `order`. A cumulant left out is zero."""
    zero, *indices = _indices_of(cumulants)
    if order is not None:
        indices = list(multi_indices(orders_by_parameter(order, [""] * len(zero)))[1:])
    moments: dict[Index, Any] = {zero: 1.0}
    for index in indices:
        moments[index] = cumulants.get(index, 0.0) + _from_lower(index, cumulants, moments)
    return {index: moments[index] for index in indices}


def gaussian_closure(moments: Moments, order: int) -> dict[Index, Float[ArrayLike, "*pixels"]]:
    """The moments up to `order` of the Gaussian that has these first and second ones."""
    lowest = {index: value for index, value in to_cumulants(moments).items() if sum(index) <= 2}
    return from_cumulants(lowest, order)


def transformed(moments: Moments, index: Index, offset: Sequence[Any], scale: Sequence[Any]) -> Any:
    """One moment of `offset + scale * u`, from those of `u`, the zeroth among them."""
    return sum(
        weight * moments[lower] * _monomial(offset, rest) * _monomial(scale, lower)
        for weight, lower, rest in _binomial_terms(index)
        if lower in moments
    )


def _monomial(values: Sequence[Any], index: Index) -> Any:
    return math.prod(value**power for value, power in zip(values, index, strict=True) if power)


def _from_lower(index: Index, cumulants: Mapping[Index, Any], moments: Mapping[Index, Any]) -> Any:
    """What a moment has from lower cumulants, since `M' = K' M` for the generating functions."""
    axis = first_axis(index)
    return sum(
        weight * cumulants.get(shifted(lower, axis, 1), 0.0) * moments.get(rest, 0.0)
        for weight, lower, rest in _binomial_terms(shifted(index, axis, -1))
        if any(rest)
    )


def _binomial_terms(index: Index) -> Iterator[tuple[float, Index, Index]]:
    for lower in itertools.product(*(range(power + 1) for power in index)):
        weight = float(math.prod(map(math.comb, index, lower)))
        yield weight, lower, tuple(map(operator.sub, index, lower))


def _indices_of(moments: Moments) -> tuple[Index, ...]:
    are_tuples = isinstance(moments, Mapping) and all(isinstance(k, tuple) for k in moments)
    if not are_tuples or len({len(index) for index in moments}) != 1:
        raise InputError(
            "Key each moment by its power of every parameter, as in {(2,): 0.25, (3,): 0.0} or "
            "{(2, 0): 0.04, (1, 1): 0.01}."
        )
    return with_all_below(moments)
