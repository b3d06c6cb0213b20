"""A fit of maps from files to files, in parts that fit in memory and outlast an interruption."""

import itertools
import json
import operator
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmoments._core import Values
from jaxmoments.fitting import Covariance, FitResult, Status, fit
from jaxmoments.fitting._parts import PartFitter
from jaxmoments.fitting._sharing._pivots import Pivots, find_pivots
from jaxmoments.fitting._sharing._priors import Sums
from jaxmoments.fitting._sharing._shared import Part
from jaxmoments.io import _progress
from jaxmoments.io._run import Run
from jaxmoments.io._run_regions import run_regions
from jaxmoments.io.healpix import Geometry, MapWriter, layout_of
from jaxmoments.runs import _processes
from jaxmoments.runs._display import progress_bar

_VALUES_IN_A_PART = 2**24  # read or written
_TRIED_PIXELS = 192
_KEPT_SUMS = "good", "objective", "rounding", "pull", "curvature"  # as a checkpoint names them


class MapFit:
    """Each process takes its share of the parts, and writes them into the same files."""

    def __init__(self, run: Run, geometry: Geometry) -> None:
        self._run, self._geometry = run, geometry
        devices = tuple(jax.local_devices()) if jax.local_device_count() > 1 else ()
        self._fitter = PartFitter(**run.fit_options, devices=devices)
        if run.shared:
            self._regions, self._cells = run_regions(run)
        self._try_some_pixels()
        self._parts = geometry.parts(_part_size(run))

    @property
    def plan(self) -> dict[str, Any]:
        """What must be the same for a run to go on from another."""
        return self._run.fingerprint() | {"parts": len(self._parts)}

    def finish(self, staging: Path) -> None:
        """Fit and write this process's share of what is not yet done."""
        pivots = self._find_pivots(staging) if self._run.shared else None
        with _processes.together():  # so that all see the same parts waiting
            waiting = [p for p in self._parts if not _progress.is_done(staging, _step(p))]
        if len(waiting) < len(self._parts) and _processes.is_first():
            print(f"Going on from {len(self._parts) - len(waiting)} of {len(self._parts)} parts.")
        with _processes.together():
            self._fit_and_store(staging, _processes.own_share(waiting), pivots)

    def _fit_and_store(self, staging: Path, own: list[slice], pivots: Pivots | None) -> None:
        run = self._run
        writer = MapWriter(
            staging, run.model, run.channels.unit, run.keys.data.stokes, self._geometry
        )

        def store(result: FitResult, part: slice) -> None:
            writer.write_fit(result, part.start)
            _progress.record(staging, _step(part), _totals(result))

        stored: Future[None] | None = None
        with (
            progress_bar("Fitting", len(own), _processes.is_first()) as advance,
            ThreadPoolExecutor(1) as pool,
        ):
            # The pool does not wait for a thread whose start was interrupted, so it starts idle.
            pool.submit(int).result()
            for part, arguments in _read_ahead(run.arguments, own):
                if pivots is None:
                    result = self._fitter.fit(arguments)
                else:
                    result = self._fitter.fit_about(self._with_shared(part, arguments), pivots)
                if stored is not None:
                    stored.result()
                stored = pool.submit(store, result, part)
                advance(1)
            if stored is not None:
                stored.result()

    def totals(self, staging: Path) -> dict[str, Any]:
        """Those of all parts, once all are done."""
        parts = [_progress.recall(staging, _step(part)) for part in self._parts]
        sums = {key: sum(part[key] for part in parts) for key in ("counts", "chi2", "dof")}
        return sums | {"layout": json.loads(str(parts[0]["layout"]))}

    def _try_some_pixels(self) -> None:
        """Refuse now a model or noise with which not even the best observed could be fitted."""
        pixels = spread_pixels(self._geometry, 64)
        data, sigma = self._run.arguments(pixels)[2:4]
        is_seen = np.isfinite(data) & (True if isinstance(sigma, Covariance) else sigma > 0)
        counts = is_seen.reshape(-1, len(pixels)).sum(axis=0)
        best = np.flatnonzero(counts == counts.max())
        chosen = pixels[best[:: -(-len(best) // _TRIED_PIXELS)]]
        arguments = self._run.arguments(chosen)
        if self._run.shared:
            self._with_shared(chosen, arguments)
        elif counts.any():
            options: dict[str, Any] = self._run.fit_options | {
                "search": "local",
                "keep_covariance": False,
            }
            with warnings.catch_warnings(action="ignore"):
                fit(**arguments._asdict() | options)

    def _with_shared(self, pixels: slice | np.ndarray, arguments: Any) -> Part:
        return self._fitter.with_shared(arguments, self._regions, self._cells(np.r_[pixels]))

    def _find_pivots(self, staging: Path) -> Pivots:
        """Each step reads the maps once. Its sums are kept, and so it is never taken twice."""
        first = self._with_shared(self._parts[0], self._run.arguments(self._parts[0]))
        own, steps = _processes.own_share(self._parts), itertools.count()

        def sweep(values: Any) -> Sums:
            step = f"sweep-{next(steps)}"
            if _processes.gathered(np.int8(_progress.is_done(staging, step))).all():
                kept = _progress.recall(staging, step)
                return Sums(*(kept[key] for key in _KEPT_SUMS))
            total = Sums.empty(*values.shape)
            with _processes.together():
                for part, arguments in _read_ahead(self._run.arguments, own):
                    sums = self._with_shared(part, arguments).sums(values, self._fitter.settings)
                    total = jax.tree.map(operator.add, total, jax.device_get(sums))
            total = jax.tree.map(lambda rows: rows.sum(axis=0), _processes.gathered(total))
            if _processes.is_first():
                _progress.record(staging, step, dict(zip(_KEPT_SUMS, total, strict=True)))
            return total

        with progress_bar("Finding the shared parameters", None, _processes.is_first()):
            return jax.device_get(find_pivots(first.priors, sweep, self._fitter.settings, False))


def spread_pixels(geometry: Geometry, nside: int) -> np.ndarray:
    """Those at the centres of a map of that nside, or all if there are no more."""
    import healpy

    if geometry.nside <= nside:
        return np.arange(geometry.pixels)
    centres = healpy.pix2vec(nside, np.arange(12 * nside**2), nest=geometry.nest)
    return healpy.vec2pix(geometry.nside, *centres, nest=geometry.nest)


def median_pixel(pixels: np.ndarray, values: Values) -> np.ndarray:
    """The one with the median value, in an array of its own."""
    return pixels[np.argsort(values)[[len(pixels) // 2]]]


def _part_size(run: Run) -> int:
    """Three times a power of two, which divides the sky evenly."""
    *_, data, sigma, _, stokes = run.arguments(slice(0, 12))
    noise = sigma.matrix if isinstance(sigma, Covariance) else sigma
    values = (data.size + noise.size) / 12 + 2 * len(stokes) * len(run.model._all_names())
    return 3 * 2 ** max(6, int(np.log2(_VALUES_IN_A_PART / (3 * values))))


def _read_ahead(read: Callable[[slice], Any], parts: list[slice]) -> Iterator[tuple[slice, Any]]:
    with ThreadPoolExecutor(1) as pool:
        coming = [pool.submit(read, part) for part in parts[:1]]
        for part, following in itertools.zip_longest(parts, parts[1:]):
            arguments = coming.pop().result()
            coming += [] if following is None else [pool.submit(read, following)]
            yield part, arguments


def _step(part: slice) -> str:
    return f"pixels-{part.start}"


def _totals(result: FitResult) -> dict[str, Any]:
    return {
        "counts": np.bincount(result.status, minlength=len(Status)),
        "chi2": result.chi2[result.converged].sum(),
        "dof": result.dof[result.converged].sum(),
        "layout": json.dumps(layout_of(result)),
    }
