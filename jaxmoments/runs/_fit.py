"""`jaxmoments fit`."""

import contextlib
import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.fitting import FitResult, Status, fit
from jaxmoments.io._folder import STAGING, results_folder
from jaxmoments.io._output import write_spectrum_fit, write_summary
from jaxmoments.io._run import Run
from jaxmoments.io._saved import write_result
from jaxmoments.io.healpix import Geometry, read_map_fit
from jaxmoments.runs import _processes
from jaxmoments.runs._display import progress_bar
from jaxmoments.runs._map_fit import MapFit, median_pixel, spread_pixels

_SHOWN_NSIDE = 128  # tables and figures come from a sample of larger maps


def fit_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Fit, print and write. Tell whether anything converged."""
    with contextlib.ExitStack() as stack:
        with _processes.together():
            run = Run(path)
            if run.geometry is None:
                return _fit_spectrum(run, folder, overwrite)
            work = MapFit(run, run.geometry)
            if _processes.is_first():
                stack.enter_context(results_folder(folder, overwrite, work.plan))
        work.finish(folder / STAGING)
        if not _processes.is_first():
            return True
        return _report(run, run.geometry, work.totals(folder / STAGING), folder / STAGING)


def _fit_spectrum(run: Run, folder: Path, overwrite: bool) -> bool:
    if run.shared or not _processes.is_alone():
        raise InputError("One spectrum has no pixels to share. Drop [shared] and --distributed.")
    model, channels, data, sigma, priors, _ = run.arguments()
    with results_folder(folder, overwrite) as staging:
        with progress_bar("Fitting", None):
            result = fit(model, channels, data, sigma, priors=priors, **run.fit_options)
        print(result)

        from jaxmoments import plots

        write_spectrum_fit(staging, result)
        write_result(staging, result)
        plots.spectrum(result, data, sigma).savefig(staging / "spectrum.png")
    return bool(result.converged)


def _report(run: Run, geometry: Geometry, totals: dict[str, Any], staging: Path) -> bool:
    from jaxmoments import plots

    pixels = spread_pixels(geometry, _SHOWN_NSIDE)
    shown = read_map_fit(staging, totals["layout"], pixels)
    counts = totals["counts"]
    print("\n".join(shown._describe_map(counts)))
    if counts[Status.NOT_CONVERGED :].sum() > counts[Status.NO_DATA]:
        print("maps/status.fits tells which pixels those are.")
    content = {
        **totals["layout"],
        "nside": geometry.nside,
        "pixels": {code.name.lower(): counts[code] for code in Status},
        "chi2": totals["chi2"],
        "dof": totals["dof"],
    }
    write_summary(staging, content)
    with ThreadPoolExecutor(1) as pool:  # the spectrum is compiled while the maps are drawn
        spectrum = pool.submit(_typical_spectrum, run, staging, totals["layout"], shown, pixels)
        plots.maps(shown, nest=geometry.nest).savefig(staging / "maps.png")
    if (figure := spectrum.result()) is not None:
        figure.savefig(staging / "spectrum.png")
    return bool(counts[: Status.AT_BOUND + 1].any())


def _typical_spectrum(
    run: Run, staging: Path, layout: dict[str, Any], shown: FitResult, pixels: np.ndarray
) -> Any:
    """The figure of the pixel with the median chi-square, if any has converged."""
    from jaxmoments import plots

    if not (good := np.flatnonzero(shown.converged)).size:
        return None
    typical = median_pixel(pixels[good], shown.chi2[good])
    model, channels, data, sigma, *_ = run.arguments(typical)
    result = read_map_fit(staging, layout, typical)
    result = dataclasses.replace(result, model=model, channels=channels)
    return plots.spectrum(result, data, sigma, pixel=0)
