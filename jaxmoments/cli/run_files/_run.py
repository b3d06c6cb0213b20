"""From a run file to the arguments of a fit."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from jaxtyping import PyTree

from jaxmoments._core import Document, InputError, Keywords, warnings_kept_in
from jaxmoments._likelihood import Arguments, Covariance
from jaxmoments._version import __version__
from jaxmoments.bayes import PartSampler
from jaxmoments.cli.run_files._channels import (
    in_range,
    numbers_in,
    run_calibration,
    run_channels,
    run_instruments,
    run_offsets,
)
from jaxmoments.cli.run_files._components import build_model
from jaxmoments.cli.run_files._files import Files
from jaxmoments.cli.run_files._maps import Maps
from jaxmoments.cli.run_files._priors import run_priors
from jaxmoments.cli.run_files._schema import (
    Data,
    RunFile,
    check_source,
    flattened,
    planned_spectrum,
    read_run_file,
    within,
)
from jaxmoments.fitting import (
    CorrelationAreas,
    Regions,
    as_regions,
    check_region_nside,
    healpix_regions,
    larger_pixels,
)
from jaxmoments.io import Spectrum, not_excluded, spectrum_in_file
from jaxmoments.io.healpix import Geometry, Pixels, SkyMap, open_like


class Run:
    """What a run file describes. Maps are read only as `arguments` asks for their pixels."""

    def __init__(self, path: Path, needs_data: bool = True) -> None:
        self.path, self.files = path, Files(path.parent)
        self.within = functools.partial(within, path)
        self.keys = read_run_file(path, RunFile)
        self.shared = flattened(self.keys.shared)
        self.fit_options = self.keys.fit.model_dump(exclude_none=True)
        self.model, self._value_files = build_model(self.keys.components, self.files, path)
        self._open_map = functools.cache(self._opened)
        self.geometry: Geometry | None = None
        self.areas: CorrelationAreas | None = None  # of smoothed maps
        self.table: Spectrum | None = None
        self.sources: tuple[str, ...] | None = None  # of a catalogue
        self.warnings: list[str] = []  # those of reading the table
        self.has_data = self.keys.data.table is not None or bool(self.keys.data.maps)
        with self.within("data"):
            check_source(self.keys.data, needs_data)
        self._open_data(self.keys.data)
        self.arguments(slice(0, 12))  # so that every file is opened, and every key checked

    def _open_data(self, spec: Data) -> None:
        if spec.table is not None:
            with warnings_kept_in(self.warnings):  # which tell how it was understood
                spectrum = spectrum_in_file(spec, self.files.path(spec.table), keep_gaps=True)
            self.table, self.sources = spectrum, spectrum.sources
        with self.within("data"):
            if not self.has_data:
                spectrum = planned_spectrum(spec)
            nu = np.array([e.frequency for e in spec.maps]) if spec.maps else spectrum.frequencies
            kept = in_range(nu, not_excluded(nu, spec.exclude), spec.frequency_range)
            self._correlation = _correlation(spec.correlation, kept, self.files)
            self.channels = run_channels(spec, nu, kept, self.files)
            is_seen = np.isfinite(nu if spec.maps else spectrum.values)
            has_values = is_seen.reshape(len(nu), -1).any(axis=1)
            labels = run_instruments(spec, nu, self.table.instruments if self.table else None)
            self.instruments = [labels[row] for row in np.flatnonzero(kept)]
            self.has_values = has_values[kept]
            column = self.table.calibration if self.table else None
            self._calibration = {
                "calibration": run_calibration(spec, column, labels, kept, has_values, self.files),
                "offsets": run_offsets(spec, self.channels, kept),
            }
            self._limits = self._kept_limits(nu, kept)
        self._read: Callable[..., Sequence[PyTree]]  # of pixels or of sources
        if spec.maps:
            entries = [entry for entry, is_kept in zip(spec.maps, kept, strict=True) if is_kept]
            maps = Maps(spec, entries, self.channels, self.files)
            self.geometry, self.areas, self._read = maps.geometry, maps.areas, maps.read
        else:
            both = spectrum.in_unit_of(self.channels, kept)
            self._read = lambda own: [array[:, own] for array in both] if self.sources else both

    def _kept_limits(self, nu: np.ndarray, kept: np.ndarray) -> np.ndarray:
        limits = self.table.upper_limits[kept] if self.table else np.zeros(kept.sum(), bool)
        if limits.any() and self.keys.fit.residuals not in (None, "absolute"):
            raise InputError(
                f"The table has an upper limit at {nu[kept][np.nonzero(limits)[0][0]]:g} GHz, "
                "which needs absolute residuals. Remove `residuals`, or `exclude` the limits."
            )
        return limits

    def photometry(self, source: int | slice = slice(None)) -> Keywords:
        """Those of the keywords `upper_limits`, `calibration` and `offsets` that have an effect."""
        limits = self._limits[:, source] if self.sources else self._limits
        given = self._calibration | {"upper_limits": limits if limits.any() else None}
        return {key: value for key, value in given.items() if value is not None}

    def arguments(self, pixels: Pixels | int = slice(None)) -> Arguments:
        """For these pixels of the maps, or these sources of a catalogue; or for one spectrum."""

        def read(file: str, column: int = 1) -> np.ndarray:
            return self.read_map(file, cast(Pixels, pixels), column)  # one source has no map

        with self.files.unchanged():
            with self.within("components"):
                model = self.model._with_values({n: read(f) for n, f in self._value_files.items()})
            priors = run_priors(self.keys, model, read, self.within)
            data, sigma = self._read(pixels)
        is_relative = self.keys.fit.residuals not in (None, "absolute")
        if not isinstance(sigma, Covariance):
            sigma = _as_fraction(sigma, data) if is_relative else sigma
            sigma = sigma if self._correlation is None else _correlated(sigma, self._correlation)
        elif self._correlation is not None:
            raise InputError(f"{self.path}: give `correlation` or `covariance`, but not both.")
        return Arguments(model, self.channels, data, sigma, priors, self.keys.data.stokes)

    def read_map(self, file: str, pixels: Pixels, column: int = 1) -> np.ndarray:
        """Part of a map of pivots, priors or labels, in the data's ordering."""
        if self.geometry is None:
            raise InputError(f"{file!r} would be a map, but the data are a table. Give a number.")
        return self._open_map(file, column, self.geometry).read(pixels, self.geometry.nest)[0]

    def _opened(self, file: str, column: int, geometry: Geometry) -> SkyMap:
        return open_like(self.files.path(file), column, geometry, self.channels.unit)

    def fingerprint(self) -> Document:
        """All that decides the result."""
        keys = self.keys.model_dump_json(exclude={"sample", "forecast"})
        return {"version": __version__, "keys": keys, "files": self.files.stamps()}


def sampler_of(run: Run) -> PartSampler:
    """The one that a run file describes."""
    if run.fit_options.get("residuals", "absolute") != "absolute":
        raise InputError(f"{run.path}: a posterior takes absolute residuals. Remove `residuals`.")
    if run.shared:
        raise InputError(
            f"{run.path}: each pixel is sampled alone. Fit [shared] first, and give its maps to "
            "the components as fixed pivots."
        )
    if run.geometry is not None and run.photometry():
        raise InputError(
            f"{run.path}: gains and offsets are common to all pixels, but each pixel is sampled "
            "alone. Use `jaxmoments fit`, whose errors include theirs; or remove `calibration` "
            "and `offset_rms`."
        )
    options: Keywords = {"keep_draws": run.geometry is None and not run.sources}
    options |= run.keys.sample.model_dump(exclude_none=True) | run.photometry()
    return PartSampler(key=options.pop("seed"), **options)


def _as_fraction(sigma: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Files give sigma in the data's unit. A zero datum is left for the fit to flag."""
    return sigma / np.where(data == 0, 1, np.abs(data))


def _correlation(
    given: list[list[float]] | str | None, kept: np.ndarray, files: Files
) -> np.ndarray | None:
    if given is None:
        return None
    matrix = np.atleast_2d(numbers_in(given, files))
    if matrix.shape != kept.shape * 2 or not np.allclose(np.diag(matrix), 1):
        raise InputError(
            f"`correlation` needs a row and a column for each of the {len(kept)} channels, "
            "excluded ones too, and ones on its diagonal."
        )
    return matrix[np.ix_(kept, kept)]


def _correlated(sigma: np.ndarray, correlation: np.ndarray) -> Covariance:
    """Between channels, within each Stokes parameter."""
    has_stokes = sigma.ndim == 3
    if sigma.ndim > 1 and sigma.shape[-1] == 1:  # the same in all pixels
        sigma = sigma[..., 0]
    # The signs keep a negative sigma's variance negative, for the fit to flag.
    matrix = np.einsum("ij,i...,j...->ij...", correlation, sigma, np.abs(sigma))
    if not has_stokes:
        return Covariance(matrix)
    both = np.zeros(sigma.shape[:2] + sigma.shape)
    for stokes in range(sigma.shape[1]):
        both[:, stokes, :, stokes] = matrix[:, :, stokes]
    return Covariance(both, between="both")


def run_regions(run: Run) -> tuple[Regions, Callable[[np.ndarray], np.ndarray]]:
    """The regions, and what gives the cells of any pixels."""
    with run.within("shared"):
        if run.geometry is None:
            raise InputError("One spectrum has no pixels to share between. Remove the section.")
        if run.fit_options.get("search") == "global":
            raise InputError("A global search cannot share parameters. Remove `search`.")
        nside, nest = run.geometry.nside, run.geometry.nest
        nsides = [choice for choice in run.shared.values() if isinstance(choice, int)]
        for region_nside in nsides:
            check_region_nside(nside, region_nside)
        # Labels need be no finer than the finest region.
        has_files = any(isinstance(c, str) and c != "sky" for c in run.shared.values())
        finest = nside if has_files or nside & (nside - 1) else max(nsides, default=1)

        def labels(choice: int | str) -> np.ndarray | str:
            if isinstance(choice, int):
                return healpix_regions(finest, choice, nest=nest)
            return choice if choice == "sky" else run.read_map(choice, slice(None))

        given = {name: labels(choice) for name, choice in run.shared.items()}
        regions, cells = as_regions(given, (12 * finest**2,))
    return regions, lambda pixels: cells[larger_pixels(pixels, nside, finest, nest)]
