"""A jaxpr for one pixel, compiled by LLVM into code for many."""

import ctypes
import functools
import hashlib
import weakref
from collections.abc import Callable, Sequence

import llvmlite.binding as llvm

from jaxmoments._core import AnyJaxpr
from jaxmoments._kernels._cpu._driver import Driver
from jaxmoments._kernels._cpu._frames import SCRATCH, Memory, Scope
from jaxmoments._kernels._graph import PIXEL, SHARED, Schedule, translate
from jaxmoments._kernels._llvm import LOCK, Target, host, loaded

# Kernels with one name share their code.
_ENGINES: weakref.WeakValueDictionary[str, llvm.ExecutionEngine] = weakref.WeakValueDictionary()
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64
)


class Kernel:
    """A pixel's jaxpr as vector code for a CPU. Several threads may run it at once."""

    def __init__(
        self,
        jaxpr: AnyJaxpr,
        is_shared: Sequence[bool],
        target: Target | None = None,
        may_assume: bool = True,
    ) -> None:
        self.target = target = target or host()
        translation = translate(jaxpr, is_shared, may_assume, splits_loops=True)
        self.assumes, self._arguments = bool(translation.held), (jaxpr, is_shared, target)
        schedule = Schedule(translation)
        memory, bodies = Memory(schedule), (loop.body for loop in schedule.loops)
        numbers = sorted({SHARED, PIXEL, translation.last_scope, *bodies})
        scopes = [Scope(schedule, memory, number, target.lanes) for number in numbers]
        functions = [scope.function for scope in scopes]
        functions += Driver(schedule, memory, target.lanes, target.triple).functions
        declared = sorted({line for scope in scopes for line in scope.declared})
        self.source = "\n".join([*declared, *(function.text for function in functions)])
        self.tables = [table.reshape(-1, 1) for _, table in translation.tables]
        self.scratch_bytes = 8 * target.lanes * memory.sizes[SCRATCH]
        self.name = hashlib.sha256(
            b"".join([self.source.encode(), *map(bytes, self.tables)])
        ).hexdigest()

    @functools.cached_property
    def general(self) -> "Kernel":
        """The kernel that assumes nothing. It gives the same digits, and is made when needed."""
        return Kernel(*self._arguments, may_assume=False)

    @functools.cached_property
    def run(self) -> Callable[[int, int, int, int], None]:
        """The compiled function `run(scratch, arrays, first, end)`, which `Driver` describes."""
        key = f"{self.name} {self.target}"
        with LOCK:
            engine = _ENGINES[key] = _ENGINES.get(key) or loaded(self.source, self.target)
        function = _SIGNATURE(engine.get_function_address("run"))
        function.engine = engine  # type: ignore[attr-defined]  # which holds the code
        return function
