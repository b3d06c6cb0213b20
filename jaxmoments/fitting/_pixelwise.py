"""Applying a function of pixels to whole maps, so that it can be differentiated cheaply."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmoments.fitting._devices import across_devices, padded
from jaxmoments.fitting._problem import Problem


def by_blocks(
    function: Callable[..., Any], problems: Any, maps: Any, is_good: Bool[Array, " pixel"]
) -> Any:
    """`function(problems, *maps)`, a block at a time. It gives zeros where a pixel is not good.

    Every array in `maps` and in the results has pixels on its last axis, or one value for all.
    A backward pass computes each block again, so that nothing of it has to be kept.
    """
    layout: Problem = jax.tree.leaves(problems, is_leaf=lambda node: isinstance(node, Problem))[0]
    own, common = eqx.partition(maps, lambda array: array.shape[-1] == len(is_good))

    def on_device(shared: Any, local: Any) -> Any:
        pixels = len(local[1])
        block = max(1, min(layout.block_and_chunk[0], pixels))

        def blocks(array: Array) -> Array:
            array = padded(array, block)
            return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, block), -2, 0)

        def joined(array: Array) -> Array:
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :pixels]

        guarded = jax.checkpoint(lambda part: _guarded(function, shared, *part), prevent_cse=False)
        return jax.tree.map(joined, jax.lax.map(guarded, jax.tree.map(blocks, local)))

    return across_devices(on_device, layout.devices, (problems, common), (own, is_good))


def _guarded(function: Callable[..., Any], shared: Any, own: Any, is_good: Array) -> Any:
    """A good pixel stands in for each bad one, since zero times its NaN slope would be NaN."""
    own = jax.tree.map(lambda array: with_stand_ins(array, is_good), own)
    problems, common = jax.tree.map(
        lambda leaf: jnp.where(is_good.any(), leaf, jax.lax.stop_gradient(leaf)), shared
    )
    results = function(problems, *eqx.combine(own, common))
    return jax.tree.map(lambda array: where_good(is_good, array, jnp.zeros_like(array)), results)


def with_stand_ins(array: Array, is_good: Bool[Array, " pixel"]) -> Array:
    """The array, with the first good pixel's value in each bad one."""
    first = jax.lax.dynamic_slice_in_dim(array, is_good.argmax(), 1, axis=-1)
    return where_good(is_good, array, jax.lax.stop_gradient(first))


def where_good(is_good: Bool[Array, " pixel"], array: Array, other: Array | float) -> Array:
    """The array in the good pixels, and otherwise the other value."""
    return jnp.where(jnp.expand_dims(is_good, tuple(range(array.ndim - 1))), array, other)
