"""Exponentials that are faster than XLA's on a CPU, and as accurate."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Reals = Float[Array, "*shape"]

# By the number of bits: ln 2 in two parts, of which the first times any power that is needed is
# exact; and the degree beyond which terms are lost in rounding.
_CONSTANTS = {
    64: (0.6931471803691238, 1.9082149292705877e-10, 13),
    32: (0.693359375, -2.12194440e-4, 7),
}


def _parts(x: Reals) -> tuple[Reals, Reals]:
    """`2^(k - 1)` and `expm1(r)`, where `x = k ln 2 + r`. Only half of `2^k` is sure to exist."""
    kind = jnp.finfo(x.dtype)
    high, low, degree = _CONSTANTS[kind.bits]
    least, most = (kind.minexp - 0.3) * math.log(2), (kind.maxexp + 0.3) * math.log(2)
    x = jnp.where(x < least, least, jnp.where(x > most, most, x))
    k = jnp.round(x * (1 / math.log(2)))
    r = x - k * high - k * low
    # Even and odd terms apart, so that neither waits for the other.
    even, odd = (
        _polynomial([1 / math.factorial(n) for n in range(first, degree + 1, 2)], r * r)
        for first in (2, 3)
    )
    # This sum has a whole number in its lowest bits, from where that moves to the exponent.
    bits = jax.lax.bitcast_convert_type(k + (2.0**kind.nmant - kind.minexp), f"int{kind.bits}")
    return jax.lax.bitcast_convert_type(bits << kind.nmant, x.dtype), r + r * r * (even + r * odd)


def _polynomial(coefficients: list[float], x: Reals) -> Reals | float:
    first, *rest = coefficients
    return first + x * _polynomial(rest, x) if rest else first


def _exp(x: Reals) -> Reals:
    if x.dtype != jnp.float64:
        return jax.lax.exp(x)
    half, rest = _parts(x)
    return half * (2 + 2 * rest)


def _expm1(x: Reals) -> Reals:
    if jnp.finfo(x.dtype).bits not in _CONSTANTS:
        return jax.lax.expm1(x)
    half, rest = _parts(x)
    return 2 * (half * rest + (half - 0.5))


def _primitive(name: str, plain: Callable[..., Any], on_cpu: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda shape: shape)
    batching.defvectorized(primitive)
    lowered = functools.partial(mlir.lower_fun, multiple_results=False)
    mlir.register_lowering(primitive, lowered(on_cpu), platform="cpu")
    mlir.register_lowering(primitive, lowered(plain))
    return primitive


_EXP = _primitive("exponential", jax.lax.exp, _exp)
_EXPM1 = _primitive("exponential_less_one", jax.lax.expm1, _expm1)
ad.defjvp2(_EXP, lambda change, result, _: change * result)
ad.defjvp2(_EXPM1, lambda change, _, x: change * _EXP.bind(x))
exponential, exponential_less_one = _EXP.bind, _EXPM1.bind
