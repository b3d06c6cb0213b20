"""`jaxmoments bmodes`."""

from pathlib import Path

import numpy as np

from jaxmoments._core import InputError
from jaxmoments.analysis import run_chains
from jaxmoments.cli.commands._remarks import progress_bar
from jaxmoments.cli.output import (
    results_folder,
    write_band_powers,
    write_chains,
    write_posterior_summary,
)
from jaxmoments.cli.run_files import BModesRun
from jaxmoments.io.band_powers import write_sacc
from jaxmoments.io.saved import write_result


def bmodes_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Sample, print and write. Tell whether the chains converged."""
    run = BModesRun(path)
    with results_folder(folder, overwrite) as staging:
        with progress_bar("Measuring" if run.keys.data.maps else "Reading", None):
            data = run.data
        with progress_bar("Fitting", None):
            likelihood, priors = run.likelihood()
            best = likelihood.fit(priors=priors)
        options = run.chains
        with progress_bar("Sampling", 1) as advance:
            counts = options.draws, options.chains
            posterior = run_chains(likelihood, best, priors, options.seed, *counts, advance)
        print(
            f"{posterior}\nThe best fit has chi2 {best.chi2:.2f} for {best.dof} degrees of freedom."
        )
        if "r" in posterior.samples:
            print(f"r < {np.percentile(posterior.samples['r'], 95):.3g} at 95%")

        from jaxmoments.plots import band_powers, corner

        model = likelihood._best_band_powers(best)
        write_posterior_summary(staging, data, best, posterior)
        write_result(staging, posterior)
        write_result(staging, best, "best_fit")
        write_chains(staging / "chains" / "bmodes", posterior, likelihood._matched(priors))
        write_band_powers(staging / "band_powers.txt", data, model)
        if run.keys.data.maps:
            try:
                write_sacc(data, staging / "band_powers.fits")
            except InputError as error:  # as without the `sacc` extra, which the rest does not need
                print(f"There is no band_powers.fits. {error}")
        corner(posterior).savefig(staging / "corner.png")
        band_powers(data, model).savefig(staging / "band_powers.png")
    return posterior.converged
