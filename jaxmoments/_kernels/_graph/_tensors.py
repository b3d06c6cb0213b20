"""Arrays of nodes. Each axis is either spelt out, or run through by a loop.

Spelling out a short axis lets zeros and unused entries drop away. Looping over a long one keeps
the code small. An input's long axes are looped, and what is stacked from pieces is spelt out.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxmoments._kernels._graph._nodes import SHARED, Buffer, Counter, Graph, Node, Offset

MOST_SPELT_OUT = 32  # along an axis that is made of pieces
_SHORTEST_LOOP = 5

Shape = tuple[int, ...]
Index = Sequence[Offset]
# An axis's counter, or True until it has one; SPELT; or None, if its entries are all the same.
AxisLayout = Counter | bool | str | None
Layout = tuple[AxisLayout, ...]
SPELT = "spelt out"


def with_counters(shape: Shape, layout: Sequence[AxisLayout]) -> Layout:
    """Give a new counter to each axis whose layout is True, or repeats another axis's counter."""
    chosen: list[AxisLayout] = []
    for length, own in zip(shape, layout, strict=True):
        if own is True or (isinstance(own, Counter) and own in chosen):
            options = (Counter(length, tag) for tag in itertools.count())
            own = next(new for new in options if new not in (*chosen, *layout))
        chosen.append(None if length == 1 else own)
    return tuple(chosen)


def layout_in_memory(length: int) -> AxisLayout:
    """How to go through an axis that lies in memory."""
    return True if length >= _SHORTEST_LOOP else SPELT


def indices(shape: Shape, layout: Layout) -> Iterator[Index]:
    """The index of each node of a tensor with this shape and layout."""
    places = [
        map(Offset, range(length))
        if own is SPELT
        else [Offset.of(own) if isinstance(own, Counter) else Offset()]
        for length, own in zip(shape, layout, strict=True)
    ]
    return itertools.product(*places)


def flattened(shape: Shape, index: Index) -> Offset:
    offset = Offset()
    for length, place in zip(shape, index, strict=True):
        offset = place.plus(offset, length)
    return offset


class Tensor:
    """An array of nodes. `nodes` has the length 1 along every axis that is not spelt out."""

    def __init__(self, graph: Graph, shape: Shape, layout: Layout, nodes: object) -> None:
        self.graph, self.shape, self.layout = graph, tuple(shape), tuple(layout)
        lengths = [n if own is SPELT else 1 for n, own in zip(shape, layout, strict=True)]
        self.nodes = np.asarray(nodes, object).reshape(lengths)

    @classmethod
    def of(
        cls,
        graph: Graph,
        shape: Shape,
        layout: Sequence[AxisLayout],
        node_at: Callable[[Index], Node],
    ) -> "Tensor":
        layout = with_counters(shape, layout) if math.prod(shape) else (SPELT,) * len(shape)
        return cls(graph, shape, layout, [node_at(index) for index in indices(shape, layout)])

    @classmethod
    def filled(cls, node: Node, shape: Shape = ()) -> "Tensor":
        return cls.of(node.graph, shape, [None] * len(shape), lambda _: node)

    @classmethod
    def in_memory(
        cls,
        graph: Graph,
        buffer: Buffer,
        shape: Shape,
        is_mask: bool = False,
        layout: Sequence[AxisLayout] | None = None,
    ) -> "Tensor":
        def load(index: Index) -> Node:
            return graph.load(buffer, flattened(shape, index), is_mask)

        return cls.of(graph, shape, layout or [*map(layout_in_memory, shape)], load)

    @property
    def is_mask(self) -> bool:
        return bool(self.nodes.size and self.nodes.flat[0].is_mask)

    @property
    def scope(self) -> int:
        return max((node.scope for node in self.nodes.flat), default=SHARED)

    @property
    def full_layout(self) -> Layout:
        """The layout in which even equal entries each have a place."""
        pairs = zip(self.shape, self.layout, strict=True)
        return with_counters(self.shape, [own or layout_in_memory(length) for length, own in pairs])

    def entries(self) -> list[tuple[Index, Node]]:
        return [(index, self.at(index)) for index in indices(self.shape, self.full_layout)]

    def to_buffer(self, scope: int = SHARED) -> Buffer:
        """Store the tensor in a new buffer, in row-major order."""
        entries = [(flattened(self.shape, index), node) for index, node in self.entries()]
        return self.graph.buffer(math.prod(self.shape), entries, scope)

    @functools.cached_property
    def buffer(self) -> Buffer:
        """A buffer that begins with the tensor in row-major order. An existing one is reused."""
        if len(entries := self.entries()) == 1 and entries[0][1].op == "load":
            ((index, node),) = entries
            buffer, offset = node.value
            if buffer.scope == node.scope and offset == flattened(self.shape, index):
                return buffer
        return self.to_buffer()

    def at(self, index: Index) -> Node:
        position, places = [], {}
        for own, place in zip(self.layout, index, strict=True):
            if own is SPELT and place.terms:
                return self.graph.load(self.buffer, flattened(self.shape, index), self.is_mask)
            position.append(place.constant if own is SPELT else 0)
            if isinstance(own, Counter) and place != Offset.of(own):
                places[own] = place
        node: Node = self.nodes[tuple(position)]
        return self.graph.substituted(node, places) if places else node

    def laid_out(self, layout: Layout) -> "Tensor":
        """The same values, with that layout along each axis where they vary."""
        wanted = tuple(own and new for own, new in zip(self.layout, layout, strict=True))
        if wanted == self.layout or not self.nodes.size:
            return self
        return Tensor.of(self.graph, self.shape, wanted, self.at)

    def transposed(self, order: Sequence[int]) -> "Tensor":
        shape = tuple(self.shape[axis] for axis in order)
        layout = tuple(self.layout[axis] for axis in order)
        return Tensor(self.graph, shape, layout, self.nodes.transpose(order))

    def broadcast(self, shape: Shape, axes: Sequence[int]) -> "Tensor":
        """Broadcast to `shape`, in which `axes` are the places of the tensor's axes."""
        if not math.prod(shape):
            return Tensor(self.graph, shape, (SPELT,) * len(shape), [])
        own = dict(zip(axes, self.layout, strict=True))
        nodes = self.nodes.transpose(np.argsort(axes))
        return Tensor(self.graph, shape, tuple(map(own.get, range(len(shape)))), nodes)

    def reshaped(self, shape: Shape) -> "Tensor":
        mine, theirs = ([k for k, n in enumerate(own) if n != 1] for own in (self.shape, shape))
        if [self.shape[axis] for axis in mine] == [shape[axis] for axis in theirs]:
            layout = dict(zip(theirs, (self.layout[axis] for axis in mine), strict=True))
            return Tensor(self.graph, shape, tuple(map(layout.get, range(len(shape)))), self.nodes)
        if not any(self.layout) or not self.nodes.size:
            return Tensor.of(self.graph, shape, [None] * len(shape), lambda _: self.nodes.flat[0])
        if any(isinstance(own, Counter) for own in self.layout) or max(shape) > MOST_SPELT_OUT:
            return Tensor.in_memory(self.graph, self.buffer, shape, self.is_mask)
        spelt = with_counters(shape, [SPELT] * len(shape))
        return Tensor(self.graph, shape, spelt, np.broadcast_to(self.nodes, self.shape))

    def layout_of_part(self, axis: int, length: int) -> AxisLayout:
        """The layout for a slice of that length along the axis."""
        own = self.layout[axis]
        return (
            layout_in_memory(length) if isinstance(own, Counter) and length != own.length else own
        )

    def part(self, starts: Index, shape: Shape, steps: Sequence[int] | None = None) -> "Tensor":
        def node_at(index: Index) -> Node:
            return self.at(list(map(Offset.plus, starts, index, steps or [1] * len(shape))))

        layout = [self.layout_of_part(axis, length) for axis, length in enumerate(shape)]
        return Tensor.of(self.graph, shape, layout, node_at)

    def folded(self, fold: str, combine: Callable[[Node, Node], Node], axis: int) -> "Tensor":
        """The sum, product or extreme along an axis, as `fold` names it and `combine` does it."""
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        layout = self.layout[:axis] + self.layout[axis + 1 :]
        own = self.full_layout[axis]
        if not isinstance(own, Counter):
            lengths = list(self.nodes.shape)
            lengths[axis] = self.shape[axis]
            rows = np.broadcast_to(self.nodes, lengths)
            return Tensor(
                self.graph, shape, layout, np.frompyfunc(combine, 2, 1).reduce(rows, axis)
            )

        def over_loop(node: Node) -> Node:
            is_zero = node.op == "constant" and node.value == 0
            return node if is_zero else self.graph.tabulated(node, fold, (own,))

        return Tensor(self.graph, shape, layout, np.frompyfunc(over_loop, 1, 1)(self.nodes))


def common_layout(shape: Shape, tensors: Sequence[Tensor]) -> Layout:
    """The layout in which to combine the tensors. A loop prevails over spelling an axis out."""

    def prevailing(layouts: tuple[AxisLayout, ...]) -> AxisLayout:
        counters = (own for own in layouts if isinstance(own, Counter))
        return next(counters, SPELT if SPELT in layouts else None)

    by_axis = zip(*(tensor.layout for tensor in tensors), strict=True)
    return with_counters(shape, list(map(prevailing, by_axis)))


def elementwise(function: Callable[..., Node], *tensors: Tensor) -> Tensor:
    """Apply a function of nodes to each element. Scalars and axes of length 1 are broadcast."""
    graph, arrays = tensors[0].graph, [tensor for tensor in tensors if tensor.shape]
    if not arrays:
        return Tensor(graph, (), (), function(*(tensor.nodes.item() for tensor in tensors)))
    shape = np.broadcast_shapes(*(tensor.shape for tensor in arrays))
    if not math.prod(shape):
        return Tensor(graph, shape, (SPELT,) * len(shape), [])
    layout = common_layout(shape, arrays)
    nodes = [(tensor.laid_out(layout) if tensor.shape else tensor).nodes for tensor in tensors]
    with np.errstate(all="ignore"):  # folding constants may raise the processor's flags
        return Tensor(graph, shape, layout, np.frompyfunc(function, len(tensors), 1)(*nodes))


def concatenated(pieces: Sequence[Tensor], axis: int) -> Tensor:
    graph, total = pieces[0].graph, sum(piece.shape[axis] for piece in pieces)
    shape = (*pieces[0].shape[:axis], total, *pieces[0].shape[axis + 1 :])
    pieces = [piece for piece in pieces if piece.nodes.size]
    if len(pieces) <= 1:
        return pieces[0] if pieces else Tensor(graph, shape, (SPELT,) * len(shape), [])
    layout = list(common_layout(shape, pieces))
    if total <= MOST_SPELT_OUT and not isinstance(layout[axis], Counter):
        layout[axis] = SPELT
        lengths = np.where([own is SPELT for own in layout], [p.shape for p in pieces], 1)
        nodes = map(np.broadcast_to, (p.laid_out(tuple(layout)).nodes for p in pieces), lengths)
        return Tensor(graph, shape, tuple(layout), np.concatenate(list(nodes), axis))

    entries, start = [], 0
    for piece in pieces:
        for index, node in piece.entries():
            moved = (*index[:axis], index[axis].plus(Offset(start)), *index[axis + 1 :])
            entries.append((flattened(shape, moved), node))
        start += piece.shape[axis]
    layout[axis] = True
    buffer = graph.buffer(math.prod(shape), entries)
    return Tensor.in_memory(graph, buffer, shape, pieces[0].is_mask, layout)
