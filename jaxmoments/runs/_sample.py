"""`jaxmoments sample`."""

import warnings
from pathlib import Path

import numpy as np

from jaxmoments._core import AccuracyWarning, InputError
from jaxmoments.bayes import sample
from jaxmoments.fitting import fit
from jaxmoments.io._folder import results_folder
from jaxmoments.io._posterior_output import write_posterior
from jaxmoments.io._run import Run
from jaxmoments.io._saved import write_result
from jaxmoments.runs._display import progress_bar


def sample_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Sample, print and write. Tell whether anything converged."""
    run = Run(path)
    if run.fit_options.get("residuals", "absolute") != "absolute":
        raise InputError(f"{path}: a posterior takes absolute residuals. Remove `residuals`.")
    if run.shared:
        raise InputError(
            f"{path}: each pixel is sampled alone. Fit [shared] first, and give its maps to the "
            "components as fixed pivots."
        )
    with results_folder(folder, overwrite) as staging:
        return _sample(run, staging)


def _sample(run: Run, staging: Path) -> bool:
    model, channels, data, sigma, priors, stokes = run.arguments()
    fitted = model, channels, data, sigma
    options = {"keep_draws": run.geometry is None, **run.keys.sample.model_dump(exclude_none=True)}
    options["key"] = options.pop("seed")
    # The table ends with the same warnings.
    with (
        progress_bar("Sampling", 1 if run.geometry is None else run.geometry.pixels) as advance,
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
    ):
        posterior = sample(*fitted, priors=priors, stokes=stokes, progress=advance, **options)
    print(posterior)

    from jaxmoments import plots

    best = fit(*fitted, priors=priors, stokes=stokes, keep_covariance=False, **run.fit_options)
    totals = (np.asarray(part)[best.converged].sum() for part in (best.chi2, best.dof))
    write_posterior(staging, posterior, run.geometry, *totals)
    if run.geometry is not None:
        plots.maps(posterior, nest=run.geometry.nest).savefig(staging / "maps.png")
    else:
        write_result(staging, posterior)
        if options["keep_draws"]:
            plots.corner(posterior).savefig(staging / "corner.png")
            plots.spectrum(posterior, data, sigma).savefig(staging / "spectrum.png")
    return bool(posterior.converged.any())
