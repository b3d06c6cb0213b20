"""From a run file to band-powers, the CMB's spectra and a likelihood of r."""

import functools
import warnings
from pathlib import Path

import numpy as np

from jaxmoments._core import Distribution, InputError, Keywords, Name, Values, replaced
from jaxmoments.analysis import (
    BandPowers,
    PowerLawLikelihood,
    TensorLikelihood,
    apodise,
    clean,
    measure_band_powers,
)
from jaxmoments.cli.run_files._components import build_component
from jaxmoments.cli.run_files._ilc import ilc_options
from jaxmoments.cli.run_files._priors import distributions_of
from jaxmoments.cli.run_files._schema import Chains, flattened
from jaxmoments.cli.run_files._sky_run import SkyRun
from jaxmoments.instrument import SkyMaps
from jaxmoments.io.band_powers import read_bicep_keck, read_sacc
from jaxmoments.io.files import validated
from jaxmoments.io.healpix import open_like
from jaxmoments.model import CMB, Model

_SACC_FILES = {"noise", "fiducial", "covariance"}
_KEYS_OF_SPECTRA = {
    "power_law": {"ell0", "truncated"},
    "free": {"cross_order", "tied", "truncated"},
}


class BModesRun(SkyRun):
    """A run of `bmodes`. Everything but the data is checked at once, since maps are slow.

    Attributes:
        fitted: The model of the band-powers. After an ILC, it is the CMB and what is `left`.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, ("dataset", "sacc", "maps"))
        keys = self.keys
        self._check_keys(path)
        stated = keys.sample.model_dump(exclude_unset=True)
        self.chains = validated(Chains, stated, f"{path}, [sample]")
        self.fixed, self.fitted = flattened(keys.fixed), self._fitted_model()
        with self.within("priors"):
            self.priors = distributions_of(keys.priors)
        self._templates = self.templates
        self._options = keys.foregrounds.model_dump(exclude_none=True, exclude={"left"})
        kind = self._options.pop("spectra")
        with self.within("foregrounds"):
            if stray := self._options.keys() - _KEYS_OF_SPECTRA[kind]:
                raise InputError(f'`{min(stray)}` has no meaning with spectra = "{kind}".')
            if kind == "free" and self.fixed:
                raise InputError("Free spectra take no [fixed]. Fix a pivot in its component.")

    def _check_keys(self, path: Path) -> None:
        """Refuse keys that ask for a model which this likelihood would not follow."""
        keys, spec = self.keys, self.spec
        if unused := keys.model_fields_set & {"shared", "scatter"}:
            raise InputError(f"{path}: `bmodes` takes no [{min(unused)}]. Remove it.")
        with self.within("data"):
            if spec.calibration is not None:
                raise InputError('`bmodes` takes no `calibration`. Give "gain.NAME" a prior.')
            if spec.maps and (missing := {"edges", "pixel_window"} - spec.model_fields_set):
                raise InputError(f"Maps need the key `{min(missing)}`. Add it.")
            if spec.maps and spec.stokes == "I":
                raise InputError('B modes need Q and U. Set stokes = "QU".')
            if keys.ilc is None and any(len(entry.splits) < 2 for entry in spec.maps):
                raise InputError("Cross-spectra need two or more `splits` of each map. Add them.")
            stray = spec.model_fields_set & {"lmax", "likelihood", "sacc", "dataset"}
            if keys.ilc and stray:
                raise InputError(f"`{min(stray)}` has no meaning beside [ilc]. Remove one.")

    def _fitted_model(self) -> Model:
        ilc, left = self.keys.ilc, self.keys.foregrounds.left
        if ilc is None:
            if name := min(self.value_files, default=None):
                with self.within(f"components.{name.label}"):
                    raise InputError(f"'{name.parameter}' cannot be a map here. Give one value.")
            if left is not None:
                with self.within("foregrounds"):
                    raise InputError("`left` is what an ILC leaves. Add [ilc], or remove it.")
            return self.model
        if not isinstance(self.model.components.get(ilc.keep), CMB):
            with self.within("ilc"):
                raise InputError(f"r needs the CMB, which {ilc.keep!r} is not. Set `keep`.")
        if left is None:
            return Model(cmb=CMB())
        with self.within("foregrounds.left"):
            component, maps = build_component(left, self.files)
            if maps:
                raise InputError(f"'{min(maps)}' cannot be a map here. Give one value.")
        return Model(cmb=CMB(), left=component)

    @functools.cached_property
    def data(self) -> BandPowers:
        """The band-powers: read from a file, or measured from the maps."""
        spec = self.spec
        if spec.maps:
            return self._between_channels() if self.keys.ilc is None else self._of_cleaned_map()
        keys = spec.model_dump(exclude_unset=True, exclude={"dataset", "sacc", "channels", "fwhm"})
        with self.within("data"):
            if spec.dataset is not None:
                return read_bicep_keck(self.files.path(spec.dataset), maps=spec.channels, **keys)
            keys |= {key: self.files.path(keys[key]) for key in keys.keys() & _SACC_FILES}
            return read_sacc(self.files.path(str(spec.sacc)), tracers=spec.channels, **keys)

    def _between_channels(self) -> BandPowers:
        maps = self.maps
        with self.within("data"):
            if maps.is_written_here:
                raise InputError(
                    "These splits come from `jaxmoments ilc`, whose loss of power would bias r. "
                    "Give `bmodes` the ILC's run file instead, with `edges`, [ilc] and [cmb]."
                )
        sky = self.sky(with_noise=False)
        with self.within("data"):
            data = measure_band_powers(sky, **self._binning(sky))
        names = (entry.name or name for entry, name in zip(maps.entries, data.names, strict=True))
        return replaced(data, names=tuple(names))

    def _of_cleaned_map(self) -> BandPowers:
        assert self.keys.ilc is not None
        model, options = self.model_with_pivots(), ilc_options(self)
        sky = self.sky(with_noise=len(self.maps.entries[0].files) == 1)
        with self.within("ilc"):
            cleaned = clean(model, sky, method="needlet_ilc", stokes="QU", **options)
        with self.within("data"):
            return cleaned.band_powers(
                seed=self.chains.seed,
                simulations=self.keys.ilc.simulations,
                **self._binning(cleaned.sky),
            )

    def _binning(self, sky: SkyMaps) -> Keywords:
        """The keywords of the measurement. The weights are the file's times the taper."""
        spec, geometry = self.spec, self.geometry
        keys = {"edges", "purify", "binning", "lmax", "likelihood"}
        weights = None if spec.apodise is None else apodise(sky, spec.apodise)
        if spec.weights is not None:
            file = open_like(self.files.path(spec.weights), 1, geometry, spec.unit)
            values = np.nan_to_num(file.read(slice(None), False)).reshape(geometry.grid.shape)
            weights = values if weights is None else values * weights
        return spec.model_dump(include=keys, exclude_none=True) | {"weights": weights}

    def power_laws(self, **templates: Values) -> PowerLawLikelihood:
        """The likelihood with power laws, for these CMB spectra or else the file's."""
        keywords: Keywords = self._templates | templates | self._options
        return PowerLawLikelihood(self.fitted, self.data, fixed=self.fixed, **keywords)

    def likelihood(self) -> tuple[PowerLawLikelihood | TensorLikelihood, dict[str, Distribution]]:
        """The likelihood that the file asks for, and the priors that are left for it."""
        if self.keys.foregrounds.spectra == "power_law":
            return self.power_laws(), self.priors
        keywords: Keywords = {
            n: rows.reshape(-1, rows.shape[-1])[-1] for n, rows in self._templates.items()
        }
        keywords |= self._options | {"fixed": () if "a_lens" in self.priors else ("a_lens",)}
        keywords |= {"cross_order": None} if keywords.get("cross_order") == "none" else {}
        model, priors = self.fitted, self.priors
        is_expanded = any(component.moments for component in model.components.values())
        if is_expanded and any(Name(name).role == "spectral" for name in model.parameters):
            untied = {key: value for key, value in keywords.items() if key != "tied"}
            plain = TensorLikelihood(model.with_order(0), self.data, **untied)
            with warnings.catch_warnings(action="ignore"):  # order 0 is expected to fit poorly
                found = plain.fit(priors=priors).params
            model = model.with_pivots(found)
            priors = {name: priors[name] for name in priors.keys() & {"r", "a_lens"}}
        return TensorLikelihood(model, self.data, **keywords), priors
