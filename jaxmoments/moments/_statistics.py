"""Relations between the moments of a distribution, and single numbers that sum up a mixture.

Moments are keyed by their powers.
"""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import AnyArray, InputError, as_values, common_shape, is_quantity
from jaxmoments.moments._terms import (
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

    A key holds each parameter's power, and a value is a number or a map. The cumulants' generating
    function is the logarithm of the moments'. For a power law, they are the coefficients of its
    log-polynomial form.

    Example:
        >>> jm.moments.to_cumulants({(2,): 1.0, (4,): 3.0})  # those of a Gaussian
        {(1,): 0.0, (2,): 1.0, (3,): 0.0, (4,): 0.0}
    """
    zero, *indices = _indices_of(moments)
    known = {**moments, zero: 1.0}
    cumulants: dict[Index, AnyArray] = {}
    for index in indices:
        cumulants[index] = known.get(index, 0.0) - _from_lower(index, cumulants, known)
    return cumulants


def from_cumulants(
    cumulants: Moments, order: int | None = None
) -> dict[Index, Float[ArrayLike, "*pixels"]]:
    """The reverse of `to_cumulants`, with the same keys and shapes, up to any `order`.

    A cumulant left out is zero.

    Example:
        >>> jm.moments.from_cumulants({(2,): 1.0, (3,): 0.5}, order=4)
        {(1,): 0.0, (2,): 1.0, (3,): 0.5, (4,): 3.0}
    """
    zero, *indices = _indices_of(cumulants)
    if order is not None:
        indices = list(multi_indices(orders_by_parameter(order, [""] * len(zero)))[1:])
    moments: dict[Index, AnyArray] = {zero: 1.0}
    for index in indices:
        moments[index] = cumulants.get(index, 0.0) + _from_lower(index, cumulants, moments)
    return {index: moments[index] for index in indices}


def gaussian_closure(moments: Moments, order: int) -> dict[Index, Float[ArrayLike, "*pixels"]]:
    """The moments up to `order` of the Gaussian that has these first and second ones.

    That sets every cumulant above the second to zero. Keys and shapes are as for `to_cumulants`.

    Example:
        >>> jm.moments.gaussian_closure({(2,): 0.25}, 4)
        {(1,): 0.0, (2,): 0.25, (3,): 0.0, (4,): 0.1875}
    """
    lowest = {index: value for index, value in to_cumulants(moments).items() if sum(index) <= 2}
    return from_cumulants(lowest, order)


def transformed(
    moments: Moments, index: Index, offset: Sequence[AnyArray], scale: Sequence[AnyArray]
) -> AnyArray:
    """One moment of `offset + scale * u`, from those of `u`, the zeroth among them."""
    return sum(
        weight * moments[lower] * _monomial(offset, rest) * _monomial(scale, lower)
        for weight, lower, rest in _binomial_terms(index)
        if lower in moments
    )


def _monomial(values: Sequence[AnyArray], index: Index) -> AnyArray:
    return math.prod(value**power for value, power in zip(values, index, strict=True) if power)


def _from_lower(
    index: Index, cumulants: Mapping[Index, AnyArray], moments: Mapping[Index, AnyArray]
) -> AnyArray:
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


def convergence(
    prediction: Float[ArrayLike, "channel *pixels"], truth: Float[ArrayLike, "channel *pixels"]
) -> Float[ArrayLike, "*pixels"]:
    """The paper's D: the rms of `prediction / truth - 1` over the channels.

    Both are `(channel, *pixels)`, and the result has one value for each pixel.

    Example:
        >>> print(f"{jm.moments.convergence([1.1, 1.8], [1.0, 2.0]):.2f}")
        0.10
    """
    unit = str(getattr(prediction, "unit", None) or "") if is_quantity(truth) else ""
    ours, theirs = as_values(prediction, "`prediction`", unit), as_values(truth, "`truth`", unit)
    if ours.shape != theirs.shape or not ours.ndim:
        raise InputError(
            f"`prediction` is {ours.shape} and `truth` is {theirs.shape}. Both must be the same "
            "(channel, *pixels)."
        )
    return ((ours / theirs - 1) ** 2).mean(axis=0) ** 0.5


def single_gray_body(
    emissivity: Float[ArrayLike, "emitter *pixels"],
    temperature: Float[ArrayLike, "emitter *pixels"],
) -> tuple[Float[ArrayLike, "*pixels"], Float[ArrayLike, "*pixels"]]:
    """The emissivity and temperature with the number and energy of photons of all together.

    The temperature is `Sum A T^4 / Sum A T^3`. The sums run along the first axis of
    `(emitter, *pixels)`.

    Example:
        >>> emissivity, temperature = jm.moments.single_gray_body([1.0, 1.0], [10.0, 20.0])
        >>> print(f"{emissivity:.3f} {temperature:.3f}")
        1.335 18.889
    """
    weight = as_values(emissivity, "`emissivity`")
    kelvin = as_values(temperature, "`temperature`", "K", absolute=True)
    if weight.ndim not in (0, kelvin.ndim) or not np.ndim(kelvin):
        raise InputError("Give `emissivity` and `temperature` the same axes, with emitters first.")
    common_shape({"emissivity": weight, "temperature": kelvin})
    number, energy = ((weight * kelvin**power).sum(axis=0) for power in (3, 4))
    return number / (energy / number) ** 3, energy / number
