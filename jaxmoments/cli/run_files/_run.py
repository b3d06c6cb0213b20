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
from jaxmoments.cli.run_files._components import build_model
from jaxmoments.cli.run_files._priors import run_priors
from jaxmoments.cli.run_files._schema import RunFile, flattened
from jaxmoments.fitting import (
    CorrelationAreas,
    Regions,
    as_regions,
    check_region_nside,
    healpix_regions,
    larger_pixels,
)
from jaxmoments.instrument import excess_variance, experiment
from jaxmoments.io.healpix import Geometry, Pixels, SkyMap, open_like
from jaxmoments.io.runs import (
    Data,
    Files,
    MapFiles,
    check_source,
    correlated,
    description,
    read_run_file,
    run_calibration,
    run_channels,
    run_correlation,
    run_instruments,
    run_offsets,
    within,
)
from jaxmoments.io.spectra import Spectrum, spectrum_in_file


class Run:
    """A run of `fit`, `sample` or `forecast`. Maps are read as `arguments` asks for pixels."""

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
            planned = () if needs_data else ("experiment", "frequencies")
            check_source(self.keys.data, [*planned, "table", "maps"])
        if self.keys.fixed:
            raise InputError(f"{path}: only `bmodes` takes [fixed]. Give a component `fixed`.")
        self._open_data(self.keys.data)
        self.arguments(slice(0, 12))  # so that every file is opened, and every key checked

    def _open_data(self, spec: Data) -> None:
        if spec.table is not None:
            with warnings_kept_in(self.warnings):  # which tell how it was understood
                self.table = spectrum_in_file(spec, self.files.path(spec.table), keep_gaps=True)
            self.sources = self.table.sources
        self._read: Callable[..., Sequence[PyTree]]  # of pixels or of sources
        with self.within("data"):
            if spec.maps:
                maps = MapFiles(spec.without_spare_splits(), self.files, one_resolution=True)
                self.geometry, self.areas = maps.geometry, maps.areas
                nu = np.array([entry.frequency for entry in spec.maps])
                self.channels, kept, self._correlation = maps.channels, maps.kept, maps.correlation
            else:
                spectrum = _planned_spectrum(spec) if self.table is None else self.table
                self.channels, kept = run_channels(spec, nu := spectrum.frequencies, self.files)
                self._correlation = run_correlation(spec, kept, self.files)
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
        if spec.maps:
            with self.within("data"):
                self._read = _reader(maps, joins_pixels=bool(self.shared or self.photometry()))
        else:
            both = spectrum.in_unit_of(self.channels, kept)
            self._read = lambda some: [array[:, some] for array in both] if self.sources else both

    def _kept_limits(self, nu: np.ndarray, kept: np.ndarray) -> np.ndarray:
        limits = self.table.upper_limits[kept] if self.table else np.zeros(kept.sum(), bool)
        if limits.any() and self.keys.fit.residuals not in (None, "absolute"):
            raise InputError(
                f"The table has an upper limit at {nu[kept][np.nonzero(limits)[0][0]]:g} GHz, "
                "which needs absolute residuals. Remove `residuals`, or `exclude` the limits."
            )
        return limits

    def photometry(self, source: int | slice = slice(None)) -> Keywords:
        """The keywords `upper_limits`, `calibration` and `offsets`, where they have an effect."""
        limits = self._limits[:, source] if self.sources else self._limits
        given = self._calibration | {"upper_limits": limits if limits.any() else None}
        return {key: value for key, value in given.items() if value is not None}

    def arguments(self, pixels: Pixels | int = slice(None)) -> Arguments:
        """The arguments of a fit to these pixels, to these sources, or to the one spectrum."""

        def read(file: str, column: int = 1) -> np.ndarray:
            return self.read_map(file, cast(Pixels, pixels), column)  # one source has no map

        with self.files.unchanged():
            with self.within("components"):
                model = self.model._with_values({n: read(f) for n, f in self._value_files.items()})
            priors = run_priors(self.keys, model, read, self.within)
            data, sigma = self._read(pixels)
        if self.keys.fit.residuals not in (None, "absolute") and not isinstance(sigma, Covariance):
            sigma = _as_fraction(sigma, data)
        with self.within("data"):
            sigma = correlated(sigma, self._correlation)
        return Arguments(model, self.channels, data, sigma, priors, self.keys.data.stokes)

    def read_map(self, file: str, pixels: Pixels, column: int = 1) -> np.ndarray:
        """Part of a map of pivots, priors or labels, in the data's ordering."""
        if self.geometry is None:
            raise InputError(f"{file!r} would be a map, but the data are a table. Give a number.")
        return self._open_map(file, column, self.geometry).read(pixels, self.geometry.nest)[0]

    def _opened(self, file: str, column: int, geometry: Geometry) -> SkyMap:
        return open_like(self.files.path(file), column, geometry, self.channels.unit)

    def fingerprint(self) -> Document:
        """The version, keys and file dates that determine the result."""
        keys = self.keys.model_dump_json(exclude={"sample", "forecast"})
        return {"version": __version__, "keys": keys, "files": self.files.stamps()}


def sampler_of(run: Run) -> PartSampler:
    """The sampler that a run file describes."""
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


def _reader(maps: MapFiles, joins_pixels: bool) -> Callable[[Pixels], Sequence[PyTree]]:
    """A function from pixels to their data and noise. It refuses what `fit` would refuse."""
    geometry, stokes = maps.geometry, maps.spec.stokes
    noise = correlated(maps.noise(slice(0, 2), geometry.nest), maps.correlation)
    # Only the kind of noise matters here, and the Gaussian beams have been made equal.
    sigma = noise if isinstance(noise, Covariance) else 1.0
    like = description(maps, nside=geometry.nside or None, sigma=sigma, fwhm=0.0)
    like._check_one_beam("a fit", "Bring them to one beam, or use `jaxmoments ilc` or `bmodes`.")
    if joins_pixels and (like.noise_spectra is not None or like.transfer is not None):
        raise InputError(
            "`noise_spectrum` and `transfer` correlate the noise between pixels, so what they "
            "share needs whole maps, but this command reads parts. In Python, use "
            "jm.fit(model, jm.io.read_maps(RUN), shared=...)."
        )

    def read(pixels: Pixels) -> tuple[np.ndarray, np.ndarray | Covariance]:
        sigma = maps.noise(pixels, geometry.nest)
        if like.noise_spectra is not None:
            excess = excess_variance(like.noise_spectra, stokes, geometry.grid.lmax)
            excess = excess if stokes == "I" else excess[..., None]
            sigma = sigma * np.sqrt(1 + excess * geometry.areas(pixels))
        return maps.data(pixels), sigma

    return read


def _planned_spectrum(data: Data) -> Spectrum:
    """The channels and noise of a forecast, with zeros for values."""
    if data.experiment is None:
        nu, unit = np.array(data.frequencies), data.unit
        if data.sigma is None or np.shape(data.sigma) not in ((), nu.shape):
            raise InputError(f"Give `sigma`: one number, or one for each of {len(nu)} frequencies.")
        rows = [np.broadcast_to(data.sigma, nu.shape) for _ in data.stokes]
    else:
        known = experiment(data.experiment)
        nu, unit = np.array(known.frequencies), "Jy/sr" if known.monopole_sigma else "uK_CMB"
        rows = [
            known.sigma(unit, pixel_arcmin=data.pixel_arcmin, polarisation=stokes != "I")
            for stokes in data.stokes
        ]
    sigma = rows[0] if data.stokes == "I" else np.transpose(rows)
    return Spectrum(nu, 0 * sigma, sigma, unit, np.zeros(len(nu), bool))


def run_regions(run: Run) -> tuple[Regions, Callable[[np.ndarray], np.ndarray]]:
    """The regions, and what gives the cells of any pixels."""
    with run.within("shared"):
        if run.geometry is None:
            raise InputError("One spectrum has no pixels to share between. Remove the section.")
        if run.fit_options.get("search") == "global":
            raise InputError("A global search cannot share parameters. Remove `search`.")
        nside, nest = run.geometry.nside, run.geometry.nest
        nsides = [choice for choice in run.shared.values() if isinstance(choice, int)]
        if nsides and run.geometry.car:
            raise InputError('CAR maps have no nside. Give "sky", or a map file of labels.')
        for region_nside in nsides:
            check_region_nside(nside, region_nside)
        # Labels need be no finer than the finest region.
        has_files = any(isinstance(c, str) and c != "sky" for c in run.shared.values())
        is_nested = nside and not nside & (nside - 1)
        finest = max(nsides, default=1) if is_nested and not has_files else nside

        def labels(choice: int | str) -> np.ndarray | str:
            if isinstance(choice, int):
                return healpix_regions(finest, choice, nest=nest)
            return choice if choice == "sky" else run.read_map(choice, slice(None))

        given = {name: labels(choice) for name, choice in run.shared.items()}
        regions, cells = as_regions(given, (run.geometry._replace(nside=finest).pixels,))
    return regions, lambda pixels: cells[larger_pixels(pixels, nside, finest, nest)]
