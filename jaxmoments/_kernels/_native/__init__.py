"""The executor for CPUs: a jaxpr becomes vector code, with one pixel in each lane."""

from jaxmoments._kernels._native._ffi import call_in_program, is_handler_accepted
from jaxmoments._kernels._native._graph import Unsupported
from jaxmoments._kernels._native._kernel import Kernel
from jaxmoments._kernels._native._threads import run_on_arrays

__all__ = ["Kernel", "Unsupported", "call_in_program", "is_handler_accepted", "run_on_arrays"]
