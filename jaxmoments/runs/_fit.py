"""`jaxmoments fit`."""

from pathlib import Path

from jaxmoments._core import InputError
from jaxmoments.fitting import fit
from jaxmoments.io._folder import results_folder
from jaxmoments.io._output import write_spectrum_fit
from jaxmoments.io._run import Run
from jaxmoments.io._saved import write_result
from jaxmoments.runs._display import progress_bar
from jaxmoments.runs._map_fit import MapFit
from jaxmoments.runs._parts import carry_out


def fit_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Fit, print and write. Tell whether anything converged."""
    return carry_out(path, folder, overwrite, _fit_spectrum, MapFit)


def _fit_spectrum(run: Run, folder: Path, overwrite: bool) -> bool:
    if run.shared:
        raise InputError("One spectrum has no pixels to share. Drop [shared].")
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
