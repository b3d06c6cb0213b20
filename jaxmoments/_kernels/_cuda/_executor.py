"""Launches a kernel on XLA's stream, through the CUDA driver's C interface."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator, Sequence
from ctypes import byref, c_char_p, c_uint, c_uint64, c_void_p

import jax
from jaxtyping import Array

from jaxmoments._core import Program
from jaxmoments._kernels._cuda._kernel import Kernel
from jaxmoments._kernels._interface import Axes, Executor
from jaxmoments._kernels._llvm import Frame, call_from_xla

_OUT_OF_MEMORY = 2
_LOADING = threading.Lock()
# By the kernel's name and the context, of which each card has one. Modules are never unloaded,
# since a launch may still be waiting in a stream.
_ENTRIES: dict[tuple[str, int | None], list[list[c_void_p]]] = {}


class CudaExecutor(Executor):
    """Runs a program as CUDA kernels, on arrays that XLA allocates and that stay on the card."""

    name = "cuda"

    def __init__(self, program: Program, in_axes: Axes, out_axes: Axes) -> None:
        super().__init__(program, in_axes, out_axes)
        self.kernel = self.compiled(Kernel, in_axes, out_axes)

    def stage(self, operands: Sequence[Array], pixels: int) -> Sequence[Array]:
        kernel = self.kernel
        kernel.ptx  # noqa: B018  so that it is compiled with the program
        sizes = pixels if kernel.stages[1:] else 1, kernel.workspace_bytes
        results = [*self.results(pixels), *(jax.ShapeDtypeStruct((n,), "u1") for n in sizes)]
        name, call = (
            f"{kernel.name} {kernel.tuning} {pixels}",
            functools.partial(launch, kernel, pixels),
        )
        return call_from_xla("CUDA", name, call, self.calls, operands, results)[: -len(sizes)]


def launch(kernel: Kernel, pixels: int, frame: Frame) -> None:
    """Queue the kernel's stages, and return without waiting for them."""
    numbers = [*frame.inputs, *frame.outputs, pixels]
    values = (c_uint64 * len(numbers))(*numbers)
    first = ctypes.addressof(values)
    parameters = (c_void_p * len(values))(*range(first, first + ctypes.sizeof(values), 8))
    block = kernel.tuning.block
    sizes = (1, 1), (min(-(-pixels // block), kernel.tuning.most_blocks), block)
    with _context_of(stream := c_void_p(frame.stream())) as context:
        for stage in _entries(kernel, context):
            for entry, (blocks, threads) in zip(stage, sizes, strict=True):
                shape = map(c_uint, (blocks, 1, 1, threads, 1, 1, 0))  # and no shared memory
                _call("cuLaunchKernel", entry, *shape, stream, parameters, None)


@contextlib.contextmanager
def _context_of(stream: c_void_p) -> Iterator[int | None]:
    """With several cards, the calling thread's context need not be the stream's."""
    _call("cuStreamGetCtx", stream, byref(context := c_void_p()))
    _call("cuCtxPushCurrent_v2", context)
    try:
        yield context.value
    finally:
        _call("cuCtxPopCurrent_v2", byref(c_void_p()))


def _entries(kernel: Kernel, context: int | None) -> list[list[c_void_p]]:
    """The kernel's functions in the current context. The first time, the driver compiles them."""

    def entry(name: str) -> c_void_p:
        _call("cuModuleGetFunction", byref(function := c_void_p()), module, name.encode())
        return function

    with _LOADING:
        if (key := (kernel.name, context)) not in _ENTRIES:
            _call("cuModuleLoadData", byref(module := c_void_p()), kernel.ptx.encode())
            _ENTRIES[key] = [list(map(entry, stage)) for stage in kernel.stages]
        return _ENTRIES[key]


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_driver(), name)(*arguments):
        _driver().cuGetErrorName(code, byref(text := c_char_p()))
        remedy = "Lower XLA_PYTHON_CLIENT_MEM_FRACTION, or set" if code == _OUT_OF_MEMORY else "Set"
        raise RuntimeError(
            f"{name} failed with {(text.value or b'an error').decode()} ({code}). "
            f"{remedy} JAXMOMENTS_EXECUTOR=xla to run without this kernel."
        )
