"""Computing in float64 inside a call, whatever the precision of the caller's program.

`jax.enable_x64` holds only while a function is traced. JAX differentiates, transposes, batches
and lowers it later, in the caller's precision, and would mix the two. So a float32 program sees
the whole call as one primitive with float32 operands and results, whose rules turn float64 on.
No float64 value leaves it: a derivative computes again what it needs.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from jaxmoments._core._arrays import is_traced, is_transformed, new_views
from jaxmoments._core._caches import drop_old_programs
from jaxmoments._core._errors import MOST_NODES
from jaxmoments._core._forks import forget_inherited_programs
from jaxmoments._core._jaxprs import Program, closure_converted

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_PLAIN = frozenset([np.ndarray, float, int, str])  # JAX's own tests of a type are slow
_NARROWER = {
    np.dtype("f8"): "f4",
    np.dtype("i8"): "i4",
    np.dtype("u8"): "u4",
    np.dtype("c16"): "c8",
}

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def in_float64(what: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, computed in float64. `what` names it in a jaxpr.

    If JAX is in float32, known results come out as NumPy arrays, which keep their digits. Traced
    and sharded ones are rounded to float32, and so are their derivatives.
    """
    return _call(what, function, new_views(arguments), {})


def computed_in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`in_float64` as a decorator, for a public call. NumPy's arrays reach it as they are."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return _call(function.__name__, function, args, kwargs)

    return wrapper


def _call(
    what: str, function: Callable[..., PyTree], args: Sequence[PyTree], kwargs: dict[str, PyTree]
) -> PyTree:
    forget_inherited_programs()
    drop_old_programs()
    if jax.config.values["jax_enable_x64"]:
        return function(*args, **kwargs)
    leaves = [leaf for leaf in jax.tree.leaves((args, kwargs)) if type(leaf) not in _PLAIN]
    if has_arrays := any(map(_is_jax, leaves)):
        # A tracer of a Python number or a NumPy array takes its type from the present setting.
        args, kwargs = _changed(_is_tracer, jnp.asarray, (args, kwargs))

    def widened() -> PyTree:
        own = _changed(_is_narrow, _widened, (args, kwargs)) if has_arrays else (args, kwargs)
        return function(*own[0], **own[1])

    may_hide_tracers = get_opaque_trace_state() != _UNTRANSFORMED and any(map(callable, leaves))
    if may_hide_tracers or is_transformed(leaves):
        return _as_one_operation(what, widened)
    with jax.enable_x64(True):
        results = widened()
    return _changed(_is_jax, lambda a: _narrowed(a) if is_traced(a) else np.asarray(a), results)


def _changed(test: Callable[[object], bool], change: Callable[..., object], tree: PyTree) -> PyTree:
    """The tree with `change` applied to the leaves that pass `test`.

    Unlike `jax.tree.map`, it keeps the order of a dictionary, and rebuilds no other part.
    """
    if not any(map(test, jax.tree.leaves(tree))):
        return tree
    if type(tree) is dict:
        return {key: _changed(test, change, value) for key, value in tree.items()}
    if type(tree) in (tuple, list):
        return type(tree)(_changed(test, change, value) for value in tree)
    return jax.tree.map(lambda leaf: change(leaf) if test(leaf) else leaf, tree)


def _is_jax(leaf: object) -> bool:
    return type(leaf) not in _PLAIN and isinstance(leaf, jax.Array)


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _is_narrow(leaf: PyTree) -> bool:
    """A known map is left as it is, since the kernels convert it a chunk at a time."""
    is_real = _is_jax(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return is_real and (is_traced(leaf) or leaf.size <= MOST_NODES)


def _widened(array: Array) -> Array:
    return array.astype(jnp.promote_types(array.dtype, np.float64))


def _narrowed(array: Array) -> Array:
    with jax.enable_x64(True):
        return array.astype(_NARROWER[array.dtype]) if array.dtype in _NARROWER else array


def _as_one_operation(what: str, function: Callable[[], PyTree]) -> PyTree:
    """The function's JAX results come from the primitive. Any other leaf is passed on as it is."""
    skeleton = []

    def flat() -> list[Array]:
        results = function()
        leaves, tree = jax.tree.flatten(results)
        skeleton.extend([tree, [None if _is_jax(leaf) else leaf for leaf in leaves]])
        return [_narrowed(leaf) for leaf in leaves if _is_jax(leaf)]

    with jax.enable_x64(True):
        of_tracers, tracers = closure_converted(jax.make_jaxpr(flat)())
    arrays, (tree, others) = iter(_bind(what, of_tracers, tracers)), skeleton
    return tree.unflatten([next(arrays) if leaf is None else leaf for leaf in others])


_float64_call = Primitive("in_float64")
_float64_call.multiple_results = True


def _bind(what: str, function: Callable[..., PyTree], operands: Sequence[Array]) -> list[Array]:
    operands = list(map(jnp.asarray, operands))
    with jax.enable_x64(True):
        traced = Program(jax.make_jaxpr(function)(*operands))
        program, is_used = traced.pruned((True,) * len(traced.results))
    return _float64_call.bind(*itertools.compress(operands, is_used), program=program, what=what)


@_float64_call.def_effectful_abstract_eval
def _(*_: object, program: Program, what: str) -> tuple[list[Any], set[Any]]:
    return program.jaxpr.out_avals, set(program.jaxpr.effects)


@_float64_call.def_impl
def _(*operands: Array, program: Program, what: str) -> list[Array]:
    operands = tuple(map(jnp.asarray, operands, program.types))
    with jax.enable_x64(True):
        return program(*operands)


def _lower(
    context: mlir.LoweringRuleContext, *operands: Array, program: Program, what: str
) -> PyTree:
    with jax.enable_x64(True):
        return mlir.lower_fun(lambda *own: program(*own))(context, *operands)


mlir.register_lowering(_float64_call, _lower)


def _batch(
    operands: Sequence[Array], dims: Sequence[int | None], *, program: Program, what: str
) -> tuple[list[Array], list[int]]:
    results = _bind(what, jax.vmap(lambda *own: program(*own), tuple(dims)), operands)
    return results, [0] * len(results)


batching.primitive_batchers[_float64_call] = _batch


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array], *, program: Program, what: str
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    is_real = [jnp.issubdtype(result.dtype, jnp.inexact) for result in program.results]
    # An operation without results is a report, which the call itself has made already.
    jaxpr = program.jaxpr.jaxpr
    silent = jaxpr.replace(eqns=[equation for equation in jaxpr.eqns if equation.outvars])

    def tangents_of(*arguments: Array) -> list[Array]:
        at, changes = arguments[: len(operands)], list(arguments[len(operands) :])
        function = Program(ClosedJaxpr(silent, program.jaxpr.consts)).of_some(at, moving)
        every = jax.jvp(function, [at[k] for k in moving], changes)[1]
        return list(itertools.compress(every, is_real))

    results = _float64_call.bind(*operands, program=program, what=what)
    found = iter(_bind(what, tangents_of, [*operands, *(tangents[k] for k in moving)]))
    return results, [
        next(found) if real else ad.Zero(jax.typeof(result).to_tangent_aval())
        for real, result in zip(is_real, results, strict=True)
    ]


ad.primitive_jvps[_float64_call] = _jvp


def _transpose(
    cotangents: Sequence[Array], *operands: Array, program: Program, what: str
) -> list[Array | None]:
    linear = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [k for k in range(len(operands)) if k not in linear]
    is_given = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(is_given):
        return [None] * len(operands)
    given = [*(operands[k] for k in known), *itertools.compress(cotangents, is_given)]
    results = _bind(what, program.transposed(linear, is_given), given)
    by_place = dict(zip(linear, results, strict=True))
    return [by_place.get(place) for place in range(len(operands))]


ad.primitive_transposes[_float64_call] = _transpose


def _prune(is_wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation: JaxprEqn = rest[-1]  # later versions of JAX pass more before it
    if not (any(is_wanted) or equation.effects):
        return [False] * len(equation.invars), None
    with jax.enable_x64(True):
        program, is_used = equation.params["program"].pruned(tuple(is_wanted))
    return is_used, equation.replace(
        invars=list(itertools.compress(equation.invars, is_used)),
        outvars=list(itertools.compress(equation.outvars, is_wanted)),
        params=equation.params | {"program": program},
    )


partial_eval.dce_rules[_float64_call] = _prune
