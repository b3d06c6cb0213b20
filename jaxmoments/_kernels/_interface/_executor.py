"""What an executor does."""

import abc
import logging
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array

from jaxmoments._core import Program, as_float64
from jaxmoments._kernels._interface._capacity import capacity

Progress = Callable[[int], object]
# For each array, whether its pixels lie on the first axis (0) or the last (-1), or it is shared.
Axes = tuple[int | None, ...]
_Kernel = TypeVar("_Kernel")

# The operation that runs a program over pixels. Its rules are in `_primitive`.
over_pixels = Primitive("over_pixels")
over_pixels.multiple_results = True


def with_pixels(shape: tuple[int, ...], axis: int | None, *pixels: int) -> tuple[int, ...]:
    """The shape of one pixel's array, with more axes at its start (0) or its end."""
    return (*pixels, *shape) if axis == 0 else (*shape, *pixels)


def result_shapes(program: Program, out_axes: Axes, pixels: int) -> list[jax.ShapeDtypeStruct]:
    pairs = zip(program.results, out_axes, strict=True)
    return [jax.ShapeDtypeStruct(with_pixels(r.shape, axis, pixels), r.dtype) for r, axis in pairs]


class Executor(abc.ABC):
    """Runs one pixel's program over one or more pixels, for one layout of its arrays.

    The constructor raises `Unsupported` if the executor cannot take the program.
    """

    name: str  # the value of JAXMOMENTS_EXECUTOR that chooses it

    def __init__(self, program: Program, in_axes: Axes, out_axes: Axes) -> None:
        self.program, self.in_axes, self.out_axes = program, in_axes, out_axes
        self.is_shared = tuple(axis is None for axis in in_axes)
        self.calls: set[Any] = set()  # keeps alive what XLA's programs call

    def results(self, pixels: int) -> list[jax.ShapeDtypeStruct]:
        return result_shapes(self.program, self.out_axes, pixels)

    def compiled(self, make: Callable[..., _Kernel], *arguments: Hashable) -> _Kernel:
        """The kernel `make(jaxpr, *arguments)`, which is made once for the program."""

        def logged() -> _Kernel:
            if jax.config.values["jax_log_compiles"]:
                logger = logging.getLogger("jaxmoments")
                logger.warning("Compiling %s for the %s executor", self.program, self.name)
            return make(self.program.jaxpr, *arguments)

        return self.program.derived((make, *arguments), logged)

    @abc.abstractmethod
    def stage(self, operands: Sequence[Array], pixels: int) -> Sequence[Array]:
        """Add the work to the XLA program that is being lowered, and return its results."""

    def run(
        self,
        operands: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        pixels: int,
        progress: Progress | None,
    ) -> None:
        """Fill `results` now. Every array ends in an axis of pixels, of length 1 if it is shared.

        The arrays go to the device a chunk at a time, so they may be larger than its memory.
        """
        device = capacity()
        size = next((size for size in device.chunks if size >= pixels), device.chunks[-1])

        def run_chunk(first: int) -> int:
            count = min(size, pixels - first)
            chosen = (
                slice(first, first + size) if count == size else first + np.arange(size) % count
            )

            def part(array: np.ndarray, shared: bool, kind: np.dtype) -> np.ndarray:
                array = array[..., 0] if shared else array[..., chosen]
                return np.array(as_float64(array) if kind.kind == "f" else array, kind)

            with jax.enable_x64(True):  # the setting belongs to a thread
                found = over_pixels.bind(
                    *map(part, operands, self.is_shared, self.program.types),
                    program=self.program,
                    in_axes=self.in_axes,
                    out_axes=self.out_axes,
                    pixels=size,
                    executor=self.name,
                )
            for whole, chunk in zip(results, found, strict=True):
                whole[..., first : first + count] = np.asarray(chunk)[..., :count]
            return count

        report = progress or (lambda _: None)
        report(run_chunk(0))  # alone, so that it is compiled once
        pool = ThreadPoolExecutor(device.threads)
        try:
            for count in pool.map(run_chunk, range(size, pixels, size)):
                report(count)
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the whole sky
