"""What each scope must compute, in which loops, and in which order.

All that can be computed at one level over the same counters shares one loop. So every overlap of a
column with the others is summed in the pass that updates them.
"""

import collections
import dataclasses
from collections.abc import Iterable, Iterator

from jaxmoments._kernels._graph._nodes import Buffer, Carry, Counter, Loop, Node, Store
from jaxmoments._kernels._graph._translation import Translation


@dataclasses.dataclass(eq=False)
class Pass:
    """One nest of loops. With no counters, it is plain code."""

    kept: tuple[Counter, ...]
    folded: tuple[Counter, ...]
    stores: list[Store] = dataclasses.field(default_factory=list)


class Schedule:
    """The work that a translation's outputs need.

    Attributes:
        readers: Each buffer that is needed, with the scopes that read it.
        loops: Each `while` loop that is needed, with those of its variables that are.
        main_loop: The loop between the scope PIXEL and the last scope. The executor writes it.
        steps: The passes and the other loops of each scope, in order.
    """

    def __init__(self, translation: Translation) -> None:
        self.translation = translation
        self.readers, loops = _live(translation)
        self.loops: dict[Loop, list[Carry]] = {
            loop: [carry for carry in loop.carries if carry.following in self.readers]
            for loop in loops
        }
        self.main_loop = translation.main_loop if translation.main_loop in loops else None
        self.steps = self._in_order()

    def _in_order(self) -> dict[int, list[Pass | Loop]]:
        passes: dict[tuple, Pass] = {}
        for buffer in self.readers:
            for store in buffer.stores:
                level = store.node.level * (store.node.scope == buffer.scope)
                counters = tuple(sorted(store.offset.counters)), store.folded
                passes.setdefault((buffer.scope, level, counters), Pass(*counters))
                passes[buffer.scope, level, counters].stores.append(store)
        loops = {(loop.scope, loop.level, (), loop.body): loop for loop in self.loops}
        steps = collections.defaultdict(list)
        for key, step in sorted((passes | loops).items(), key=lambda item: item[0]):
            if step is not self.main_loop:
                steps[key[0]].append(step)
        return steps


def _live(translation: Translation) -> tuple[dict[Buffer, set[int]], list[Loop]]:
    """The buffers that the outputs need, with the scopes that read each; and the loops."""
    readers: dict[Buffer, set[int]] = {}
    loops: dict[Loop, None] = {}
    visited: dict[int, set[Node]] = collections.defaultdict(set)
    waiting = [(buffer, translation.last_scope) for buffer in translation.outputs]
    while waiting:
        buffer, reader = waiting.pop()
        if buffer.carry is not None:
            loops[buffer.carry.loop] = None
            for carry in buffer.carry, buffer.carry.loop.carries[0]:
                waiting += [(own, own.scope) for own in (carry.first, carry.following) if own]
            continue
        if buffer not in readers:
            nodes = below((store.node for store in buffer.stores), visited[buffer.scope])
            waiting += [(node.value[0], buffer.scope) for node in nodes if node.op == "load"]
        readers.setdefault(buffer, set()).add(reader)
    return readers, list(loops)


def below(roots: Iterable[Node], known: set[Node]) -> Iterator[Node]:
    """Yield the nodes that the roots need and `known` lacks, arguments first, adding them to it."""
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in known:
            known.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in node.args[::-1] if arg not in known]
