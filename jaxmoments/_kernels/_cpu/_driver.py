"""The function that takes a run of pixels through a kernel's scopes, a tile at a time.

A tile is copied into frames, each of which holds one pixel in each lane. The main loop first runs
in each frame until a lane ends. The pixels that are left then queue for the lanes of one more
frame, so that none waits for a slow neighbour.
"""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from jaxmoments._kernels._cpu._frames import FRAME, SCRATCH, Memory, call_scope, running, step
from jaxmoments._kernels._graph import PIXEL, SHARED, Loop, Schedule
from jaxmoments._kernels._llvm import Function, type_name

_TILE_SLOTS = 2**13  # so that a tile stays in the second-level cache
_MOST_FRAMES = 32


class Driver:
    """Writes `run(scratch, arrays, first, end)`.

    `arrays` has three numbers for each input, table and output: its address, and the bytes from one
    of a pixel's values to the next and from one pixel to the next.
    """

    def __init__(self, schedule: Schedule, memory: Memory, lanes: int, triple: str) -> None:
        signature = f"void @run(ptr {SCRATCH}, ptr %arrays, i64 %first, i64 %end)"
        self._function, self._schedule, self._memory = Function(signature, lanes), schedule, memory
        self._copiers: dict[str, Function] = {}
        types, inputs, tables, outputs, *_ = schedule.translation
        buffers = [*inputs, *(buffer for buffer, _ in tables), *outputs]
        self._arrays = list(enumerate(zip(buffers, types, strict=True)))
        self._frame_size = max(1, memory.sizes[FRAME])
        self._frames = int(np.clip(_TILE_SLOTS // self._frame_size, 1, _MOST_FRAMES))
        self._tile = memory.allocate(self._frame_size * (self._frames + 1)).slot
        with self._flushing_subnormals(triple):
            self._write()
        self.functions = [self._function, *self._copiers.values()]

    def _write(self) -> None:
        f, last = self._function, self._schedule.translation.last_scope
        self._copy(SHARED, "0", "1")
        call_scope(f, SHARED, "null")
        with f.counting("%end", "%first", self._frames * f.lanes) as first:
            count = f.smaller(f.let(f"sub i64 %end, {first}"), self._frames * f.lanes)
            self._copy(PIXEL, first, count)
            with self._each_frame(count) as frame:
                call_scope(f, PIXEL, frame)
                if (loop := self._schedule.main_loop) is not None:
                    with f.repeating() as go_on_if:
                        mask = running(f, self._memory, loop, frame)
                        go_on_if(f.count_is(mask, "eq", everywhere=True))
                        step(f, self._memory, loop, f.splat(True), frame)
            if loop is not None:
                self._finish_in_turn(loop, count)
            with self._each_frame(count) as frame:
                call_scope(f, last, frame)
            self._copy(last, first, count)

    @contextlib.contextmanager
    def _flushing_subnormals(self, triple: str) -> Iterator[None]:
        """Flush subnormal numbers to zero as XLA's threads do, so that all threads agree."""
        f = self._function
        if triple.startswith("x86_64"):
            old, new = f.variable("i32"), f.variable("i32")
            f.do(f"call void @llvm.x86.sse.stmxcsr(ptr {old})")
            f.store(f.let(f"or i32 {f.load(old, 'i32')}, {0x8040}"), new, "i32")
            f.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {new})")
            yield
            f.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {old})")
        else:
            old = f.let("call i64 @llvm.aarch64.get.fpcr()")
            f.do(f"call void @llvm.aarch64.set.fpcr(i64 {f.let(f'or i64 {old}, {2**24}')})")
            yield
            f.do(f"call void @llvm.aarch64.set.fpcr(i64 {old})")

    def _frame(self, number: str | int) -> str:
        f = self._function
        return f.at(f.at(SCRATCH, self._tile), f.let(f"mul i64 {number}, {self._frame_size}"))

    @contextlib.contextmanager
    def _each_frame(self, count: str) -> Iterator[str]:
        f = self._function
        with f.counting(count, step=f.lanes) as pixel:
            yield self._frame(f.let(f"udiv i64 {pixel}, {f.lanes}"))

    def _copy(self, scope: int, first: str, count: str) -> None:
        """Copy `count` pixels of the scope's arrays. Lanes beyond the last pixel repeat it."""
        f = self._function
        for number, (buffer, kind) in self._arrays:
            if buffer.scope != scope or not buffer.size or buffer not in self._memory.places:
                continue
            name = f"{'read' if scope <= PIXEL else 'write'}_{kind}"
            if name not in self._copiers:
                self._copiers[name] = copier(name, kind, f.lanes, self._frame_size)
            place = self._memory.places[buffer]
            slots = f.at(SCRATCH, place.slot + self._tile * (place.memory == FRAME))
            where = f"ptr {f.at('%arrays', 3 * number, 'i64')}, ptr {slots}"
            f.do(f"call void @{name}({where}, i64 {buffer.size}, i64 {first}, i64 {count})")

    def _finish_in_turn(self, loop: Loop, count: str) -> None:
        f, memory = self._function, self._memory
        shared_frame, waiting = self._frame(self._frames), f.variable("i64")
        homes = f.variable(f"[{f.lanes} x ptr]")  # of the pixel in each lane
        f.store(0, waiting, "i64")
        f.store("zeroinitializer", homes, f"[{f.lanes} x ptr]")
        with f.counting(memory.stepped) as slot:  # so that idle lanes hold sane numbers
            f.store(f.load(f.at(self._frame(0), slot)), f.at(shared_frame, slot))
        f.store("zeroinitializer", shared_frame)

        def has_ended(lane: str) -> str:
            return f.let(f"icmp sge i64 {f.load(lane, 'i64')}, 0")

        def move(source: str, target: str, size: int) -> None:
            f.for_each(size, [source, target], lambda a, b: f.store(f.load(a, "i64"), b, "i64"))

        with f.repeating() as go_on_if:
            with f.counting(f.lanes) as number:
                lane, home = f.at(shared_frame, number, "i64"), f.at(homes, number, "ptr")
                with f.only_if(has_ended(lane)):
                    with f.only_if(f.let(f"icmp ne ptr {(old := f.load(home, 'ptr'))}, null")):
                        move(lane, old, memory.variables[loop].size)
                        f.store("null", home, "ptr")
                    with f.repeating() as look_on_if:
                        look_on_if(
                            f.let(f"icmp ult i64 {(pixel := f.load(waiting, 'i64'))}, {count}")
                        )
                        look_on_if(has_ended(lane))
                        f.store(f.let(f"add i64 {pixel}, 1"), waiting, "i64")
                        frame = self._frame(f.let(f"udiv i64 {pixel}, {f.lanes}"))
                        new = f.at(frame, f.let(f"urem i64 {pixel}, {f.lanes}"), "i64")
                        with f.only_if(f.let(f"xor i1 {has_ended(new)}, true")):
                            move(new, lane, memory.stepped)
                            f.store(new, home, "ptr")
            mask = running(f, memory, loop, shared_frame)
            go_on_if(f.count_is(mask, "ne", everywhere=False))
            step(f, memory, loop, mask, shared_frame)


def copier(name: str, kind: np.dtype, lanes: int, frame_size: int) -> Function:
    """A function that reads or writes a tile, as its name says. It fetches each cache line once."""
    arguments = "ptr %array, ptr %slots, i64 %rows, i64 %first, i64 %count"
    f = Function(f"internal void @{name}({arguments}) noinline", lanes)
    item, copy = (
        type_name(kind),
        functools.partial(f.copy, kind=kind, reads=name.startswith("read")),
    )

    def further(pointer: str, count: str | int, step: str) -> str:
        return f.at(pointer, f.let(f"mul i64 {count}, {step}"), "i8")

    row_step, pixel_step = (f.load(f.at("%array", place, "i64"), "i64") for place in (1, 2))
    start, last = further(f.load("%array", "ptr"), "%first", pixel_step), f.let("sub i64 %count, 1")
    is_whole = f.let(f"icmp eq i64 {f.let(f'urem i64 %count, {lanes}')}, 0")

    def by_rows(is_dense: bool) -> None:
        with f.counting("%rows") as row:
            values, slots = further(start, row, row_step), f.at("%slots", row)
            with f.counting("%count", step=lanes) as pixel:
                frame = f.at(slots, f.let(f"mul i64 {pixel}, {frame_size}"), "double")
                if is_dense:
                    copy(outside := f.at(values, pixel, item), frame, shape=f"<{lanes} x {{}}>")
                    next_tile = f.let(f"getelementptr {item}, ptr {outside}, i64 %count")
                    f.do(f"call void @llvm.prefetch.p0(ptr {next_tile}, i32 0, i32 2, i32 1)")
                for lane in () if is_dense else reversed(range(lanes)):  # a repeat before the pixel
                    own = f.smaller(f.let(f"add i64 {pixel}, {lane}"), last)
                    copy(further(values, own, pixel_step), f.at(frame, lane, "double"))

    def by_pixels() -> None:
        with f.counting("%count", step=lanes) as pixel:
            frame = f.at("%slots", f.let(f"mul i64 {pixel}, {frame_size}"), "double")
            own = [further(start, f.let(f"add i64 {pixel}, {k}"), pixel_step) for k in range(lanes)]
            with f.counting("%rows") as row:
                for lane, values in enumerate(own):
                    copy(f.at(values, row, item), f.at(f.at(frame, row), lane, "double"))

    for stride, method in (pixel_step, lambda: by_rows(True)), (row_step, by_pixels):
        is_adjacent = f.let(f"icmp eq i64 {stride}, {kind.itemsize}")
        with f.only_if(f.let(f"and i1 {is_whole}, {is_adjacent}")):
            method()
            f.do("ret void")
            f.enter(f.name())
    by_rows(False)
    return f
