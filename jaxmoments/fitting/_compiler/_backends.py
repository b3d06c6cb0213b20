"""What differs between a CPU and an accelerator. The mathematics does not."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np


class Backend(NamedTuple):
    """Sizes and switches. Those of an accelerator are reasoned, not measured."""

    compiler_options: dict[str, Any]
    threads_per_core: int  # with none, one thread feeds the device
    # A column with more rows is factorised in a loop, whose overhead is small beside it.
    most_rows_unrolled: float
    # For a column with no more rows, redoing a few subtractions is cheaper than storing each.
    most_rows_redone: float


_CPU = Backend(
    compiler_options={
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": ",".join(
            [
                "cse_barrier_expander",  # drops barriers in JAX 0.10
                "small-while-loop-hoisting",  # doubles the compile time in JAX 0.12
                "cpu-parallel-task-assigner",  # splits loops among cores that are busy already
            ]
        ),
        "xla_cpu_experimental_ynn_fusion_type": "",  # its library calls are slow on small blocks
    },
    threads_per_core=2,  # each fills the gaps between the other's calls
    most_rows_unrolled=90,
    most_rows_redone=21,  # beyond which the sum would no longer be vectorised
)
# There, each turn of a loop launches kernels, and each stored array is a trip to memory.
_ACCELERATOR = Backend({}, 0, np.inf, np.inf)
_LARGEST_BLOCK = 128  # on a CPU


def backend() -> Backend:
    """That of JAX's default device."""
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR


def block_and_chunk(rows: int, unknowns: int) -> tuple[int, int]:
    """How many pixels take their steps together, and how many one call holds."""

    def within(budget: int, cost: int, least: int, most: int) -> int:
        return int(np.clip(2 ** int(np.log2(max(budget / cost, 1))), least, most))

    if backend() is not _CPU:
        block = within(2**25, (rows + unknowns) * unknowns, 256, 2**16)
        return block, 4 * block
    # Rows that lie a power of two apart would compete for the same lines of the cache.
    block = within(4096, rows, 16, _LARGEST_BLOCK) + 8
    return block, block * (within(2**21, rows + unknowns**2, 128, 8192) // block + 1)


def enlarged(block: int, chunk: int) -> tuple[int, int]:
    """For a route that regroups its slow pixels, and again for one that keeps fewer arrays."""
    if backend() is _CPU:
        block = 2 * block - 8
    return block, -(-chunk // block) * block


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
