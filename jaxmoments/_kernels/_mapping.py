"""Mapping a function of pytrees over pixels: in the caller's program, or on NumPy's arrays."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jaxmoments._core import (
    Program,
    as_float64,
    closure_converted,
    float64_if,
    is_staged,
    new_views,
    varying_like,
    without_mesh,
)
from jaxmoments._kernels._choice import chosen_executor, executor_for
from jaxmoments._kernels._devices import across_devices
from jaxmoments._kernels._interface import Progress
from jaxmoments._kernels._primitive import over_pixels

_LONGEST_BY_ROWS = 3  # A result that is a longer vector lies in memory pixel by pixel.
_TYPES = {"b": bool, "c": complex, "i": int, "u": int}  # by NumPy's kind. Any other is a float
_AS_FLOAT = str.maketrans("iu", "ff")  # as whole numbers in maps are taken


def map_pixels(
    function: Callable[..., PyTree],
    shared: PyTree,
    maps: PyTree,
    *,
    devices: tuple[Device, ...] = (),
    progress: Progress | None = None,
    **options: Hashable,
) -> PyTree:
    """`function(shared, pixel, **options)` for each pixel of the maps.

    Every array of the maps and the results has one more axis than the function sees: the last, for
    the pixels. The first map sets their number, and any other may have one value for all.

    Where nothing is traced, this works in float64, gives NumPy arrays, reports its progress and can
    be interrupted. Otherwise it is one operation of the caller's program. Both run the same code.
    """
    constants, shared_tree = jax.tree.flatten(shared)
    arrays, maps_tree = jax.tree.flatten(maps)
    pixels = arrays[0].shape[-1]
    # Under `vmap`, dropping the axis of one pixel would transpose the whole map.
    varies = [
        place == 0 or array.shape[-1] != 1 or (pixels == 1 and isinstance(array, jax.core.Tracer))
        for place, array in enumerate(arrays)
    ]
    is_shared = (True,) * len(constants) + tuple(not own for own in varies)
    is_direct = not (devices or is_staged(constants, arrays))
    call = function, tuple(options.items()), shared_tree, maps_tree
    with float64_if(is_direct), without_mesh():
        shapes = [(getattr(value, "shape", ()), _kind_of(value)) for value in constants]
        shapes += [(array.shape[:-1], array.dtype.kind.translate(_AS_FLOAT)) for array in arrays]
        known, key = _TRACES.setdefault(_settings.trace().jaxpr, {}), (call, tuple(shapes))
        if (traced := known.get(key)) is None:
            traced = _trace(*key)
            if not traced.captured:
                known[key] = traced
    program, axes = traced.program, traced.axes
    if is_direct and not traced.captured:
        operands = [np.asarray(value)[..., None] for value in constants]
        operands += map(np.asanyarray, arrays)
        results = run_on_host(program, operands, is_shared, axes, pixels, progress)
        return traced.tree.unflatten(results)

    def on_device(common: list[Array], own: list[Array]) -> list[Array]:
        sources, flags = [iter(own), iter(common)], (*is_shared, *[True] * len(traced.captured))
        results = over_pixels.bind(
            *varying_like([next(sources[flag]) for flag in flags]),
            program=program,
            in_axes=tuple(None if flag else -1 for flag in flags),
            out_axes=axes,
            pixels=own[0].shape[-1],
            executor=chosen_executor(),
        )
        return [jnp.moveaxis(result, axis, -1) for result, axis in zip(results, axes, strict=True)]

    values = [*constants, *(a if own else a[..., 0] for a, own in zip(arrays, varies, strict=True))]
    values = [_as_operand(value, kind) for value, kind in zip(values, program.types, strict=False)]
    common = [value for value, flag in zip(values, is_shared, strict=True) if flag]
    own = [value for value, flag in zip(values, is_shared, strict=True) if not flag]
    return traced.tree.unflatten(
        across_devices(on_device, devices, [*common, *traced.captured], own)
    )


def _kind_of(value: ArrayLike) -> str:
    return (value.dtype if hasattr(value, "dtype") else np.dtype(type(value))).kind


def _as_operand(value: ArrayLike, kind: np.dtype) -> Array:
    if isinstance(value, np.ndarray) and kind.kind == "f":
        value = as_float64(value)
    return jnp.asarray(new_views(value), kind)


class _Traced(NamedTuple):
    program: Program
    tree: PyTreeDef  # of the results
    axes: tuple[int, ...]  # where their pixels lie in memory
    captured: Sequence[Array]  # traced values that the function closes over, as last operands


@jax.jit
def _settings() -> None:
    """Its jaxpr is a key that changes with JAX's settings, and goes when caches are cleared."""


_TRACES: weakref.WeakKeyDictionary[object, dict[Hashable, _Traced]] = weakref.WeakKeyDictionary()


def _trace(
    call: tuple[Callable[..., PyTree], tuple[tuple[str, Hashable], ...], PyTreeDef, PyTreeDef],
    shapes: tuple[tuple[tuple[int, ...], str], ...],
) -> _Traced:
    function, options, shared_tree, maps_tree = call

    def flat(*leaves: Array) -> PyTree:
        shared = shared_tree.unflatten(leaves[: shared_tree.num_leaves])
        return function(
            shared, maps_tree.unflatten(leaves[shared_tree.num_leaves :]), **dict(options)
        )

    avals = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(_TYPES.get(kind, float)))
        for shape, kind in shapes
    ]
    closed, results = jax.make_jaxpr(flat, return_shape=True)(*avals)
    with_captured, captured = closure_converted(closed)
    program = Program.of(with_captured, [*avals, *captured]) if captured else Program(closed)
    axes = tuple(0 if r.ndim == 1 and r.size > _LONGEST_BY_ROWS else -1 for r in program.results)
    return _Traced(program, jax.tree.structure(results), axes, captured)


def run_on_host(
    program: Program,
    operands: Sequence[np.ndarray],
    is_shared: tuple[bool, ...],
    out_axes: tuple[int, ...],
    pixels: int,
    progress: Progress | None,
) -> list[np.ndarray]:
    """Run now. All arrays end in the pixels' axis; `out_axes` says where it lies in memory."""
    results = [
        np.empty((pixels, *r.shape), r.dtype).T
        if axis == 0
        else np.empty((*r.shape, pixels), r.dtype)
        for r, axis in zip(program.results, out_axes, strict=True)
    ]
    if pixels:
        axes = tuple(None if shared else -1 for shared in is_shared), (-1,) * len(results)
        executor = executor_for(program, *axes, chosen_executor(), jax.default_backend(), False)
        executor.run(operands, results, pixels, progress)
    return results
