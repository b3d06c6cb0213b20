"""A jaxpr for one pixel, compiled by LLVM into PTX. The driver makes machine code of that."""

import functools
import hashlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding as llvm

from jaxmoments._core import AnyJaxpr
from jaxmoments._kernels._cuda._thread import Shared, Thread
from jaxmoments._kernels._graph import Schedule, Unsupported, translate
from jaxmoments._kernels._interface import Axes
from jaxmoments._kernels._llvm import LOCK

_TRIPLE = "nvptx64-nvidia-cuda"
_ARCHITECTURE = "sm_70", "+ptx63"  # the driver compiles this for any later card
_MOST_ARRAYS = 500  # a kernel's parameters may take 4 kB
# The driver reserves a thread's memory for every thread that the card can hold, outside XLA's pool.
# On a large card this many doubles take 9 GB.
_MOST_SLOTS = 2**12
_SLOTS_IN_REGISTERS = 127
# No pass here moves loads out of a loop, which would only spill them.
_PASSES = "sroa loop_unroll simplify_cfg sroa instruction_combine simplify_cfg aggressive_dce"


class Tuning(NamedTuple):
    """Choices that change only the speed. They come from ptxas's counts, and not from timings."""

    block: int = 64  # threads. At 255 registers each, a multiprocessor holds four such blocks
    # One to three blocks for each multiprocessor would keep more of their memory in its cache.
    most_blocks: int = 2**31 - 1
    # Unrolling every loop lets rows lie in registers. That more than halves a small fit's loads and
    # stores. For larger fits and for gradients, the spills cost as much as it saves, or more.
    most_unrolled_slots: int = 600
    most_unrolled_lines: int = 60_000
    unroll_count: int = 1  # for the loops of a larger thread
    # A kernel that assumes what `usually` holds must need under this share of the general one's
    # memory, or it is not worth the time to compile both.
    assuming_share: float = 0.8


TUNING = Tuning()


class Kernel:
    """A module, with a pair of entries to launch for each of its `stages`, in order.

    Each entry takes the addresses of the inputs, the outputs, a byte for each pixel and the
    workspace, and then the number of pixels. Of two stages, the first assumes what `usually` holds,
    and the second takes the pixels in which that failed.
    """

    def __init__(self, jaxpr: AnyJaxpr, in_axes: Axes, out_axes: Axes) -> None:
        axes, is_shared = in_axes + out_axes, [axis is None for axis in in_axes]
        if len(axes) > _MOST_ARRAYS:
            raise Unsupported(f"room for more than {_MOST_ARRAYS} arrays")

        def shared_part(name: str, may_assume: bool) -> Shared:
            translation = translate(jaxpr, is_shared, may_assume, splits_loops=False)
            return Shared(name, Schedule(translation), axes)

        threads = [first := Thread(shared_part("usual", True), is_second=False)]
        if first.schedule.translation.held:
            threads.append(Thread(general := shared_part("general", False), is_second=True))
            if first.slots > TUNING.assuming_share * threads[1].slots:
                threads = [Thread(general, is_second=False)]
        if threads[-1].slots > _MOST_SLOTS:
            raise Unsupported(f"room for more than {_MOST_SLOTS:,} numbers in a pixel")

        self.stages = [(thread.shared.name, thread.name) for thread in threads]
        self.tuning = TUNING
        self.workspace_bytes = 8 * max(1, *(thread.shared.slots for thread in threads))
        entries = [entry for thread in threads for entry in (thread.shared, thread)]
        declared = sorted({line for entry in entries for line in entry.declared})
        self._library = _libdevice() if any("@__nv_" in line for line in declared) else None
        hints = [line for thread in threads for line in _unrolling(thread)]
        self.source = "\n".join([*declared, *(entry.function.text for entry in entries), *hints])
        self.name = hashlib.sha256(self.source.encode()).hexdigest()

    @functools.cached_property
    def ptx(self) -> str:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        with (
            LOCK,
            llvm.create_context() as context,
            llvm.parse_assembly(self.source, context) as module,
            llvm.Target.from_triple(_TRIPLE).create_target_machine(*_ARCHITECTURE) as machine,
        ):
            module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
            if self._library:
                _link(module, llvm.parse_bitcode(self._library.read_bytes(), context))
            optimise(module, machine)
            return str(machine.emit_assembly(module))


def optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    """Unroll what is marked, and turn variables into registers."""
    with llvm.create_new_module_pass_manager() as passes:
        passes.add_global_dead_code_eliminate_pass()
        for name in _PASSES.split():
            getattr(passes, f"add_{name}_pass")()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def _unrolling(thread: Thread) -> list[str]:
    """The metadata to which the loops of a thread and of its shared part refer."""
    most = TUNING.most_unrolled_slots if thread.schedule.main_loop else _SLOTS_IN_REGISTERS
    is_small = thread.slots <= most
    is_small &= thread.function.unrolled_length <= TUNING.most_unrolled_lines
    partly = f'count", i32 {TUNING.unroll_count}'
    hints = (thread, 'full"' if is_small else partly), (thread.shared, 'disable"')
    return [
        f'{node} = distinct !{{{node}, !{{!"llvm.loop.unroll.{hint}}}}}'
        for entry, hint in hints
        for node in [entry.function.loop_metadata]
    ]


def _libdevice() -> Path:
    """NVIDIA's mathematical functions. XLA needs the same file, so JAX's CUDA wheels bring it."""
    roots = [Path(folder, "nvidia", name) for folder in sys.path for name in ("cu13", "cuda_nvcc")]
    roots += [Path(os.environ.get(name, "/usr/local/cuda")) for name in ("CUDA_ROOT", "CUDA_HOME")]
    for path in (root / "nvvm" / "libdevice" / "libdevice.10.bc" for root in roots):
        if path.is_file():
            return path
    raise Unsupported("functions such as sin and erf until CUDA_ROOT names a CUDA toolkit")


def _link(module: llvm.ModuleRef, library: llvm.ModuleRef) -> None:
    """Add the library's functions as internal ones, so that the unused can be dropped."""
    library.triple, library.data_layout = module.triple, module.data_layout
    names = [function.name for function in library.functions if not function.is_declaration]
    module.link_in(library)
    for function in module.functions:
        if function.name in names:
            function.linkage = "internal"
