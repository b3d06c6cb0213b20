"""The primitive that runs a program over pixels: its lowering, batching and derivatives.

Each operand has its pixels on the first axis (0) or the last (-1), or is shared by all (None).
`vmap` makes more pixels. A derivative is the same primitive with the program's derivative,
which computes the pixel again and so keeps nothing.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxmoments._core import Program, varying_like, without_mesh
from jaxmoments._kernels._choice import executor_for
from jaxmoments._kernels._interface import Axes, over_pixels, result_shapes, with_pixels

__all__ = ["over_pixels"]

_MOST_UNSUMMED = 2**24  # values of shared operands' cotangents, before they are summed over pixels


@over_pixels.def_abstract_eval
def _(
    *operands: ShapedArray, program: Program, out_axes: Axes, pixels: int, **_: object
) -> list[ShapedArray]:
    """The results' shapes. Inside `shard_map` they vary along the same axes as the operands."""
    results = [ShapedArray(r.shape, r.dtype) for r in result_shapes(program, out_axes, pixels)]
    if not (operands and (like := operands[0]).manual_axis_type.varying):
        return results
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec())
    return [r.update(sharding=sharding, manual_axis_type=like.manual_axis_type) for r in results]


@over_pixels.def_impl
def _(*operands: Array, program: Program, **params: Any) -> list[Array]:
    bound = functools.partial(over_pixels.bind, program=program, **params)
    with jax.disable_jit(False):
        return program.derived(("jit", *sorted(params.items())), lambda: jax.jit(bound))(*operands)


def _lower(
    platform: str,
    context: mlir.LoweringRuleContext,
    *operands: Array,
    program: Program,
    in_axes: Axes,
    out_axes: Axes,
    pixels: int,
    executor: str,
) -> PyTree:
    """Let an executor write the operation. An exported program must run without our kernels."""
    purpose = getattr(context.module_context, "lowering_parameters", None)
    name = "xla" if getattr(purpose, "for_export", False) else executor

    def stage(*operands: Array) -> Sequence[Array]:
        if not pixels:
            return [jnp.zeros(r.shape, r.dtype) for r in result_shapes(program, out_axes, 0)]
        chosen = executor_for(program, in_axes, out_axes, name, platform, is_staged=True)
        if chosen.name != "xla":
            context.module_context.add_keepalive(program)  # and with it, its kernels
        return chosen.stage(operands, pixels)

    with without_mesh():
        avals_in, avals_out = (
            [ShapedArray(aval.shape, aval.dtype) for aval in cast(list[ShapedArray], avals)]
            for avals in (context.avals_in, context.avals_out)
        )
        context = context.replace(avals_in=avals_in, avals_out=avals_out)
        return mlir.lower_fun(stage)(context, *operands)


for _platform in "cpu", "cuda", None:
    mlir.register_lowering(over_pixels, functools.partial(_lower, _platform or "other"), _platform)


def _batch(
    operands: Sequence[Array],
    dims: Axes,
    *,
    in_axes: Axes,
    out_axes: Axes,
    pixels: int,
    **params: Any,
) -> tuple[list[Array], list[int]]:
    """Merge the batch with the pixels, without transposing an array that has it at either end."""
    size = next(a.shape[dim] for a, dim in zip(operands, dims, strict=True) if dim is not None)

    def merged(
        array: Array, axis: int | None, dim: int | None, aval: ShapedArray
    ) -> tuple[Array, int | None]:
        if pixels == 1 and axis is not None:
            array = jax.lax.squeeze(array, [place := _beside(axis, dim, array.ndim)])
            dim, axis = dim and dim - (dim > place), None
        if dim is None and axis is None:
            return array, None
        if axis is None:
            assert dim is not None
            axis = 0 if dim == 0 else -1
            array = jnp.expand_dims(jnp.moveaxis(array, dim, axis), 1 if axis == 0 else -1)
        elif dim is None:
            array = jnp.expand_dims(array, 0 if axis == 0 else -2)
        else:
            array = jnp.moveaxis(array, dim, 0 if axis == 0 else -2)
        array = jnp.broadcast_to(array, with_pixels(aval.shape, axis, size, pixels))
        return array.reshape(with_pixels(aval.shape, axis, size * pixels)), axis

    program = params["program"]
    arrays, axes = zip(*map(merged, operands, in_axes, dims, program.jaxpr.in_avals), strict=True)
    wanted = (0,) * len(out_axes) if pixels == 1 else out_axes  # where `vmap` usually puts them
    results = over_pixels.bind(
        *arrays, in_axes=axes, out_axes=wanted, pixels=size * pixels, **params
    )
    new_dims = [0 if k == 0 else r.ndim for k, r in zip(wanted, program.results, strict=True)]
    shapes = [
        list(with_pixels(r.shape, k, pixels))
        for r, k in zip(program.results, out_axes, strict=True)
    ]
    for shape, dim in zip(shapes, new_dims, strict=True):
        shape.insert(dim, size)
    return list(map(jnp.reshape, results, shapes)), new_dims


def _beside(axis: int, dim: int | None, ndim: int) -> int:
    """Where the pixels' axis lies, once `vmap` has put the batch at `dim`."""
    return int(dim == 0) if axis == 0 else ndim - 1 - (dim == ndim - 1)


batching.primitive_batchers[over_pixels] = _batch


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array], *, program: Program, **params: Any
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = tuple(k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero)
    is_real = [jnp.issubdtype(result.dtype, jnp.inexact) for result in program.results]

    def tangents_of(*arguments: Array) -> list[Array]:
        function = program.of_some(arguments[: len(operands)], moving)
        tangents_out = jax.jvp(
            function, [arguments[k] for k in moving], list(arguments[len(operands) :])
        )[1]
        return list(itertools.compress(tangents_out, is_real))

    avals, in_axes = program.jaxpr.in_avals, params["in_axes"]
    derivative = program.derived(
        ("jvp", moving), lambda: Program.of(tangents_of, [*avals, *(avals[k] for k in moving)])
    )
    own = {
        "in_axes": (*in_axes, *(in_axes[k] for k in moving)),
        "out_axes": tuple(itertools.compress(params["out_axes"], is_real)),
    }
    results = over_pixels.bind(*operands, program=program, **params)
    tangents_out = iter(
        over_pixels.bind(
            *operands, *(tangents[k] for k in moving), program=derivative, **params | own
        )
    )
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [
        next(tangents_out) if real else zero for real, zero in zip(is_real, zeros, strict=True)
    ]


ad.primitive_jvps[over_pixels] = _jvp


def _transpose(
    cotangents: Sequence[Array],
    *operands: Array,
    program: Program,
    in_axes: Axes,
    out_axes: Axes,
    **params: Any,
) -> list[Array | None]:
    linear = tuple(k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    known = [k for k in range(len(operands)) if k not in linear]
    is_given = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    avals = program.jaxpr.in_avals
    if not any(is_given):
        return [None] * len(operands)

    shapes = [*(avals[k] for k in known), *itertools.compress(program.results, is_given)]
    results = _summed_where_shared(
        [*(operands[k] for k in known), *itertools.compress(cotangents, is_given)],
        program=program.derived(
            ("transpose", linear, is_given),
            lambda: Program.of(program.transposed(linear, is_given), shapes),
        ),
        in_axes=(*(in_axes[k] for k in known), *itertools.compress(out_axes, is_given)),
        out_axes=tuple(in_axes[k] for k in linear),
        **params,
    )
    by_place = dict(zip(linear, results, strict=True))
    return [by_place.get(place) for place in range(len(operands))]


def _summed_where_shared(
    operands: list[Array],
    *,
    program: Program,
    in_axes: Axes,
    out_axes: Axes,
    pixels: int,
    executor: str,
) -> list[Array]:
    """Run the program, and sum over the pixels, in parts, each result whose axis is None."""
    shared = sum(
        math.prod(r.shape) for r, k in zip(program.results, out_axes, strict=True) if k is None
    )
    parts = max(1, min(-(-shared * pixels // _MOST_UNSUMMED), pixels))
    size, axes = -(-pixels // parts), tuple(-1 if axis is None else axis for axis in out_axes)

    def run(own: list[Array]) -> list[Array]:
        return over_pixels.bind(
            *own, program=program, in_axes=in_axes, out_axes=axes, pixels=size, executor=executor
        )

    def add_part(wholes: list[Array], start: Array) -> tuple[list[Array], None]:
        first = jnp.minimum(start, pixels - size)  # the last overlaps the one before
        is_new = first + jnp.arange(size) >= start
        pairs = zip(operands, in_axes, strict=True)
        found = run(
            [a if k is None else jax.lax.dynamic_slice_in_dim(a, first, size, k) for a, k in pairs]
        )
        return [
            whole + jnp.where(jnp.broadcast_to(is_new, part.shape), part, 0).sum(-1)
            if axis is None
            else jax.lax.dynamic_update_slice_in_dim(whole, part, first, axis)
            for whole, part, axis in zip(wholes, found, out_axes, strict=True)
        ], None

    if parts == 1:
        return [r.sum(-1) if k is None else r for r, k in zip(run(operands), out_axes, strict=True)]
    blank = [
        jnp.zeros(r.shape if k is None else with_pixels(r.shape, k, pixels), r.dtype)
        for r, k in zip(program.results, out_axes, strict=True)
    ]
    return jax.lax.scan(add_part, varying_like(blank, operands), jnp.arange(0, pixels, size))[0]


ad.primitive_transposes[over_pixels] = _transpose


def _prune(is_wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that a jitted program does not use, so that they are not computed."""
    equation: JaxprEqn = rest[-1]  # later versions of JAX pass more before it
    if not any(is_wanted):
        return [False] * len(equation.invars), None
    if all(is_wanted):
        return [True] * len(equation.invars), equation
    program, is_used = equation.params["program"].pruned(tuple(is_wanted))
    params = {
        "program": program,
        "in_axes": tuple(itertools.compress(equation.params["in_axes"], is_used)),
        "out_axes": tuple(itertools.compress(equation.params["out_axes"], is_wanted)),
    }
    return is_used, equation.replace(
        invars=list(itertools.compress(equation.invars, is_used)),
        outvars=list(itertools.compress(equation.outvars, is_wanted)),
        params=equation.params | params,
    )


partial_eval.dce_rules[over_pixels] = _prune
