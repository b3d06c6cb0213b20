"""Work on maps from files to files, in parts that fit in memory and outlast an interruption.

A few pixels stand for a whole map in a trial, a table or a figure.
"""

import abc
import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import Document, InputError, Values
from jaxmoments._likelihood import Arguments, Covariance
from jaxmoments.cli.commands import cluster
from jaxmoments.cli.commands._remarks import progress_bar
from jaxmoments.cli.output import STAGING, MapWriter, Sample, checkpoints, results_folder
from jaxmoments.cli.run_files import Run
from jaxmoments.io.healpix import Geometry

_SHOWN_NSIDE = 128

_PerPixel = Int[np.ndarray, " pixel"]

_Result = TypeVar("_Result")  # of one part
_Read = TypeVar("_Read")
Advance = Callable[[float], None]  # takes the number of pixels done since its last call


def spread_pixels(geometry: Geometry, nside: int) -> _PerPixel:
    """About as many pixels as a map of that nside has, spread evenly; or all if they are fewer."""
    import healpy

    if geometry.car is not None:
        return np.linspace(0, geometry.pixels - 1, min(geometry.pixels, 12 * nside**2), dtype=int)
    if geometry.nside <= nside:
        return np.arange(geometry.pixels)
    centres = healpy.pix2vec(nside, np.arange(12 * nside**2), nest=geometry.nest)
    return healpy.vec2pix(geometry.nside, *centres, nest=geometry.nest)


def shown_pixels(geometry: Geometry) -> _PerPixel:
    """The pixels from which tables and figures are made."""
    return spread_pixels(geometry, _SHOWN_NSIDE)


def count_observed(arguments: Arguments) -> _PerPixel:
    """How many usable values each pixel has."""
    data, sigma = arguments.data, arguments.sigma
    is_seen = np.isfinite(data) & (True if isinstance(sigma, Covariance) else sigma > 0)
    return is_seen.reshape(-1, data.shape[-1]).sum(axis=0)


def best_observed(pixels: _PerPixel, counts: _PerPixel, most: int) -> Int[np.ndarray, " chosen"]:
    """At most `most` of the pixels with the highest count, evenly spaced."""
    best = np.flatnonzero(counts == counts.max())
    return pixels[best[:: -(-len(best) // most)]]


def median_pixel(pixels: _PerPixel, values: Float[Values, " pixel"]) -> Int[np.ndarray, " 1"]:
    """The pixel with the median value, as an array of length 1."""
    return pixels[np.argsort(values)[[len(pixels) // 2]]]


class MapWork(abc.ABC, Generic[_Result]):
    """Work on maps in parts, which the processes divide, and write into the same files."""

    activity: str  # as the progress bar names it
    _sample: Sample | None = None

    def __init__(self, run: Run, geometry: Geometry, part_size: int) -> None:
        self._run, self._geometry, self._parts = run, geometry, geometry.parts(part_size)

    @property
    def plan(self) -> Document:
        """The settings that must be unchanged for an interrupted run to resume."""
        return self._run.fingerprint() | {"parts": len(self._parts)}

    def finish(self, staging: Path) -> None:
        """Compute and write this process's share of what is not yet done."""
        with cluster.together():  # so that all see the same parts waiting
            waiting = [p for p in self._parts if not checkpoints.is_done(staging, _step(p))]
        if len(waiting) < len(self._parts) and cluster.is_first():
            print(f"Going on from {len(self._parts) - len(waiting)} of {len(self._parts)} parts.")
        with cluster.together():
            self._compute_and_store(staging, cluster.own_share(waiting))

    @abc.abstractmethod
    def report(self, staging: Path) -> bool:
        """Once all parts are done, print and write the rest. Tell whether anything converged."""

    @abc.abstractmethod
    def _compute(self, part: slice, arguments: Arguments, advance: Advance) -> _Result:
        """The result of one part."""

    @abc.abstractmethod
    def _write(
        self, staging: Path, maps: MapWriter, part: slice, result: _Result
    ) -> checkpoints.Arrays:
        """Write it, and return what the report will need of it."""

    def _recalled(self, staging: Path) -> Iterator[checkpoints.Arrays]:
        """What `_write` returned for each part, in whichever run or process."""
        return (checkpoints.recall(staging, _step(part)) for part in self._parts)

    def _compute_and_store(self, staging: Path, own: list[slice]) -> None:
        run = self._run
        maps = MapWriter(
            staging,
            run.model,
            run.channels.unit,
            run.keys.data.stokes,
            self._geometry,
            self._sample,
        )

        def store(part: slice, result: _Result) -> None:
            checkpoints.record(staging, _step(part), self._write(staging, maps, part, result))

        writing: Future[None] | None = None
        pixels = sum(part.stop - part.start for part in own)
        with (
            progress_bar(self.activity, pixels, cluster.is_first()) as advance,
            ThreadPoolExecutor(1) as pool,
        ):
            # The pool does not wait for a thread whose start was interrupted, so it starts idle.
            pool.submit(int).result()
            for part, arguments in read_ahead(run.arguments, own):
                result = self._compute(part, arguments, advance)
                if writing is not None:
                    writing.result()
                writing = pool.submit(store, part, result)
                del result  # which is then freed as soon as it is written
            if writing is not None:
                writing.result()


def carry_out(
    path: Path,
    folder: Path,
    overwrite: bool,
    of_table: Callable[[Run, Path, bool], bool],
    of_maps: Callable[[Run, Geometry], MapWork],
) -> bool:
    """Work on the table or the maps of a run file. Tell whether anything converged."""
    with contextlib.ExitStack() as stack:
        with cluster.together():
            run = Run(path)
            if run.geometry is None:
                if not cluster.is_alone():
                    raise InputError("A table has no pixels to share. Drop --distributed.")
                return of_table(run, folder, overwrite)
            work = of_maps(run, run.geometry)
            if cluster.is_first():
                stack.enter_context(results_folder(folder, overwrite, work.plan))
        work.finish(folder / STAGING)
        return work.report(folder / STAGING) if cluster.is_first() else True


def values_in_a_pixel(run: Run, for_each_parameter: int) -> float:
    """The number of values that are read and written for each pixel."""
    *_, data, sigma, _, stokes = run.arguments(slice(0, 12))
    noise = sigma.matrix if isinstance(sigma, Covariance) else sigma
    parameters = len(stokes) * len(run.model._all_names())
    return (data.size + noise.size) / 12 + for_each_parameter * parameters


def even_size(most: float, least: int) -> int:
    """Three times a power of two, which divides the sky evenly. `least` must be one."""
    return 3 * 2 ** int(np.log2(max(most, least) / 3))


def read_ahead(read: Callable[[slice], _Read], parts: list[slice]) -> Iterator[tuple[slice, _Read]]:
    """Yield each part with its data, while a thread reads the next."""
    with ThreadPoolExecutor(1) as pool:
        coming = [pool.submit(read, part) for part in parts[:1]]
        for part, following in itertools.zip_longest(parts, parts[1:]):
            arguments = coming.pop().result()
            coming += [] if following is None else [pool.submit(read, following)]
            yield part, arguments


def _step(part: slice) -> str:
    return f"pixels-{part.start}"
