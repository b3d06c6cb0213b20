"""The pixels, multipoles and common beam of a fit, and the maps and noise under that beam."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import AnyArray, InputError, append_axes, array_module, as_float64
from jaxmoments._sphere import (
    Grid,
    Maps,
    Modes,
    Sphere,
    in_harmonic_space,
    lmax_of,
    multipoles,
    pixel_window,
)
from jaxmoments.analysis._band_powers import apodise
from jaxmoments.instrument import SkyMaps, up_to

_TAPER = 3.0  # degrees. A narrower one lets small-scale E leak into the lowest multipoles of B
_MOST_SHARPENING = 100.0  # beyond which a channel has lost that multipole
_LOST = 300.0  # the rms of the signal that it then lacks, in units of its noise


class Observation(NamedTuple):
    """Maps under one beam, with zeros in the gaps, and their noise.

    The noise has the power `variances * colours` in each mode.
    """

    maps: Float[AnyArray, "channel stokes pixel"]
    variances: Float[AnyArray, "channel stokes pixel"]
    colours: Float[AnyArray, "channel field ell"]


class Chromatic(NamedTuple):
    """What beams that vary within the bands add to each amplitude's SED, and how to measure it."""

    excess: Float[np.ndarray, "channel amplitude ell"]
    weights: Float[np.ndarray, "amplitude channel ell"]


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """What stays the same if the maps' values, their noise or the bands change.

    Attributes:
        top: The highest multipole whose power can leak into those up to `lmax`.
        taper: Falls to zero at the edges of the mask.
        window: The taper, made lower where the noise is far above its median.
        beam: That of all channels after `filters`, with the pixel window.
        filters: What multiplies each channel's modes, or None if the beams are equal.
        losses: The share of the common beam that each filtered channel still lacks.
    """

    grid: Grid
    spin: int
    lmin: int
    lmax: int
    top: int
    is_used: Bool[np.ndarray, " pixel"]
    taper: Float[np.ndarray, " pixel"]
    window: Float[np.ndarray, " pixel"]
    beam: Float[np.ndarray, " ell"]
    filters: Float[np.ndarray, "channel ell"] | None
    losses: Float[np.ndarray, "channel ell"]
    chromatic: Chromatic | None = None

    @property
    def components(self) -> int:
        """The number of Stokes parameters, and of fields: T, or E and B."""
        return 2 if self.spin else 1

    @functools.cached_property
    def shares(self) -> Float[np.ndarray, " pixel"]:
        """Each pixel's weight in a mean over the mask."""
        areas = self.is_used * self.grid.areas
        return areas / areas.sum()

    @property
    def is_good(self) -> Bool[np.ndarray, " pixel"]:
        """The pixels that get a result. A change of beam fails near an edge."""
        return self.is_used if self.filters is None else self.taper > 0.5

    @property
    def sky_fraction(self) -> float:
        return float(self.grid.mean(self.is_used.astype(float)))

    @functools.cached_property
    def cells(self) -> tuple[Int[np.ndarray, " cell"], Int[np.ndarray, " pixel"]]:
        """One used pixel in each small patch of the mask, and the patch of every pixel."""
        used = np.flatnonzero(self.is_used)
        _, first, inverse = np.unique(
            self.grid.patches(used), return_index=True, return_inverse=True
        )
        labels = np.zeros(self.grid.size, int)
        labels[used] = inverse
        return used[first], labels

    def modes(self, maps: Maps, lmax: int, spin: int | None = None) -> Modes:
        """The integrals of the maps with each harmonic, by plain quadrature."""
        return Sphere(self.grid, lmax).modes(maps, self.spin if spin is None else spin)

    def maps(self, modes: Modes, spin: int | None = None) -> Maps:
        return Sphere(self.grid, lmax_of(modes)).maps(modes, self.spin if spin is None else spin)

    def smoothed(self, values: Float[AnyArray, "... pixel"], width: float, onto: Grid) -> AnyArray:
        """Scalar maps under a Gaussian whose standard deviation is `width` radians."""
        sphere = Sphere(onto, min(self.top, math.ceil(4 / width)))
        modes = self.modes(values[..., None, :], sphere.lmax, 0)
        gaussian = np.exp(-sphere.ell * (sphere.ell + 1) * width**2 / 2)
        return sphere.maps(modes * gaussian, 0)[..., 0, :]

    def with_chromatic(
        self,
        sky: SkyMaps,
        seen: Float[np.ndarray, "amplitude channel ell"],
        seds: Float[np.ndarray, "channel amplitude"],
    ) -> "Survey":
        """With a filter that turns the SEDs that are `seen` under the common beam into `seds`."""
        sigma = np.median(pixel_sigma(sky)[..., self.is_used], axis=(1, 2))
        weights = np.linalg.pinv(seen.T / sigma[:, None]) / sigma
        chromatic = Chromatic((seen.T - seds).transpose(1, 2, 0), weights.transpose(1, 2, 0))
        return dataclasses.replace(self, chromatic=chromatic)

    def observed(self, sky: SkyMaps) -> Observation:
        """The maps of `sky` under the common beam. It may be traced."""
        xp, count = array_module(sky), len(sky.channels)
        maps = xp.where(self.is_used, xp.stack([sky._map(k) for k in range(count)]), 0)
        variances = xp.where(self.is_used, pixel_sigma(sky), 0) ** 2 * self.grid.areas
        colours = xp.ones((count, self.components, self.top + 1))
        if sky.noise_spectra is not None:
            colours = up_to(sky.noise_spectra, self.top, 1.0)
        if self.filters is None:
            return Observation(maps, variances, colours)
        colours = colours * self.filters[:, None] ** 2 + (_LOST * self.losses[:, None]) ** 2
        return Observation(self.filtered(maps), variances, colours)

    def filtered(self, maps: Float[AnyArray, "channel stokes pixel"]) -> Maps:
        """Masked maps, brought from each channel's beam to the common one."""
        if (filters := self.filters) is None:
            return maps

        def change(modes: Modes) -> Modes:
            ell = multipoles(lmax_of(modes))
            modes = modes * up_to(filters, ell.max(), 0.0)[:, None, ell]
            if self.chromatic is None:
                return modes
            xp = array_module(modes)
            excess, weights = (up_to(table, ell.max(), 0.0)[..., ell] for table in self.chromatic)
            amplitudes = xp.einsum("acm,csm->asm", weights, modes)
            return modes - xp.einsum("cam,asm->csm", excess, amplitudes)

        return in_harmonic_space(change, maps, self.spin, self.grid, self.grid) * self.is_used


def pixel_sigma(sky: SkyMaps) -> Float[AnyArray, "channel stokes pixel"]:
    """The white noise of every pixel, whatever the shape in which it was given."""
    shape = (len(sky.channels), *sky._shape(0))
    sigma = append_axes(as_float64(sky.sigma), len(shape))  # type: ignore[arg-type]
    return array_module(sigma).broadcast_to(sigma, shape).reshape(shape[0], len(sky.stokes), -1)


def survey_of(
    sky: SkyMaps, beams: Float[np.ndarray, "channel ell"], cmb: np.ndarray, lmin: int, lmax: int
) -> Survey:
    """The survey of these maps, given each channel's beam for the CMB and its response to it."""
    grid, spin, top = sky._grid, 2 * (sky.stokes == "QU"), beams.shape[1] - 1
    sigma = pixel_sigma(sky)
    is_used = sky._observed() & ((sigma > 0) & (sigma < np.inf)).all(axis=(0, 1))
    if not is_used.any():
        raise InputError("No pixel within the mask has data and a finite `sigma` in all channels.")
    weights = (cmb[:, None, None] / np.where(is_used, sigma, 1)) ** 2
    beam, filters, losses = beams[0], None, np.zeros(beams.shape)
    side = math.degrees(np.max(grid.areas) ** 0.5)
    width = max(_TAPER, 3.3 * side)
    if sky._beam_frequencies is not None or not np.allclose(beams, beam, rtol=1e-6, atol=1e-9):
        best = np.median(weights[:, 0, is_used], axis=1).argmax()
        beam, filters, losses = _to_one_beam(beams, best, lmax)
        width += 2 * _widest(beams)  # sharpening spoils the pixels next to an edge
    mask = is_used.reshape(grid.shape)
    taper = apodise(mask, min(width, 30.0), wcs=sky.wcs).ravel()
    beam = beam * (pixel_window(grid, top, spin, taper) if sky._pixel_window is True else 1)
    survey = Survey(grid, spin, lmin, lmax, top, is_used, taper, taper, beam, filters, losses)
    return dataclasses.replace(survey, window=taper * _depth_weights(survey, weights.sum((0, 1))))


def _to_one_beam(
    beams: Float[np.ndarray, "channel ell"], best: np.integer, lmax: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best channel's beam, cut off above `lmax`; the filters to it; and what they lack."""
    beyond = np.maximum(np.arange(beams.shape[1]) - lmax, 0)
    cut = np.exp(-((beyond / (0.2 * lmax)) ** 2))
    ratios = beams[best] / np.maximum(beams, 1e-12)
    kept = 1 / (1 + (ratios / _MOST_SHARPENING) ** 8)
    return beams[best] * cut, ratios * kept * cut, (1 - kept) * cut


def _widest(beams: Float[np.ndarray, "channel ell"]) -> float:
    """The full width at half maximum, in degrees, of the Gaussian nearest to the widest beam."""
    ell = min(beams.shape[1] - 1, 20)
    fall = -np.log(np.maximum(beams[:, ell] / beams[:, 2], 1e-3)).min()
    return math.degrees((16 * np.log(2) * max(fall, 0) / (ell * (ell + 1) - 6)) ** 0.5)


def _depth_weights(survey: Survey, weights: Float[np.ndarray, " pixel"]) -> np.ndarray:
    """Near 1, but falling as `1 / sigma` where the variance is several times its median.

    Otherwise the noise at a shallow border would spread to the rows around it. The depth is
    smoothed, since a rough window turns E into B.
    """
    excess = np.log(np.median(weights[survey.is_used]) / weights) * survey.is_used
    total, coverage = survey.smoothed(np.stack([excess, survey.is_used]), 0.02, survey.grid)
    excess = np.clip(total / np.maximum(coverage, 0.05), -30, 30)
    return (1 + np.exp(2 * excess) / 25) ** -0.25
