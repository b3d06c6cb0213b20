"""Operations on complex numbers, rewritten as operations on their real and imaginary parts.

A complex array is held as a real one with a last axis of two, so loops can carry it like any other.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from jaxmoments._core import apply, as_shape, aval_of
from jaxmoments._kernels._graph._nodes import Unsupported

Pair = tuple[Array, Array]

# These treat the two parts alike.
_LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate cumsum dynamic_slice dynamic_update_slice gather neg "
    "pad reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub tile "
    "transpose unstack".split()
)


def is_complex(aval: ShapedArray) -> bool:
    return getattr(aval.dtype, "kind", "") == "c"


def as_held(aval: ShapedArray) -> ShapedArray:
    """The shape and type in which the graph holds such an array."""
    return ShapedArray((*aval.shape, 2), np.finfo(aval.dtype).dtype) if is_complex(aval) else aval


def _product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _quotient(a: Pair, b: Pair) -> Pair:
    """The divisor is scaled first, so that its square cannot overflow."""
    scale = 1 / jnp.maximum(abs(b[0]), abs(b[1]))
    x, y = b[0] * scale, b[1] * scale
    factor = scale / (x * x + y * y)
    return _product(a, (x * factor, -y * factor))


def _exp(z: Pair) -> Pair:
    return jnp.exp(z[0]) * jnp.cos(z[1]), jnp.exp(z[0]) * jnp.sin(z[1])


def _expm1(z: Pair) -> Pair:
    return jnp.expm1(z[0]) * jnp.cos(z[1]) - 2 * jnp.sin(z[1] / 2) ** 2, _exp(z)[1]


def _log(z: Pair) -> Pair:
    return jnp.log(jnp.hypot(*z)), jnp.arctan2(z[1], z[0])


def _sqrt(z: Pair) -> Pair:
    larger = jnp.sqrt((jnp.hypot(*z) + abs(z[0])) / 2)
    smaller = jnp.where(larger == 0, 0, abs(z[1]) / (2 * larger))
    real, imaginary = jnp.where(z[0] < 0, smaller, larger), jnp.where(z[0] < 0, larger, smaller)
    return real, jnp.where(jnp.signbit(z[1]), -imaginary, imaginary)


def _power(z: Pair, w: Pair) -> Pair:
    is_one, is_zero = _equal(w, (0, 0)), _equal(z, (0, 0)) & (w[0] > 0)
    real, imaginary = _exp(_product(w, _log(z)))
    return jnp.where(is_one, 1, jnp.where(is_zero, 0, real)), jnp.where(
        is_one | is_zero, 0, imaginary
    )


def _whole_power(z: Pair, n: int) -> Pair:
    one = jnp.ones_like(z[0]), jnp.zeros_like(z[0])
    if n <= 0:
        return _quotient(one, _whole_power(z, -n)) if n else one
    half = _whole_power(z, n // 2)
    return _product(_product(half, half), z if n % 2 else one)


def _equal(a: Pair, b: Pair | tuple[int, int]) -> Array:
    return (a[0] == b[0]) & (a[1] == b[1])


# Each takes pairs, and returns a pair or a real array.
_ELEMENTWISE: dict[str, Callable[..., Pair | Array]] = {
    "abs": lambda z: jnp.hypot(*z),
    "complex": lambda x, y: (x[0], y[0]),
    "conj": lambda z: (z[0], -z[1]),
    "convert_element_type": lambda z: z,
    "div": _quotient,
    "eq": _equal,
    "exp": _exp,
    "expm1": _expm1,
    "imag": lambda z: z[1],
    "log": _log,
    "mul": _product,
    "ne": lambda a, b: ~_equal(a, b),
    "pow": _power,
    "real": lambda z: z[0],
    "sign": lambda z: tuple(part / jnp.where(_equal(z, (0, 0)), 1, jnp.hypot(*z)) for part in z),
    "sqrt": _sqrt,
    "square": lambda z: _product(z, z),
}


def in_real_numbers(equation: JaxprEqn) -> ClosedJaxpr:
    """The operation as a jaxpr that takes and returns arrays as the graph holds them."""
    avals = list(map(aval_of, equation.invars))

    def on_parts(*arrays: Array) -> list[Array]:
        pairs = zip(arrays, avals, strict=True)
        parts = [jnp.unstack(x, axis=-1) if is_complex(aval) else (x,) for x, aval in pairs]
        rule = _linear if equation.primitive.name in _LINEAR else _elementwise
        return [
            jnp.stack(jnp.broadcast_arrays(*found), -1) if isinstance(found, tuple) else found
            for found in rule(equation, parts)
        ]

    with jax.enable_x64(True):
        return jax.make_jaxpr(on_parts)(*(as_shape(as_held(aval)) for aval in avals))


def _linear(equation: JaxprEqn, operands: list[tuple[Array, ...]]) -> list[Pair]:
    """Apply the operation to the real parts and to the imaginary parts. Indices serve both."""

    def applied(place: int, part: Callable[[complex], float]) -> list[Array]:
        fill = equation.params.get("fill_value")
        params = equation.params | ({} if fill is None else {"fill_value": float(part(fill))})
        return apply(equation.replace(params=params), [parts[place] for parts in operands])

    return list(zip(applied(0, np.real), applied(-1, np.imag), strict=True))


def _elementwise(equation: JaxprEqn, operands: list[tuple[Array, ...]]) -> list[Pair | Array]:
    name, result = equation.primitive.name, aval_of(equation.outvars[0])
    function = _ELEMENTWISE.get(name)
    if name == "integer_pow":
        function = functools.partial(_whole_power, n=equation.params["y"])
    if function is None or (name == "convert_element_type" and not is_complex(result)):
        raise Unsupported(f"the operation {name} on complex numbers")
    kind = as_held(result).dtype if is_complex(result) else operands[0][0].dtype
    pairs = ((*parts, jnp.zeros_like(parts[0]))[:2] for parts in operands)
    return [function(*((x.astype(kind), y.astype(kind)) for x, y in pairs))]
