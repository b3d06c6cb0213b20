"""The Gaussian fields that multiply each amplitude, and the modes of them that are fitted.

A foreground's moments are rotated to the directions that the channels measure independently. The
strong directions have a full covariance in each octave of multipoles. Their modes that the data
measure best are unknowns of the fit, and their other modes add to the rows' variance, as do all
modes of the weak directions. One more field gives each foreground a little of the others' strongest
directions: spinning dust, for one, follows the dust's amplitude and has a spectrum like theirs.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import AnyArray, array_module
from jaxmoments._sphere import Healpix, Maps, Sphere, as_complex, as_real, real_multipoles
from jaxmoments.analysis._whole_sky._seds import null_space
from jaxmoments.analysis._whole_sky._survey import Survey

_MOST_MODES = 700  # of all fields together. The time grows as its square, and the gain is slow
_MOST_STRONG = 3
_STRONG = 5.0  # the signal-to-noise of a natural step in a mode of unit power
_WORTH_FITTING = 0.02  # the same in power, for the modes of an octave
_BORROWED = 0.03  # the natural size of the others' directions, relative to a foreground's first


class Field(NamedTuple):
    """The moments of one foreground.

    Attributes:
        strong: The moments that one unit along each strong direction stands for.
        weak: The same for groups of other directions. Each group has one spectrum.
        strength: The squared signal-to-noise of the first direction, for an amplitude of 1.
        basis: The fitted modes, as orthonormal real coordinates. Each lies within one octave.
        octaves: That of each mode.
        tracers: Maps that the field may follow, whose weights are fitted after the modes'.
    """

    strong: Float[np.ndarray, "term strong"]
    weak: list[Float[np.ndarray, "term direction"]]
    strength: float
    basis: Float[np.ndarray, "mode coordinate"]
    octaves: Int[np.ndarray, " mode"]
    tracers: Float[np.ndarray, "tracer pixel"]

    @property
    def size(self) -> int:
        """The number of fitted weights, in each direction and part."""
        return len(self.basis) + len(self.tracers)

    @property
    def lmax(self) -> int:
        return math.isqrt(self.basis.shape[1]) - 1

    def maps(self, survey: Survey, weights: Float[AnyArray, "... weight"]) -> AnyArray:
        """The weighted sum of the tracers, and of the modes with the reference spectrum."""
        sizes, count = np.sqrt(reference_spectrum(self.lmax)), len(self.basis)
        modes = as_complex(weights[..., :count] @ self.basis * sizes[real_multipoles(self.lmax)])
        maps = survey.maps(modes[..., None, :], 0)[..., 0, :]
        return maps + weights[..., count:] @ self.tracers if len(self.tracers) else maps


def reference_spectrum(lmax: int) -> Float[np.ndarray, " ell"]:
    """The shape of every field's `C_l` within an octave. Its rms is of order 1, with no mean."""
    ell = np.arange(lmax + 1)
    return 1.9 * (ell > 0) * np.maximum(ell, 1) ** -2.4


def octave_of(ell: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """0 up to l = 2, 1 up to 5, 2 up to 11, and so on."""
    return np.log2(np.maximum(ell, 1.5) / 1.5).astype(int)


def times(template: Maps, parts: Float[AnyArray, "... part pixel"]) -> Maps:
    """`Q + iU` times a field with these real and imaginary parts; or `I` times a real field."""
    if len(template) == 1:
        return template * parts
    turned = array_module(template).stack([-template[1], template[0]])
    return template * parts[..., :1, :] + turned * parts[..., 1:, :]


def fields_of(
    survey: Survey,
    templates: Float[np.ndarray, "foreground stokes pixel"],
    spectra: Float[np.ndarray, "rest term"],
    cmb: int,
    sizes: Float[np.ndarray, "foreground term"],
    rng: np.random.Generator,
) -> list[Field]:
    """One for each foreground, from the whitened `spectra` and its moments' natural `sizes`."""
    brightness = (templates**2).sum(axis=1) * survey.window**2
    powers, directions = brightness @ survey.shares, []
    for own in sizes:
        loadings = np.diag(own)[:, own > 0]
        _, singular, rotation = np.linalg.svd(spectra @ loadings)
        directions.append((loadings @ rotation.T, singular))
    fields, nothing = [], (np.zeros((0, 1)), np.zeros(0, int), np.zeros((0, survey.grid.size)))
    for index, (loadings, singular) in enumerate(directions):
        count = min(int((singular * powers[index] ** 0.5 > _STRONG).sum()), _MOST_STRONG)
        count += count == 1 < len(singular)  # the next may look like the CMB, and show only there
        first = singular.max(initial=0)
        others = [d[:, :1] / s[0] for k, (d, s) in enumerate(directions) if k != index and s.any()]
        weak = [loadings[:, count:], _BORROWED * first * np.hstack([loadings[:, :0], *others])]
        # A combination that looks like the CMB gets an axis, so that its prior is like the others'.
        rotation = np.linalg.svd(null_space(spectra[:, [cmb]]) @ spectra @ loadings[:, :count])[2]
        strong = loadings[:, :count] @ rotation.T
        fields.append(Field(strong, [w for w in weak if w.any()], first**2, *nothing))
    ratios = [bool(f.strong.size) * f.strength * p for f, p in zip(fields, powers, strict=True)]
    return [
        _with_modes(field, survey, bright, counts, rng)
        for field, bright, counts in zip(fields, brightness, _counts(survey, ratios), strict=True)
    ]


def _modes_in(survey: Survey, octave: int) -> int:
    """How many modes of an octave reach into the mask, with a margin at its edges."""
    last, share = 3 * 2**octave, survey.sky_fraction
    every = last**2 - max(last // 2, 1) ** 2
    return math.ceil(every * min(share + 6 * (share * max(1 - share, 0)) ** 0.5 / last, 1))


def _counts(survey: Survey, ratios: list[float]) -> list[list[int]]:
    """How many modes each foreground gets in each octave, from the best measured down.

    A faint foreground is ranked nearer to a bright one than its signal-to-noise says, since the
    few modes that it needs cost little.
    """
    octaves = range(int(octave_of(np.array(survey.lmax + 1))))
    powers = reference_spectrum(survey.top)[[2 ** (octave + 1) for octave in octaves]]
    ranked = sorted(
        (-(ratio**0.4) * powers[octave], index, octave)
        for index, ratio in enumerate(ratios)
        for octave in octaves
        if ratio * powers[octave] > _WORTH_FITTING
    )
    counts: list[list[int]] = [[] for _ in ratios]
    for _, index, octave in ranked:
        if left := _MOST_MODES - sum(map(sum, counts)):
            counts[index].append(min(_modes_in(survey, octave), left))
    return counts


def _with_modes(
    field: Field,
    survey: Survey,
    brightness: np.ndarray,
    counts: list[int],
    rng: np.random.Generator,
) -> Field:
    """With the modes of each octave that are most concentrated where the foreground is bright."""
    if not counts:
        return field
    lmax = 3 * 2 ** (len(counts) - 1) - 1
    ell, basis = real_multipoles(lmax), np.zeros((sum(counts), (lmax + 1) ** 2))
    sphere, octaves = Sphere(Healpix(lmax // 2 + 2), lmax), np.repeat(range(len(counts)), counts)
    for octave, count in enumerate(counts):
        is_in = (octave_of(ell) == octave) & (ell > 0)
        level = np.quantile(brightness[survey.is_used], 1 - count / _modes_in(survey, octave))
        weight = brightness / np.maximum(brightness + level, 1e-300)
        weight = survey.smoothed(weight, 0.3 / 2**octave, sphere.grid).clip(1e-3)
        modes = rng.normal(size=(count, len(ell))) * is_in
        for _ in range(2):  # subspace iteration
            weighted = sphere.modes(sphere.maps(as_complex(modes)[:, None], 0) * weight, 0)
            modes[:, is_in] = np.linalg.qr(as_real(weighted)[:, 0, is_in].T)[0].T
        basis[octaves == octave] = modes
    return field._replace(basis=basis, octaves=octaves)
