"""The executor for any device, and the reference: plain XLA operations on blocks of pixels.

Pixels lie along the last axis of every array. `jax.vmap` would move that axis to the front, where
XLA cannot vectorise along it, and would run both branches of every `cond`.

Pixels are taken a chunk at a time, which bounds the memory. A program's main loop then runs on
one block after another, each gathered anew from the chunk's pixels that have not yet ended.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, ArrayLike, PyTree

from jaxmoments._core import (
    AnyJaxpr,
    Program,
    WhileParts,
    apply,
    aval_of,
    called_jaxpr,
    opened,
    read,
    scan_counts,
)
from jaxmoments._kernels._interface import Axes, Executor

_ELEMENTWISE = frozenset(
    "abs add add_any and atan2 clamp div eq ge gt le lt max min mul ne or pow rem select_n sub "
    "xor".split()
)


_SHORT_AXIS = 3
_SMALL_SCAN = 20  # steps, and numbers carried in a pixel. Such a loop would be all overhead

# How many values a block's largest array may hold. On a CPU it should stay in the cache, and an
# accelerator needs wide operations.
_VALUES_IN_A_BLOCK = {True: 2**16, False: 2**24}
_WIDEST_BLOCK = {True: 136, False: 2**16}
_BLOCKS_IN_A_CHUNK = {True: 24, False: 4}


Value: TypeAlias = PyTree  # a `Block`, or an array that all pixels share


class Layout(NamedTuple):
    width: int  # in pixels
    on_cpu: bool


class Block(NamedTuple):
    """An array with pixels on its last axis. Any other value is the same in all pixels."""

    array: Array


def spread(value: Value, block: Layout) -> Array:
    """Return the value as an array with an axis of pixels, broadcasting it if it is shared."""
    if isinstance(value, Block):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), block.width), range(jnp.ndim(value)))


def where(mask: Array, new: Array, old: Array) -> Array:
    """Take `new` in the pixels where the mask holds, and `old` in the others."""
    return lax.select(lax.broadcast_in_dim(mask, new.shape, [new.ndim - 1]), new, old)


def run_block(closed: AnyJaxpr, arguments: Sequence[Value], block: Layout) -> list[Value]:
    jaxpr, constants = opened(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    run_equations(jaxpr.eqns, values, block)
    return read(values, jaxpr.outvars)


def run_equations(equations: Sequence[JaxprEqn], values: dict[Var, Value], block: Layout) -> None:
    for equation in equations:
        results = _operate(equation, read(values, equation.invars), block)
        values.update(zip(equation.outvars, results, strict=True))


def _operate(equation: JaxprEqn, inputs: list[Value], block: Layout) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if (called := called_jaxpr(equation)) is not None:
        return run_block(called, inputs, block)
    if not any(isinstance(value, Block) for value in inputs):
        return apply(equation, inputs)
    if name in _CONTROL:
        return list(map(Block, _CONTROL[name](equation, inputs, block)))
    shape = (*aval_of(equation.outvars[0]).shape, block.width)
    if name == "broadcast_in_dim" and len(inputs) == 1:
        axes = (*params["broadcast_dimensions"], len(shape) - 1)
        return [Block(lax.broadcast_in_dim(inputs[0].array, shape, axes))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [Block(inputs[0].array.reshape(shape))]
    if name in _ELEMENTWISE:
        return list(map(Block, apply(equation, [_widened(v, shape, block) for v in inputs])))
    if name == "reduce_sum" and block.on_cpu:
        return [Block(_summed(inputs[0].array, params["axes"]))]
    if name in ("concatenate", "stack"):
        return list(map(Block, apply(equation, [spread(value, block) for value in inputs])))
    in_axes = [-1 if isinstance(value, Block) else None for value in inputs]
    arrays = [value.array if isinstance(value, Block) else value for value in inputs]
    return list(map(Block, jax.vmap(lambda *own: apply(equation, own), in_axes, -1)(*arrays)))


def _widened(value: Value, shape: tuple[int, ...], block: Layout) -> Array:
    array = spread(value, block)
    return lax.broadcast_in_dim(array, shape, [*range(array.ndim - 1), len(shape) - 1])


def _summed(array: Array, axes: Sequence[int]) -> Array:
    """Sum over the axes, disguised so that XLA on a CPU does not store the terms for a library.

    It vectorises a sum along one axis only, so a very short axis beside it is written out.
    """
    last = max(axes, default=0)
    if len(axes) > 1 and 1 < array.shape[last] <= _SHORT_AXIS:
        partial = _summed(array, [axis for axis in axes if axis != last])
        return functools.reduce(lax.add, jnp.unstack(partial, axis=last - len(axes) + 1))
    return lax.reduce(array, jnp.zeros((), array.dtype), lambda a, b: a - (-b), axes)


def _on_blocks(
    jaxpr: AnyJaxpr, constants: Sequence[Value], block: Layout
) -> Callable[..., list[Array]]:
    def function(*arrays: Array) -> list[Array]:
        results = run_block(jaxpr, [*constants, *map(Block, arrays)], block)
        return [spread(result, block) for result in results]

    return function


def loop_parts(
    equation: JaxprEqn, inputs: list[Value], block: Layout
) -> tuple[Callable[..., list[Array]], Callable[..., list[Array]], list[Array]]:
    """The test, step and first state of a `while`. The step's state begins with the test."""
    loop = WhileParts.of(equation.params, inputs)
    test = _on_blocks(loop.test, loop.test_constants, block)
    body = _on_blocks(loop.body, loop.body_constants, block)

    def step(state: list[Array]) -> list[Array]:
        new = body(*state[1:])
        return [where(state[0], *pair) for pair in zip([*test(*new), *new], state, strict=True)]

    return test, step, [spread(value, block) for value in loop.state]


def _while(equation: JaxprEqn, inputs: list[Value], block: Layout) -> list[Array]:
    test, step, first = loop_parts(equation, inputs, block)
    return lax.while_loop(lambda state: state[0].any(), step, [*test(*first), *first])[1:]


def _cond(equation: JaxprEqn, inputs: list[Value], block: Layout) -> list[Array]:
    which, branches = spread(inputs[0], block), equation.params["branches"]
    results = _on_blocks(branches[0], inputs[1:], block)()
    for number, branch in enumerate(branches[1:], start=1):

        def with_branch(
            old: list[Array], number: int = number, branch: AnyJaxpr = branch
        ) -> list[Array]:
            new = _on_blocks(branch, inputs[1:], block)()
            return [where(which == number, *pair) for pair in zip(new, old, strict=True)]

        results = lax.cond((which == number).any(), with_branch, lambda old: old, results)
    return results


def _scan(equation: JaxprEqn, inputs: list[Value], block: Layout) -> list[Array]:
    params, (shared, carried) = equation.params, scan_counts(equation)

    def step(state: list[Array], rows: list[Value]) -> tuple[list[Array], list[Array]]:
        results = run_block(params["jaxpr"], [*inputs[:shared], *map(Block, state), *rows], block)
        results = [spread(result, block) for result in results]
        return results[:carried], results[carried:]

    first = [spread(value, block) for value in inputs[shared:][:carried]]
    length, carries = params["length"], sum(array.size for array in first) // block.width
    is_small = max(length, carries) < _SMALL_SCAN
    last, rows = lax.scan(
        step, first, inputs[shared + carried :], length, params["reverse"], is_small
    )
    return [*last, *rows]


_CONTROL = {"while": _while, "cond": _cond, "scan": _scan}


class XlaExecutor(Executor):
    """The executor that takes any program, on any device."""

    name = "xla"

    def __init__(self, program: Program, in_axes: Axes, out_axes: Axes, on_cpu: bool) -> None:
        super().__init__(program, in_axes, out_axes)
        self._on_cpu = on_cpu

    def stage(self, operands: Sequence[Array], pixels: int) -> Sequence[Array]:
        pairs = zip(operands, self.in_axes, strict=True)
        turned = [jnp.moveaxis(array, 0, -1) if axis == 0 else array for array, axis in pairs]
        results = run_on_xla(self.program, turned, self.is_shared, pixels, self._on_cpu)
        return [jnp.moveaxis(r, -1, k or 0) for r, k in zip(results, self.out_axes, strict=True)]


def run_on_xla(
    program: Program,
    operands: Sequence[Array],
    is_shared: Sequence[bool],
    pixels: int,
    on_cpu: bool,
) -> list[Array]:
    """Run the program in chunks. Unshared operands and all results end in the pixels' axis."""
    largest = _largest_array(program.jaxpr.jaxpr)
    width = int(np.clip(_VALUES_IN_A_BLOCK[on_cpu] // largest // 8 * 8, 8, _WIDEST_BLOCK[on_cpu]))
    has_loop = _main_loop(program.jaxpr.jaxpr.eqns) is not None
    chunks = -(-pixels // (width * (_BLOCKS_IN_A_CHUNK[on_cpu] if has_loop else 1)))
    size = -(-pixels // chunks)

    def on_chunk(first: ArrayLike) -> list[Array]:
        own = [
            array if shared else Block(lax.dynamic_slice_in_dim(array, first, size, -1))
            for array, shared in zip(operands, is_shared, strict=True)
        ]
        return _run_chunk(program, own, Layout(size, on_cpu), Layout(min(width, size), on_cpu))

    def add_chunk(number: Array, wholes: list[Array]) -> list[Array]:
        first = jnp.minimum(number * size, pixels - size)  # the last may overlap the one before
        pairs = zip(wholes, on_chunk(first), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, first, -1) for pair in pairs]

    with jax.default_matmul_precision("highest"):
        if chunks == 1:
            return on_chunk(0)
        blank = [jnp.zeros((*result.shape, pixels), result.dtype) for result in program.results]
        return list(lax.fori_loop(0, chunks, add_chunk, blank))


def _largest_array(jaxpr: Jaxpr) -> int:
    sizes = [math.prod(aval_of(out).shape) for equation in jaxpr.eqns for out in equation.outvars]
    return max([1, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])


def _main_loop(equations: Sequence[JaxprEqn]) -> int | None:
    loops = (k for k, own in enumerate(equations) if own.primitive.name == "while")
    return next((k for k in loops if called_jaxpr(equations[k]) is None), None)


def _run_chunk(
    program: Program, arguments: list[Value], chunk: Layout, block: Layout
) -> list[Array]:
    jaxpr = program.jaxpr.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*program.jaxpr.consts, *arguments], strict=True))
    equations, place = jaxpr.eqns, _main_loop(jaxpr.eqns)
    if place is not None and block.width < chunk.width:
        loop = equations[place]
        run_equations(equations[:place], values, chunk)
        results = _regrouping(loop, read(values, loop.invars), chunk, block)
        values.update(zip(loop.outvars, map(Block, results), strict=True))
        equations = equations[place + 1 :]
    run_equations(equations, values, chunk)
    return [spread(value, chunk) for value in read(values, jaxpr.outvars)]


def _regrouping(loop: JaxprEqn, inputs: list[Value], chunk: Layout, block: Layout) -> list[Array]:
    """Run a loop on blocks of unfinished pixels, gathering a new block when half have ended."""
    test, _, first = loop_parts(loop, inputs, chunk)
    constants, size, width = inputs[: len(inputs) - len(first)], chunk.width, block.width

    def run_block(whole: list[Array]) -> list[Value]:
        (chosen,) = jnp.nonzero(whole[0], size=width, fill_value=size)

        def taken(array: Array) -> Array:
            return jnp.take(array, chosen, -1, mode="clip", indices_are_sorted=True)

        own = [
            Block(taken(value.array)) if isinstance(value, Block) else value for value in constants
        ]
        state = [chosen < size, *map(taken, whole[1:])]
        _, step, _ = loop_parts(loop, [*own, *map(Block, state[1:])], block)
        may_wait = jnp.where(whole[0].sum() > width, width // 2, 0)
        state = lax.while_loop(lambda state: state[0].sum() > may_wait, step, state)
        return [
            array.at[..., chosen].set(new, mode="drop", indices_are_sorted=True)
            for array, new in zip(whole, state, strict=True)
        ]

    return lax.while_loop(lambda whole: whole[0].any(), run_block, [*test(*first), *first])[1:]
