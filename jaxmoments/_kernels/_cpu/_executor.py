"""Calls of a CPU kernel, on NumPy's arrays and from inside XLA's programs."""

import ctypes
import mmap
import sys
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxmoments._core import Program
from jaxmoments._kernels._cpu._kernel import Kernel
from jaxmoments._kernels._cpu._threads import Strided, Workspace, run_on_arrays, run_on_memory
from jaxmoments._kernels._interface import Axes, Executor, Progress
from jaxmoments._kernels._llvm import Frame, call_from_xla, stop_at_exit

_HUGE_PAGE = 2**21
_FEW_PIXELS = 128


class NativeExecutor(Executor):
    """Runs a program as vector code on a CPU. One kernel serves every layout and size of map."""

    name = "native"

    def __init__(self, program: Program, in_axes: Axes, out_axes: Axes) -> None:
        super().__init__(program, in_axes, out_axes)
        self._kernel = self.compiled(Kernel, self.is_shared)

    def stage(self, operands: Sequence[Array], pixels: int) -> Sequence[Array]:
        results, axes = self.results(pixels), self.in_axes + self.out_axes
        arrays: list[Array | jax.ShapeDtypeStruct] = [*operands, *results]
        items = [array.dtype.itemsize for array in arrays]
        sizes = [array.size * item for array, item in zip(arrays, items, strict=True)]
        strides = [
            {None: (item, 0), 0: (item, size // pixels), -1: (item * pixels, item)}[axis]
            for item, size, axis in zip(items, sizes, axes, strict=True)
        ]
        call = _Call(self._kernel, pixels, strides, sizes[len(operands) :])
        self._kernel.run  # noqa: B018  so that it is compiled with the program
        name = f"{self._kernel.name} {pixels} {' '.join(map(str, axes))}"
        return call_from_xla("cpu", name, call, self.calls, operands, results)

    def run(
        self,
        operands: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        pixels: int,
        progress: Progress | None,
    ) -> None:
        run_on_arrays(self._kernel, operands, self.program.types, results, pixels, progress)


class _Call:
    """A kernel with its number of pixels, its arrays' strides, and its results' sizes in bytes."""

    def __init__(
        self, kernel: Kernel, pixels: int, strides: list[tuple[int, int]], sizes: list[int]
    ) -> None:
        self._kernel, self._pixels, self._strides, self._sizes = kernel, pixels, strides, sizes
        self._idle: list[Workspace] = []

    def __call__(self, frame: Frame) -> None:
        if self._pixels <= _FEW_PIXELS and not self._kernel.assumes:
            self._at_once(frame)
            return
        for address, size in zip(frame.outputs, self._sizes, strict=True):
            _ask_for_huge_pages(address, size)
        run_on_memory(self._kernel, *self._strided(frame), self._pixels, stop_at_exit)

    def _strided(self, frame: Frame) -> tuple[list[Strided], list[Strided]]:
        pairs = zip(frame.inputs + frame.outputs, self._strides, strict=True)
        arrays = [(address, *strides) for address, strides in pairs]
        return arrays[: len(frame.inputs)], arrays[len(frame.inputs) :]

    def _at_once(self, frame: Frame) -> None:
        """Reuse a workspace. A sampler makes many small calls, each quicker than making one."""
        try:
            space = self._idle.pop()
        except IndexError:
            space = Workspace(self._kernel, *self._strided(frame))
        space.table[: len(frame.inputs), 0] = frame.inputs
        space.table[-len(frame.outputs) :, 0] = frame.outputs
        space.run(0, self._pixels)
        self._idle.append(space)


def _ask_for_huge_pages(address: int, size: int) -> None:
    """Request huge pages for a result. Small ones would take longer to map than a fit takes."""
    if size >= 2 * _HUGE_PAGE and sys.platform == "linux":
        skipped = -address % mmap.PAGESIZE
        start, length = ctypes.c_void_p(address + skipped), ctypes.c_size_t(size - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
