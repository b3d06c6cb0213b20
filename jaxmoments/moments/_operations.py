"""What each of JAX's operations makes of truncated power series."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmoments._core import apply, interpret, is_traced, trace_pruned
from jaxmoments.moments._series import Algebra, Series
from jaxmoments.moments._sparse_series import SparseAlgebra

# Linear, at least piecewise: the first derivative carries every term.
_LINEAR = frozenset(
    "abs add add_any broadcast_in_dim clamp concatenate convert_element_type copy cumsum "
    "dynamic_slice dynamic_update_slice gather max min neg pad reduce_max reduce_min "
    "reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack "
    "stop_gradient sub transpose".split()
)
_ROOTS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}


AnyAlgebra = Any  # an Algebra or a SparseAlgebra


def propagate(
    algebra: AnyAlgebra, function: Callable[..., Any], inputs: Sequence[Any]
) -> list[Any]:
    """Call `function` on a mixture of series and constants."""
    heads = [head_of(value) for value in inputs]
    if algebra.degree == 0:
        return list(function(*heads))
    traced, _ = trace_pruned(function, *heads)
    return interpret(traced, inputs, functools.partial(operate, algebra))


def head_of(value: Any) -> Any:
    return value.head if isinstance(value, Series) else value


def as_series(algebra: AnyAlgebra, value: Any) -> Series:
    if isinstance(value, Series):
        return value
    head = jnp.asarray(value)
    return Series(head, algebra.zero(head))


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.inexact))


def operate(algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The series of one operation's outputs."""
    heads = apply(equation, [head_of(value) for value in inputs])
    varying = [place for place, value in enumerate(inputs) if isinstance(value, Series)]
    if not varying or not any(map(_is_real, heads)):
        return heads

    name, count = equation.primitive.name, sum(map(_is_real, heads))
    is_product = name in ("mul", "dot_general")
    if name in _LINEAR or (is_product and len(varying) == 1) or (name, varying) == ("div", [0]):
        tails = _first_order(algebra, equation, inputs, count)
    elif is_product:
        left, right = inputs
        cross = algebra.cross(left.tail, right.tail, lambda a, b: apply(equation, [a, b])[0])
        tails = [algebra.add(_first_order(algebra, equation, inputs, count)[0], cross)]
    elif (tail := _elementary(algebra, equation, inputs, heads[0])) is not None:
        tails = [tail]
    else:
        tails = _by_forward_mode(algebra, equation, inputs, varying)
    real_tails = iter(tails)
    return [Series(head, next(real_tails)) if _is_real(head) else head for head in heads]


def _slopes(
    equation: JaxprEqn, varying: list[int], inputs: Sequence[Any], tangents: Sequence[Array]
) -> list[Array]:
    """JAX's own derivative of the operation's real outputs, along the varying inputs."""

    def of_varying(*values: Array) -> list[Array]:
        replaced = dict(zip(varying, values, strict=True))
        outputs = apply(equation, [replaced.get(place, old) for place, old in enumerate(inputs)])
        return [output for output in outputs if _is_real(output)]

    return jax.jvp(of_varying, [inputs[place] for place in varying], list(tangents))[1]


def _first_order(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Any], count: int
) -> list[Any]:
    heads = [head_of(value) for value in inputs]

    def slopes(tangents: dict[int, Array]) -> list[Array]:
        return _slopes(equation, list(tangents), heads, list(tangents.values()))

    tails = {place: value.tail for place, value in enumerate(inputs) if isinstance(value, Series)}
    return list(algebra.map_linear(slopes, tails, count))


def _by_forward_mode(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Any], varying: list[int]
) -> list[Any]:
    """Any other operation: differentiate it once, expand that one order less far, integrate."""
    if isinstance(algebra, SparseAlgebra):
        stacked = list(inputs)
        for place in varying:
            head, tail = inputs[place]
            stacked[place] = Series(head, jnp.stack(algebra.rows(tail, head)))
        tails = _by_forward_mode(Algebra(algebra.indices), equation, stacked, varying)
        return [algebra.from_rows(tail) for tail in tails]

    lower = [algebra.truncate(value) if isinstance(value, Series) else value for value in inputs]

    def slopes(*values: Any) -> list[Array]:
        return _slopes(equation, varying, values[: len(inputs)], values[len(inputs) :])

    def along(tangents: list[Series]) -> list[Series]:
        outputs = propagate(algebra.lower, slopes, [*lower, *tangents])
        return [as_series(algebra.lower, output) for output in outputs]

    gradients = jax.vmap(along)([algebra.gradient(inputs[place]) for place in varying])
    return [algebra.integrate(gradient) for gradient in gradients]


def _elementary(algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Any], head: Array) -> Any:
    """The tail of an exponential, logarithm, power or quotient; None for anything else."""
    name, x = equation.primitive.name, inputs[0]
    n = np.arange(1, algebra.degree + 1)
    if name in ("exp", "expm1"):
        return algebra.scale(exponential(algebra, x.tail), jnp.exp(x.head))
    if name in ("log", "log1p"):
        argument = x.head + 1 if name == "log1p" else x.head
        return algebra.compose(-((-1.0) ** n) / n, algebra.scale(x.tail, 1 / argument))

    exponent: Any = 2 if name == "square" else equation.params.get("y", _ROOTS.get(name))
    if name == "pow" and _is_known_whole_number(inputs[1]):
        name, exponent, inputs = "integer_pow", int(inputs[1]), inputs[:1]
    if name in ("square", "integer_pow") and exponent >= 0:
        return _tail_of(algebra, lambda base: _whole_power(base, exponent), inputs, head)
    if name == "integer_pow" or name in _ROOTS:
        # Relative to the head: its own high powers would overflow in a Wien tail.
        binomials = np.cumprod((exponent - n + 1) / n)
        return algebra.scale(algebra.compose(binomials, algebra.scale(x.tail, 1 / x.head)), head)
    if name == "div":
        return _tail_of(algebra, lambda a, b: a * b**-1, inputs, head)
    if name == "pow":
        return _power(algebra, inputs, head)
    return None


def _is_known_whole_number(value: Any) -> bool:
    if isinstance(value, Series) or is_traced(value) or np.ndim(value):
        return False
    return float(value).is_integer()


def _tail_of(
    algebra: AnyAlgebra, function: Callable[..., Array], inputs: list[Any], head: Array
) -> Any:
    (result,) = propagate(
        algebra, lambda *values: [jnp.broadcast_to(function(*values), head.shape)], inputs
    )
    return as_series(algebra, result).tail


def _whole_power(base: Array, exponent: int) -> Array:
    if exponent <= 1:
        return base if exponent else jnp.ones_like(base)
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _power(algebra: AnyAlgebra, inputs: list[Any], head: Array) -> Any:
    """`x^y`, as `exp(y ln|x|)` relative to its head, so that a negative base is no obstacle."""
    return algebra.scale(
        exponential(algebra, logarithm_of_power(algebra, inputs[0], inputs[1], head)), head
    )


def logarithm_of_power(algebra: AnyAlgebra, base: Any, exponent: Any, head: Array) -> Any:
    """The tail of `y ln|x|`."""
    if not isinstance(base, Series):
        base = jnp.where(base == 0, 1, base)  # 0^y does not vary with y
    return _tail_of(algebra, lambda x, y: y * jnp.log(jnp.abs(x)), [base, exponent], head)


def exponential(algebra: AnyAlgebra, tail: Any) -> Any:
    """The tail of the exponential of a series whose head is zero."""
    return algebra.compose(1 / np.cumprod(np.arange(1.0, algebra.degree + 1)), tail)
