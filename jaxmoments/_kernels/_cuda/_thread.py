"""A schedule as two CUDA kernels, in LLVM's IR.

The first has one thread, and computes what all pixels share into a workspace. The second has a
thread for each pixel. It reads and writes arrays of doubles where they lie, and keeps every other
buffer in a variable, which LLVM turns into registers where it can.
"""

import contextlib

import numpy as np

from jaxmoments._kernels._graph import PIXEL, SHARED, Buffer, Loop, Schedule
from jaxmoments._kernels._interface import Axes
from jaxmoments._kernels._llvm import Function, Place, ScopeWriter, type_name

_WORKSPACE, _PIXELS, _HELD = "%workspace", "%pixels", "%held"


class _Entry(ScopeWriter):
    """What the two kernels have in common. They take the same parameters."""

    library = "__nv_"

    def __init__(self, name: str, schedule: Schedule, axes: Axes, is_shared: bool) -> None:
        translation = schedule.translation
        count, tables = len(translation.inputs), len(translation.tables)
        types = translation.types[:count] + translation.types[count + tables :]
        names = [f"%array{number}" for number in range(len(axes))] + [_HELD]
        # Loads of what a kernel never writes can be moved ahead of its stores.
        unchanged = names[:count] if is_shared else [*names[:count], _WORKSPACE]
        pointers = [
            f"ptr noalias {'readonly' if pointer in unchanged else ''} {pointer}"
            for pointer in (*names, _WORKSPACE)
        ]
        metadata = 2 * bool(translation.held) + is_shared  # a number for each entry of a module
        signature = f"ptx_kernel void @{name}({', '.join(pointers)}, i64 {_PIXELS})"
        super().__init__(schedule, Function(signature, lanes=1, loop_metadata=f"!{metadata}"))
        self.name, self.axes = name, axes
        buffers = [*translation.inputs, *translation.outputs]
        arrays = zip(buffers, names, types, (*axes, -1), strict=False)
        self.arrays = [array for array in arrays if array[0] in schedule.readers and array[0].size]
        self.places: dict[Buffer, Place] = {}
        self.slots = 0  # how many have been allocated

    def place(self, buffer: Buffer) -> Place:
        buffer = buffer.carry.first if buffer.carry else buffer
        if buffer not in self.places:
            self.places[buffer] = self.allocate(buffer.size)
        return self.places[buffer]

    def write_loop(self, loop: Loop) -> None:
        f, carries = self.function, self.schedule.loops[loop]
        with f.repeating() as go_on_if:
            mask = f.as_mask(f.load(self.slot(self.place(carries[0].first))))
            go_on_if(f.count_is(mask, "ne", everywhere=False))
            self.write(loop.body)
            for carry in carries:
                assert carry.following
                self._copy(self.place(carry.following), carry.first, np.dtype(float), reads=True)

    def slot(self, place: Place) -> str:
        return self.function.at(place.memory, place.slot)

    def _copy(self, array: Place, buffer: Buffer, kind: np.dtype, reads: bool) -> None:
        """Copy an array of that type into the buffer, or out of it."""
        f = self.function
        starts = self.slot(array), self.slot(self.place(buffer))
        with f.counting(buffer.size) if buffer.size > 1 else contextlib.nullcontext(0) as row:
            outside = f.at(starts[0], self.scaled(row, array), type_name(kind))
            if buffer.size:
                f.copy(outside, f.at(starts[1], row), kind, reads)


class Shared(_Entry):
    """The kernel for what pixels share. `slots` is the size of its workspace, in doubles."""

    def __init__(self, name: str, schedule: Schedule, axes: Axes) -> None:
        super().__init__(f"{name}_shared", schedule, axes, is_shared=True)
        for number, (buffer, table) in enumerate(schedule.translation.tables):
            self.places[buffer] = Place(f"@{name}_table{number}")
            self.declared.add(_constant(self.places[buffer].memory, table.ravel()))
        for buffer, array, kind, axis in self.arrays:
            if axis is None and kind == np.float64:
                self.places[buffer] = Place(array)
            elif axis is None:
                self._copy(Place(array), buffer, kind, reads=True)
        self.write(SHARED)

    def allocate(self, size: int) -> Place:
        self.slots += size
        return Place(_WORKSPACE, self.slots - size)


class Thread(_Entry):
    """The kernel for the pixels. If there are fewer threads, each takes several in turn.

    If the schedule assumes something, a warp in which that fails for any pixel stops early and
    leaves zeros in `held`. A kernel that `is_second` then runs only the pixels with those zeros.
    """

    def __init__(self, shared: Shared, is_second: bool) -> None:
        name, schedule = shared.name.replace("shared", "pixels"), shared.schedule
        super().__init__(name, schedule, shared.axes, is_shared=False)
        self.shared = shared
        self.places |= shared.places
        f = self.function
        block, blocks, thread, width = map(self._register, ("ctaid", "nctaid", "tid", "ntid"))
        first = f.let(f"add i64 {f.let(f'mul i64 {block}, {width}')}, {thread}")
        with (
            f.only_if(f.let(f"icmp ult i64 {first}, {_PIXELS}")),
            f.counting(_PIXELS, first, f.let(f"mul i64 {blocks}, {width}")) as pixel,
        ):
            flag = f.at(_HELD, pixel, "i8")
            with f.only_if(f.let(f"icmp eq i8 {f.load(flag, 'i8') if is_second else 0}, 0")):
                self._write_pixel(pixel, flag)

    def _write_pixel(self, pixel: str, flag: str) -> None:
        f, translation, converted = self.function, self.schedule.translation, []
        for buffer, array, kind, axis in self.arrays:
            if axis is None:
                continue
            first = f.let(f"mul i64 {pixel}, {buffer.size if axis == 0 else 1}")
            place = Place(f.at(array, first, type_name(kind)), 0, "" if axis == 0 else _PIXELS)
            if kind == np.float64:
                self.places[buffer] = place
            elif buffer.scope == PIXEL:
                self._copy(place, buffer, kind, reads=True)
            else:
                converted.append((place, buffer, kind))

        self.write(PIXEL)
        if translation.held:
            f.store(0, flag, "i8")
        with f.only_if(self._holds_in_warp(translation.held) if translation.held else "true"):
            if self.schedule.main_loop:
                self.write_loop(self.schedule.main_loop)
            self.write(translation.last_scope)
            for place, buffer, kind in converted:
                self._copy(place, buffer, kind, reads=False)

    def allocate(self, size: int) -> Place:
        self.slots += size
        return Place(self.function.variable(f"[{size} x double]"))

    def _register(self, name: str) -> str:
        f = self.function
        return f.let(f"zext i32 {f.let(f'call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()')} to i64")

    def _holds_in_warp(self, held: Buffer) -> str:
        """The vote only saves time, so it does not matter which of the warp's threads take part."""
        f = self.function
        holds = f.let(f"fcmp one double {f.load(self.slot(self.place(held)), 'double')}, 0.0")
        active = f.let("call i32 @llvm.nvvm.activemask()")
        return f.let(f"call i1 @llvm.nvvm.vote.all.sync(i32 {active}, i1 {holds})")


def _constant(name: str, numbers: np.ndarray) -> str:
    entries = (f"double 0x{bits:016x}" for bits in numbers.view(np.uint64).tolist())
    return f"{name} = internal constant [{len(numbers)} x double] [{', '.join(entries)}]"
