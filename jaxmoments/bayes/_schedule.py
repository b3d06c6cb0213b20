"""Sampling many pixels, a block at a time."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmoments._core import InputError, release_memory
from jaxmoments._kernels import capacity
from jaxmoments._likelihood import Inputs
from jaxmoments.bayes._approximations import by_laplace, by_variation
from jaxmoments.bayes._block import Block, Settings, at_least_two
from jaxmoments.bayes._diagnostics import Flag
from jaxmoments.bayes._importance import by_importance
from jaxmoments.bayes._nuts import EFFORTS, by_chains, compile_chains
from jaxmoments.bayes._posterior import goodness_of
from jaxmoments.bayes._proposals import Drawn
from jaxmoments.bayes._summaries import Summaries, diagnosed
from jaxmoments.fitting import FitResult, Status

_FEWER_LANES = 4  # times, for the few pixels that importance sampling leaves


class _Stage(NamedTuple):
    method: str
    attempt: int = 0


_BY_CHAINS = [_Stage("nuts", attempt) for attempt in range(len(EFFORTS))]
# A pixel that one stage leaves flagged goes on to the next.
_STAGES = {
    "nuts": _BY_CHAINS,
    "auto": [_Stage("importance"), *_BY_CHAINS[1:]],
    "laplace": [_Stage("laplace")],
    "svi": [_Stage("svi")],
}


class Schedule:
    """Shares blocks out to threads, and gives pixels that fail their diagnostics another try.

    With a `first_pixel` the inputs are part of a map, and are not refused if none can be sampled.
    """

    def __init__(
        self,
        settings: Settings,
        inputs: Inputs,
        method: str,
        keep_draws: bool,
        progress: Callable[[float], object] | None,
        first_pixel: int | None,
    ) -> None:
        self._settings, self._inputs, self._stages = settings, inputs, _STAGES[method]
        self._keep_draws, self._progress = keep_draws, progress or (lambda _: None)
        self._first, self._may_refuse = first_pixel or 0, first_pixel is None
        self._results: PyTree = None  # the summaries, once the first block is done
        self._stopped, self._capacity = threading.Event(), capacity()
        self.unbounded: set[str] = set()
        self.chi2 = np.full(inputs.pixels, np.nan)  # of the best fits
        self.dof = np.zeros(inputs.pixels, np.int32)
        self.effective_dof = np.zeros(inputs.pixels)

    def finish(self) -> Summaries:
        """Sample every pixel."""
        with _blas_on_one_thread():
            return self._through_all_stages()

    def _through_all_stages(self) -> Summaries:
        pending = np.arange(self._inputs.pixels)
        pool = self._pool = ThreadPoolExecutor(self._capacity.threads)
        try:
            for stage in self._stages:
                size = self._block_size(stage)
                blocks = [pending[first : first + size] for first in range(0, len(pending), size)]
                if blocks and (self._results is None or stage in self._stages[1:2]):
                    self._sample(blocks.pop(0), stage)  # alone, so that it is compiled once
                list(pool.map(self._sample, blocks, [stage] * len(blocks)))
                pending = self._worth_another_try()
        finally:
            self._stopped.set()  # an interrupt must not wait for the whole sky
            pool.shutdown(cancel_futures=True)
            release_memory()
        self._refuse_unless(np.isfinite(self._results.divergences).any())
        return self._results

    def _block_size(self, stage: _Stage) -> int:
        """Pixels in a block. It ignores how many are left, so that one program serves them all."""
        is_left_over = stage.method != self._stages[0].method
        lanes = self._capacity.lanes // (_FEWER_LANES if is_left_over else 1)
        is_few = self._inputs.pixels <= 2 and self._may_refuse
        return 2 if is_few else max(2, lanes // self._settings.chains)

    def _worth_another_try(self) -> np.ndarray:
        """The flagged pixels that more effort could fix. With few draws R-hat is high by chance."""
        flags, worst = self._results.flags, np.concatenate(list(self._results.r_hat.values()))
        by_chance = worst.max(axis=0) < 1 + 40 / (self._settings.draws * self._settings.chains)
        hopeless = (Flag.NO_FIT | Flag.IMPROPER).value | Flag.R_HAT.value * by_chance
        return np.flatnonzero(flags & ~hopeless)

    def _sample(self, pixels: np.ndarray, stage: _Stage) -> None:
        is_first = stage == self._stages[0]

        def advance(share: float) -> None:
            if self._stopped.is_set():
                raise InterruptedError
            self._progress(is_first * share * len(pixels))

        # XLA compiles again for each size of block.
        is_padded = stage.method != "importance" or self._capacity.needs_padding
        places = np.resize(pixels, self._block_size(stage)) if is_padded else at_least_two(pixels)
        with jax.enable_x64(True):  # the setting belongs to a thread
            block = Block.of(self._settings, self._inputs, places, self._first)
            block = self._surveyed(block, stage)
            best = block.best_fit()
            self.chi2[places], self.dof[places], self.effective_dof[places] = goodness_of(best)
            if stage.method == "nuts":
                drawn = by_chains(block, stage.attempt, advance)
            else:
                drawn = _without_chains(block, best, stage.method)
                advance(1)
        self._keep(diagnosed(block, drawn, stage.method, self._keep_draws), pixels)

    def _keep(self, found: Summaries, pixels: np.ndarray) -> None:
        if self._results is None:
            self._results = jax.tree.map(
                lambda part: np.empty((*part.shape[:-1], self._inputs.pixels), part.dtype), found
            )
        for whole, part in zip(*map(jax.tree.leaves, (self._results, found)), strict=True):
            whole[..., pixels] = part[..., : len(pixels)]

    def _surveyed(self, block: Block, stage: _Stage) -> Block:
        """Find the block's minima. For the first block, the chains compile at the same time."""
        if self._results is None and stage.method == "nuts":
            self._pool.submit(jax.enable_x64(True)(compile_chains), block)
        block = block._replace(survey=self._settings.starts.survey(block.inputs))
        self.unbounded.update(name for name, where in block.survey.unbounded.items() if where.any())
        if self._results is None:
            self._first_status = Status(int(block.survey.minima[0].status[0]))
            if self._may_refuse and not block.survey.has_fit.any():
                self._settings.starts.explain_failure(self._inputs)
            if self._inputs.pixels <= len(block.pixels):  # a larger map may only begin badly
                self._refuse_unless(block.is_usable.any())
        return block

    def _refuse_unless(self, any_is_usable: bool | np.bool_) -> None:
        if any_is_usable or not self._may_refuse:
            return
        if names := sorted(self.unbounded):
            raise InputError(
                f"The posterior is improper: the data do not bound {', '.join(names)}. Give "
                f"{'each' if names[1:] else 'it'} a prior, or fix it."
            )
        raise InputError(f"There is no fit to start from: {self._first_status.message}.")


def _blas_on_one_thread() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS to one thread, since more would only spin, if threadpoolctl is installed."""
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return contextlib.nullcontext()
    return threadpool_limits(1, "blas")


def _without_chains(block: Block, best: FitResult, method: str) -> Drawn:
    if method != "laplace":
        return {"importance": by_importance, "svi": by_variation}[method](block)
    settings, count = block.settings, block.settings.chains * block.settings.draws
    where = block.is_usable, settings.seed, block.pixels
    return by_laplace(settings.problem, block.inputs, best, *where, count)
