"""The linear map from a sky to the coefficients that the likelihood uses, which are called rows.

The lowest multipoles give the rows of `_low_modes`. The others give needlet coefficients of T, or
of E and B, which are local, so that their weights can follow the noise and the foregrounds.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._core import AnyArray, InputError, array_module
from jaxmoments._sphere import (
    Healpix,
    Maps,
    Modes,
    Sphere,
    as_complex,
    as_real,
    places_within,
    random_modes,
)
from jaxmoments.analysis._whole_sky._levels import Levels
from jaxmoments.analysis._whole_sky._low_modes import LowModes, low_modes_of
from jaxmoments.analysis._whole_sky._separation import scale_peaks, windows_between
from jaxmoments.analysis._whole_sky._survey import Survey

_LEAST_COVERAGE = 0.25  # of a needlet's square, by the window's
_MOST_LEAK = 1.0  # of E into a row of B, over that row's noise and B
_LEAK_DRAWS = 16


class Needlet(NamedTuple):
    """The rows of one scale: values of the filtered map at some pixels of a coarse grid.

    Attributes:
        window: The filter. The squares of all scales' windows add up to 1.
        factors: What multiplies each value, so that all have about the same variance.
        modes: The number of independent modes that each pixel stands for.
        noise: The local power of the noise in a map of the CMB.
        coverage: The mean of the window's square under each pixel's needlet.
        leak: The power that E adds to B there, over that of the noise and B.
        is_blind: Whether a row says nothing of r, since it is E or holds E from an edge.
    """

    window: Float[np.ndarray, " ell"]
    pixels: Int[np.ndarray, " point"]
    factors: Float[np.ndarray, "field point"]
    modes: Float[np.ndarray, " point"]
    noise: Float[np.ndarray, " point"]
    coverage: Float[np.ndarray, " point"]
    leak: Float[np.ndarray, " point"]
    is_blind: Bool[np.ndarray, "field point"]

    @property
    def sphere(self) -> Sphere:
        return Sphere(Healpix(math.ceil(len(self.window) / 3)), len(self.window) - 1)

    @property
    def white_variance(self) -> float:
        """That of a value, for a whole sky whose `C_l` is 1."""
        return (2 * np.arange(len(self.window)) + 1) @ self.window**2 / (4 * np.pi)

    def mean(self, spectra: Float[np.ndarray, "... ell"]) -> Float[np.ndarray, "..."]:
        """Over the scale's modes."""
        weights = (2 * np.arange(len(self.window)) + 1) * self.window**2
        return spectra[..., : len(weights)] @ weights / weights.sum()

    def local(self, survey: Survey, values: Float[np.ndarray, "... pixel"]) -> np.ndarray:
        """The mean of maps under the square of each pixel's needlet, taken as a Gaussian."""
        width = 3 / np.count_nonzero(self.window)
        return survey.smoothed(values, width, self.sphere.grid)[..., self.pixels]

    def values(self, modes: Modes, lmax: int) -> Float[AnyArray, "... field point"]:
        """The filtered T, or E and B, at the scale's pixels, from modes up to `lmax`."""
        sphere = self.sphere
        filtered = sphere.filtered(modes[..., None, places_within(sphere.lmax, lmax)], self.window)
        return sphere.maps(filtered, 0)[..., 0, self.pixels]


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """The rows of a survey: first the low modes, and then each needlet's, field by field."""

    survey: Survey
    low: LowModes
    needlets: list[Needlet]

    def rows(self, maps: Maps, with_turned: bool = False) -> Float[AnyArray, "turn map row"]:
        """Those of maps that have the common beam; and if asked, of the maps times i too."""
        survey, xp = self.survey, array_module(maps)
        modes = survey.modes(maps * survey.window, survey.lmax)
        low = as_real(modes[..., places_within(self.low.lmax, survey.lmax)])
        parts = [low, *(needlet.values(modes, survey.lmax) for needlet in self.needlets)]
        turns = [parts]
        if with_turned:
            turns.append([xp.stack([-part[:, 1], part[:, 0]], axis=1) for part in parts])
        return xp.stack([self._flat(*turn) for turn in turns])

    def _flat(self, low: AnyArray, *values: AnyArray) -> Float[AnyArray, "map row"]:
        scaled = (v * needlet.factors for v, needlet in zip(values, self.needlets, strict=True))
        rows = [low.reshape(len(low), -1) @ self.low.matrix.T]
        rows += [part.reshape(len(low), -1) for part in scaled]
        return array_module(low).concatenate(rows, axis=1)

    def adjoint(self, scale: int, weights: Float[np.ndarray, "sum row"]) -> Modes:
        """The modes whose products with a windowed sky's are these sums of one scale's rows.

        Scale 0 is the low modes, and the needlets follow.
        """
        survey = self.survey
        if not scale:
            coordinates = (weights @ self.low.matrix).reshape(len(weights), survey.components, -1)
            return as_complex(coordinates)
        needlet = self.needlets[scale - 1]
        sphere = needlet.sphere
        values = np.zeros((len(weights), survey.components, 1, sphere.grid.size))
        values[:, :, 0, needlet.pixels] = weights.reshape(-1, *needlet.factors.shape)
        values[:, :, 0, needlet.pixels] *= needlet.factors / sphere.grid.areas
        return sphere.filtered(sphere.modes(values, 0), needlet.window)[:, :, 0]


def frame_of(survey: Survey, levels: Levels, rng: np.random.Generator) -> Frame:
    """The rows for this mask, noise and CMB."""
    low = low_modes_of(survey, levels)
    first = low.lmax - 3 if len(low.matrix) else survey.lmin - 1
    windows = np.sqrt(windows_between(scale_peaks(first, survey.lmax), survey.lmax))[1:-1]
    only_e = levels.cmb * (np.arange(survey.components) < survey.components - 1)[:, None]
    skies = survey.maps(random_modes(np.stack([only_e] * _LEAK_DRAWS), rng))
    leaking = survey.modes(skies * survey.window, survey.lmax)[:, -1]
    needlets = [_needlet(survey, levels, np.trim_zeros(w, "b"), leaking) for w in windows]
    if not any(len(needlet.pixels) for needlet in needlets):
        raise InputError(
            f"The mask is too small or too narrow for multipoles up to {survey.lmax}. Use more of "
            "the sky, or raise `lmax`."
        )
    return Frame(survey, low, [needlet for needlet in needlets if len(needlet.pixels)])


def _needlet(survey: Survey, levels: Levels, window: np.ndarray, leaking: Modes) -> Needlet:
    """One scale, given the last field's modes in windowed skies that have only E."""
    nothing = np.zeros(0)
    needlet = Needlet(window, np.arange(12 * math.ceil(len(window) / 3) ** 2), *[nothing] * 6)
    squared = survey.window**2
    tapered, covered, depth = needlet.local(
        survey, np.stack([survey.taper**2, squared, squared * levels.depth])
    )
    pixels = np.flatnonzero(covered > _LEAST_COVERAGE * squared.max())
    needlet, covered = needlet._replace(pixels=pixels), covered[pixels]
    least = levels.depth[survey.is_used].min()
    noise = np.maximum(depth[pixels] / covered, least) * needlet.mean(levels.colour[-1])
    total = covered * (noise + needlet.mean(levels.cmb[-1]))
    leak = (needlet.values(leaking[:, None], survey.lmax)[:, 0] ** 2).mean(axis=0)
    leak /= total * needlet.white_variance
    is_leaking = leak > _MOST_LEAK
    is_blind = np.stack([np.ones_like(is_leaking), is_leaking])[-survey.components :]
    return needlet._replace(
        factors=np.where(is_blind, covered * noise, total) ** -0.5,
        modes=needlet.white_variance * needlet.sphere.grid.areas * tapered[pixels],
        noise=noise,
        coverage=covered,
        leak=leak,
        is_blind=is_blind,
    )
