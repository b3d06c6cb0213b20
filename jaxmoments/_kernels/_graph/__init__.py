"""Turns the jaxpr of one pixel into operations on single numbers, and puts those in order.

Nothing here depends on the processor. The native and CUDA executors both start from a `Schedule`.
"""

from jaxmoments._kernels._graph._nodes import (
    PIXEL,
    SHARED,
    Buffer,
    Counter,
    Loop,
    Node,
    Offset,
    Store,
    Unsupported,
    row_major,
)
from jaxmoments._kernels._graph._schedule import Pass, Schedule, below
from jaxmoments._kernels._graph._translation import translate

__all__ = [
    "PIXEL",
    "SHARED",
    "Buffer",
    "Counter",
    "Loop",
    "Node",
    "Offset",
    "Pass",
    "Schedule",
    "Store",
    "Unsupported",
    "below",
    "row_major",
    "translate",
]
