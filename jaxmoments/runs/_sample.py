"""`jaxmoments sample`."""

from pathlib import Path

from jaxmoments.io._folder import results_folder
from jaxmoments.io._posterior_output import write_spectrum_posterior
from jaxmoments.io._run import Run
from jaxmoments.io._saved import write_result
from jaxmoments.runs._display import progress_bar
from jaxmoments.runs._map_sample import MapSample, sampler_of
from jaxmoments.runs._parts import carry_out


def sample_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Sample, print and write. Tell whether anything converged."""
    return carry_out(path, folder, overwrite, _sample_spectrum, MapSample)


def _sample_spectrum(run: Run, folder: Path, overwrite: bool) -> bool:
    sampler, arguments = sampler_of(run), run.arguments()
    with results_folder(folder, overwrite) as staging:
        with progress_bar("Sampling", 1) as advance:
            sampled = sampler.sample(arguments, progress=advance)
        print(posterior := sampled.posterior)

        from jaxmoments import plots

        write_spectrum_posterior(staging, sampled)
        write_result(staging, posterior)
        if sampler.keep_draws:
            plots.corner(posterior).savefig(staging / "corner.png")
            figure = plots.spectrum(posterior, arguments.data, arguments.sigma)
            figure.savefig(staging / "spectrum.png")
    return bool(posterior.converged.any())
