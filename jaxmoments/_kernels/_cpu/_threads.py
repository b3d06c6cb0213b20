"""Running a kernel over arrays in memory, on every core that the process may use."""

import ctypes
import functools
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from jaxmoments._core import as_float64, cores
from jaxmoments._kernels._cpu._kernel import Kernel
from jaxmoments._kernels._interface import Progress

# An address, and the bytes from one of a pixel's values to the next and from pixel to pixel.
Strided = tuple[int, int, int]

_FIRST_CHUNK = 16  # pixels. Chunks grow until each takes:
_CHUNK_SECONDS = 0.02
_MOST_CONVERTED = 2**18  # values in a chunk, which so stay in the cache
_ALONE_SECONDS = 1e-3  # work that takes less is not worth another thread
_NOTHING = np.empty((0, 0))


def strided(array: np.ndarray) -> Strided:
    """The address and strides of an array of the shape (value, pixel)."""
    try:  # which is quicker, and a fit of one spectrum has sixty arrays
        address = ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only, empty or not contiguous
        address = array.ctypes.data
    return address, array.strides[0], array.strides[1]


def _is_plain(array: np.ndarray, kind: np.dtype) -> bool:
    """Whether two strides describe the array, and its numbers need no conversion."""
    is_flat = array.flags.c_contiguous or array.squeeze().ndim <= 2
    return type(array) is np.ndarray and array.dtype == kind and is_flat


def run_on_arrays(
    kernel: Kernel,
    inputs: Sequence[np.ndarray],
    types: Sequence[np.dtype],
    outputs: Sequence[np.ndarray],
    pixels: int,
    progress: Progress | None,
) -> None:
    """Run a kernel on arrays that end in the pixels' axis, converting them a chunk at a time."""

    def plain(array: np.ndarray, kind: np.dtype) -> np.ndarray:
        array = array if type(array) is np.ndarray else as_float64(array)  # type: ignore[assignment]
        return np.asarray(array, kind).reshape(-1, array.shape[-1])

    later = {
        place: (array, kind)
        for place, (array, kind) in enumerate(zip(inputs, types, strict=True))
        if array.shape[-1] > 1 and not _is_plain(array, kind)
    }
    ready = [_NOTHING if k in later else plain(a, types[k]) for k, a in enumerate(inputs)]
    flat = [array.reshape(-1, pixels) for array in outputs]

    def convert(table: np.ndarray, first: int, end: int) -> list[np.ndarray]:
        chunks = [plain(array[..., first:end], kind) for array, kind in later.values()]
        for place, chunk in zip(later, chunks, strict=True):
            table[place] = strided(chunk)
            table[place, 0] -= first * chunk.strides[1]
        return chunks

    most = _MOST_CONVERTED // max(1, sum(array.size // pixels for array, _ in later.values()))
    arrays = list(map(strided, ready)), list(map(strided, flat))
    run_on_memory(kernel, *arrays, pixels, progress, convert if later else None, max(most, 1))


def run_on_memory(
    kernel: Kernel,
    inputs: Sequence[Strided],
    outputs: Sequence[Strided],
    pixels: int,
    progress: Progress | None = None,
    convert: Callable[[np.ndarray, int, int], object] | None = None,
    most: int = _MOST_CONVERTED,
) -> None:
    """Run a kernel on all cores. Between its chunks, the caller reports and can be interrupted."""
    job = _Job(kernel, inputs, outputs, pixels, convert, most)
    helpers: list[threading.Thread] = []
    began, reported = time.perf_counter(), 0

    def between_chunks() -> None:
        nonlocal reported
        if progress is not None and (done := sum(job.done)) > reported:
            progress(done - reported)
            reported = done
        if not helpers and job.first < pixels and time.perf_counter() - began > _ALONE_SECONDS:
            helpers.extend(threading.Thread(target=job.help) for _ in range(job.threads - 1))
            for helper in helpers:
                helper.start()

    try:
        job.work(between_chunks)
    finally:
        job.stop()
        for helper in helpers:
            if helper.ident is not None:
                helper.join()
    if job.errors:
        raise job.errors[0]
    between_chunks()


class _Job:
    """Hands out chunks. The general kernel takes over once an assumption has failed."""

    def __init__(
        self,
        kernel: Kernel,
        inputs: Sequence[Strided],
        outputs: Sequence[Strided],
        pixels: int,
        convert: Callable[[np.ndarray, int, int], object] | None,
        most: int,
    ) -> None:
        self._kernel, self._pixels, self._convert, self._most = kernel, pixels, convert, most
        self._has_held = np.empty((1, pixels * kernel.assumes), bool)
        self._inputs, self._outputs = inputs, [*outputs, strided(self._has_held)]
        self._lock, self.first, self.threads = threading.Lock(), 0, cores()
        self.done: list[int] = []
        self.errors: list[BaseException] = []

    def stop(self) -> None:
        with self._lock:
            self.first = self._pixels

    def help(self) -> None:
        try:
            self.work(lambda: None)
        except BaseException as error:
            self.errors.append(error)
            self.stop()

    def work(self, between_chunks: Callable[[], None]) -> None:
        size, prepared = _FIRST_CHUNK, functools.cache(self._prepared)
        while True:
            with self._lock:
                first, left = self.first, self._pixels - self.first
                fair = max(left // (2 * self.threads) // 64 * 64, 256)  # so that all end together
                end = self.first = first + min(size, fair, left, self._most)
            if first == end:
                return
            began = time.perf_counter()
            prepared(kernel := self._kernel)(first, end)
            if kernel.assumes and not self._has_held[0, first:end].all():
                self._kernel = kernel.general
                prepared(kernel.general)(first, end)
            self.done.append(end - first)
            if (seconds := time.perf_counter() - began) < _CHUNK_SECONDS:
                size = min(size * (8 if 8 * seconds < _CHUNK_SECONDS else 2), self._most)
            between_chunks()

    def _prepared(self, kernel: Kernel) -> Callable[[int, int], None]:
        space = Workspace(kernel, self._inputs, self._outputs)

        def run(first: int, end: int) -> None:
            _alive = self._convert and self._convert(space.table, first, end)
            space.run(first, end)

        return run


class Workspace:
    """One thread's memory for a kernel. `run` takes the first pixel and the end."""

    def __init__(
        self, kernel: Kernel, inputs: Sequence[Strided], outputs: Sequence[Strided]
    ) -> None:
        self.table = np.array([*inputs, *map(strided, kernel.tables), *outputs], np.int64)
        self._room = np.empty(kernel.scratch_bytes + 64, np.uint8)
        scratch = self._room.ctypes.data + -self._room.ctypes.data % 64
        self.run = functools.partial(kernel.run, scratch, self.table.ctypes.data)
