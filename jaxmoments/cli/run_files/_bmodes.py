"""From a run file to band-powers, the CMB's spectra and a likelihood of r."""

import functools
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    MOST_MULTIPOLE,
    Distribution,
    InputError,
    Keywords,
    Name,
    Values,
    replaced,
)
from jaxmoments.analysis import (
    BandPowers,
    PowerLawLikelihood,
    TensorLikelihood,
    d_ell_factor,
    measure_band_powers,
)
from jaxmoments.cli.run_files._bmodes_schema import BModesFile, Source, Templates
from jaxmoments.cli.run_files._channels import run_channels
from jaxmoments.cli.run_files._components import build_model
from jaxmoments.cli.run_files._files import Files
from jaxmoments.cli.run_files._maps import Maps
from jaxmoments.cli.run_files._priors import distributions_of
from jaxmoments.cli.run_files._schema import Data, MapEntry, flattened, read_run_file, within
from jaxmoments.instrument import Channels
from jaxmoments.io.band_powers import read_bicep_keck, read_sacc
from jaxmoments.io.healpix import open_like
from jaxmoments.io.tables import multipoles, read_table

_SACC_FILES = {"noise", "fiducial", "covariance"}
_KEYS_OF_SOURCES = {
    "dataset": {"channels", "bins", "likelihood"},
    "sacc": {"channels", "unit", "windows", "response", "ell_range", *_SACC_FILES},
    "maps": {"unit", "edges", "weights", "purify", "pixel_window", "binning", "lmax", "likelihood"},
}

_KEYS_OF_SPECTRA = {
    "power_law": {"ell0", "truncated"},
    "free": {"cross_order", "tied", "truncated"},
}


def band_powers_of(source: Source, files: Files) -> BandPowers:
    """Read or measured."""
    keys = {key: getattr(source, key) for key in source.model_fields_set}
    if len(kinds := [kind for kind in _KEYS_OF_SOURCES if keys.pop(kind, None)]) != 1:
        raise InputError("Give one of `dataset`, `sacc` and [[data.maps]].")
    if stray := keys.keys() - _KEYS_OF_SOURCES[kinds[0]]:
        raise InputError(f"`{min(stray)}` has no meaning beside `{kinds[0]}`. Remove it.")
    channels = keys.pop("channels", None)
    if source.dataset:
        return read_bicep_keck(files.path(source.dataset), maps=channels, **keys)
    if source.sacc:
        keys |= {key: files.path(keys[key]) for key in keys.keys() & _SACC_FILES}
        return read_sacc(files.path(source.sacc), tracers=channels, **keys)
    return _measured(source, files, keys)


def _measured(source: Source, files: Files, keys: Keywords) -> BandPowers:
    import healpy

    for key in (key for key in ("unit", "edges", "pixel_window") if key not in keys):
        raise InputError(f"Maps need the key `{key}`. Add it.")
    if len({len(entry.splits) for entry in source.maps}) > 1:
        raise InputError("Give every channel the same number of `splits`.")
    named = [files.path(file).resolve() for entry in source.maps for file in entry.splits]
    if len(set(named)) < len(named):
        raise InputError("`splits` name one file twice, so its noise would bias r. Remove one.")
    # All splits are opened as one run's maps, so that they are held to one frame and ordering.
    entries = [
        MapEntry(
            file=file,
            sigma=1.0,
            noise_unit=keys["unit"],
            **entry.model_dump(exclude={"splits", "name", "fwhm"}),
        )
        for entry in source.maps
        for file in entry.splits
    ]
    unit, splits = keys.pop("unit"), len(source.maps[0].splits)

    def channels_of(entries: list[MapEntry]) -> Channels:
        nu = np.array([entry.frequency for entry in entries])
        return run_channels(Data(unit=unit, maps=entries), nu, np.ones(len(nu), bool), files)

    maps = Maps(Data(unit=unit, stokes="QU", maps=entries), entries, channels_of(entries), files)
    geometry = maps.geometry
    order = slice(None)
    if geometry.nest:
        order = healpy.ring2nest(geometry.nside, np.arange(geometry.pixels))
    rows = maps.read(slice(None))[0][..., order].reshape(len(source.maps), splits, 2, -1)
    if source.weights:
        weights = open_like(files.path(source.weights), 1, geometry, unit)
        keys["weights"] = np.nan_to_num(weights.read(slice(None), False)[0])
    fwhm = np.array([entry.fwhm for entry in source.maps])
    data = measure_band_powers(
        channels_of(entries[::splits]), rows.swapaxes(0, 1), fwhm=fwhm, **keys
    )
    names = (entry.name or default for entry, default in zip(source.maps, data.names, strict=True))
    return replaced(data, names=tuple(names))


def templates_of(keys: Templates, files: Files) -> dict[str, Float[np.ndarray, "*mode ell"]]:
    """`lensing` and `tensor` as `C_l` from l = 0, with the rows (EE, BB) if there is any EE."""
    table = read_table(path := files.path(keys.file))
    ell, first = multipoles(table)
    if ell[0] not in (0, 1, 2) or (np.diff(ell) != 1).any():
        raise InputError(f"The first column of {path} must list every multipole, from 0, 1 or 2.")
    ell = ell[: MOST_MULTIPOLE + 1]
    factor = d_ell_factor(np.maximum(ell, 1)) if keys.spectra == "D_l" else 1

    def spectrum(column: int | None) -> np.ndarray:
        if column is not None and not first <= column <= table.width:
            raise InputError(
                f"The spectra of {path} are in columns {first} to {table.width}, not {column}."
            )
        values = 0 * ell if column is None else table.numbers(column - 1)[: len(ell)]
        return np.pad(values / factor, (int(ell[0]), 0))

    columns = {"lensing": (keys.lensing_ee, keys.lensing), "tensor": (keys.tensor_ee, keys.tensor)}
    if len(set(given := [c for pair in columns.values() for c in pair if c])) < len(given):
        raise InputError("Two spectra are given one column. Give each its own, counting from 1.")
    if keys.lensing_ee is None and keys.tensor_ee is not None:
        raise InputError("`tensor_ee` needs `lensing_ee` too. Add it.")
    rows = 1 if keys.lensing_ee is None else slice(None)
    return {name: np.array(list(map(spectrum, pair)))[rows] for name, pair in columns.items()}


class BModesRun:
    """All but the data is read and checked at once, since maps take time to measure."""

    def __init__(self, path: Path) -> None:
        self.keys, self._files = read_run_file(path, BModesFile), Files(path.parent)
        self._within = functools.partial(within, path)
        self.model, maps = build_model(self.keys.components, self._files, path)
        if name := min(maps, default=None):
            with self._within(f"components.{name.label}"):
                raise InputError(f"'{name.parameter}' cannot be a map here. Give one value.")
        self.fixed = flattened(self.keys.fixed)
        with self._within("priors"):
            self.priors = distributions_of(self.keys.priors)
        with self._within("cmb"):
            self.templates = templates_of(self.keys.cmb, self._files)
        self._options = self.keys.foregrounds.model_dump(exclude_none=True)
        kind = self._options.pop("spectra")
        with self._within("foregrounds"):
            if stray := self._options.keys() - _KEYS_OF_SPECTRA[kind]:
                raise InputError(f'`{min(stray)}` has no meaning with spectra = "{kind}".')
            if kind == "free" and self.fixed:
                raise InputError("Free spectra take no [fixed]. Fix a pivot in its component.")

    @functools.cached_property
    def data(self) -> BandPowers:
        with self._within("data"):
            return band_powers_of(self.keys.data, self._files)

    def power_laws(self, **templates: Values) -> PowerLawLikelihood:
        """With the file's `lensing` and `tensor`, unless others are given."""
        keywords: Keywords = self.templates | templates | self._options
        return PowerLawLikelihood(self.model, self.data, fixed=self.fixed, **keywords)

    def likelihood(self) -> tuple[PowerLawLikelihood | TensorLikelihood, dict[str, Distribution]]:
        """The one that the file asks for, and the priors that are left for it."""
        if self.keys.foregrounds.spectra == "power_law":
            return self.power_laws(), self.priors
        keywords: Keywords = {
            n: rows.reshape(-1, rows.shape[-1])[-1] for n, rows in self.templates.items()
        }
        keywords |= self._options | {"fixed": () if "a_lens" in self.priors else ("a_lens",)}
        keywords |= {"cross_order": None} if keywords.get("cross_order") == "none" else {}
        model, priors = self.model, self.priors
        is_expanded = any(component.moments for component in model.components.values())
        if is_expanded and any(Name(name).role == "spectral" for name in model.parameters):
            untied = {key: value for key, value in keywords.items() if key != "tied"}
            plain = TensorLikelihood(model.with_order(0), self.data, **untied)
            with warnings.catch_warnings(action="ignore"):  # order 0 is expected to fit poorly
                found = plain.fit(priors=priors).params
            model = model.with_pivots(found)
            priors = {name: priors[name] for name in priors.keys() & {"r", "a_lens"}}
        return TensorLikelihood(model, self.data, **keywords), priors
