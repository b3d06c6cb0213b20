"""Sampling many pixels, a block at a time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmoments._core import InputError, cores
from jaxmoments._likelihood import Inputs
from jaxmoments.bayes._block import EFFORTS, Block, Settings
from jaxmoments.bayes._flags import Flag
from jaxmoments.bayes._summaries import Summaries, summarise
from jaxmoments.fitting._status import Status

_FEW_PIXELS = 2
_LANES = {"cpu": 128}
_LANES_ELSEWHERE = 8192


class Schedule:
    """Shares blocks out to threads, and gives pixels that fail their diagnostics another try."""

    def __init__(
        self,
        settings: Settings,
        inputs: Inputs,
        method: str,
        keep_draws: bool,
        progress: Any,
    ) -> None:
        self._settings, self._inputs, self._method = settings, inputs, method
        self._keep_draws, self._progress = keep_draws, progress or (lambda _: None)
        self._pixels = inputs.pixels
        self.unbounded: set[str] = set()
        self._results: Any = None
        self.may_refuse, self.best = True, np.full((2, self._pixels), np.nan)
        self._stopped = threading.Event()

    def finish(self) -> Summaries:
        """Sample every pixel."""
        pending = np.arange(self._pixels)
        lanes = _LANES.get(jax.default_backend(), _LANES_ELSEWHERE)
        size = max(_FEW_PIXELS, lanes // self._settings.chains * (self._pixels > _FEW_PIXELS))
        pool = self._pool = ThreadPoolExecutor(cores() if jax.default_backend() == "cpu" else 1)
        try:
            for attempt in range(len(EFFORTS) if self._method == "nuts" else 1):
                blocks = [pending[first : first + size] for first in range(0, len(pending), size)]
                if not attempt:  # alone, so that it is compiled once
                    self._sample(blocks.pop(0), size, attempt)
                list(pool.map(lambda block, n=attempt: self._sample(block, size, n), blocks))
                pending = self._worth_another_try()
        finally:
            self._stopped.set()  # an interrupt must not wait for the whole sky
            pool.shutdown(cancel_futures=True)
        self._refuse_unless(np.isfinite(self._results.divergences).any())
        return self._results

    def _worth_another_try(self) -> np.ndarray:
        """With few draws R-hat is high by chance, and no effort would lower it."""
        flags, worst = self._results.flags, np.concatenate(list(self._results.r_hat.values()))
        by_chance = worst.max(axis=0) < 1 + 40 / (self._settings.draws * self._settings.chains)
        hopeless = (Flag.NO_FIT | Flag.IMPROPER).value | Flag.R_HAT.value * by_chance
        return np.flatnonzero(flags & ~hopeless)

    def _sample(self, pixels: np.ndarray, size: int, attempt: int) -> None:
        def advance(share: float) -> None:
            if self._stopped.is_set():
                raise InterruptedError
            self._progress(0 if attempt else share * len(pixels))

        with jax.enable_x64(True):  # the setting belongs to a thread
            block = Block(self._settings, self._inputs, np.resize(pixels, size))
            if self._results is None:
                self._prepare(block)
            else:
                self._look_around(block)
            if self._method == "nuts":
                record = block.by_chains(attempt, advance)
            else:
                record = block.by_approximation(self._method)
                advance(1)
            found = summarise(block, record, self._method == "nuts", self._keep_draws)
        best = block.survey.minima[0]
        self.best[:, pixels] = np.where(best.converged, [best.chi2, best.dof], np.nan)[
            :, : len(pixels)
        ]
        if self._results is None:
            self._results = jax.tree.map(
                lambda part: np.empty((*part.shape[:-1], self._pixels), part.dtype), found
            )
        for whole, part in zip(*map(jax.tree.leaves, (self._results, found)), strict=True):
            whole[..., pixels] = part[..., : len(pixels)]

    def _prepare(self, block: Block) -> None:
        """For the first block, the fits and the chains compile side by side."""

        def compile_chains() -> None:
            with jax.enable_x64(True):
                block.compile_chains()

        compiled = self._pool.submit(compile_chains if self._method == "nuts" else lambda: None)
        self._look_around(block)
        self._first_status = Status(int(block.survey.minima[0].status[0]))
        if self.may_refuse and not block.survey.has_fit.any():
            self._settings.starts.explain_failure(self._inputs)
        if self._pixels <= len(block.is_usable):  # a larger map may only begin with bad pixels
            self._refuse_unless(block.is_usable.any())
        compiled.result()

    def _look_around(self, block: Block) -> None:
        block.look_around()
        self.unbounded.update(name for name, where in block.survey.unbounded.items() if where.any())

    def _refuse_unless(self, any_is_usable: Any) -> None:
        if any_is_usable or not self.may_refuse:
            return
        if names := sorted(self.unbounded):
            raise InputError(
                f"The posterior is improper: the data do not bound {', '.join(names)}. Give "
                f"{'each' if names[1:] else 'it'} a prior, or fix it."
            )
        raise InputError(f"There is no fit to start from: {self._first_status.message}.")
