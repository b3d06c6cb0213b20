"""High orders: one pass of truncated power series through a function's operations.

Nesting `jacfwd` triples the work with each order, because it derives the same lower terms again
and again. Here each operation maps the series of its inputs to that of its output, so the work
grows as a power of the order, and mixed terms come out exactly, with no interpolation.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxmoments._core import (
    BEYOND_FIRST_ORDER,
    AnyArray,
    apply,
    interpret,
    is_traced,
    trace_pruned,
)
from jaxmoments.moments._series import Algebra, Series, SparseAlgebra, Tail
from jaxmoments.moments._terms import Index

# Linear, at least piecewise: the first derivative carries every term.
_LINEAR = frozenset(
    "abs add add_any broadcast_in_dim clamp complex concatenate conj convert_element_type copy "
    "cumsum dynamic_slice dynamic_update_slice gather imag max min neg pad real reduce_max "
    "reduce_min reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack "
    "sub transpose".split()
)
# JAX gives these no derivative at all, which unlike a zero survives an infinite factor.
_CONSTANT = frozenset("ceil floor round sign stop_gradient".split())
_POWERS = {"square": 2, "sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}


AnyAlgebra = Any  # an `Algebra` or a `SparseAlgebra`, each of which takes only its own tails
Operand: TypeAlias = PyTree  # a `Series`, a `Factored` one, or a constant array

_RESHAPING = frozenset("broadcast_in_dim reshape slice squeeze transpose".split())


def propagate(
    algebra: AnyAlgebra, function: Callable[..., Sequence[Array]], inputs: Sequence[Operand]
) -> list[Operand]:
    """Call `function` on a mixture of series and constants."""
    heads = [head_of(value) for value in inputs]
    if algebra.degree == 0:
        return list(function(*heads))
    traced, _ = trace_pruned(function, *heads)
    return interpret(traced, inputs, functools.partial(operate, algebra))


def head_of(value: Operand) -> Array:
    return value.head if isinstance(value, Series) else value


def as_series(algebra: AnyAlgebra, value: Operand) -> Series:
    if isinstance(value, Series):
        return value
    head = jnp.asarray(value)
    return Series(head, algebra.zero(head))


def _is_inexact(value: Operand) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.inexact))


def _axes_of(values: Sequence[Operand]) -> frozenset[int] | None:
    each = [value.axes for value in values if isinstance(value, Series)]
    return None if None in each else frozenset().union(*filter(None, each))


def operate(algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Operand]) -> list[Operand]:
    """The series of one operation's outputs."""
    heads = apply(equation, [head_of(value) for value in inputs])
    varying = [place for place, value in enumerate(inputs) if isinstance(value, Series)]
    if not varying or not (count := sum(map(_is_inexact, heads))):
        return heads

    name = equation.primitive.name
    if name in ("abs", "sign") and jnp.iscomplexobj(inputs[0].head):
        name = f"complex {name}"  # which is curved, where the real one is straight or flat
    if name in _CONSTANT:
        return heads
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
    axes = _axes_of(inputs)
    remaining = (algebra.within(tail, axes) for tail in tails)
    return [Series(head, next(remaining), axes) if _is_inexact(head) else head for head in heads]


def _jvp(
    equation: JaxprEqn, varying: list[int], inputs: Sequence[Operand], tangents: Sequence[Array]
) -> list[Array]:
    """JAX's own derivative of the operation's inexact outputs, along the varying inputs."""

    def of_varying(*values: Array) -> list[Array]:
        replaced = dict(zip(varying, values, strict=True))
        outputs = apply(equation, [replaced.get(place, old) for place, old in enumerate(inputs)])
        return [output for output in outputs if _is_inexact(output)]

    return jax.jvp(of_varying, [inputs[place] for place in varying], list(tangents))[1]


def _first_order(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Operand], count: int
) -> list[Tail]:
    heads = [head_of(value) for value in inputs]

    def derivatives(tangents: dict[int, Array]) -> list[Array]:
        return _jvp(equation, list(tangents), heads, list(tangents.values()))

    tails = {place: value.tail for place, value in enumerate(inputs) if isinstance(value, Series)}
    return list(algebra.map_linear(derivatives, tails, count))


def _by_forward_mode(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Operand], varying: list[int]
) -> list[Tail]:
    """Any other operation: differentiate it once, expand that one order less far, integrate."""
    if isinstance(algebra, SparseAlgebra):
        stacked = list(inputs)
        for place in varying:
            head, tail, axes = inputs[place]
            stacked[place] = Series(head, jnp.stack(algebra.rows(tail, head)), axes)
        tails = _by_forward_mode(Algebra(algebra.indices), equation, stacked, varying)
        return [algebra.from_rows(tail) for tail in tails]

    lower = [algebra.truncate(value) if isinstance(value, Series) else value for value in inputs]

    def derivatives(*values: Operand) -> list[Array]:
        return _jvp(equation, varying, values[: len(inputs)], values[len(inputs) :])

    def along(tangents: list[Series]) -> list[Series]:
        outputs = propagate(algebra.lower, derivatives, [*lower, *tangents])
        return [as_series(algebra.lower, output)._replace(axes=None) for output in outputs]

    gradients = jax.vmap(along)([algebra.gradient(inputs[place]) for place in varying])
    return [algebra.integrate(gradient) for gradient in gradients]


def _elementary(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Operand], head: Array
) -> Tail | None:
    """The tail of an exponential, logarithm, power or quotient; None for anything else."""
    name, x = equation.primitive.name, inputs[0]
    if name in ("exp", "expm1"):
        return algebra.scale(_exponential(algebra, x.tail), jnp.exp(x.head))
    if name in ("log", "log1p"):
        return _logarithm(algebra, x.tail, x.head + 1 if name == "log1p" else x.head)
    if name == "div" and not isinstance(x, Series):
        return _power(algebra, inputs[1], -1, head)
    if name == "div":
        return _tail_of(algebra, lambda a, b: a * b**-1, inputs, head)
    if name == "integer_pow" or name in _POWERS:
        return _power(algebra, x, _POWERS.get(name, equation.params.get("y")), head)
    if name == "pow" and not isinstance(inputs[1], Series):
        return _power(algebra, x, inputs[1], head)
    if name == "pow":
        return multiplied_out(algebra, factored_power(algebra, x, inputs[1], head)).tail
    return None


def _tail_of(
    algebra: AnyAlgebra, function: Callable[..., Array], inputs: list[Operand], head: Array
) -> Tail:
    (result,) = propagate(
        algebra, lambda *values: [jnp.broadcast_to(function(*values), head.shape)], inputs
    )
    return as_series(algebra, result).tail


def _shaped_like(algebra: AnyAlgebra, value: Operand, head: Array) -> Operand:
    """An operand with as many axes as the result. Only a scalar can have fewer."""
    if np.ndim(head_of(value)) == head.ndim:
        return value
    return propagate(algebra, lambda x: [jnp.reshape(x, (1,) * head.ndim)], [value])[0]


def _exponential(algebra: AnyAlgebra, tail: Tail) -> Tail:
    """The tail of the exponential of a series whose head is zero."""
    return algebra.compose([1 / math.factorial(n + 1) for n in range(algebra.degree)], tail)


def _logarithm(algebra: AnyAlgebra, tail: Tail, head: Array) -> Tail:
    coefficients = [(-1) ** n / (n + 1) for n in range(algebra.degree)]
    return algebra.compose(coefficients, algebra.scale(tail, 1 / head))


def _power(algebra: AnyAlgebra, base: Series, exponent: AnyArray, head: Array) -> Tail:
    """The tail of `x^y` for a constant y: the sum of `binomial(y, n) x0^(y - n) (x - x0)^n`.

    It is taken relative to the head, whose own high powers would overflow in a Wien tail. No
    logarithm enters, so a negative or complex base keeps its phase. At a base of zero the terms
    below degree y vanish and those above it are not finite, as `jacfwd` has them.
    """
    y = _known_real(exponent)
    if y is not None and y >= 0 and y.is_integer():
        return _tail_of(algebra, lambda x: _whole_power(x, int(y)), [base], head)
    base = _shaped_like(algebra, base, head)
    power: AnyArray = jnp.asarray(exponent, head.dtype) if y is None else y
    factors = [(power - n) / (n + 1) if n else power for n in range(algebra.degree)]
    binomials = list(itertools.accumulate(factors, operator.mul))
    if y is not None and y < 1:  # no derivative is finite at zero
        relative = algebra.scale(base.tail, 1 / base.head)
        return algebra.scale(algebra.compose(binomials, relative), head)

    is_zero = base.head == 0
    if y is None:
        scales = [jnp.where(is_zero, at, head) for at in _powers_of_zero(power, algebra.degree)]
    else:
        singular = jnp.where(is_zero, jnp.inf, head) if algebra.degree > y else head
        scales = [head if n + 1 < y else singular for n in range(algebra.degree)]
    relative = algebra.scale(base.tail, 1 / jnp.where(is_zero, 1, base.head))
    return algebra.compose(list(map(operator.mul, binomials, scales)), relative)


def _powers_of_zero(exponent: Array, degree: int) -> list[Array]:
    """`0^(y - n)` from n = 1, but finite for a whole power, which has no terms beyond its own."""
    y = exponent.real
    beyond = jnp.where(y == jnp.abs(jnp.floor(y)), 1, jnp.inf)
    return [jnp.where(y > n, 0, beyond) for n in range(1, degree + 1)]


def _known_real(value: Operand) -> float | None:
    is_known = not (is_traced(value) or np.ndim(value) or np.iscomplexobj(value))
    return float(value) if is_known else None


def _whole_power(base: Array, exponent: int) -> Array:
    if exponent <= 1:
        return base if exponent else jnp.ones_like(base)
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


class Factored(NamedTuple):
    """`rest * exp(exponent)`, where the exponent's head is zero.

    Multiplied out, the series of `nu^alpha` and `nu0^-alpha` cancel in most of their digits.
    Their exponents do not.
    """

    rest: Operand  # a series or a constant
    exponent: Series


def factored_power(algebra: AnyAlgebra, base: Operand, exponent: Series, head: Array) -> Factored:
    """`x^y` for a varying y, as `x^y0 exp((y - y0) ln x)`."""
    base, exponent = (_shaped_like(algebra, value, head) for value in (base, exponent))
    x, zero = head_of(base), jnp.zeros_like(head)
    safe = jnp.where(x == 0, 1, x)  # 0^y does not vary with y
    tail = algebra.within(algebra.scale(exponent.tail, jnp.log(safe)), exponent.axes)
    if not isinstance(base, Series):
        return Factored(head, Series(zero, tail, exponent.axes))
    tail = algebra.add(tail, algebra.cross(exponent.tail, _logarithm(algebra, base.tail, safe)))
    rest = algebra.within(_power(algebra, base, exponent.head, head), base.axes)
    return Factored(Series(head, rest, base.axes), Series(zero, tail, _axes_of([base, exponent])))


def multiplied_out(algebra: AnyAlgebra, value: Operand) -> Operand:
    """A series in the place of a `Factored`."""
    if not isinstance(value, Factored):
        return value
    head, tail, axes = value.exponent
    factor = Series(jnp.ones_like(head), _exponential(algebra, tail), axes)
    return propagate(algebra, lambda left, right: [left * right], [value.rest, factor])[0]


def taylor_coefficients(
    function: Callable[..., Array], indices: tuple[Index, ...], *, sparse: bool = False
) -> list[Array]:
    """The coefficient of each index in the Taylor series of `function` about zero."""
    algebra: AnyAlgebra = SparseAlgebra(indices) if sparse else Algebra(indices)
    variables = [
        Series(jnp.zeros(()), algebra.variable(axis), frozenset([axis]))
        if any(powers)
        else jnp.zeros(())  # the function need have no derivative along it
        for axis, powers in enumerate(zip(*indices, strict=True))
    ]
    traced, _ = trace_pruned(function, *map(head_of, variables))
    (result,) = interpret(traced, variables, functools.partial(_operate_in_factors, algebra))
    head, tail, _ = as_series(algebra, multiplied_out(algebra, result))
    return [head, *algebra.rows(tail, head)]


def _operate_in_factors(
    algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Operand]
) -> list[Operand]:
    if algebra.degree == 1 and equation.params.get("name") == BEYOND_FIRST_ORDER:
        return [jnp.zeros_like(inputs[0])]
    on_exponents = _on_exponents(equation)
    if on_exponents and any(isinstance(value, Factored) for value in inputs):
        rests = [value.rest if isinstance(value, Factored) else value for value in inputs]
        exponents = [
            value.exponent if isinstance(value, Factored) else jnp.zeros_like(head_of(value))
            for value in inputs
        ]
        (exponent,) = propagate(algebra, lambda *values: [on_exponents(*values)], exponents)
        return [Factored(operate(algebra, equation, rests)[0], exponent)]

    inputs = [multiplied_out(algebra, value) for value in inputs]
    if equation.primitive.name == "pow" and isinstance(inputs[1], Series):
        (head,) = apply(equation, list(map(head_of, inputs)))
        return [factored_power(algebra, inputs[0], inputs[1], head)]
    return operate(algebra, equation, inputs)


def _on_exponents(equation: JaxprEqn) -> Callable[..., Array] | None:
    """What an operation does to the exponents of its inputs, if it keeps them apart."""
    name = equation.primitive.name
    if name in _RESHAPING:
        return lambda *exponents: apply(equation, exponents)[0]
    return {"mul": operator.add, "div": operator.sub}.get(name)
