"""Where a CPU kernel keeps its numbers, and its scopes as functions of that memory.

A frame belongs to one group of lanes, and lasts from a pixel's first scope to its last. Scratch
memory belongs to a thread, and holds what all pixels share and what one scope needs.
"""

from typing import NamedTuple

from jaxmoments._kernels._graph import PIXEL, Buffer, Loop, Schedule
from jaxmoments._kernels._llvm import Function, Place, ScopeWriter

FRAME, SCRATCH = "%frame", "%scratch"


class Variables(NamedTuple):
    """The variables of a loop, which lie side by side, and their values for the next pass."""

    current: Place
    following: Place
    size: int


class Memory:
    """The place of each buffer.

    A frame begins with what the main loop changes, and goes on with what it reads. Those are the
    `stepped` slots that move when a pixel changes lanes.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.sizes = {FRAME: 0, SCRATCH: 0}
        self.variables: dict[Loop, Variables] = {}
        self.places: dict[Buffer, Place] = {}
        for loop in sorted(schedule.loops, key=lambda loop: loop is not schedule.main_loop):
            live, memory = schedule.loops[loop], FRAME if loop.scope == PIXEL else SCRATCH
            self.places |= {c.first: self.allocate(c.first.size, memory) for c in live}
            following = {c.following: self.allocate(c.first.size) for c in live if c.following}
            self.places |= following
            size = sum(carry.first.size for carry in live)
            starts = self.places[live[0].first], next(iter(following.values()))
            self.variables[loop] = Variables(*starts, size)
        last = schedule.translation.last_scope
        for buffer, readers in schedule.readers.items():
            if buffer.scope == PIXEL and readers - {PIXEL, last} and buffer not in self.places:
                self.places[buffer] = self.allocate(buffer.size, FRAME)
        self.stepped = self.sizes[FRAME]
        for buffer, readers in schedule.readers.items():
            if buffer not in self.places:
                is_kept = buffer.scope == PIXEL and (last in readers or not buffer.stores)
                is_kept |= buffer in schedule.translation.outputs
                self.places[buffer] = self.allocate(buffer.size, FRAME if is_kept else SCRATCH)

    def allocate(self, size: int, memory: str = SCRATCH) -> Place:
        self.sizes[memory] += size
        return Place(memory, self.sizes[memory] - size)


class Scope(ScopeWriter):
    """One scope as a function of the scratch memory and a frame."""

    def __init__(self, schedule: Schedule, memory: Memory, scope: int, lanes: int) -> None:
        arguments = f"ptr noalias {SCRATCH}, ptr noalias {FRAME}"
        signature = f"internal void @scope{scope}({arguments}) noinline alignstack(64)"
        super().__init__(schedule, Function(signature, lanes, SCRATCH))
        self._memory = memory
        self.write(scope)

    def place(self, buffer: Buffer) -> Place:
        return self._memory.places[buffer.carry.first if buffer.carry else buffer]

    def allocate(self, size: int) -> Place:
        return self._memory.allocate(size)

    def write_loop(self, loop: Loop) -> None:
        f = self.function
        with f.repeating() as go_on_if:
            mask = running(f, self._memory, loop)
            go_on_if(f.count_is(mask, "ne", everywhere=False))
            step(f, self._memory, loop, mask)


def call_scope(f: Function, scope: int, frame: str = FRAME) -> None:
    f.do(f"call void @scope{scope}(ptr {SCRATCH}, ptr {frame})")


def running(f: Function, memory: Memory, loop: Loop, frame: str = FRAME) -> str:
    """The mask of the lanes in which the loop goes on."""
    current = memory.variables[loop].current
    return f.as_mask(f.load(f.at(frame if current.memory == FRAME else SCRATCH, current.slot)))


def step(f: Function, memory: Memory, loop: Loop, mask: str, frame: str = FRAME) -> None:
    """Write one pass of the loop, which changes only the lanes of the mask."""
    current, following, size = memory.variables[loop]
    call_scope(f, loop.body, frame)

    def commit(new: str, old: str) -> None:
        values = ", ".join(f"{f.vector} {f.load(pointer)}" for pointer in (new, old))
        f.store(f.let(f"select {f.mask} {mask}, {values}"), old)

    start = f.at(frame if current.memory == FRAME else SCRATCH, current.slot)
    f.for_each(size, [f.at(SCRATCH, following.slot), start], commit)
