"""A jaxpr for one pixel, compiled by LLVM into code for many."""

import ctypes
import functools
import hashlib
import re
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from jaxmoments._core import AnyJaxpr, aval_of, opened
from jaxmoments._kernels._native._driver import Driver
from jaxmoments._kernels._native._graph import PIXEL, SHARED, Unsupported
from jaxmoments._kernels._native._schedule import SCRATCH, Schedule
from jaxmoments._kernels._native._scopes import ScopeWriter
from jaxmoments._kernels._native._translation import translate

_LOCK = threading.RLock()
# Kernels with one name share their code.
_ENGINES: weakref.WeakValueDictionary[str, llvm.ExecutionEngine] = weakref.WeakValueDictionary()
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64
)


class Target(NamedTuple):
    """The processor to compile for."""

    triple: str
    cpu: str
    features: str

    @property
    def lanes(self) -> int:
        return 8 if "+avx512f" in self.features.split(",") else 4

    def machine(self) -> llvm.TargetMachine:
        if not re.match("x86_64|aarch64|arm64", self.triple):
            raise Unsupported(f"the processor {self.triple}")
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=1, jit=True)


@functools.cache
def host() -> Target:
    return Target(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    )


class Kernel:
    """The code, with what it needs to run. Several threads may use it at once."""

    def __init__(
        self,
        jaxpr: AnyJaxpr,
        is_shared: Sequence[bool],
        target: Target | None = None,
        may_assume: bool = True,
    ) -> None:
        self.target = target = target or host()
        translation = translate(jaxpr, is_shared, may_assume)
        self.assumes, self._arguments = translation.assumes, (jaxpr, is_shared, target)
        self.calls: list[object] = []  # those in XLA's programs, which last as long as this does
        schedule, declared = Schedule(translation), set[str]()
        scopes = {
            SHARED,
            PIXEL,
            translation.last_scope,
            *(loop.body for loop in schedule.variables),
        }
        functions = [
            ScopeWriter(schedule, k, target.lanes, declared).function for k in sorted(scopes)
        ]
        self.tables = [table.reshape(-1, 1) for _, table in translation.tables]
        inputs, outputs = (
            [np.dtype(aval_of(atom).dtype) for atom in atoms]
            for atoms in (opened(jaxpr)[0].invars, opened(jaxpr)[0].outvars)
        )
        types = [*inputs, *(table.dtype for table in self.tables), *outputs]
        types += [np.dtype(bool)] * self.assumes
        functions += Driver(schedule, types, target.lanes, target.triple).functions
        self.source = "\n".join([*sorted(declared), *(function.text for function in functions)])
        self.scratch_bytes = 8 * target.lanes * schedule.sizes[SCRATCH]
        self.name = hashlib.sha256(
            b"".join([self.source.encode(), *map(bytes, self.tables)])
        ).hexdigest()

    @functools.cached_property
    def general(self) -> "Kernel":
        """The one that assumes nothing, and gives the same digits. It is made when first needed."""
        return Kernel(*self._arguments, may_assume=False)

    @functools.cached_property
    def run(self) -> Callable[[int, int, int, int], None]:
        """Takes the addresses of scratch memory and of the arrays' table, and a run of pixels."""
        key = f"{self.name} {self.target}"
        with _LOCK:
            engine = _ENGINES[key] = _ENGINES.get(key) or loaded(self.source, self.target)
        function = _SIGNATURE(engine.get_function_address("run"))
        function.engine = engine  # type: ignore[attr-defined]  # which holds the code
        return function


def loaded(source: str, target: Target) -> llvm.ExecutionEngine:
    """The machine code alone. The module and the compiler's tables are many times larger."""
    with _LOCK:
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(source, context) as module,
            target.machine() as machine,
        ):
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            code = machine.emit_object(module)
        empty = llvm.parse_assembly("")
        empty.triple = target.triple
        engine = llvm.create_mcjit_compiler(empty, target.machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    return engine
