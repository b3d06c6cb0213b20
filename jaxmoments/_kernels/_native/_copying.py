"""Copying a tile of pixels between an array of any type and strides, and frames of doubles."""

import numpy as np

from jaxmoments._kernels._native._writer import Function

_CONVERSIONS = {"f": ("fpext", "fptrunc"), "i": ("sitofp", "fptosi"), "u": ("uitofp", "fptoui")}


def copier(name: str, kind: np.dtype, lanes: int, frame_size: int) -> Function:
    """It reads or writes, as its name begins. Each line of memory is fetched once."""
    arguments = "ptr %array, ptr %slots, i64 %rows, i64 %first, i64 %count"
    f, reads = (
        Function(f"internal void @{name}({arguments}) noinline", lanes),
        name.startswith("read"),
    )
    item = {"f4": "float", "f8": "double"}.get(
        f"{kind.kind}{kind.itemsize}", f"i{8 * kind.itemsize}"
    )

    def copy(outside: str, inside: str, shape: str = "{}") -> None:
        ends = [(outside, shape.format(item)), (inside, shape.format("double"))]
        (source, given), (target, wanted) = ends if reads else ends[::-1]
        value = f.let(f"load {given}, ptr {source}, align 1")
        if given != wanted:
            conversion = _CONVERSIONS.get(kind.kind, _CONVERSIONS["u"])[not reads]
            value = f.let(f"{conversion} {given} {value} to {wanted}")
        f.do(f"store {wanted} {value}, ptr {target}, align 1")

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
                    copy(outside := f.at(values, pixel, item), frame, f"<{lanes} x {{}}>")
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

    for step, method in (pixel_step, lambda: by_rows(True)), (row_step, by_pixels):
        is_adjacent = f.let(f"icmp eq i64 {step}, {kind.itemsize}")
        with f.only_if(f.let(f"and i1 {is_whole}, {is_adjacent}")):
            method()
            f.do("ret void")
            f.enter(f.name())
    by_rows(False)
    return f
