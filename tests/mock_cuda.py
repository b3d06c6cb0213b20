"""A stand-in for the CUDA driver, which runs a kernel's threads one after another on the CPU.

Everything else is the real thing: XLA's call of the handler, the arguments as C receives them, and
the kernel's IR after the same passes. It cannot show what the PTX or a card would do.
"""

import contextlib
import ctypes
import re
import threading
import traceback
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p

import jax
import llvmlite.binding as llvm
import pytest

from jaxmoments._kernels import _choice
from jaxmoments._kernels._cuda import _executor, _kernel
from jaxmoments._kernels._llvm import LOCK, Frame, host, loaded

INVALID_VALUE, OUT_OF_MEMORY, INVALID_CONTEXT, INVALID_HANDLE = 1, 2, 201, 400
NAMES = {OUT_OF_MEMORY: b"CUDA_ERROR_OUT_OF_MEMORY"}
HANDLE = 2**40  # so that a pointer which is cut to 32 bits is noticed
COMPILE_PTX, ON_PLATFORM = _kernel.Kernel.ptx.func, _choice._on_platform
Out = POINTER(c_void_p)
# As cuda.h declares them.
PROTOTYPES = {
    "cuStreamGetCtx": (c_void_p, Out),
    "cuCtxPushCurrent_v2": (c_void_p,),
    "cuCtxPopCurrent_v2": (Out,),
    "cuModuleLoadData": (Out, c_char_p),
    "cuModuleGetFunction": (Out, c_void_p, c_char_p),
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, Out, c_void_p),
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
}

REGISTERS = """
@registers = global [4 x i32] zeroinitializer
define i32 @activemask() { ret i32 1 }
define i1 @vote.all.sync(i32 %mask, i1 %holds) { ret i1 %holds }
""" + "".join(
    f"""define i32 @read.ptx.sreg.{name}.x() {{
      %value = load i32, ptr getelementptr (i32, ptr @registers, i64 {place})
      ret i32 %value
    }}
    """
    for place, name in enumerate(["ctaid", "nctaid", "tid", "ntid"])
)


def for_the_cpu(source):
    """The same kernels, with C's functions for NVIDIA's and with variables for its registers."""
    source = re.sub(r"ptx_kernel |(?<=@)(llvm\.nvvm\.|__nv_)", "", source) + REGISTERS
    with LOCK, llvm.parse_assembly(source) as module:
        module.verify()
        _kernel.optimise(module, host().machine())
        return loaded(str(module), host())


class Driver:
    """Each stream belongs to a card of its own. `launches` records names, blocks and threads."""

    def __init__(self):
        self.stream, self.sources, self.launches, self.failure = HANDLE, {}, [], 0
        self.modules, self._functions, self._callbacks = [], [], []
        self.chosen_blocks = range
        self._thread, self._lock = threading.local(), threading.Lock()
        for name, types in PROTOTYPES.items():
            self._callbacks.append(ctypes.CFUNCTYPE(c_int, *types)(self._guarded(name)))
            # A library's functions come with no prototype.
            setattr(self, name, ctypes.cast(self._callbacks[-1], ctypes.CFUNCTYPE(c_int)))

    @property
    def contexts(self):
        return vars(self._thread).setdefault("contexts", [])

    def _guarded(self, name):
        method = getattr(self, name)

        def guarded(*arguments):
            try:
                return method(*arguments) or 0
            except Exception:  # ctypes would return any number
                traceback.print_exc()
                return INVALID_VALUE

        return guarded

    def cuStreamGetCtx(self, stream, context):
        assert stream >= HANDLE
        context[0] = stream + HANDLE

    def cuCtxPushCurrent_v2(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent_v2(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, ptx):
        if not self.contexts:
            return INVALID_CONTEXT
        module[0] = HANDLE + len(self.modules)
        self.modules.append((self.contexts[-1], ptx.decode(), for_the_cpu(self.sources[ptx])))

    def cuModuleGetFunction(self, function, module, name):
        context, ptx, engine = self.modules[module - HANDLE]
        parameters = re.search(rf"\.entry {name.decode()}\((.*?)\)", ptx, re.DOTALL)[1]
        assert parameters.count(".param") == parameters.count(".param .u64")
        function[0] = HANDLE + len(self._functions)
        self._functions.append((context, name.decode(), parameters.count(".param"), engine))

    def cuLaunchKernel(self, function, *arguments):
        blocks, *ones, threads, y, z, shared_bytes, stream, parameters, extra = arguments
        assert [*ones, y, z] == [1] * 4 and not (shared_bytes or extra)
        assert 0 < blocks < 2**31 and 0 < threads <= 256
        context, name, count, engine = self._functions[function - HANDLE]
        if not self.contexts or not context == self.contexts[-1] == stream + HANDLE:
            return INVALID_HANDLE
        if self.failure:
            return self.failure
        self.launches.append((name, blocks, threads))
        values = [ctypes.c_uint64.from_address(address).value for address in parameters[:count]]
        run = ctypes.CFUNCTYPE(None, *[c_void_p] * count)(engine.get_function_address(name))
        registers = (c_uint * 4).from_address(engine.get_global_value_address("registers"))
        with self._lock:
            for block in self.chosen_blocks(blocks):
                for thread in reversed(range(threads)):  # no order is promised
                    registers[:] = block, blocks, thread, threads
                    run(*values)

    def cuGetErrorName(self, code, text):
        text[0] = NAMES.get(code)


@contextlib.contextmanager
def installed():
    """Meanwhile JAXMOMENTS_EXECUTOR=cuda is set, and works on the CPU."""
    driver = Driver()

    def on_platform(name, platform):
        return name if platform == "cpu" else ON_PLATFORM(name, platform)

    def ptx(kernel):
        text = vars(kernel).get("ptx") or vars(kernel).setdefault("ptx", COMPILE_PTX(kernel))
        driver.sources[text.encode()] = kernel.source
        return text

    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setenv("JAXMOMENTS_EXECUTOR", "cuda")
        patch.setattr(_choice, "_on_platform", on_platform)
        patch.setattr(_executor, "_driver", lambda: driver)
        patch.setattr(_executor, "_ENTRIES", {})
        patch.setattr(_kernel.Kernel, "ptx", property(ptx))
        patch.setattr(Frame, "stream", lambda _: driver.stream)
        yield driver
        jax.effects_barrier()
