"""A pixel's computation as a graph of operations on single numbers.

A node is a double or a mask, with one value in each lane. It may depend on loop counters, and then
stands for a whole row of numbers. Making a node merges it with an equal one, folds constants, and
gives it the outermost scope in which it can be computed. Scopes talk only through buffers.
"""

import dataclasses
import math
import operator
import struct
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

SHARED, PIXEL = 0, 1  # the scopes that run once, and once for each pixel. Inner ones count on


class Unsupported(Exception):
    """Raised for a program that cannot become a kernel. The message names what is lacking."""


class Counter(NamedTuple):
    """The index of a counted loop. The tag distinguishes nested loops of one length."""

    length: int
    tag: int = 0


class Offset(NamedTuple):
    """A whole number: a constant, plus multiples of counters and of nodes."""

    constant: int = 0
    terms: tuple[tuple[Any, int], ...] = ()  # each of a `Counter` or a `Node`

    @classmethod
    def of(cls, term: "Counter | Node") -> "Offset":
        if isinstance(term, Node) and term.op == "constant":
            return cls(int(term.value))
        return cls(0, ((term, 1),))

    def plus(self, other: "Offset", factor: int = 1) -> "Offset":
        scaled = tuple((term, factor * own) for term, own in other.terms if factor)
        return Offset(self.constant + factor * other.constant, self.terms + scaled)

    @property
    def counters(self) -> frozenset[Counter]:
        return frozenset(term for term, _ in self.terms if isinstance(term, Counter))


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """Memory for `size` nodes. Within its scope it can be read from its `level` on."""

    size: int
    scope: int
    level: int = 0
    stores: list["Store"] = dataclasses.field(default_factory=list)
    carry: "Carry | None" = None  # of which it is one view


class Store(NamedTuple):
    """A node written to a buffer, after any `fold` over the counters that `offset` lacks."""

    buffer: Buffer
    offset: Offset
    node: "Node"
    fold: str = ""
    folded: tuple[Counter, ...] = ()


@dataclasses.dataclass(eq=False, slots=True)
class Loop:
    """Runs its `body` scope while any lane of its first carry holds. The others stand still."""

    scope: int
    body: int
    level: int = 0
    carries: list["Carry"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, slots=True)
class Carry:
    """A variable of a loop. `first` is its memory, into which each pass copies `following`."""

    loop: Loop
    first: Buffer
    following: Buffer | None = None


class Node:
    __slots__ = ("args", "counters", "graph", "is_mask", "level", "number", "op", "scope", "value")
    graph: "Graph"
    op: str
    args: tuple["Node", ...]
    value: Any  # a constant's number, a load's buffer and offset, or a function's name
    is_mask: bool
    counters: frozenset[Counter]
    scope: int
    level: int  # how many loops of its scope must have run, one after another
    number: int

    @property
    def is_free(self) -> bool:
        """Whether the node has no arguments, and so is as cheap to repeat as to store."""
        return not self.args

    def _with(self, op: str, other: "Operand") -> "Node":
        return self.graph.operate(op, self, self.graph.as_node(other))

    def __add__(self, other: "Operand") -> "Node":
        return self._with("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self._with("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.constant(other) - self

    def __mul__(self, other: "Operand") -> "Node":
        return self._with("mul", other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self._with("div", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.constant(other) / self

    def __neg__(self) -> "Node":
        return self.apply("neg")

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __and__(self, other: "Node") -> "Node":
        return self._with("and", other)

    def __or__(self, other: "Node") -> "Node":
        return self._with("or", other)

    def __invert__(self) -> "Node":
        return self.apply("not")

    def __lt__(self, other: "Operand") -> "Node":
        return self._with("lt", other)

    def __le__(self, other: "Operand") -> "Node":
        return self._with("le", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.graph.as_node(other) < self

    def __ge__(self, other: "Operand") -> "Node":
        return self.graph.as_node(other) <= self

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: "Operand") -> "Node":
        return self._with("eq", other)

    def apply(self, op: str, *others: "Operand") -> "Node":
        return self.graph.operate(op, self, *map(self.graph.as_node, others))

    def choose(self, if_true: "Operand", if_false: "Operand") -> "Node":
        return self.apply("select", if_true, if_false)


Operand = Node | float

_MASKS = frozenset("lt le eq and or xor not".split())
# A sum keeps its order, which decides the product that is fused with it.
_COMMUTATIVE = frozenset("mul eq and or xor".split())
_FOLDED: dict[str, Callable[..., float | bool]] = {
    **{op: getattr(operator, op) for op in "add sub mul neg abs lt le eq xor".split()},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.not_,
    "div": operator.truediv,
    "sqrt": math.sqrt,
    "trunc": lambda x: math.copysign(math.trunc(x), x),
    "floor": lambda x: math.copysign(math.floor(x), x),
}


class Graph:
    """Makes nodes, and returns the existing one for a repeated operation."""

    def __init__(self, splits_loops: bool) -> None:
        self.splits_loops = splits_loops
        self._nodes: dict[Hashable, Node] = {}
        self._tables: dict[Hashable, Node] = {}
        self._highest = [0, 0]  # level, in each scope

    def new_scope(self) -> int:
        self._highest.append(0)
        return len(self._highest) - 1

    def level_after_all(self, scope: int) -> int:
        """A level that comes after all that the scope has so far."""
        self._highest[scope] += 2
        return self._highest[scope] - 1

    def constant(self, value: float | bool) -> Node:
        is_mask = isinstance(value, bool)
        key = value if is_mask else struct.pack("d", value)
        if (node := self._nodes.get(key)) is None:
            node = self._new(key, "constant", (), value if is_mask else float(value), is_mask)
        return node

    def as_node(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else self.constant(value)

    def counter(self, counter: Counter) -> Node:
        key = ("counter", counter)
        return self._nodes.get(key) or self._new(
            key, "counter", (), counter, False, frozenset([counter])
        )

    def operate(self, op: str, *args: Node, value: str | None = None) -> Node:
        """The node of that operation, or a simpler one with its value."""
        if op in _COMMUTATIVE and args[0].number > args[1].number:
            args = args[::-1]
        key = (op, args, value)
        if (node := self._nodes.get(key)) is None:
            if (node := self._simplified(op, args)) is not None:
                self._nodes[key] = node
            else:
                is_mask = op in _MASKS or (op == "select" and args[1].is_mask)
                node = self._new(key, op, args, value, is_mask)
        return node

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        known = [arg.value if arg.op == "constant" else None for arg in args]
        if op in _FOLDED and None not in known:
            try:
                return self.constant(_FOLDED[op](*known))
            except (ArithmeticError, ValueError):  # the processor knows the answer
                return None
        if op == "select":
            if known[0] is not None or args[1] is args[2]:
                return args[2] if known[0] is False else args[1]
            if args[1].is_mask:
                return args[0] & args[1] | ~args[0] & args[2]
            if args[0].op == "not":
                return args[0].args[0].choose(args[2], args[1])
        elif len(args) == 2:
            return self._without_identity(op, args, known) or self._fused(op, *args)
        elif op in ("neg", "not") and args[0].op == op:
            return args[0].args[0]
        return None

    def _without_identity(
        self, op: str, args: tuple[Node, ...], known: list[float | bool | None]
    ) -> Node | None:
        # A factor known to be zero gives zero even beside NaN, as JAX's symbolic zeros do. So
        # dense formulas cost only their entries that can be other than zero.
        for mine, other in (0, 1), (1, 0):
            if (op, known[mine]) in (("add", 0), ("mul", 1), ("and", True), ("or", False)):
                return args[other]
            if (op, known[mine]) in (("mul", 0), ("and", False), ("or", True)):
                return args[mine]
            if (op, known[mine]) == ("mul", -1):
                return -args[other]
        return args[0] if (op, known[1]) in (("sub", 0), ("div", 1)) else None

    def _fused(self, op: str, left: Node, right: Node) -> Node | None:
        """Fuse a product with a sum. If LLVM did, the digits would depend on what is stored."""
        if op == "add" or (op == "sub" and left is not right):
            if right.op == "mul":
                return self.operate("fma" if op == "add" else "fnma", *right.args, left)
            if left.op == "mul":
                return self.operate("fma" if op == "add" else "fms", *left.args, right)
        return None

    def _new(
        self,
        key: Hashable,
        op: str,
        args: tuple[Node, ...],
        value: object,
        is_mask: bool,
        counters: frozenset[Counter] = frozenset(),
        scope: int = SHARED,
    ) -> Node:
        for arg in args:
            scope = max(scope, arg.scope)
            if not arg.counters <= counters:
                counters |= arg.counters
        node = Node()
        node.args = tuple([self._within(arg, scope, counters) for arg in args])
        node.level = max([arg.level for arg in node.args if arg.scope == scope], default=0)
        node.graph, node.op, node.value, node.is_mask = self, op, value, is_mask
        node.counters, node.scope, node.number = counters, scope, len(self._nodes)
        self._nodes[key] = node
        return node

    def _within(self, node: Node, scope: int, counters: frozenset[Counter]) -> Node:
        """The node as that scope and those loops see it, without computing it again."""
        is_local = node.scope == scope and (not node.counters or node.counters == counters)
        return node if is_local or node.is_free else self.tabulated(node)

    def load(self, buffer: Buffer, offset: Offset, is_mask: bool, scope: int = SHARED) -> Node:
        scope = max(scope, buffer.scope)
        key = (buffer, offset, is_mask, scope)
        if (node := self._nodes.get(key)) is None:
            args = tuple(term for term, _ in offset.terms if isinstance(term, Node))
            node = self._new(key, "load", args, (buffer, offset), is_mask, offset.counters, scope)
            if buffer.scope == node.scope:
                node.level = max(node.level, buffer.level)
        return node

    def buffer(
        self,
        size: int,
        entries: Iterable[tuple[Offset, Node]],
        scope: int = SHARED,
        fold: str = "",
        folded: tuple[Counter, ...] = (),
    ) -> Buffer:
        """A new buffer that holds the entries, and is filled in that scope or a later one."""
        entries = list(entries)
        buffer = Buffer(size, max([scope, *(node.scope for _, node in entries)]))
        for offset, node in entries:
            node = self._within(node, buffer.scope, offset.counters.union(folded))
            buffer.stores.append(Store(buffer, offset, node, fold, folded))
            buffer.level = max(buffer.level, 1 + node.level * (node.scope == buffer.scope))
        self._highest[buffer.scope] = max(self._highest[buffer.scope], buffer.level)
        return buffer

    def tabulated(self, node: Node, fold: str = "", folded: tuple[Counter, ...] = ()) -> Node:
        """A load of the node's value; or of its sum, product or extreme over some counters."""
        key = node, fold, folded
        if key not in self._tables:
            size, offset = row_major(sorted(node.counters.difference(folded)))
            buffer = self.buffer(size, [(offset, node)], SHARED, fold, folded)
            self._tables[key] = self.load(buffer, offset, node.is_mask)
        return self._tables[key]

    def substituted(self, node: Node, places: Mapping[Counter, Offset], scope: int = 0) -> Node:
        """The node at those values of its counters. With a scope, nothing is hoisted out of it."""
        if node.op == "constant" or not (scope or node.counters & places.keys()):
            return node
        stored = node if node.op == "load" and node.is_free else self.tabulated(node)
        buffer, old = stored.value
        offset = Offset(old.constant)
        for counter, factor in old.terms:
            offset = offset.plus(places.get(counter) or Offset.of(counter), factor)
        return self.load(buffer, offset, node.is_mask, max(scope, stored.scope))


def row_major(counters: Iterable[Counter]) -> tuple[int, Offset]:
    """The size of a table over these counters, and the place of an entry."""
    size, offset = 1, Offset()
    for counter in reversed(list(counters)):
        size, offset = size * counter.length, offset.plus(Offset.of(counter), size)
    return size, offset
