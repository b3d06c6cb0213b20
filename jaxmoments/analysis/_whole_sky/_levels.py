"""The spectra of the CMB and of its noise, as the maps hold them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import mode_spectra
from jaxmoments.analysis._whole_sky._seds import unit_response
from jaxmoments.analysis._whole_sky._survey import Observation, Survey
from jaxmoments.instrument import SkyMaps, up_to


class Cosmology(NamedTuple):
    """The CMB's spectra in uK_CMB^2, or None to learn them. `a_lens` is None if it is fitted."""

    lensing: Float[np.ndarray, "2 ell"] | None
    tensor: Float[np.ndarray, "2 ell"] | None
    a_lens: float | None


class Levels(NamedTuple):
    """The spectra that decide how rows are formed, in the unit of the CMB's amplitude.

    The noise is that of a least-squares map of the CMB: `depth` times `colour` in each mode.
    `lensing` is what `a_lens` multiplies. If that is fitted, `cmb` has it at 1.
    """

    depth: Float[np.ndarray, " pixel"]
    colour: Float[np.ndarray, "field ell"]
    cmb: Float[np.ndarray, "field ell"]
    tensor: Float[np.ndarray, "field ell"] | None
    lensing: Float[np.ndarray, "field ell"]


def levels_of(
    maps: SkyMaps,
    survey: Survey,
    observation: Observation,
    seds: Float[np.ndarray, "channel amplitude"],
    noise: Float[np.ndarray, " channel"],
    cosmology: Cosmology,
) -> Levels:
    """The levels under the survey's beam, given each channel's typical white `noise`."""
    weights, white = unit_response(seds, np.diag(1 / noise))
    each, coloured = unit_response(
        seds, np.eye(len(noise)) / (observation.colours.transpose(1, 2, 0) * noise)[..., None]
    )
    depth = weights[-1] ** 2 @ observation.variances.mean(axis=1)
    colour = coloured[..., -1, -1] / white[-1, -1]
    if cosmology.lensing is None:
        cmb = _measured_cmb(survey, observation, each[..., -1, :], depth, colour)
        return Levels(depth, colour, cmb, None, np.zeros(cmb.shape))
    channels = maps.channels
    per_microkelvin = np.median(1 / np.asarray(channels.factor_to("uK_CMB")) / seds[:, -1])

    def observed(spectra: np.ndarray) -> np.ndarray:
        spectra = spectra * (per_microkelvin * survey.beam) ** 2
        if maps.transfer is None:
            return spectra
        return (up_to(maps.transfer[0], survey.top) * spectra).sum(axis=1)

    only_b = np.array([[0.0], [1.0]])
    lensing, a_lens = observed(cosmology.lensing * only_b), cosmology.a_lens
    cmb = observed(cosmology.lensing * (1 - only_b)) + lensing * (1 if a_lens is None else a_lens)
    tensor = None if cosmology.tensor is None else observed(cosmology.tensor)
    return Levels(depth, colour, cmb, tensor, lensing)


def _measured_cmb(
    survey: Survey,
    observation: Observation,
    weights: Float[np.ndarray, "field ell channel"],
    depth: np.ndarray,
    colour: np.ndarray,
) -> Float[np.ndarray, "field ell"]:
    """A smooth first guess, from a least-squares map. The fit scales it in each scale."""
    modes = survey.modes(observation.maps * survey.window, survey.top)
    spectra = np.einsum("fli,fijl,flj->fl", weights, mode_spectra(modes.swapaxes(0, 1)), weights)
    spectra = spectra / survey.grid.mean(survey.window**2)
    noise = colour * np.average(depth, weights=survey.shares * survey.window**2)
    ell = np.maximum(np.arange(survey.top + 1), 2)
    kernel = np.exp(-((np.log(ell / ell[:, None]) / 0.2) ** 2) / 2)
    smooth = (spectra - noise) * ell**2 @ kernel / kernel.sum(axis=0) / ell**2
    return np.maximum(smooth, 0.05 * noise)
