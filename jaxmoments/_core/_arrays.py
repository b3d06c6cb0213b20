"""Turning what users pass into arrays, and arithmetic that is safe to differentiate."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxmoments._core._errors import HIGHEST_FREQUENCY, InputError
from jaxmoments._core._quantities import (
    AnyArray,
    Numbers,
    Quantity,
    converted,
    in_parameter_unit,
    in_unit,
    is_missing,
    map_quantities,
    unit_by_name,
)

# NumPy where the value is known, so that no digit is lost while JAX is in float32.
Values = np.ndarray | Array

ABSURD = 1e20  # for a datum, and less than any UNSEEN in another unit
_PLAIN = frozenset([np.ndarray, float, int, bool])

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf's value is out of reach: in a JAX transformation, or on several devices."""
    return any(
        isinstance(leaf, jax.core.Tracer)
        or (isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1)
        for leaf in jax.tree.leaves(trees)
        if type(leaf) not in _PLAIN  # JAX's own tests are slow
    )


def array_module(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any of these is traced, and otherwise NumPy."""
    return jnp if is_traced(trees) else np


def is_transformed(*trees: PyTree) -> bool:
    """Whether a computation on these would run inside `jit`, `vmap` or `grad`."""
    leaves = jax.tree.leaves((trees, _some_result()))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _some_result() -> Array | None:
    """That of an operation on constants. Outside all transformations, none is worth its time."""
    return None if get_opaque_trace_state() == _UNTRANSFORMED else jnp.add(0, 0)


def stop_gradients(tree: PyTree) -> PyTree:
    """The same values without their derivatives, and in NumPy where that makes them known."""

    def held(leaf: ArrayLike) -> ArrayLike:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = jax.lax.stop_gradient(leaf)
        return value if is_traced(value) else np.asarray(value)  # JAX is slow to gather pixels

    return jax.tree.map(held, tree) if is_traced(tree) else tree


def as_values(value: object, what: str, unit: str = "", *, absolute: bool = False) -> Values:
    """A float array. A quantity is converted to `unit`, and so by default is refused.

    An `absolute` one, unlike a width, may be a wavelength for GHz or in degrees Celsius for K.
    """
    if type(value) is float:
        return np.asarray(value)
    value = in_unit(value, what, unit, absolute=absolute)
    if is_traced(value):
        return jnp.asarray(new_views(value), dtype=float)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return new_views(np.asarray(as_float64(cast(Values, value))))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a real number or array, not {value!r}.") from None


def as_parameter(value: object, name: str) -> Values:
    """The value of a parameter of any SED. Frequencies become GHz and temperatures K."""
    what = f"Parameter {name!r}"
    return as_values(in_parameter_unit(value, what, unit_by_name(name)), what)


def as_frequencies(value: object, what: str) -> Values:
    """Frequencies in GHz, checked to be positive wherever they can be read."""

    def convert(quantity: Quantity) -> np.ndarray:
        if quantity.unit == "" or (nu := converted(quantity, "GHz", absolute=True)) is None:
            raise InputError(
                f"{what} has the unit '{quantity.unit}'. Give a frequency or wavelength."
            )
        return nu

    frequencies = as_values(map_quantities(convert, value), what)
    if isinstance(frequencies, np.ndarray):
        bad = frequencies[~(np.isfinite(frequencies) & (frequencies > 0))]
        if bad.size:
            raise InputError(f"{what} must be positive and finite, in GHz, but got {bad[0]:g}.")
        if (highest := frequencies.max(initial=0)) >= HIGHEST_FREQUENCY:
            raise InputError(f"{what} must be in GHz, but {highest:g} looks like Hz. Convert it.")
    return frequencies


def common_shape(arrays: Mapping[str, Numbers]) -> tuple[int, ...]:
    """The shape to which named arrays broadcast."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} is {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"These shapes do not match: {listed}. Give each one value, or one for every pixel."
        ) from None


def safe_divide(numerator: ArrayLike, denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A quotient that is zero, with a zero gradient, where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def safe_sqrt(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """A root whose gradient at zero is zero."""
    zero = value == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def is_staged(*trees: PyTree) -> bool:
    """Whether a computation on these would be traced: under `jit`, even one on constants is."""
    return is_traced(trees, _some_result())


def float64_if(is_needed: bool) -> AbstractContextManager[object]:
    """A context in float64; or else in whichever precision the user has chosen."""
    return jax.enable_x64(True) if is_needed else nullcontext()


def new_views(tree: PyTree) -> PyTree:
    """New views of NumPy arrays, which JAX must get in place of any that outlives a call.

    While a trace in float32 holds an array, JAX answers with that copy even in float64.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def append_axes(array: AnyArray, ndim: int) -> AnyArray:
    """The array with trailing axes of length one, up to `ndim`."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def pair_numbers(size: int) -> Int[np.ndarray, "size size"]:
    """For each entry of a symmetric matrix, its place in the upper triangle, row by row."""
    (first, second), numbers = np.triu_indices(size), np.zeros((size, size), int)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def broadcast(array: Values, shape: tuple[int, ...]) -> Values:
    """A view of that shape, which stays in NumPy if it can."""
    if array.shape == shape:
        return array  # with its mask
    if is_traced(array):
        return jnp.broadcast_to(array, shape)
    return np.broadcast_to(as_float64(array), shape)


def as_float64(array: Values) -> Values:
    """Native doubles, with NaN for what is masked."""
    if type(array) is np.ndarray:
        return np.asarray(array, np.float64)
    if is_traced(array):  # outside `jit`, a conversion copies even what has the type already
        is_double = getattr(array, "dtype", None) == np.float64 and not jax.typeof(array).weak_type
        return array if is_double else jnp.asarray(array, dtype=float)
    return np.ma.filled(as_masked(array, np.float64), np.nan)


def as_masked(value: object, dtype: type | None = None) -> np.ndarray:
    """NumPy's masked array for a value or rows with masks, astropy's too; or else a plain array."""
    if isinstance(value, list | tuple) and _has_mask(value):
        return np.ma.stack([as_masked(row, dtype) for row in value])
    if _has_mask(value):
        return np.ma.array(np.asarray(value, dtype), mask=cast(np.ma.MaskedArray, value).mask)
    return np.asarray(value, dtype)


def _has_mask(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_mask, value))
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def typical_value(values: Values, default: float = 1.0, most: int | None = 1000) -> float:
    """One to stand for a map: the median of about that many of its pixels, without the gaps."""
    sample = np.asarray(values).flat[:: max(1, values.size // (most or values.size or 1))]
    usable = sample[np.isfinite(sample) & ~is_missing(sample)]
    return float(np.median(usable)) if usable.size else default


def lowest_datum(sigma: Values) -> Values:
    """Below this, a datum can only be an UNSEEN that went through a change of unit."""
    xp: ModuleType = jnp if isinstance(sigma, jax.Array) else np
    return -xp.clip(1e16 * sigma, ABSURD, xp.finfo(xp.result_type(sigma, 1.0)).max)
