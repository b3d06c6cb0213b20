"""Calling NumPy code from a compiled program, with every digit of its doubles."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

Fill = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], object]


def on_host(fill: Fill, results: Sequence[jax.ShapeDtypeStruct], *arrays: Array) -> list[Array]:
    """Run `fill(arrays, results)`, which writes into the results. It has no derivative."""
    return jax.lax.platform_dependent(
        *arrays,
        cpu=lambda *given: _in_place(fill, results, given),
        default=lambda *given: _through_copies(fill, results, given),
    )


def _in_place(
    fill: Fill, results: Sequence[jax.ShapeDtypeStruct], arrays: Sequence[Array]
) -> list[Array]:
    """On a CPU, NumPy works in XLA's buffers."""

    def call(_: object, targets: list[np.ndarray], *given: np.ndarray) -> None:
        fill(list(map(np.asarray, given)), list(map(np.asarray, targets)))

    return buffer_callback(call, list(results), vmap_method="sequential")(*arrays)


def _through_copies(
    fill: Fill, results: Sequence[jax.ShapeDtypeStruct], arrays: Sequence[Array]
) -> list[Array]:
    """The arrays travel as bytes.

    `pure_callback` rounds to the precision of the thread that runs it, which is float32 when
    float64 was turned on by a context.
    """
    kinds = [(array.dtype, array.shape) for array in arrays]

    def call(*given: Array) -> list[np.ndarray]:
        targets = [np.empty(result.shape, result.dtype) for result in results]
        pairs = zip(given, kinds, strict=True)
        fill([np.asarray(row).view(dtype).reshape(shape) for row, (dtype, shape) in pairs], targets)
        return [target.reshape(-1).view(np.uint8) for target in targets]

    sizes = [jax.ShapeDtypeStruct((r.size * r.dtype.itemsize,), np.uint8) for r in results]
    given = (array.ravel().view(jnp.uint8) for array in arrays)
    rows = jax.pure_callback(call, sizes, *given, vmap_method="sequential")
    return [row.view(r.dtype).reshape(r.shape) for row, r in zip(rows, results, strict=True)]
