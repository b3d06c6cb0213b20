"""From a jaxpr for one pixel to a graph: inputs, outputs and control flow."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import ArrayLike

from jaxmoments._core import (
    USUALLY,
    AnyJaxpr,
    Atom,
    WhileParts,
    aval_of,
    called_jaxpr,
    opened,
    scan_counts,
)
from jaxmoments._kernels._graph._arithmetic import (
    as_number,
    in_earlier_loop,
    in_type,
    opaque,
    scalar_function,
)
from jaxmoments._kernels._graph._arrays import RULES, dynamic_update_slice, iota, part_along, stack
from jaxmoments._kernels._graph._complex import as_held, in_real_numbers, is_complex
from jaxmoments._kernels._graph._idioms import find_idioms
from jaxmoments._kernels._graph._integers import check_integers
from jaxmoments._kernels._graph._nodes import (
    PIXEL,
    SHARED,
    Buffer,
    Carry,
    Counter,
    Graph,
    Loop,
    Node,
    Offset,
    Unsupported,
    row_major,
)
from jaxmoments._kernels._graph._special import SPECIAL
from jaxmoments._kernels._graph._tensors import (
    MOST_SPELT_OUT,
    SPELT,
    Layout,
    Tensor,
    elementwise,
    indices,
    with_counters,
)

_IDENTITIES = frozenset("copy name pvary stop_gradient".split())
_SUMMING = ("cum", "dot_general", "reduce_", "scatter-add")  # how their names begin
_MOST_CARRIED_TWICE = 1000  # numbers. A larger loop would take too long to compile twice
_TYPES = frozenset(map(np.dtype, "? f4 f8 i1 i2 i4 i8 u1 u2 u4 u8".split()))


class Translation(NamedTuple):
    """A pixel runs the scope PIXEL, then the main loop if there is one, then the last scope."""

    types: list[np.dtype]  # of the inputs, the tables and the outputs
    inputs: list[Buffer]
    tables: list[tuple[Buffer, np.ndarray]]  # constants too large to spell out
    outputs: list[Buffer]
    main_loop: Loop | None
    last_scope: int
    held: Buffer | None  # whether what `usually` holds does. The last output is a copy of it


def translate(
    jaxpr: AnyJaxpr, is_shared: Sequence[bool], may_assume: bool, splits_loops: bool
) -> Translation:
    """The graph of a pixel's jaxpr. It raises `Unsupported` for what it cannot express.

    Args:
        is_shared: For each input, whether all pixels have the same value.
        may_assume: Whether to take for granted what `usually` marks.
        splits_loops: Whether to store an exponential's stages, so that each has a short loop.
    """
    check_integers(jaxpr)
    variables = [*opened(jaxpr)[0].invars, *opened(jaxpr)[0].outvars]
    types = [_checked_type(aval_of(variable)) for variable in variables]
    translator = _Translator(Graph(splits_loops), may_assume)
    graph, inputs, arguments = translator.graph, [], []
    for variable, shared in zip(opened(jaxpr)[0].invars, is_shared, strict=True):
        inputs.append(Buffer(math.prod(aval_of(variable).shape), SHARED if shared else PIXEL))
        arguments.append(translator.read(inputs[-1], aval_of(variable)))
    results = translator.run(jaxpr, arguments, is_outermost=True)
    held = None
    if translator.assumed:
        every = as_number(functools.reduce(Node.__and__, translator.assumed))
        held = Tensor.filled(every).to_buffer(PIXEL)
        results.append(Tensor.in_memory(graph, held, ()))
    last = translator.after_main_loop or graph.new_scope()
    outputs = [elementwise(as_number, result).to_buffer(last) for result in results]
    types[len(inputs) : len(inputs)] = [table.dtype for _, table in translator.tables]
    types += [np.dtype(bool)] if held else []
    return Translation(types, inputs, translator.tables, outputs, translator.main_loop, last, held)


def _checked_type(aval: ShapedArray) -> np.dtype:
    if aval.dtype not in _TYPES:
        raise Unsupported(f"numbers of the type {aval.dtype}")
    return np.dtype(aval.dtype)


def _in_type(tensor: Tensor, kind: np.dtype) -> Tensor:
    is_as_held = kind.itemsize == 8 or (kind == np.bool_ and tensor.is_mask)
    return tensor if is_as_held else elementwise(functools.partial(in_type, kind=kind), tensor)


def _opaque_if_zero(atom: Atom, tensor: Tensor) -> Tensor:
    is_zero = isinstance(atom, Literal) and not tensor.is_mask and not np.any(atom.val)
    return elementwise(opaque, tensor) if is_zero else tensor


class _Translator:
    def __init__(self, graph: Graph, may_assume: bool) -> None:
        self.graph, self._may_assume = graph, may_assume
        self.assumed: list[Node] = []
        self.tables: list[tuple[Buffer, np.ndarray]] = []
        self.main_loop: Loop | None = None
        self.after_main_loop = 0
        self._large: dict[int, tuple[ArrayLike, Tensor]] = {}

    def read(self, buffer: Buffer, aval: ShapedArray) -> Tensor:
        """Load an input or a table, in which booleans are the numbers 0 and 1."""
        tensor = Tensor.in_memory(self.graph, buffer, aval.shape)
        return elementwise(lambda x: x > 0.0, tensor) if _checked_type(aval).kind == "b" else tensor

    def constant(self, value: ArrayLike, aval: ShapedArray) -> Tensor:
        if is_complex(aval):
            whole = np.asarray(value)
            value, aval = np.stack([whole.real, whole.imag], -1), as_held(aval)
        array = np.asarray(value, _checked_type(aval)).reshape(aval.shape)
        if array.size <= MOST_SPELT_OUT**2 and max(array.shape, default=0) <= MOST_SPELT_OUT:
            numbers = array.ravel().astype(bool if array.dtype.kind == "b" else float).tolist()
            layout = with_counters(array.shape, [SPELT] * array.ndim)
            return Tensor(self.graph, array.shape, layout, list(map(self.graph.constant, numbers)))
        if id(value) not in self._large:
            self.tables.append((Buffer(array.size, SHARED), array.astype(float)))
            self._large[id(value)] = value, self.read(self.tables[-1][0], aval)
        return self._large[id(value)][1]

    def run(
        self, closed: AnyJaxpr, arguments: Sequence[Tensor], is_outermost: bool = False
    ) -> list[Tensor]:
        jaxpr, constants = opened(closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            values[variable] = self.constant(value, aval_of(variable))

        def read(atom: Atom) -> Tensor:
            return (
                self.constant(atom.val, aval_of(atom))
                if isinstance(atom, Literal)
                else values[atom]
            )

        idioms = find_idioms(jaxpr.eqns, jaxpr.outvars)
        for place, equation in enumerate(jaxpr.eqns):
            if place in idioms:
                (result,) = jaxpr.eqns[place + 2].outvars
                values[result] = elementwise(idioms[place], read(equation.invars[0]))
            if idioms.keys() & {place, place - 1, place - 2}:
                continue
            results = self._operate(equation, list(map(read, equation.invars)), is_outermost)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _operate(
        self, equation: JaxprEqn, inputs: list[Tensor], is_outermost: bool
    ) -> list[Tensor]:
        name, params = equation.primitive.name, equation.params
        if (called := called_jaxpr(equation)) is not None:
            return self.run(called, inputs)
        if not (equation.outvars or equation.effects):
            return []
        may_assume = self._may_assume and is_outermost and self.main_loop is None
        if name == "name" and params["name"] == USUALLY and may_assume:
            self.assumed.append(inputs[0].nodes.item())
            return [Tensor.filled(self.graph.constant(True))]
        if name in _IDENTITIES:
            return inputs
        if name == "optimization_barrier":
            return [elementwise(in_earlier_loop, tensor) for tensor in inputs]
        if name == "while":
            return self._while(WhileParts.of(params, inputs), is_outermost)
        if name == "cond":
            return self._cond(inputs[0], inputs[1:], params["branches"])
        if name == "scan":
            return self._scan(equation, inputs)
        if any(is_complex(aval_of(atom)) for atom in (*equation.invars, *equation.outvars)):
            return self.run(in_real_numbers(equation), inputs)
        if equation.outvars:
            aval = aval_of(equation.outvars[0])
            wanted, shape = _checked_type(aval), aval.shape
            if name == "iota":
                return [iota(self.graph, shape, params["dimension"])]
            if name in RULES:
                results = RULES[name](*inputs, **{**params, "shape": shape})
                if name.startswith(_SUMMING):
                    return [_in_type(results, wanted)]
                return results if equation.primitive.multiple_results else [results]
            given = _checked_type(aval_of(equation.invars[-1])) if inputs else wanted
            if name == "mul":  # a zero that is written out has its sign, and gives NaN beside NaN
                inputs = list(map(_opaque_if_zero, equation.invars, inputs))
            if function := SPECIAL.get(name) or scalar_function(name, params, given, wanted):
                return [_in_type(elementwise(function, *inputs), wanted)]
        raise Unsupported(f"the operation {name}")

    def _loop(
        self,
        body: Callable[[int, list[Tensor]], list[Tensor]],
        first: list[Tensor],
        used: Sequence[Tensor],
        may_be_main: bool = False,
    ) -> list[Tensor]:
        """Repeat `body(scope, state)` in each lane while the first entry of its state holds."""
        graph = self.graph
        loop = Loop(max(tensor.scope for tensor in (*first, *used)), graph.new_scope())
        layouts = [self._carried_layout(tensor) for tensor in first]

        def carried(tensor: Tensor, layout: Layout) -> list[tuple[Carry, Offset, bool]]:
            size, offset = row_major(own for own in layout if isinstance(own, Counter))
            carries = []
            for index in indices(tensor.shape, layout):
                memory = graph.buffer(size, [(offset, tensor.at(index))], loop.scope)
                loop.carries.append(Carry(loop, memory))
                carries.append((loop.carries[-1], offset, tensor.is_mask))
            return carries

        def seen_from(scope: int, level: int) -> list[Tensor]:
            def load(carry: Carry, offset: Offset, is_mask: bool) -> Node:
                return graph.load(
                    Buffer(carry.first.size, scope, level, [], carry), offset, is_mask
                )

            return [
                Tensor(graph, tensor.shape, layout, [load(*entry) for entry in own])
                for tensor, layout, own in zip(first, layouts, carries, strict=True)
            ]

        carries = list(map(carried, first, layouts))
        following = body(loop.body, seen_from(loop.body, 0))
        for tensor, layout, own in zip(following, layouts, carries, strict=True):
            for index, (carry, offset, _) in zip(indices(tensor.shape, layout), own, strict=True):
                entry = offset, tensor.at(index)
                carry.following = graph.buffer(carry.first.size, [entry], loop.body)
        if may_be_main and loop.scope == PIXEL and self.main_loop is None:
            self.main_loop, self.after_main_loop = loop, graph.new_scope()
            return seen_from(self.after_main_loop, 0)
        loop.level = graph.level_after_all(loop.scope)
        return seen_from(loop.scope, loop.level + 1)

    @staticmethod
    def _carried_layout(tensor: Tensor) -> Layout:
        pairs = zip(tensor.shape, tensor.layout, strict=True)
        layout = [own or length > MOST_SPELT_OUT or SPELT for length, own in pairs]
        return with_counters(tensor.shape, layout)

    def _while(self, loop: WhileParts, is_outermost: bool) -> list[Tensor]:
        def tested(state: list[Tensor]) -> list[Tensor]:
            return [*self.run(loop.test, [*loop.test_constants, *state]), *state]

        def body(_: int, state: list[Tensor]) -> list[Tensor]:
            return tested(self.run(loop.body, [*loop.body_constants, *state[1:]]))

        state = tested(loop.state)
        if is_outermost and self.main_loop is None:
            state = self._after_shared_start(functools.partial(body, 0), state)
        used = [*loop.test_constants, *loop.body_constants, *loop.state]
        return self._loop(body, state, used, is_outermost)[1:]

    def _after_shared_start(
        self, body: Callable[..., list[Tensor]], state: list[Tensor]
    ) -> list[Tensor]:
        """Peel off the main loop's first pass, much of which pixels with one start can share."""
        if sum(math.prod(tensor.shape) for tensor in state) > _MOST_CARRIED_TWICE:
            return state
        following = body(state)
        return [
            elementwise(Node.choose, state[0], *pair) for pair in zip(following, state, strict=True)
        ]

    def _cond(
        self, which: Tensor, inputs: list[Tensor], branches: Sequence[AnyJaxpr]
    ) -> list[Tensor]:
        """Translate a `cond`. The first branch always runs; each other is a loop of one pass."""
        graph, results = self.graph, self.run(branches[0], inputs)
        for number, branch in enumerate(branches[1:], start=1):

            def once(scope: int, _: object, branch: AnyJaxpr = branch) -> list[Tensor]:
                def inside(node: Node) -> Node:
                    return graph.substituted(node, {}, scope)

                own = [elementwise(inside, tensor) for tensor in inputs]
                return [Tensor.filled(graph.constant(False)), *self.run(branch, own)]

            is_taken = Tensor.filled(as_number(which.nodes.item()).equals(float(number)))
            results = self._loop(once, [is_taken, *results], inputs)[1:]
        return results

    def _scan(self, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
        """Translate a `scan`. A short one is unrolled, so that its counter is a constant."""
        graph, params, (shared, carried) = self.graph, equation.params, scan_counts(equation)
        length, state, rows = (
            params["length"],
            inputs[shared:][:carried],
            inputs[shared + carried :],
        )

        def step(state: list[Tensor], place: Offset) -> tuple[list[Tensor], list[Tensor]]:
            own = [part_along(x, 0, place, 1).reshaped(x.shape[1:]) for x in rows]
            results = self.run(params["jaxpr"], [*inputs[:shared], *state, *own])
            return results[:carried], results[carried:]

        if 0 < length <= MOST_SPELT_OUT:
            collected = {}
            for place in range(length)[:: -1 if params["reverse"] else 1]:
                state, collected[place] = step(state, Offset(place))
            columns = zip(*(collected[place] for place in range(length)), strict=True)
            return [*state, *(stack(*column, axis=0) for column in columns)]

        def body(_: int, state: list[Tensor]) -> list[Tensor]:
            count = state[1].nodes.item()
            place = count.graph.constant(length - 1.0) - count if params["reverse"] else count
            place = (count < float(length)).choose(place, 0.0)  # for lanes that have ended
            following, new = step(state[2 : 2 + carried], Offset.of(place))
            for whole, row in zip(state[2 + carried :], new, strict=True):
                corner = map(Tensor.filled, [place] + [zero] * len(row.shape))
                following.append(
                    dynamic_update_slice(whole, row.reshaped((1, *row.shape)), *corner)
                )
            return [*map(Tensor.filled, (count + 1.0 < float(length), count + 1.0)), *following]

        zero, avals = graph.constant(0.0), [as_held(aval_of(v)) for v in equation.outvars[carried:]]
        blanks = [
            Tensor.filled(graph.constant(aval.dtype != bool and 0.0), aval.shape) for aval in avals
        ]
        counting = map(Tensor.filled, (graph.constant(length > 0), zero))
        return self._loop(body, [*counting, *state, *blanks], inputs)[2:]
