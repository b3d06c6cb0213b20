"""What each scope must compute, in which loops, and where in memory it goes.

All that can be computed at one level over the same counters shares one loop. So every overlap of a
column with the others is summed in the pass that updates them.
"""

import collections
import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxmoments._kernels._native._graph import PIXEL, Buffer, Counter, Loop, Node, Store
from jaxmoments._kernels._native._translation import Translation

# A frame belongs to one group of lanes, and outlasts a stage. Scratch is the thread's.
FRAME, SCRATCH = "%frame", "%scratch"


class Place(NamedTuple):
    memory: str
    slot: int  # each holds one number of every lane


class Variables(NamedTuple):
    """Those of a loop, which lie side by side."""

    current: Place
    following: Place
    size: int


@dataclasses.dataclass(eq=False)
class Pass:
    """One nest of loops. With no counters, it is plain code."""

    kept: tuple[Counter, ...]
    folded: tuple[Counter, ...]
    stores: list[Store] = dataclasses.field(default_factory=list)


class Schedule:
    """It holds only what the outputs need."""

    def __init__(self, translation: Translation) -> None:
        self.translation = translation
        self.sizes = {FRAME: 0, SCRATCH: 0}
        self.variables: dict[Loop, Variables] = {}
        self.places: dict[Buffer, Place] = {}
        self._readers, self._loops = _live(translation)
        self.main_loop = translation.main_loop if translation.main_loop in self._loops else None
        self._lay_out()
        self.steps = self._in_order()

    def place(self, buffer: Buffer) -> Place:
        return self.places[buffer.carry.first if buffer.carry else buffer]

    def allocate(self, size: int, memory: str = SCRATCH) -> Place:
        self.sizes[memory] += size
        return Place(memory, self.sizes[memory] - size)

    def _lay_out(self) -> None:
        """A frame begins with what the main loop changes, and goes on with what that reads."""
        last = self.translation.last_scope
        for loop in sorted(self._loops, key=lambda loop: loop is not self.main_loop):
            live = [carry for carry in loop.carries if carry.following in self._readers]
            for carry in live:
                memory = FRAME if loop.scope == PIXEL else SCRATCH
                self.places[carry.first] = self.allocate(carry.first.size, memory)
            following = [self.allocate(carry.first.size) for carry in live]
            self.places |= {
                c.following: p for c, p in zip(live, following, strict=True) if c.following
            }
            size = sum(carry.first.size for carry in live)
            self.variables[loop] = Variables(self.places[live[0].first], following[0], size)
        for buffer, readers in self._readers.items():
            if buffer.scope == PIXEL and readers - {PIXEL, last} and buffer not in self.places:
                self.places[buffer] = self.allocate(buffer.size, FRAME)
        self.stepped = self.sizes[FRAME]  # how much of a frame the main loop needs
        for buffer, readers in self._readers.items():
            if buffer not in self.places:
                is_kept = buffer.scope == PIXEL and (last in readers or not buffer.stores)
                is_kept |= buffer in self.translation.outputs
                self.places[buffer] = self.allocate(buffer.size, FRAME if is_kept else SCRATCH)

    def _in_order(self) -> dict[int, list[Pass | Loop]]:
        passes: dict[tuple, Pass] = {}
        for buffer in self._readers:
            for store in buffer.stores:
                level = store.node.level * (store.node.scope == buffer.scope)
                counters = tuple(sorted(store.offset.counters)), store.folded
                passes.setdefault((buffer.scope, level, counters), Pass(*counters))
                passes[buffer.scope, level, counters].stores.append(store)
        loops = {(loop.scope, loop.level, (), loop.body): loop for loop in self._loops}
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
    """What is needed for the roots and not `known`, arguments first. It is then known too."""
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in known:
            known.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in node.args[::-1] if arg not in known]
