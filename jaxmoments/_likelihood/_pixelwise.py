"""Applying a function to the pixels that have a fit, so that the others spoil no derivative."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxmoments._core import Values
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood._problem import Problem


def map_good_pixels(
    function: Callable[..., PyTree],
    problems: PyTree,
    maps: tuple[PyTree, ...],
    is_good: Bool[Values, " pixel"],
    fill: float = 0,
    **options: Any,
) -> PyTree:
    """`function(problems, *pixel, **options)` in each good pixel, and `fill` in the others."""
    first = jax.tree.leaves(problems, is_leaf=lambda node: isinstance(node, Problem))[0]
    options |= {"own": function, "fill": fill}
    return map_pixels(_guarded, problems, (is_good, maps), devices=first.devices, **options)


def _guarded(
    problems: PyTree, pixel: PyTree, own: Callable[..., PyTree], fill: float, **options: Hashable
) -> PyTree:
    problems, maps = only_if_good(pixel[0], (problems, pixel[1]))
    results = own(problems, *maps, **options)
    return jax.tree.map(
        lambda array: jnp.where(pixel[0], array, jnp.full_like(array, fill)), results
    )


def only_if_good(is_good: Bool[Array, ""], tree: PyTree) -> PyTree:
    """The same values, through which a bad pixel passes back zero. Its own gradient may be NaN."""
    return jax.tree.map(
        lambda leaf: _gated(is_good, leaf) if leaf.dtype.kind == "f" else leaf, tree
    )


@jax.custom_jvp
def _gated(_: Array, value: Array) -> Array:
    return value


_gated.defjvps(None, lambda change, _, is_good, __: jnp.where(is_good, change, 0))
