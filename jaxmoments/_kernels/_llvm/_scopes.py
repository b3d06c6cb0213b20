"""Writes the scopes of a schedule as LLVM instructions, for any number of lanes."""

import abc
import collections
import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxmoments._kernels._graph import (
    SHARED,
    Buffer,
    Counter,
    Loop,
    Node,
    Offset,
    Pass,
    Schedule,
    Store,
    below,
    row_major,
)
from jaxmoments._kernels._llvm._writer import Function

_BINARY = {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "div": "fdiv",
    "sum": "fadd",
    "prod": "fmul",
}
_BINARY |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_INTRINSICS = {name: name for name in "sqrt floor trunc round roundeven".split()}
_INTRINSICS |= {"abs": "fabs", "fma": "fmuladd", "max": "maximum", "min": "minimum"}
_ON_BITS = {
    "add_bits": "add",
    "and_bits": "and",
    "or_bits": "or",
    "xor_bits": "xor",
    "to_exponent": "shl",
    "from_exponent": "lshr",
}
_IDENTITIES = {"sum": 0.0, "prod": 1.0, "max": -math.inf, "min": math.inf}


class Place(NamedTuple):
    """Where a buffer begins: a pointer, and a number of slots after it."""

    memory: str
    slot: int = 0  # each holds one number of every lane
    stride: str = ""  # the slots from one entry to the next, if they are not adjacent


def _operands(store: Store) -> tuple[Node, ...]:
    """The nodes that a store reads. A sum of products reads the factors, to fuse each term."""
    return store.node.args if (store.fold, store.node.op) == ("sum", "mul") else (store.node,)


class ScopeWriter(abc.ABC):
    """Writes scopes into one function. A subclass chooses the memory and writes `while` loops.

    A row of numbers that a later loop needs waits in memory, which is reused once it has been read.
    """

    library = ""  # the prefix of the names of C's mathematical functions

    def __init__(self, schedule: Schedule, function: Function) -> None:
        self.schedule, self.function, self.declared = schedule, function, set[str]()
        self._scalars: dict[Node, str] = {}
        self._waiting: dict[Node, Place] = {}
        self._vacant: dict[Offset, list[Place]] = collections.defaultdict(list)
        self._counters: dict[Counter, str] = {}
        self._last_use: dict[Node, Pass] = {}

    @abc.abstractmethod
    def place(self, buffer: Buffer) -> Place:
        """Where the buffer lies."""

    @abc.abstractmethod
    def allocate(self, size: int) -> Place:
        """Reserve memory for that many slots."""

    @abc.abstractmethod
    def write_loop(self, loop: Loop) -> None:
        """Repeat the loop's body while its first variable holds."""

    def write(self, scope: int) -> None:
        steps, known = self.schedule.steps[scope], set[Node]()
        needs = {step: self._needs(step, known) for step in steps if isinstance(step, Pass)}
        for step in steps:
            if isinstance(step, Pass):
                self._write_pass(step, needs[step])
            else:
                self.write_loop(step)

    def _needs(self, step: Pass, known: set[Node]) -> list[list[Node]]:
        """For each store, the nodes that are first computed for it."""
        needs = []
        for operands in map(_operands, step.stores):
            needs.append([node for node in below(operands, known) if not node.is_free])
            used = [arg for node in needs[-1] for arg in node.args]
            self._last_use |= dict.fromkeys([*used, *operands], step)
        return needs

    def _write_pass(self, step: Pass, needs: list[list[Node]]) -> None:
        f, self._pass = self.function, step
        self._local: dict[object, str] = {}  # what holds until the innermost loop ends
        if step.kept or step.folded:
            for node in (node for nodes in needs for node in nodes if not node.counters):
                self._compute(node)
        with self._loops(step.kept):
            before, sums, totals = f.block, [], []
            with self._loops(step.folded):
                head = len(f.lines)
                for store, nodes in zip(step.stores, needs, strict=True):
                    for node in nodes:
                        self._compute(node)
                    f.end_long_block()
                    values = list(map(self._value, _operands(store)))
                    if not store.fold:
                        pointer = self._pointer(self.place(store.buffer), store.offset)
                        self._store(values[0], store.node.is_mask, pointer)
                        continue
                    sums.append(f.name())
                    totals.append(
                        self._operate("fma" if values[1:] else store.fold, *values, sums[-1])
                    )
                for store, old, new in zip(step.stores, sums, totals, strict=False):
                    first = f"[{f.splat(_IDENTITIES[store.fold])}, {before}]"
                    f.lines.insert(head, f"{old} = phi {f.vector} {first}, [{new}, {f.block}]")
            for store, total in zip(step.stores, totals, strict=False):
                f.store(total, self._pointer(self.place(store.buffer), store.offset))

    @contextlib.contextmanager
    def _loops(self, counters: tuple[Counter, ...]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for counter in counters:
                self._counters[counter] = stack.enter_context(
                    self.function.counting(counter.length)
                )
            self._local = {}
            yield
        self._local = {}

    def _compute(self, node: Node) -> None:
        if node in self._scalars:
            return
        self.function.end_long_block()
        if node.op == "load":
            value = self._gather(node)
        elif node.op == "call":
            value = self._call(node.value, list(map(self._value, node.args)))
        else:
            value = self._operate(node.op, *map(self._value, node.args))
        (self._local if node.counters else self._scalars)[node] = value
        if node.counters and self._last_use[node] is not self._pass:
            size, offset = row_major(sorted(node.counters))
            vacant = self._vacant[offset]
            place = self._waiting[node] = vacant.pop() if vacant else self.allocate(size)
            self._store(value, node.is_mask, self._pointer(place, offset))

    def _value(self, node: Node) -> str:
        f = self.function
        if node.op == "constant":
            return f.splat(node.value)
        if value := self._scalars.get(node) or self._local.get(node):
            return value
        if node.op == "counter":
            number = f.let(f"sitofp i64 {self._counters[node.value]} to double")
            value = self._in_lanes([number] * f.lanes)
        else:
            value = f.load(self._recalled(node))
            value = f.as_mask(value) if node.is_mask else value
        self._local[node] = value
        return value

    def _recalled(self, node: Node) -> str:
        """The address of a load's value, or of a row that an earlier loop stored."""
        if node.is_free:
            return self._pointer(self.place(node.value[0]), node.value[1])
        _, offset = row_major(sorted(node.counters))
        if self._last_use[node] is self._pass:  # another row may take its place at once
            self._vacant[offset].append(self._waiting[node])
        return self._pointer(self._waiting[node], offset)

    def _pointer(self, place: Place, offset: Offset) -> str:
        f, row = self.function, (place.memory, offset.terms)
        if row not in self._local:
            pointer = place.memory
            for counter, factor in offset.terms:
                count = self._counters[counter]
                count = count if factor == 1 else f.let(f"mul i64 {count}, {factor}")
                pointer = f.at(pointer, self.scaled(count, place))
            self._local[row] = pointer
        return f.at(self._local[row], self.scaled(place.slot + offset.constant, place))

    def scaled(self, count: str | int, place: Place) -> str | int:
        """The slots that so many entries of the place span."""
        return self.function.let(f"mul i64 {count}, {place.stride}") if place.stride else count

    def _store(self, value: str, is_mask: bool, pointer: str) -> None:
        f = self.function
        if is_mask:
            f.store(f.let(f"sext {f.mask} {value} to {f.bits}"), pointer, f.bits)
        else:
            f.store(value, pointer)

    def _gather(self, node: Node) -> str:
        """A load from a place that was computed, and may differ from lane to lane."""
        f, (buffer, offset) = self.function, node.value
        fixed = tuple(term for term in offset.terms if isinstance(term[0], Counter))
        start = self._pointer(self.place(buffer), Offset(offset.constant, fixed))
        factors = [factor for term, factor in offset.terms if isinstance(term, Node)]

        def pointer_of(lane: int) -> str:
            pointer = start
            for arg, factor in zip(node.args, factors, strict=True):
                whole = f.let(f"fptosi double {self._lane(self._value(arg), lane)} to i64")
                pointer = f.at(
                    pointer, self.scaled(f.let(f"mul i64 {whole}, {factor}"), self.place(buffer))
                )
            return pointer

        if all(arg.scope == SHARED for arg in node.args):
            value = f.load(pointer_of(0))
        else:
            pointers = (f.at(pointer_of(lane), lane, "double") for lane in range(f.lanes))
            value = self._in_lanes([f.load(pointer, "double") for pointer in pointers])
        return f.as_mask(value) if node.is_mask else value

    def _call(self, name: str, values: list[str]) -> str:
        f, name = self.function, self.library + name
        self.declared.add(f"declare double @{name}({', '.join(['double'] * len(values))})")

        def in_lane(lane: int) -> str:
            arguments = ", ".join(f"double {self._lane(value, lane)}" for value in values)
            return f.let(f"call double @{name}({arguments})")

        return self._in_lanes(list(map(in_lane, range(f.lanes))))

    def _lane(self, value: str, lane: int) -> str:
        return self.function.let(f"extractelement {self.function.vector} {value}, i32 {lane}")

    def _in_lanes(self, numbers: list[str]) -> str:
        f, value = self.function, "poison"
        for lane, number in enumerate(numbers):
            value = f.let(f"insertelement {f.vector} {value}, double {number}, i32 {lane}")
        return value

    def _operate(self, op: str, *values: str) -> str:
        f, vector = self.function, self.function.vector
        if op in _BINARY:
            return f.let(f"{_BINARY[op]} {vector} {values[0]}, {values[1]}")
        if op in _INTRINSICS:
            arguments = ", ".join(f"{vector} {value}" for value in values)
            return f.let(f"call {vector} @llvm.{_INTRINSICS[op]}.v{f.lanes}f64({arguments})")
        if op == "fms":
            return self._operate("fma", *values[:2], self._operate("neg", values[2]))
        if op == "fnma":
            return self._operate("fma", self._operate("neg", values[0]), *values[1:])
        if op == "neg":
            return f.let(f"fneg {vector} {values[0]}")
        if op == "select":
            return f.let(f"select {f.mask} {values[0]}, {vector} {values[1]}, {vector} {values[2]}")
        if op == "not":
            return self._operate("xor", values[0], f.splat(True))
        if op == "to_single":
            single = f.let(f"fptrunc {vector} {values[0]} to <{f.lanes} x float>")
            return f.let(f"fpext <{f.lanes} x float> {single} to {vector}")
        if op in _ON_BITS:
            bits = [f.let(f"bitcast {vector} {value} to {f.bits}") for value in values]
            result = f.let(f"{_ON_BITS[op]} {f.bits} {bits[0]}, {[*bits, 'splat (i64 52)'][1]}")
            return f.let(f"bitcast {f.bits} {result} to {vector}")
        return f.let(f"{op} {f.mask} {values[0]}, {values[1]}")
