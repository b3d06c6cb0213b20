"""`jaxmoments sample`, of a spectrum, or of maps a part at a time."""

import warnings
from pathlib import Path
from typing import NoReturn

import numpy as np

from jaxmoments._core import Document, InputError, Keywords
from jaxmoments._likelihood import Arguments
from jaxmoments.bayes import Flag, PartSampler, Posterior, misfit_warnings
from jaxmoments.cli.commands import cluster
from jaxmoments.cli.commands._catalogue import sample_catalogue
from jaxmoments.cli.commands._parts import (
    Advance,
    MapWork,
    best_observed,
    carry_out,
    count_observed,
    even_size,
    shown_pixels,
    spread_pixels,
    values_in_a_pixel,
)
from jaxmoments.cli.commands._remarks import add_remarks, print_remarks, progress_bar
from jaxmoments.cli.output import (
    Excerpt,
    MapWriter,
    Totals,
    checkpoints,
    excerpt_of,
    join_draws,
    results_folder,
    write_map_summary,
    write_posterior_maps,
    write_spectrum_posterior,
)
from jaxmoments.cli.run_files import Run, sampler_of
from jaxmoments.io.healpix import Geometry
from jaxmoments.io.saved import write_result

_VALUES_IN_A_PART = 2**25  # read or written, draws included
_SMALLEST_PART, _LARGEST_PART = 12, 3072
_NUTS_DRAWS_IN_A_PART = 768 * 4000  # a minute or two of work
_SUMMARIES = 9  # of each parameter
_TRIED_PIXELS = 32
_CHEAPEST: Keywords = {
    "method": "laplace",
    "draws": 20,
    "realisable": False,
    "keep_draws": False,
}

_Part = tuple[Posterior, int]  # with the most values that any of its pixels has


class MapSample(MapWork[_Part]):
    """A pixel's draws depend on its number and the seed, and not on the part that it is in."""

    activity = "Sampling"

    def __init__(self, run: Run, geometry: Geometry) -> None:
        self._sampler = sampler_of(run)
        super().__init__(run, geometry, _part_size(run, self._sampler))
        self._shown = shown_pixels(geometry)
        with progress_bar("Trying some pixels", None, cluster.is_first()):
            self._try_some_pixels()

    @property
    def plan(self) -> Document:
        return super().plan | {"sample": self._sampler._asdict()}

    def report(self, staging: Path) -> bool:
        from jaxmoments import plots

        excerpt, totals, prospects = Excerpt(len(self._shown)), None, []
        for kept in self._recalled(staging):
            excerpt.add(kept)
            own = Totals.among(kept)
            totals = own if totals is None else totals.plus(own)
            prospects.append((own.flagged(Flag.IMPROPER), int(kept["observed"])))
        assert totals is not None
        if not totals.methods.any():
            self._refuse(staging, self._parts[prospects.index(max(prospects))])
        shown = excerpt.posterior(self._run.model, self._run.channels)
        flags = np.repeat(np.arange(len(totals.flags), dtype=np.int16), totals.flags)
        misfit = misfit_warnings(int(totals.poor), int(totals.methods.sum()))
        objections = shown._objections(flags) + misfit
        print(*shown._table(flags), *objections, sep="\n")
        write_map_summary(staging, shown, totals, objections, self._geometry)
        if self._sampler.keep_draws:

            def read(part: slice, name: str) -> np.ndarray:
                return checkpoints.recall(staging, _draws_step(part), name)[name]

            join_draws(staging, list(shown.mean), self._parts, read)
        if self._geometry.car is None:
            plots.maps(shown, nest=self._geometry.nest).savefig(staging / "maps.png")
        return bool(totals.flags[0])

    def _compute(self, part: slice, arguments: Arguments, advance: Advance) -> _Part:
        observed = count_observed(arguments).max()
        return self._sampler.sample(arguments, part.start, advance), observed

    def _write(
        self, staging: Path, maps: MapWriter, part: slice, result: _Part
    ) -> checkpoints.Arrays:
        posterior, observed = result
        write_posterior_maps(maps, posterior, part.start)
        if self._sampler.keep_draws:
            checkpoints.record(staging, _draws_step(part), posterior.samples)
        return {
            **Totals.of(posterior)._asdict(),
            **excerpt_of(posterior, self._shown - part.start),
            "observed": observed,
        }

    def _try_some_pixels(self) -> None:
        """Refuse now a model, noise or priors with which no pixel is likely to be sampled."""
        pixels = spread_pixels(self._geometry, 32)
        counts = count_observed(self._run.arguments(pixels))
        if not counts.any():  # a small patch may lie between them
            return
        try:
            self._try(best_observed(pixels, counts, _TRIED_PIXELS))
        except InputError:  # only a few bright pixels may bound what has no prior
            self._try(pixels[counts > 0])

    def _try(self, pixels: slice | np.ndarray) -> None:
        with warnings.catch_warnings(action="ignore"):
            self._sampler._replace(**_CHEAPEST).sample(self._run.arguments(pixels))

    def _refuse(self, staging: Path, part: slice) -> NoReturn:
        """Nothing was sampled. The part that came closest tells why."""
        checkpoints.forget(staging)
        self._try(part)
        raise InputError("No pixel could be sampled. `jaxmoments fit` gives the cause for each.")


def _part_size(run: Run, sampler: PartSampler) -> int:
    """It never depends on timing, so that all runs and processes agree on it."""
    draws = max(1, sampler.draws * sampler.chains)
    values = values_in_a_pixel(run, _SUMMARIES + draws * sampler.keep_draws)
    most = min(_LARGEST_PART, _VALUES_IN_A_PART / values)
    if sampler.method == "nuts":  # whose warm-up takes as long however few draws follow
        most = min(most, _NUTS_DRAWS_IN_A_PART / max(draws, 4000))
    return even_size(most, _SMALLEST_PART)


def _draws_step(part: slice) -> str:
    return f"draws-{part.start}"


def sample_run_file(path: Path, folder: Path, overwrite: bool) -> bool:
    """Sample, print and write. Tell whether anything converged."""
    return carry_out(path, folder, overwrite, _sample_table, MapSample)


def _sample_table(run: Run, folder: Path, overwrite: bool) -> bool:
    return (sample_catalogue if run.sources else _sample_spectrum)(run, folder, overwrite)


def _sample_spectrum(run: Run, folder: Path, overwrite: bool) -> bool:
    sampler, arguments = sampler_of(run), run.arguments()
    with results_folder(folder, overwrite) as staging:
        print_remarks(run)
        with progress_bar("Sampling", 1) as advance:
            posterior = sampler.sample(arguments, progress=advance)
        print(posterior, *posterior._misfit(), sep="\n")

        from jaxmoments import plots

        write_spectrum_posterior(staging, posterior)
        add_remarks(staging, run)
        write_result(staging, posterior)
        if sampler.keep_draws:
            plots.corner(posterior).savefig(staging / "corner.png")
            limits = sampler.upper_limits
            figure = plots.spectrum(posterior, arguments.data, arguments.sigma, upper_limits=limits)
            figure.savefig(staging / "spectrum.png")
    return bool(posterior.converged.any())
