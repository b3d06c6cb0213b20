"""Compiling with the back end's options, and rewriting a traced SED to run faster."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmoments._core import apply, interpret, is_traced, trace_pruned
from jaxmoments.fitting._compiler._backends import backend
from jaxmoments.fitting._compiler._exponential import exponential, exponential_less_one
from jaxmoments.fitting._compiler._stages import run_in_stages


@functools.cache
def compiled(function: Callable[..., Any], **keywords: str) -> Callable[..., Any]:
    """`jax.jit` with those keywords, and with the back end's options."""
    return jax.jit(function, compiler_options=backend().compiler_options, **cast(Any, keywords))


def call_tuned(function: Callable[[list[Array]], Any], per_pixel: list[Array]) -> Any:
    """Call `function`, computing each value once and in few loops."""
    traced, tree = trace_pruned(function, per_pixel)
    simple, _ = trace_pruned(lambda values: interpret(traced, values, _Simplifier()), per_pixel)
    return tree.unflatten(run_in_stages(simple, per_pixel))


class _Simplifier:
    """Merges the repeats that derivatives leave, and replaces exponentials and powers."""

    def __init__(self) -> None:
        # The inputs stay alive here, so that their ids are not used again.
        self._done: dict[Hashable, tuple[list[Any], list[Any]]] = {}

    def __call__(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, identities = equation.primitive.name, list(map(_identity, inputs))
        if name == "mul":
            for factor, other in (inputs, inputs[::-1]):
                is_one = isinstance(_identity(factor), tuple) and factor == 1
                if is_one and jax.typeof(other) == equation.outvars[0].aval:
                    return [other]
        key = (equation.primitive, *equation.params.items(), *identities)
        if key not in self._done:
            faster = {"exp": exponential, "expm1": exponential_less_one, "pow": _power}.get(name)
            if faster and all(jnp.result_type(x).kind == "f" for x in inputs):
                self._done[key] = inputs, [faster(*inputs)]
            else:
                self._done[key] = inputs, apply(equation, inputs)
        return self._done[key][1]


def _identity(value: Any) -> Hashable:
    if is_traced(value) or np.ndim(value):
        return id(value)
    return jax.typeof(value), np.asarray(value).tobytes()


def _power(base: Array, exponent: Array) -> Array:
    """XLA's `pow` takes ten times as long as `exp`, and pixels share a frequency's logarithm."""
    largest = jnp.finfo(jnp.result_type(base)).max
    logarithm = jnp.maximum(jnp.minimum(jnp.log(jnp.abs(base)), largest), -largest)
    size = exponential(exponent * logarithm)
    parity = exponent - 2 * jnp.floor(exponent / 2)
    sign = jnp.where((parity == 0) | (parity == 1), 1 - 2 * parity, jnp.nan)
    return size * jnp.where(base < 0, sign, 1)
