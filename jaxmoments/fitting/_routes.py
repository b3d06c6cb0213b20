"""The compiled programs that fit a chunk of pixels, and their traffic with NumPy's arrays."""

import contextlib
import math
import queue
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoments._core import Values, as_float64
from jaxmoments.fitting._blocks import Outcome
from jaxmoments.fitting._compiler._tuning import compiled
from jaxmoments.fitting._estimates import Estimates, blank_estimates
from jaxmoments.fitting._problem import Problem
from jaxmoments.fitting._status import RUNNING

_LEFT_OVER = 4  # a block stops when at most one pixel in this many is still running


def split_inputs(inputs: Mapping[str, Values]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What pixels share, and what they do not."""
    maps = {key: a for key, a in inputs.items() if key == "data" or a.shape[-1] != 1}
    return {key: as_float64(a) for key, a in inputs.items() if key not in maps}, maps


class _Buffers(NamedTuple):
    """Room for a chunk's input and output."""

    maps: dict[str, np.ndarray]
    bookmark: np.ndarray
    outcome: Outcome


class Route:
    """`fit_chunk`, or a function like it, in float64. Several threads may use it at once."""

    def __init__(
        self,
        function: Callable[..., Any],
        problem: Problem,
        inputs: Mapping[str, Values],
        sizes: tuple[int, int],
        max_steps: int,
        with_covariance: bool,
    ) -> None:
        self.block, self.chunk = sizes
        self._program = compiled(function, static_argnames="block", donate_argnames="into")
        self._problem, self._max_steps, self._with_covariance = problem, max_steps, with_covariance
        shared, self._maps = split_inputs(inputs)
        with jax.enable_x64(True):
            self._shared = jax.device_put((problem, shared))
        self._spare: queue.SimpleQueue = queue.SimpleQueue()

    def compile(self) -> None:
        self._spare.put(self._run(self._buffers(), 0, 0))

    def fit(self, waiting: np.ndarray, results: Estimates) -> None:
        """Fit the pixels with those numbers. The slow ones are regrouped, until all have ended."""
        bookmarks = np.broadcast_to(0.0, (2, len(waiting)))  # the last rows tell of a start
        while len(waiting):
            left_over = self.block // _LEFT_OVER if len(waiting) > self.block else 0
            left = []
            for first in range(0, len(waiting), self.chunk):
                part = slice(first, first + self.chunk)
                buffers = self._filled(waiting[part], bookmarks[:, part])
                buffers = self._run(buffers, len(waiting[part]), left_over)
                left.append(_collect(buffers.outcome, waiting[part], results))
                self._spare.put(buffers)
            waiting, bookmarks = (np.hstack(arrays) for arrays in zip(*left, strict=True))

    def _filled(self, pixels: np.ndarray, bookmark: np.ndarray) -> _Buffers:
        buffers, which = self._buffers(), _index(pixels)
        buffers.bookmark[-len(bookmark) :, : len(pixels)] = bookmark
        for key, array in self._maps.items():
            for row in _rows(array, which):
                buffers.maps[key][row][..., : len(pixels)] = as_float64(array[row][..., which])
        return buffers

    def _run(self, buffers: _Buffers, count: int, left_over: int) -> _Buffers:
        limits = count, left_over, self._max_steps, self.block
        with jax.enable_x64(True):  # the setting belongs to a thread
            outcome = self._program(*self._shared, *buffers, *limits)
        return buffers._replace(outcome=jax.block_until_ready(outcome))

    def _buffers(self) -> _Buffers:
        """Fresh memory is slow, so they are used again."""
        with contextlib.suppress(queue.Empty):
            return self._spare.get_nowait()
        maps = {key: _aligned(*a.shape[:-1], self.chunk) for key, a in self._maps.items()}
        bookmark = _aligned(self._problem.size + 2, self.chunk)
        blank = blank_estimates(self._problem, self.chunk, self._with_covariance, np.zeros)
        with jax.enable_x64(True):
            return _Buffers(
                maps, bookmark, jax.device_put((blank, bookmark.copy()), may_alias=False)
            )


def _collect(outcome: Outcome, pixels: np.ndarray, results: Estimates) -> tuple[np.ndarray, ...]:
    """Store the results of one chunk. Return the pixels that are running, and their bookmarks."""
    found, reached = jax.tree.map(lambda part: np.asarray(part)[..., : len(pixels)], outcome)
    which = _index(pixels)
    for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
        for row in _rows(whole, which):
            whole[row][..., which] = part[row]
    running = np.flatnonzero(found.status == RUNNING)
    return pixels[running], reached[:, running]


def _index(pixels: np.ndarray) -> slice | np.ndarray:
    is_run = pixels[-1] - pixels[0] == len(pixels) - 1
    return slice(pixels[0], pixels[-1] + 1) if is_run else pixels


def _rows(array: Values, which: slice | np.ndarray) -> Any:
    """NumPy is slow to take scattered pixels from several rows at once."""
    return [...] if isinstance(which, slice) else np.ndindex(array.shape[:-1])


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start at a multiple of 64 bytes, which JAX reads on a CPU without a copy."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
