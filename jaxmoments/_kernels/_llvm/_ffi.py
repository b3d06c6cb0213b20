"""Kernels inside XLA's programs, through its foreign function interface (`xla/ffi/api/c_api.h`).

One handler serves all kernels on all platforms. A program names its kernel by the hash of its code,
so that a program from the cache on disk holds no address.

The handler does not declare itself fit for command buffers. XLA so calls it on every execution, and
never while it records a CUDA graph, in which a module could not safely be loaded.
"""

import collections
import ctypes
import functools
import sys
import weakref
from collections.abc import Callable, Sequence
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from jaxmoments._core import AT_EXIT
from jaxmoments._kernels._llvm._gate import Gate

_TARGET = "jaxmoments_pixels"
_API_VERSION = 0, 1  # the oldest, since nothing newer is used
_METADATA, _INTERNAL_ERROR = 1, 13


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
_StreamQuery = _structure(("context", c_void_p), ("stream", c_void_p))
_Api = _structure(
    ("version", _Version),
    ("internal", c_void_p),
    ("create_error", ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))),
    ("unused", c_void_p * 3),  # to read an error, to destroy it, and to register a handler
    ("get_stream", ctypes.CFUNCTYPE(c_void_p, POINTER(_StreamQuery))),
)
_CallFrame = _structure(
    ("api", POINTER(_Api)),
    ("context", c_void_p),
    ("stage", c_int),
    ("arguments", _Buffers),
    ("results", _Buffers),
    ("attributes", _Attributes),
)


class Frame(NamedTuple):
    """One execution of a kernel: the addresses of its arrays, and XLA's record of the call."""

    inputs: list[int]
    outputs: list[int]
    record: Structure

    def stream(self) -> int | None:
        """The stream on which XLA runs this program on a GPU."""
        query = _StreamQuery(ctypes.sizeof(_StreamQuery), None, self.record.context, None)
        if error := self.record.api.contents.get_stream(query):
            raise _XlaError(error)
        return query.stream


class _XlaError(Exception):
    """Holds the address of an error that XLA made, and that the handler must give back."""


Call = Callable[[Frame], None]

_CALLS: weakref.WeakValueDictionary[bytes, Call] = weakref.WeakValueDictionary()
# XLA may still be running a program that Python has dropped.
_RECENT: collections.deque[Call] = collections.deque(maxlen=16)


def call_from_xla(
    platform: str,
    name: str,
    call: Call,
    owner: set[Call],
    operands: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[Array]:
    """Add an operation to the program being traced, for which XLA will run `call`.

    Calls with one name must do the same. Each stays valid for as long as the set `owner` lives.
    """
    _register(platform)
    call = _CALLS.setdefault(name.encode(), call)
    owner.add(call)
    _RECENT.append(call)
    return jax.ffi.ffi_call(_TARGET, results)(*operands, kernel=name)


@functools.cache
def _register(platform: str) -> None:
    capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(c_void_p, c_void_p)(_gate().address))
    jax.ffi.register_ffi_target(_TARGET, capsule, platform=platform)


@functools.cache
def is_accepted_on_cpu() -> bool:
    """Register the handler, and see whether XLA will compile a call of it."""
    call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct((), bool))
    try:
        cpu = jax.local_devices(backend="cpu")[0]  # before this, a refusal would only be put off
        _register("cpu")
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
    """Wait for JAX's callbacks, on which a program that ends normally may rely to save a result."""
    if not hasattr(sys, "last_value"):
        jax.effects_barrier()


def stop_at_exit(_: int) -> None:
    """A progress callback that ends a long call once Python is exiting."""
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
    except _XlaError as error:
        return int(error.args[0])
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
    call(Frame(inputs, outputs, frame))
