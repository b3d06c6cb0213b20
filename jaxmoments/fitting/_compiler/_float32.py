"""Running part of a float64 program in float32, for any SED."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxmoments._core import apply, interpret, trace_pruned

# Any other operation may hold float64 constants or functions of its own, so it stays in float64.
_ANY_PRECISION = frozenset(
    "abs add add_any broadcast_in_dim concatenate div eq exp expm1 exponential floor ge gt "
    "integer_pow le log log1p lt max min mul ne neg optimization_barrier pow reduce_sum reshape "
    "rsqrt select_n slice sqrt square squeeze stack stop_gradient stored sub sums_together tanh "
    "exponential_less_one together transpose unstack".split()
)


def in_float32(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on float32 arrays, and keep what follows from them in float32.

    Its other values stay in float64 until they meet those.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, float) for leaf in leaves]
    traced, tree = trace_pruned(
        lambda *flat: function(*jax.tree.unflatten(structure, flat)), *shapes
    )
    return tree.unflatten(_cast(interpret(traced, leaves, _apply_in_float32), jnp.float32))


def _apply_in_float32(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    if not any(jnp.result_type(value) == jnp.float32 for value in inputs):
        return apply(equation, inputs)
    if equation.primitive.name in _ANY_PRECISION:
        return apply(equation, _cast(inputs, jnp.float32))
    wide = [
        jnp.asarray(x, cast(Any, atom.aval).dtype)
        for x, atom in zip(inputs, equation.invars, strict=True)
    ]
    return _cast(apply(equation, wide), jnp.float32)


def _cast(values: list[Any], dtype: Any) -> list[Any]:
    with np.errstate(over="ignore"):  # an infinity tells the caller that float32 will not do
        return [jnp.asarray(x, dtype) if jnp.result_type(x).kind == "f" else x for x in values]
