"""Compiling LLVM's IR for a CPU, and loading the machine code into this process."""

import functools
import re
import threading
from typing import NamedTuple

import llvmlite.binding as llvm

from jaxmoments._kernels._graph import Unsupported

LOCK = threading.RLock()  # held while LLVM compiles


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


def loaded(source: str, target: Target) -> llvm.ExecutionEngine:
    """Compile and load `source`. Only the code is kept, as the module is many times larger."""
    with LOCK:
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
