"""A fit and the two ILCs, each as weights that were adapted to the maps."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import ABSURD, AnyArray, InputError, Keywords, Name, unknown_name
from jaxmoments.analysis._ilc import ILC, ilc, weighted_sum
from jaxmoments.analysis._needlets import NeedletILC, needlet_ilc
from jaxmoments.fitting import FitResult, fit
from jaxmoments.instrument import SkyMaps
from jaxmoments.model import Model, match_priors, mean_and_width

Map = Float[np.ndarray, "stokes pixel"]
Result = FitResult | ILC | NeedletILC

# With any other, the amplitude would not be a weighted sum of the channels.
_FIT_OPTIONS = "priors", "shared", "search", "max_steps", "tolerance"
_NOTHING = 1e-100  # for a beam, at multipoles that a map lacks


class Weighting(NamedTuple):
    """A method's result, its weights as a linear map, and the `SkyMaps` arguments of their beam."""

    result: Result
    apply: Callable[[SkyMaps], Map]
    beam: Keywords


class Method(NamedTuple):
    """How to clean maps."""

    name: str
    model: Model
    keep: str
    options: Keywords

    @classmethod
    def of(cls, name: str, model: Model, keep: str, options: Keywords) -> "Method":
        if not isinstance(name, str) or name not in _METHODS:
            raise unknown_name("`method`", name, _METHODS)
        if keep not in model.components:
            raise unknown_name("component to `keep`,", keep, model.components)
        if model.components[keep].nu0 is None:
            raise InputError(f"The amplitude of {keep!r} is no brightness. Give it a `nu0`.")
        if name == "fit" and (others := options.keys() - set(_FIT_OPTIONS)):
            raise InputError(
                f"A cleaned map is a weighted sum of the channels, so its fit takes no "
                f"`{min(others)}`. It takes {', '.join(_FIT_OPTIONS)}."
            )
        return cls(name, model, keep, options)

    @property
    def nu0(self) -> AnyArray:
        return self.model.components[self.keep].nu0

    def __call__(self, sky: SkyMaps) -> Weighting:
        return _METHODS[self.name](self, sky)


def _common_beam(sky: SkyMaps) -> Keywords:
    return {"fwhm": sky.fwhm[0], "beams": None if sky._beams is None else sky.beams[0]}


def _within(first: int, end: int, sky: SkyMaps) -> Float[np.ndarray, " ell"]:
    ell = np.arange(sky._grid.lmax + 1)
    return np.where((first <= ell) & (ell < end), 1, _NOTHING)


def _fit(method: Method, sky: SkyMaps) -> Weighting:
    """Fit the maps. The weights are those of a linear fit, with the SEDs held at the result."""
    model, options, name = method.model, method.options, f"{method.keep}.amplitude"
    if name not in model.parameters:
        raise InputError(f"{name!r} is fixed, so it has no map. Free it.")
    priors = _linear_priors(model, options.get("priors") or {}, name)
    # Gaps in place of the mask, which each of the many passes over the maps would apply anew.
    sky = sky.replace(maps=np.ma.filled(sky._masked_maps().astype(float), np.nan), mask=None)
    result = fit(model, sky, keep_covariance=False, **options)
    has_fit = np.isfinite(result.params[name]).reshape(-1, *sky._grid.shape).all(axis=0)
    is_gap = ~(np.abs(sky.maps) < ABSURD) | ~has_fit
    held = model.with_pivots(
        {
            n: np.where(has_fit, v, np.nanmedian(v))
            for n, v in result.params.items()
            if Name(n).role == "spectral"
        }
    )

    def apply(other: SkyMaps) -> Map:
        maps = sky.replace(maps=np.where(is_gap, np.nan, np.ma.filled(other.maps, np.nan)))
        found = fit(held, maps, priors=priors, keep_covariance=False)
        return np.where(found.converged, found.params[name], np.nan).reshape(len(sky.stokes), -1)

    return Weighting(result, apply, _common_beam(sky))


def _linear_priors(model: Model, priors: Mapping[str, AnyArray], kept: str) -> Keywords:
    """The priors that remain once the SEDs are held. They must leave the fit linear."""
    remaining = {n: p for n, p in match_priors(model, priors).items() if Name(n).role != "spectral"}
    for name, prior in remaining.items():
        normal = mean_and_width(name, prior)
        if name == kept or Name(name).role == "omega" or normal is None or np.any(normal[0]):
            raise InputError(
                f"With this prior on {name!r}, the map would be no unbiased sum of the channels. "
                "Beside the SEDs' parameters, only coefficients and other components' amplitudes "
                "may have priors, which must be Normal about zero."
            )
    return remaining


def _ilc(method: Method, sky: SkyMaps) -> Weighting:
    result = ilc(method.model, sky, keep=method.keep, **method.options)
    beam = _common_beam(sky)
    if (edges := method.options.get("bins")) is not None:
        window = _within(edges[0], edges[-1], sky)
        table = window if beam["beams"] is None else beam["beams"][: len(window)]
        beam["beams"] = table * window[: len(table)]
    regions = method.options.get("regions")
    is_gap = np.isnan(np.asarray(result.map)).reshape(len(sky.stokes), -1)
    labels = None if regions is None else np.ravel(regions)

    def apply(other: SkyMaps) -> Map:
        maps = np.array([other._map(k) for k in range(len(other.channels))])
        return np.where(is_gap, np.nan, weighted_sum(result.weights, maps, labels, edges))

    return Weighting(result, apply, beam)


def _needlet_ilc(method: Method, sky: SkyMaps) -> Weighting:
    result = needlet_ilc(method.model, sky, keep=method.keep, **method.options)
    beam = {"fwhm": result.fwhm, "beams": _within(0, result.windows.shape[1], sky)}
    return Weighting(result, lambda other: np.atleast_2d(result.apply(other.maps)), beam)


_METHODS = {"fit": _fit, "ilc": _ilc, "needlet_ilc": _needlet_ilc}
