"""What the native and CUDA executors share: writing LLVM's IR, and being called by XLA."""

from jaxmoments._kernels._llvm._ffi import Frame, call_from_xla, is_accepted_on_cpu, stop_at_exit
from jaxmoments._kernels._llvm._machine import LOCK, Target, host, loaded
from jaxmoments._kernels._llvm._scopes import Place, ScopeWriter
from jaxmoments._kernels._llvm._writer import Function, type_name

__all__ = [
    "LOCK",
    "Frame",
    "Function",
    "Place",
    "ScopeWriter",
    "Target",
    "call_from_xla",
    "host",
    "is_accepted_on_cpu",
    "loaded",
    "stop_at_exit",
    "type_name",
]
