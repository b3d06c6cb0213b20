"""`jaxmoments fit`, of a spectrum, or of maps a part at a time."""

import dataclasses
import itertools
import json
import operator
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmoments._core import Document, InputError, Keywords
from jaxmoments._likelihood import Arguments
from jaxmoments.cli.commands import cluster
from jaxmoments.cli.commands._catalogue import fit_catalogue
from jaxmoments.cli.commands._parts import (
    Advance,
    MapWork,
    best_observed,
    carry_out,
    count_observed,
    even_size,
    median_pixel,
    read_ahead,
    shown_pixels,
    spread_pixels,
    values_in_a_pixel,
)
from jaxmoments.cli.commands._remarks import add_remarks, doubts, print_remarks, progress_bar
from jaxmoments.cli.output import (
    MapWriter,
    Sample,
    calibration_summary,
    checkpoints,
    layout_of,
    read_map_fit,
    results_folder,
    write_spectrum_fit,
    write_summary,
)
from jaxmoments.cli.run_files import Run, run_regions
from jaxmoments.fitting import FitResult, Part, PartFitter, Pivots, Status, estimate_shared, fit
from jaxmoments.io.healpix import Geometry
from jaxmoments.io.saved import write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_VALUES_IN_A_PART = 2**24  # read or written
_SMALLEST_PART = 192
_TRIED_PIXELS = 192
_CALIBRATION = "gains", "gain_errors", "offsets", "offset_errors"


class MapFit(MapWork[FitResult]):
    """A fit of maps: first any shared parameters, gains and offsets, and then each pixel."""

    activity = "Fitting"
    _sample: Sample

    def __init__(self, run: Run, geometry: Geometry) -> None:
        size = even_size(_VALUES_IN_A_PART / values_in_a_pixel(run, 2), _SMALLEST_PART)
        super().__init__(run, geometry, size)
        devices = tuple(jax.local_devices()) if jax.local_device_count() > 1 else ()
        photometry = run.photometry()
        self._fitter = PartFitter(**run.fit_options, devices=devices, **photometry)
        self._has_common = bool(run.shared or photometry)
        if photometry and self._fitter.search == "global":
            raise InputError(
                f"{run.path}: a global search cannot fit the gains or offsets of maps, which are "
                "common to all pixels. Remove `search`, or else `calibration` and `offset_rms`."
            )
        if run.shared:
            self._regions, self._cells = run_regions(run)
        self._sample = Sample(shown_pixels(geometry))
        self._try_some_pixels()

    def finish(self, staging: Path) -> None:
        self._pivots = self._find_pivots(staging) if self._has_common else None
        super().finish(staging)

    def report(self, staging: Path) -> bool:
        from jaxmoments import plots

        parts = list(self._recalled(staging))
        counts = np.sum([part["counts"] for part in parts], axis=0)
        chi2, dof = (sum(part[key] for part in parts) for key in ("chi2", "dof"))
        layout, pixels = json.loads(str(parts[0]["layout"])), self._sample.pixels
        common: Keywords = {key: parts[0][key] for key in _CALIBRATION if key in parts[0]}
        shown = read_map_fit(staging, layout, self._sample)
        shown = dataclasses.replace(shown, channels=self._run.channels, **common)
        print_remarks(self._run)
        objections = doubts(self._run, shown)
        print("\n".join([*shown._describe_map(counts), *objections]))
        if counts[Status.NOT_CONVERGED :].sum() > counts[Status.NO_DATA]:
            print("maps/status.fits tells which pixels those are.")
        content = {
            **layout,
            "nside": self._geometry.nside or None,
            "pixels": {code.name.lower(): counts[code] for code in Status},
            "chi2": chi2,
            "dof": dof,
            **calibration_summary(shown),
            "warnings": objections,
        }
        write_summary(staging, content)
        add_remarks(staging, self._run)
        with ThreadPoolExecutor(1) as pool:  # the spectrum is compiled while the maps are drawn
            spectrum = pool.submit(_typical_spectrum, self._run, staging, layout, shown, pixels)
            if self._geometry.car is None:
                plots.maps(shown, nest=self._geometry.nest).savefig(staging / "maps.png")
        if (figure := spectrum.result()) is not None:
            figure.savefig(staging / "spectrum.png")
        return bool(counts[: Status.AT_BOUND + 1].any())

    def _compute(self, part: slice, arguments: Arguments, advance: Advance) -> FitResult:
        if self._pivots is None:
            result = self._fitter.fit(arguments)
        else:
            result = self._fitter.fit_about(self._with_shared(part, arguments), self._pivots)
        advance(part.stop - part.start)
        return result

    def _write(
        self, staging: Path, maps: MapWriter, part: slice, result: FitResult
    ) -> checkpoints.Arrays:
        maps.write_fit(result, part.start)
        return {
            "counts": np.bincount(result.status, minlength=len(Status)),
            "chi2": result.chi2[result.converged].sum(),
            "dof": result.dof[result.converged].sum(),
            "layout": json.dumps(layout_of(result)),
            **{key: own for key in _CALIBRATION if (own := getattr(result, key)) is not None},
        }

    def _try_some_pixels(self) -> None:
        """Refuse now a model or noise with which not even the best observed could be fitted."""
        pixels = spread_pixels(self._geometry, 64)
        counts = count_observed(self._run.arguments(pixels))
        chosen = best_observed(pixels, counts, _TRIED_PIXELS)
        arguments = self._run.arguments(chosen)
        if self._has_common:
            self._with_shared(chosen, arguments)
        if counts.any() and not self._run.shared:
            options: Keywords = self._run.fit_options | {
                "search": "local",
                "keep_covariance": False,
            }
            with warnings.catch_warnings(action="ignore"):
                fit(**arguments._asdict() | options)

    def _with_shared(self, pixels: slice | np.ndarray, arguments: Arguments) -> Part:
        if not self._run.shared:
            return self._fitter.with_shared(arguments)
        return self._fitter.with_shared(arguments, self._regions, self._cells(np.r_[pixels]))

    def _swept(self, part: slice) -> Part:
        """A part of a sweep. Smoothed maps are swept in NESTED order, which keeps neighbours."""
        import healpy

        pixels: slice | np.ndarray = part
        if self._run.areas is not None and not self._geometry.nest:
            pixels = healpy.nest2ring(self._geometry.nside, np.r_[part])
        posed = self._with_shared(pixels, self._run.arguments(pixels))
        return posed._replace(first=part.start, areas=self._run.areas)

    def _find_pivots(self, staging: Path) -> Pivots:
        """Fit what pixels share. Each step reads the maps once, and stores its sums to resume."""
        own, steps = cluster.own_share(self._parts), itertools.count()
        example = self._swept(slice(0, 12))

        def sweep(function: Callable[[Part], PyTree]) -> PyTree:
            step = f"sweep-{next(steps)}"
            total = jax.tree.map(np.zeros_like, function(example))
            if cluster.gathered(np.int8(checkpoints.is_done(staging, step))).all():
                kept = checkpoints.recall(staging, step)
                return jax.tree.unflatten(jax.tree.structure(total), kept.values())
            with cluster.together():
                for _, part in read_ahead(self._swept, own):
                    sums = part.total(function)
                    total = jax.tree.map(operator.add, total, jax.device_get(sums))
            total = jax.tree.map(lambda rows: rows.sum(axis=0), cluster.gathered(total))
            if cluster.is_first():
                leaves = enumerate(jax.tree.leaves(total))
                checkpoints.record(staging, step, {str(place): leaf for place, leaf in leaves})
            return total

        sought = "shared parameters" if self._run.shared else "calibration"
        with progress_bar(f"Finding the {sought}", None, cluster.is_first()):
            pixels, settings = self._geometry.pixels, self._fitter.settings
            return jax.device_get(estimate_shared(example, pixels, sweep, settings, False))


def _typical_spectrum(
    run: Run, staging: Path, layout: Document, shown: FitResult, pixels: np.ndarray
) -> "Figure | None":
    """The figure of the pixel with the median chi-square, if any has converged."""
    from jaxmoments import plots

    if not (good := np.flatnonzero(shown.converged)).size:
        return None
    typical = median_pixel(pixels[good], shown.chi2[good])
    model, channels, data, sigma, *_ = run.arguments(typical)
    result = read_map_fit(staging, layout, Sample(typical))
    common = {key: getattr(shown, key) for key in _CALIBRATION}
    result = dataclasses.replace(result, model=model, channels=channels, **common)
    return plots.spectrum(result, data, sigma, pixel=0)


def fit_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Fit, print and write. Tell whether anything converged."""
    return carry_out(path, folder, overwrite, _fit_table, MapFit)


def _fit_table(run: Run, folder: Path, overwrite: bool) -> bool:
    if run.shared and run.sources:
        raise InputError(
            "Each source of a table is fitted by itself. Drop [shared], or give `shared` to jm.fit."
        )
    if run.shared:
        raise InputError("One spectrum has no pixels to share. Drop [shared].")
    return (fit_catalogue if run.sources else _fit_spectrum)(run, folder, overwrite)


def _fit_spectrum(run: Run, folder: Path, overwrite: bool) -> bool:
    arguments, photometry = run.arguments(), run.photometry()
    with results_folder(folder, overwrite) as staging:
        print_remarks(run)
        with progress_bar("Fitting", None):
            result = fit(**arguments._asdict(), **run.fit_options, **photometry)
        print(result)

        from jaxmoments import plots

        write_spectrum_fit(staging, result)
        add_remarks(staging, run)
        write_result(staging, result)
        limits = photometry.get("upper_limits")
        figure = plots.spectrum(result, arguments.data, arguments.sigma, upper_limits=limits)
        figure.savefig(staging / "spectrum.png")
    return bool(result.converged)
