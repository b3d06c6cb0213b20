"""Counting pixels for `progress`, in a fit that may pass over them many times."""

import jax

from jaxmoments._kernels import Progress

_SHARE_OF_A_PASS = 0.1  # of what is left, where the number of passes is not known


class Tally:
    """What it reports never goes back, and adds up to the number of pixels."""

    def __init__(self, progress: Progress | None, pixels: int, has_one_pass: bool) -> None:
        self._progress, self._pixels, self._has_one_pass = progress, pixels, has_one_pass
        self._fitted = self._reported = 0

    def __call__(self, fitted: int) -> None:
        self._fitted += fitted
        left = (1 - _SHARE_OF_A_PASS) ** (self._fitted / self._pixels)
        self._report(self._fitted if self._has_one_pass else int(self._pixels * (1 - left)))

    def finish(self, is_in_graph: bool) -> None:
        """A compiled program reports all its pixels at once, each time that it runs."""
        if is_in_graph and (progress := self._progress) is not None:

            def report() -> None:
                progress(self._pixels - self._reported)

            jax.debug.callback(report)
        else:
            self._report(self._pixels)

    def _report(self, done: int) -> None:
        if self._progress is not None and done > self._reported:
            self._progress(done - self._reported)
            self._reported = done
