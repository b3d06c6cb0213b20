"""Walking the primitive operations of a traced function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

BEYOND_FIRST_ORDER = "beyond first order"


def trace_pruned(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """The operations that the outputs of `function` need, and the outputs' tree."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    needed, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    return ClosedJaxpr(needed, traced.consts), jax.tree.structure(shapes)


def interpret(traced: ClosedJaxpr, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    """Run `traced` with `rule` in the place of each operation. Inner `jit`s are opened."""
    values = bind_inputs(traced, arguments)
    for equation in traced.jaxpr.eqns:
        inputs = read(values, equation.invars)
        if equation.primitive.name == "jit":
            outputs: Sequence[Any] = interpret(equation.params["jaxpr"], inputs, rule)
        else:
            outputs = rule(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(values, traced.jaxpr.outvars)


def bind_inputs(traced: ClosedJaxpr, arguments: Sequence[Any]) -> dict[Var, Any]:
    variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    return dict(zip(variables, [*traced.consts, *arguments], strict=True))


def read(values: dict[Var, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def apply(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The operation itself, as JAX would run it."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def beyond_first_order(is_special: Array) -> Array:
    """Marks where an SED takes another formula, which only its higher derivatives need."""
    return checkpoint_name(is_special, BEYOND_FIRST_ORDER)
