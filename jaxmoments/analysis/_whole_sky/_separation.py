"""Combining the channels with weights that vary with the scale and over the sky.

Every set of weights has the same response to the amplitudes' SEDs, and the scales add up to the
maps. So a mask's edge makes no ringing in the result, though each scale rings.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxmoments._core import AnyArray, array_module
from jaxmoments._sphere import Maps, multipoles
from jaxmoments.analysis._whole_sky._seds import unit_response
from jaxmoments.analysis._whole_sky._survey import Observation, Survey

LOW_LMAX = 16  # up to which the covariance between modes is kept in full

_LAST_STEP = 0.2  # of `lmax`, over which the last needlet falls
_FAINTEST = 0.02  # the least share of an amplitude that its template keeps


def scale_peaks(first: int, lmax: int) -> list[int]:
    """Multipoles from `first` to just above `lmax`, between which needlets rise and fall.

    Wide steps keep a needlet compact, so that little of the sky is near an edge. Narrow ones
    follow the spectra.
    """
    peaks, last = [first], lmax + 1 - max(round(_LAST_STEP * lmax), 4)
    while (step := max(min(peaks[-1], 25), round(0.3 * peaks[-1]))) * 1.4 < last - peaks[-1]:
        peaks.append(peaks[-1] + (min(step, 12) if len(peaks) == 1 else step))
    return [*peaks, max(last, peaks[-1] + 1), lmax + 1]


def windows_between(peaks: Sequence[int], top: int) -> Float[np.ndarray, "scale ell"]:
    """One window for each peak. They add up to 1, and the outer two stay at 1 beyond theirs."""
    place = np.interp(np.arange(top + 1), peaks, np.arange(len(peaks)))
    return (
        np.sin(np.pi / 2 * np.maximum(1 - np.abs(place - np.arange(len(peaks))[:, None]), 0)) ** 2
    )


class Scales:
    """The scales of a survey's maps, from l = 0. The last holds all that the others leave."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.peaks = [3, *scale_peaks(min(12, survey.lmax // 2), survey.lmax)]
        self.windows = windows_between(self.peaks, survey.top)

    @functools.cached_property
    def densities(self) -> Float[np.ndarray, "scale ell"]:
        """The modes per steradian of each scale and multipole. The last counts those beyond too."""
        survey = self.survey
        each = (2 * np.arange(survey.top + 1) + 1) / (4 * np.pi)
        each[-1] += max(1 / (survey.shares * survey.grid.areas).sum() - each.sum(), 0)
        return self.windows * each

    def mean(self, spectra: Float[AnyArray, "... ell"]) -> Float[AnyArray, "... scale"]:
        """Over the modes of each scale."""
        return spectra @ self.densities.T / self.densities.sum(axis=1)

    def noise(self, observation: Observation) -> Float[AnyArray, "scale cell channel"]:
        """The power of the noise in each mode."""
        variances = observation.variances[..., self.survey.cells[0]].mean(axis=1)
        return self.mean(observation.colours.mean(axis=1)).T[:, None] * variances.T

    def combined(
        self, weights: Float[AnyArray, "scale cell term channel"], maps: Maps
    ) -> Iterator[Float[AnyArray, "term stokes pixel"]]:
        """Each scale of the channels' maps, summed with its weights."""
        survey = self.survey
        modes, ell, rest = survey.modes(maps, survey.lmax), multipoles(survey.lmax), maps
        for window, own in zip(self.windows[:-1], weights[:-1], strict=True):
            part = survey.maps(modes * window[ell])
            rest = rest - part
            yield self.weighted(own, part)
        yield self.weighted(weights[-1], rest)

    def weighted(
        self, weights: Float[AnyArray, "cell term channel"], maps: Maps
    ) -> Float[AnyArray, "term stokes pixel"]:
        """The sum over the maps, with each pixel's weights those of its cell."""
        cells = self.survey.cells[1]
        return sum(weights[:, :, k].T[:, None, cells] * maps[k] for k in range(len(maps)))


def templates_of(
    scales: Scales,
    seds: Float[AnyArray, "channel amplitude"],
    observation: Observation,
    cmb: Float[np.ndarray, " ell"],
) -> tuple[Float[AnyArray, "foreground stokes pixel"], Float[AnyArray, " foreground"]]:
    """The amplitudes that multiply the moments, and their errors' variance over least squares'.

    Least squares give them noise that is correlated with the noise in the CMB, which would be
    fitted as a moment. That part is removed, given the spectrum `cmb` of T or B. Each scale is then
    shrunk by its share of signal, so that noise does not pass for structure.
    """
    survey, xp = scales.survey, array_module(seds, observation)
    inverse = np.eye(len(seds)) / scales.noise(observation)[..., None]
    weights, covariances = unit_response(seds, inverse)
    estimates = scales.combined(weights, observation.maps)
    only_last = (np.arange(survey.components) == survey.components - 1)[:, None]
    total, error, unshrunk = 0, 0, 0
    for scale, (estimate, covariance) in enumerate(zip(estimates, covariances, strict=True)):
        amplitudes = estimate[:-1] * survey.is_used
        if scales.peaks[scale] > LOW_LMAX:  # below, the edges leak E and the noise is negligible
            seen = survey.maps(survey.modes(estimate[-1] * survey.taper, survey.lmax) * only_last)
            slopes = covariance[:, :-1, -1:] / (covariance[:, -1:, -1:] + scales.mean(cmb)[scale])
            amplitudes = amplitudes - scales.weighted(slopes, seen[None] * survey.is_used)
        noise = xp.diagonal(covariance, axis1=1, axis2=2)[:, :-1] * scales.densities[scale].sum()
        ratios = (amplitudes**2).mean(axis=1) / noise.T[:, survey.cells[1]] @ survey.shares
        kept = xp.maximum(1 - 1 / xp.maximum(ratios, 1), _FAINTEST)
        total = total + kept[:, None, None] * amplitudes
        error, unshrunk = error + kept * noise.mean(axis=0), unshrunk + noise.mean(axis=0)
    return total, error / unshrunk
