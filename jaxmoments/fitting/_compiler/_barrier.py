"""Telling XLA which arrays to keep in memory, and which to compute in one loop.

Left to itself, it computes an array again, SED and all, inside each operation that reads it. On a
CPU it also gives each kept array a loop of its own: only a reduction may have several results.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_MOST_PRODUCTS = 60  # in a sum, beyond which LLVM no longer vectorises it over the pixels


def _identity(name: str, on_cpu: Callable[..., Sequence[Array]]) -> Callable[[Any], Any]:
    """A function that returns its tree. On an accelerator it is a plain barrier."""
    identity = Primitive(name)
    identity.multiple_results = True
    identity.def_impl(lambda *arrays: arrays)
    identity.def_abstract_eval(lambda *shapes: shapes)

    def linear(changes: Sequence[Any], *_: Any) -> list[Any]:
        kept = iter(identity.bind(*(c for c in changes if not isinstance(c, ad.Zero))))
        return [c if isinstance(c, ad.Zero) else next(kept) for c in changes]

    ad.primitive_jvps[identity] = lambda arrays, changes: (identity.bind(*arrays), linear(changes))
    ad.primitive_transposes[identity] = linear
    batching.primitive_batchers[identity] = lambda arrays, axes: (identity.bind(*arrays), axes)
    mlir.register_lowering(identity, mlir.lower_fun(on_cpu), platform="cpu")
    mlir.register_lowering(identity, mlir.lower_fun(lambda *x: jax.lax.optimization_barrier(x)))

    def through(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, identity.bind(*leaves))

    return through


def _opaque_call(*arrays: Array) -> Sequence[Array]:
    """JAX 0.10 drops barriers on a CPU unless the outermost `jit`, which may be a user's, objects.

    A call that may not be inlined has the same effect.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(lambda *same: same, inlineable="false")(*arrays)


def _sums_of_halves(*arrays: Array) -> Sequence[Array]:
    """A reduction that changes nothing. XLA would remove one over a single row."""

    def whole(group: list[Array]) -> Sequence[Array]:
        if len(group) == 1 or not jnp.issubdtype(group[0].dtype, jnp.floating):
            return group
        return _reduce([jnp.broadcast_to(0.5 * array, (2, *array.shape)) for array in group])

    return stored(_by_shape(whole, arrays))


stored = (
    _identity("stored", _opaque_call)
    if jax.__version_info__ < (0, 11)
    else jax.lax.optimization_barrier
)
together = _identity("together", _sums_of_halves)  # as `stored`, with one loop for each shape


def sums_together(tree: Any) -> Any:
    """Each array summed over its first axis and stored, several in each loop."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _SUMS.bind(*leaves))


def _sums(*arrays: Array) -> Sequence[Array]:
    def sums(group: list[Array]) -> list[Array]:
        size = max(1, _MOST_PRODUCTS // len(group[0]))
        parts = (_reduce(group[first : first + size]) for first in range(0, len(group), size))
        return list(itertools.chain(*parts))

    return stored(_by_shape(sums, arrays))


_SUMS = Primitive("sums_together")
_SUMS.multiple_results = True
_SUMS.def_abstract_eval(lambda *shapes: [s.update(shape=s.shape[1:]) for s in shapes])
mlir.register_lowering(_SUMS, mlir.lower_fun(_sums))


def _by_shape(function: Callable[[list[Array]], Any], arrays: Sequence[Array]) -> list[Array]:
    places = defaultdict(list)
    results: dict[int, Array] = {}
    for place, array in enumerate(arrays):
        places[array.shape, array.dtype].append(place)
    for group in places.values():
        results.update(zip(group, function([arrays[place] for place in group]), strict=True))
    return [results[place] for place in range(len(arrays))]


def _reduce(arrays: list[Array]) -> list[Array]:
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return jax.lax.reduce(arrays, zeros, functools.partial(jax.tree.map, jnp.add), (0,))
