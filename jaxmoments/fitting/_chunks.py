"""Sharing pixels out among the cores, in chunks that bound memory and compilation."""

import itertools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxmoments._core import Values
from jaxmoments.fitting._blocks import fit_chunk
from jaxmoments.fitting._compiler._backends import backend, cores, enlarged
from jaxmoments.fitting._estimates import Estimates, blank_estimates
from jaxmoments.fitting._problem import Problem
from jaxmoments.fitting._quick._route import fit_chunk_quickly, is_plain, with_common_noise
from jaxmoments.fitting._routes import Route
from jaxmoments.fitting._status import HANDED_OVER, Status

Progress = Callable[[int], object]

_FEW_PIXELS = 8
_LEAST_FOR_QUICK = 2**15  # pixels, below which even many fits would not repay a second program
_CHUNKS_IN_A_TASK = 4  # enough for their slow pixels to fill blocks of their own
_QUICK_CHUNKS = 24  # of which fewer are slow


class Job:
    """A fit in float64 from NumPy arrays into NumPy arrays, on which threads can work."""

    def __init__(
        self,
        problem: Problem,
        inputs: Mapping[str, Values],
        max_steps: int,
        with_covariance: bool,
        few_pixels: int = _FEW_PIXELS,
    ) -> None:
        self._problem, self._with_covariance = problem, with_covariance
        self._pixels, self._done = inputs["data"].shape[-1], 0
        self._results = blank_estimates(problem, self._pixels, with_covariance, np.empty)
        sizes = (
            enlarged(*problem.block_and_chunk) if self._pixels > few_pixels else (_FEW_PIXELS,) * 2
        )
        self._routes = [Route(fit_chunk, problem, inputs, sizes, max_steps, with_covariance)]
        if self._pixels >= _LEAST_FOR_QUICK and not problem.is_brief and is_plain(problem):
            quick = problem, with_common_noise(inputs), enlarged(*sizes)
            self._routes.insert(0, Route(fit_chunk_quickly, *quick, max_steps, with_covariance))
            with ThreadPoolExecutor() as pool:
                list(pool.map(Route.compile, self._routes))

    def first_block_succeeds(self) -> bool:
        """Fit a few pixels, and tell whether any of them converged."""
        first = range(min(self._routes[-1].block, self._pixels))
        if self._pixels <= self._routes[-1].chunk:
            results, self._done = self._results, len(first)
        else:  # the first touch of a large result is slow, and better left to all the cores
            results = blank_estimates(self._problem, len(first), self._with_covariance, np.empty)
        self._fit(first, results)
        return bool((results.status[: len(first)] <= Status.AT_BOUND).any())

    def finish_on_all_cores(self, progress: Progress | None) -> Estimates:
        """XLA would leave all cores but one idle, so threads share out the chunks."""
        rest, first = range(self._done, self._pixels), self._routes[0]
        workers = max(1, backend().threads_per_core * cores())
        most = first.chunk * (_CHUNKS_IN_A_TASK if len(self._routes) == 1 else _QUICK_CHUNKS)
        count = workers * max(1, -(-len(rest) // (workers * most)))
        share = first.block * max(1, -(-len(rest) // (count * first.block)))
        tasks = [rest[start : start + share] for start in range(0, len(rest), share)]
        pool = ThreadPoolExecutor(workers)
        try:
            counts = pool.map(self._fit, tasks, itertools.repeat(self._results))
            for done in itertools.chain([self._done], counts):
                if progress is not None:
                    progress(done)
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the whole sky
        return self._results

    def _fit(self, task: range, results: Estimates) -> int:
        """Fit a run of pixels, each by the first route that keeps it."""
        pixels = np.arange(task.start, task.stop)
        for route in self._routes:
            route.fit(pixels, results)
            pixels = pixels[results.status[pixels] == HANDED_OVER]
        return len(task)
