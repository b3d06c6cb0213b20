"""The interface that the XLA, native and CUDA executors implement."""

from jaxmoments._kernels._interface._capacity import capacity
from jaxmoments._kernels._interface._executor import (
    Axes,
    Executor,
    Progress,
    over_pixels,
    result_shapes,
    with_pixels,
)

__all__ = [
    "Axes",
    "Executor",
    "Progress",
    "capacity",
    "over_pixels",
    "result_shapes",
    "with_pixels",
]
