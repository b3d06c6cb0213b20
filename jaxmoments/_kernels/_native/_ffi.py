"""Kernels inside XLA's programs, through its foreign function interface (`xla/ffi/api/c_api.h`).

One handler serves all kernels. A program names its kernel by the hash of its code, so that one
from a cache on disk holds no address.
"""

import collections
import ctypes
import functools
import math
import mmap
import sys
import weakref
from collections.abc import Sequence
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
from jaxtyping import Array

from jaxmoments._core import AT_EXIT
from jaxmoments._kernels._native._gate import Gate
from jaxmoments._kernels._native._kernel import Kernel
from jaxmoments._kernels._native._threads import Strided, Workspace, run_on_memory

_TARGET = "jaxmoments_pixels"
_API_VERSION = 0, 1  # the oldest, since nothing newer is used
_METADATA, _INTERNAL_ERROR = 1, 13
_HUGE_PAGE = 2**21
_FEW_PIXELS = 128


def _structure(*fields: tuple[str, object]) -> Any:  # noqa: ANN401  a class, with those fields
    header = ("size", c_size_t), ("extension", c_void_p)
    return type("Structure", (Structure,), {"_fields_": [*header, *fields]})


class _Extension(Structure):
    _fields_ = (("size", c_size_t), ("type", c_int), ("next", c_void_p), ("metadata", c_void_p))


_Version = _structure(("major", c_int), ("minor", c_int))
_Buffers = _structure(
    ("count", c_int64), ("types", c_void_p), ("items", POINTER(POINTER(c_size_t)))
)
_DATA = 3  # the place of its address among a buffer's words
_Attributes = _structure(
    ("count", c_int64), ("types", c_void_p), ("names", c_void_p), ("items", POINTER(c_void_p))
)
_Error = _structure(("message", c_char_p), ("code", c_int))
_Api = _structure(
    ("version", _Version),
    ("internal", c_void_p),
    ("create_error", ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))),
)
_CallFrame = _structure(
    ("api", POINTER(_Api)),
    ("context", c_void_p),
    ("stage", c_int),
    ("arguments", _Buffers),
    ("results", _Buffers),
    ("attributes", _Attributes),
)


class _Call:
    """A kernel with its number of pixels, and the strides and bytes of its arrays."""

    def __init__(
        self, kernel: Kernel, pixels: int, strides: list[tuple[int, int]], sizes: list[int]
    ) -> None:
        self._kernel, self._pixels, self._strides, self._sizes = kernel, pixels, strides, sizes
        self._idle: list[Workspace] = []

    def __call__(self, inputs: list[int], outputs: list[int]) -> None:
        if self._pixels <= _FEW_PIXELS and not self._kernel.assumes:
            self._at_once(inputs, outputs)
            return
        for address, size in zip(outputs, self._sizes, strict=True):
            _ask_for_huge_pages(address, size)
        run_on_memory(self._kernel, *self._strided(inputs, outputs), self._pixels, _stop_at_exit)

    def _strided(
        self, inputs: list[int], outputs: list[int]
    ) -> tuple[list[Strided], list[Strided]]:
        arrays = [(a, *own) for a, own in zip(inputs + outputs, self._strides, strict=True)]
        return arrays[: len(inputs)], arrays[len(inputs) :]

    def _at_once(self, inputs: list[int], outputs: list[int]) -> None:
        """A sampler makes many such calls, and preparing each would take longer than its work."""
        try:
            space = self._idle.pop()
        except IndexError:
            space = Workspace(self._kernel, *self._strided(inputs, outputs))
        space.table[: len(inputs), 0], space.table[-len(outputs) :, 0] = inputs, outputs
        space.run(0, self._pixels)
        self._idle.append(space)


_CALLS: weakref.WeakValueDictionary[bytes, _Call] = weakref.WeakValueDictionary()
# XLA may still be running a program that Python has dropped.
_RECENT: collections.deque[_Call] = collections.deque(maxlen=16)


def call_in_program(
    kernel: Kernel,
    operands: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    axes: Sequence[int | None],
    pixels: int,
) -> Sequence[Array]:
    """`axes` says of each operand and result whether its pixels come first (0), last or not."""
    arrays: list[Array | jax.ShapeDtypeStruct] = [*operands, *results]
    strides = []
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in arrays]
    for array, size, axis in zip(arrays, sizes, axes, strict=True):
        item = array.dtype.itemsize
        strides.append(
            {None: (item, 0), 0: (item, size // pixels), -1: (item * pixels, item)}[axis]
        )
    name = f"{kernel.name} {pixels} {' '.join(map(str, axes))}"
    call = _CALLS.setdefault(name.encode(), _Call(kernel, pixels, strides, sizes[len(operands) :]))
    if call not in kernel.calls:
        kernel.calls.append(call)
    _RECENT.append(call)
    kernel.run  # noqa: B018  so that it is compiled with the program
    return jax.ffi.ffi_call(_TARGET, results)(*operands, kernel=name)


@functools.cache
def is_handler_accepted() -> bool:
    """Register the handler, and see whether XLA will compile a call of it."""
    call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct((), bool))
    try:
        cpu = jax.local_devices(backend="cpu")[0]  # before this, a refusal would only be put off
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(c_void_p, c_void_p)(_gate().address))
        jax.ffi.register_ffi_target(_TARGET, capsule, platform="cpu")
        with jax.default_device(cpu):
            jax.jit(lambda: call(kernel="")).lower().compile()
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


_EXITING = _Error(ctypes.sizeof(_Error), None, b"Python is exiting.", _INTERNAL_ERROR)


@functools.cache
def _gate() -> Gate:
    callback, refusal = ctypes.cast(_handle, c_void_p).value, ctypes.addressof(_EXITING)
    assert callback
    gate = Gate(callback, refusal, _CallFrame.api.offset, _Api.create_error.offset)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((gate, _EXITING)))  # XLA outlives the modules
    AT_EXIT.callback(gate.shut)
    AT_EXIT.callback(_finish_callbacks)
    return gate


def _finish_callbacks() -> None:
    """A program that ends normally may count on them, to save a result."""
    if not hasattr(sys, "last_value"):
        jax.effects_barrier()


def _stop_at_exit(_: int) -> None:
    if _gate().is_shut:
        raise SystemExit


@ctypes.CFUNCTYPE(c_void_p, POINTER(_CallFrame))
def _handle(pointer: "ctypes._Pointer[Structure]") -> int | None:
    frame = pointer.contents
    try:
        if (
            frame.extension
            and (extension := _Extension.from_address(frame.extension)).type == _METADATA
        ):
            version = _Version.from_address(extension.metadata + ctypes.sizeof(c_size_t))
            version.size, version.extension = ctypes.sizeof(_Version), None
            version.major, version.minor = _API_VERSION
        else:
            _run(frame)
    except BaseException as error:  # ctypes would print it, and XLA go on with unwritten results
        message = f"{type(error).__name__} in a kernel of jaxmoments: {error}".encode()
        arguments = _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
        return int(frame.api.contents.create_error(arguments))
    return None


def _run(frame: Structure) -> None:
    text = (c_size_t * 2).from_address(frame.attributes.items[0])
    inputs, outputs = (
        [words[_DATA] for words in buffers.items[: buffers.count]]
        for buffers in (frame.arguments, frame.results)
    )
    call = _CALLS[ctypes.string_at(*text)]
    if _RECENT[-1] is not call:
        _RECENT.append(call)
    call(inputs, outputs)


def _ask_for_huge_pages(address: int, size: int) -> None:
    """As NumPy does for its own arrays. Small pages would take longer to map than a fit takes."""
    if size >= 2 * _HUGE_PAGE and sys.platform == "linux":
        skipped = -address % mmap.PAGESIZE
        start, length = c_void_p(address + skipped), c_size_t(size - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
