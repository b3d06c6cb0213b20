"""Groups of rows that share a covariance between channels, and what each signal adds to it.

The variance that a signal gives to a class is a trace. It is measured with a few random sums of
the class's rows, normalised so that it is exact for white noise on a uniform sky. The window, the
edges, the beams and uneven depth all enter through these sums, and need no formula each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmoments._sphere import Maps, as_real, places_within, real_multipoles
from jaxmoments.analysis._whole_sky._fields import Field, octave_of, reference_spectrum
from jaxmoments.analysis._whole_sky._frame import Frame, Needlet
from jaxmoments.analysis._whole_sky._levels import Levels
from jaxmoments.analysis._whole_sky._survey import Survey

_PROBES = 3
_TILT = 0.5  # the prior rms of the power of the brightness by which a field's variance goes
_FLAT_BELOW = 0.3  # of the typical brightness, under which the variance levels off
_SEEING, _BLIND, _INTENSITY = 4, 2, 8  # classes in each scale


class Classes(NamedTuple):
    """Sums over a class's rows are per mode: they are divided by `modes`.

    Attributes:
        labels: The class of each row.
        scales: 0 for the low modes, and then the needlet's number from 1.
        footprints: What each pixel's white noise adds to the variance.
        noise_profiles: The share of that which comes from each multipole.
        profiles: What a unit of `C_l` adds.
        brightness: The mean square of each template, under the footprint.
        whole: What each octave of a field with the reference spectrum adds, times its template.
        tails: The same, without the modes that are fitted.
    """

    labels: Int[np.ndarray, " row"]
    scales: Int[np.ndarray, " class"]
    is_blind: Bool[np.ndarray, " class"]
    modes: Float[np.ndarray, " class"]
    footprints: Float[np.ndarray, "class stokes pixel"]
    noise_profiles: Float[np.ndarray, "class field ell"]
    profiles: Float[np.ndarray, "class field ell"]
    brightness: Float[np.ndarray, "class foreground"]
    whole: Float[np.ndarray, "class foreground part octave"]
    tails: Float[np.ndarray, "class foreground part octave"]

    def tilt(self, brightness: Float[np.ndarray, "... foreground"]) -> np.ndarray:
        """The change in the logarithm of a field's variance at this brightness, for a tilt of 1.

        A sky's indices need not vary alike where it is faint and where it is bright. What they
        leave in the faint parts is most easily taken for tensors. The change is 0 where most of
        the foreground's power lies.
        """
        typical = np.average(np.log(self.brightness), 0, self.brightness * self.modes[:, None])
        return _TILT * np.log(brightness / np.exp(typical) + _FLAT_BELOW)


def classes_of(
    frame: Frame, levels: Levels, templates: Maps, fields: list[Field], rng: np.random.Generator
) -> Classes:
    """Sort the rows by scale, by whether they see the CMB, and by noise and brightness."""
    survey, low, labels, entries = frame.survey, frame.low, [], list[tuple]()
    groups = [(low.classes, low.is_blind)] + [
        (_sorted(survey, needlet, levels, templates, fields), needlet.is_blind.ravel())
        for needlet in frame.needlets
    ]
    for scale, (group, is_blind) in enumerate(groups):
        names, numbers = np.unique(group, return_inverse=True)
        labels.append(len(entries) + numbers)
        for is_in in (group == name for name in names):
            probes, modes = _probes(frame, scale, is_in, rng)
            responses = zip(*_responses(survey, probes, templates, fields), strict=True)
            weights = (probes**2).sum(axis=(0, 1))
            brightness = (templates**2).sum(axis=1) @ weights / weights.sum()
            sums = (*_stationary(survey, levels, probes), brightness, *responses)
            entries.append((scale, is_blind[is_in][0], modes, *sums))
    return Classes(np.concatenate(labels), *map(np.array, zip(*entries, strict=True)))


def _sorted(
    survey: Survey, needlet: Needlet, levels: Levels, templates: Maps, fields: list[Field]
) -> Int[np.ndarray, " row"]:
    """A label for each row of a needlet."""
    squared = survey.window**2
    brightness = needlet.local(survey, (templates**2).sum(axis=1) * squared).clip(0)
    strengths = np.array([field.strength for field in fields])[:, None]
    ratios = strengths * needlet.mean(reference_spectrum(survey.top)) * brightness
    ratios *= np.median(needlet.noise) / needlet.noise / needlet.coverage
    # A foreground that stays far below the noise gets little say.
    means = ratios.mean(axis=1, keepdims=True)
    features = np.log(ratios + np.clip(0.1 * means, 1e-30, 1)) * np.sqrt(means / (1 + means))
    share = np.log(needlet.noise / (needlet.noise + needlet.mean(levels.cmb[-1])))
    points = np.tile(np.vstack([features, share, 4 * np.log1p(needlet.leak)]), survey.components).T
    is_blind, labels = needlet.is_blind.ravel(), np.zeros(len(points), int)
    labels[~is_blind] = _clustered(points[~is_blind], _SEEING if survey.spin else _INTENSITY)
    labels[is_blind] = -1 - _clustered(points[is_blind, :-2], _BLIND)
    return labels


def _clustered(points: Float[np.ndarray, "point feature"], count: int) -> Int[np.ndarray, " point"]:
    """k-means, started from groups of equal size along the sum of the features."""
    from scipy.cluster.vq import vq

    labels = np.argsort(np.argsort(points.sum(axis=1))) * count // max(len(points), 1)
    for _ in range(10 if len(points) else 0):
        labels = vq(points, np.array([points[labels == k].mean(0) for k in np.unique(labels)]))[0]
    return labels


def _probes(
    frame: Frame, scale: int, is_in: Bool[np.ndarray, " row"], rng: np.random.Generator
) -> tuple[Maps, float]:
    """Windowed functions whose summed variances are a class's per mode, and its modes."""
    survey = frame.survey
    sums = frame.adjoint(scale, rng.choice([-1.0, 1.0], (_PROBES, len(is_in))) * is_in)
    modes, factor = float(is_in.sum()), 1 / _PROBES  # low rows are orthogonal, so this is exact
    if scale:
        needlet = frame.needlets[scale - 1]
        modes = np.tile(needlet.modes, survey.components)[is_in].sum()
        expected = needlet.white_variance * (needlet.factors.ravel()[is_in] ** 2).sum()
        factor = expected / (as_real(sums) ** 2).sum()
    return survey.maps(sums) * survey.window * (factor / modes) ** 0.5, modes


def _power(survey: Survey, modes: np.ndarray) -> Float[np.ndarray, "field ell"]:
    """The sum of the squared real coordinates at each multipole, over all the probes."""
    squares = (modes**2).sum(axis=0)
    return np.array([np.bincount(real_multipoles(survey.top), row) for row in squares])


def _stationary(survey: Survey, levels: Levels, probes: Maps) -> tuple[np.ndarray, ...]:
    """A class's footprint, noise profile and profile."""
    noise = profile = _power(survey, as_real(survey.modes(probes, survey.top)))
    if np.ptp(levels.depth[survey.is_used]) > 1e-6 * levels.depth.max():
        noise = _power(survey, as_real(survey.modes(probes * levels.depth**0.5, survey.top)))
    return (probes**2).sum(axis=0) * survey.grid.areas, noise / noise.sum(), profile


def _responses(
    survey: Survey, probes: Maps, templates: Maps, fields: list[Field]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each foreground, what each part and octave of its field adds: whole, and its tail."""
    ell = np.arange(survey.top + 1)
    octaves = (
        reference_spectrum(survey.top)[:, None] * np.eye(octave_of(ell).max() + 1)[octave_of(ell)]
    )
    for template, field in zip(templates, fields, strict=True):
        parts = [(probes * template).sum(axis=1)]
        if survey.spin:
            parts.append(probes[:, 1] * template[0] - probes[:, 0] * template[1])
        modes = survey.modes(np.stack(parts, axis=1)[:, :, None], survey.top, 0)[:, :, 0]
        whole = _power(survey, as_real(modes)) @ octaves
        fitted = as_real(modes[..., places_within(field.lmax, survey.top)]) @ field.basis.T
        tail = as_real(modes)
        tail[..., real_multipoles(survey.top) <= field.lmax] -= fitted @ field.basis
        yield whole, _power(survey, tail) @ octaves
