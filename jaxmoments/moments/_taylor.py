"""High orders: one pass of truncated power series through a function's operations.

Nesting `jacfwd` triples the work with each order, because it derives the same lower terms again
and again. Here each operation maps the series of its inputs to that of its output, so the work
grows as a power of the order, and mixed terms come out exactly, with no interpolation.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmoments._core import BEYOND_FIRST_ORDER, apply, interpret, trace_pruned
from jaxmoments.moments._indices import Index
from jaxmoments.moments._operations import (
    AnyAlgebra,
    Factored,
    as_series,
    factored_power,
    head_of,
    multiplied_out,
    operate,
    propagate,
)
from jaxmoments.moments._series import Algebra, Series
from jaxmoments.moments._sparse_series import SparseAlgebra

_RESHAPING = frozenset("broadcast_in_dim reshape slice squeeze transpose".split())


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


def _operate_in_factors(algebra: AnyAlgebra, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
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
