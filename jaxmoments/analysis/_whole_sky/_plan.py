"""All that a fit decides once, from the maps: pivots, rows, classes, modes and parameters."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import AnyArray, array_module
from jaxmoments._sphere import mode_spectra
from jaxmoments.analysis._spectra import at_one_pivot, mixing_matrix, moment_beams
from jaxmoments.analysis._whole_sky._classes import Classes, classes_of
from jaxmoments.analysis._whole_sky._fields import Field, fields_of
from jaxmoments.analysis._whole_sky._frame import Frame, frame_of
from jaxmoments.analysis._whole_sky._levels import Cosmology, Levels, levels_of
from jaxmoments.analysis._whole_sky._seds import (
    Terms,
    check_separable,
    natural_scales,
    null_space,
    terms_in,
    with_best_pivots,
)
from jaxmoments.analysis._whole_sky._separation import Scales, templates_of
from jaxmoments.analysis._whole_sky._survey import Observation, Survey, survey_of
from jaxmoments.analysis._whole_sky._tracers import with_tracers
from jaxmoments.instrument import SkyMaps
from jaxmoments.model import Model


class Places(NamedTuple):
    """Where each variance lies in the vector of all. What is not fitted has an empty array.

    Attributes:
        strong, weak: For each foreground, and for each of its groups of weak directions.
        tilts: For each foreground, how its tails change with its brightness. The covariance of the
            data is linear in all variances but these.
        cmb: The CMB's power in each scale over a first guess.
        noise: Each channel's power in each scale over the stated one.
        strays: For each foreground, the fields that add to one channel alone.
        scalars: Those of "r" and "a_lens" that are fitted.
    """

    strong: list[Int[np.ndarray, "part octave strong strong"]]
    weak: list[list[Int[np.ndarray, "part octave 1 1"]]]
    tilts: Int[np.ndarray, " foreground"]
    cmb: Int[np.ndarray, "1 scale 1 1"]
    noise: Int[np.ndarray, "channel scale 1 1"]
    strays: list[Int[np.ndarray, "channel octave 1 1"]]
    scalars: dict[str, int]
    size: int

    def fields_of(self, foreground: int) -> list[Int[np.ndarray, "field octave size size"]]:
        """The spectra of all the fields that multiply one amplitude."""
        every = self.strong[foreground], *self.weak[foreground], self.strays[foreground]
        return [places for places in every if places.size]


class Sky(NamedTuple):
    """What the fit takes from a `SkyMaps`. Unlike a plan, it may be traced.

    `shrinkage` is the variance of each template's error over that of a least-squares amplitude.
    """

    observation: Observation
    mixing: Float[AnyArray, "channel term"]
    templates: Float[AnyArray, "foreground stokes pixel"]
    shrinkage: Float[AnyArray, " foreground"]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The fixed parts of a fit.

    Attributes:
        model: With its pivots fixed.
        sigma: The typical noise of a mode in each channel, by which spectra are whitened.
        sizes: The natural size of each term over its amplitude.
        mixing: The spectra in the channels that the plan was made for.
        allows_misfit: Whether each channel's noise and stray fields are fitted too.
    """

    model: Model
    terms: Terms
    sigma: Float[np.ndarray, " channel"]
    sizes: Float[np.ndarray, " term"]
    mixing: Float[np.ndarray, "channel term"]
    scales: Scales
    levels: Levels
    frame: Frame
    fields: list[Field]
    classes: Classes
    cosmology: Cosmology
    allows_misfit: bool = False

    @property
    def survey(self) -> Survey:
        return self.frame.survey

    def sky(self, maps: SkyMaps) -> Sky:
        """The maps under the common beam, the spectra in their channels, and the amplitudes."""
        observation, mixing = self.survey.observed(maps), mixing_matrix(self.model, maps.channels)
        mixing = array_module(mixing).asarray(mixing)
        seds, cmb = mixing[:, np.array(self.terms.amplitudes)], self.levels.cmb[-1]
        return Sky(observation, mixing, *templates_of(self.scales, seds, observation, cmb))

    def projection(
        self, mixing: Float[AnyArray, "channel term"]
    ) -> Float[AnyArray, "rest channel"]:
        """Combinations of the channels that hold no foreground's SED, smooth in those SEDs."""
        columns, xp = np.array(self.terms.foregrounds), array_module(mixing)
        fixed = self.mixing[:, columns] / self.sigma[:, None]
        seds, dual = mixing[:, columns] / self.sigma[:, None], np.linalg.pinv(fixed)
        rest = null_space(fixed)
        return (rest - rest @ seds @ xp.linalg.solve(dual @ seds, dual)) / self.sigma

    @functools.cached_property
    def places(self) -> Places:
        counter = itertools.count()

        def symmetric(cells: tuple[int, ...], size: int = 1) -> np.ndarray:
            places = np.zeros((*cells, size, size), int)
            for *cell, row, column in np.ndindex(places.shape):
                if row >= column:
                    places[*cell, row, column] = places[*cell, column, row] = next(counter)
            return places

        cells, (lensing, tensor, a_lens) = self.classes.whole.shape[2:], self.cosmology
        scales, channels = 1 + len(self.frame.needlets), len(self.sigma)
        strong = [symmetric(cells, field.strong.shape[1]) for field in self.fields]
        weak = [[symmetric(cells) for _ in field.weak] for field in self.fields]
        tilts = np.array([next(counter) for _ in self.fields])
        cmb = symmetric((int(lensing is None), scales))
        noise = symmetric((channels * self.allows_misfit, scales))
        strays = [symmetric((channels * self.allows_misfit, cells[1])) for _ in self.fields]
        fitted = {"r": tensor is not None, "a_lens": a_lens is None}
        scalars = {name: next(counter) for name, is_fitted in fitted.items() if is_fitted}
        return Places(strong, weak, tilts, cmb, noise, strays, scalars, next(counter))


def plan_of(
    model: Model,
    maps: SkyMaps,
    cosmology: Cosmology,
    multipoles: tuple[int, int, int],
    rng: np.random.Generator,
) -> tuple[Plan, Sky]:
    """The plan for these maps, given `(lmin, lmax, top)`, and what it takes from them.

    Of maps of "IQU", the plan is for Q and U.
    """
    intensity = maps._of_stokes("I") if maps.stokes == "IQU" else None
    maps, terms = maps if intensity is None else maps._of_stokes("QU"), terms_in(model)
    mixing = np.asarray(mixing_matrix(model, maps.channels))
    survey = _survey(at_one_pivot(model, None), maps, multipoles)
    observation = survey.observed(maps)
    noise = np.median(observation.variances[..., survey.is_used], axis=(1, 2))
    sigma, names = np.sqrt(noise), [terms.names[k] for k in terms.amplitudes]
    check_separable(mixing[:, terms.amplitudes] / sigma[:, None], names)
    model = _at_best_pivots(model, maps, survey, observation)
    mixing = np.asarray(mixing_matrix(model, maps.channels))
    seds = mixing[:, terms.amplitudes]
    if maps._beam_frequencies is not None:
        survey = _survey(model, maps, multipoles)
        observation = survey.observed(maps)
    levels = levels_of(maps, survey, observation, seds, noise, cosmology)
    scales, frame = Scales(survey), frame_of(survey, levels, rng)
    templates, shrinkage = templates_of(scales, seds, observation, levels.cmb[-1])
    whitened, sizes = mixing / sigma[:, None], natural_scales(model, maps.channels, sigma)
    rest = null_space(whitened[:, terms.foregrounds]) @ whitened
    by_foreground = np.array([sizes * np.isin(range(len(sizes)), own) for own in terms.moments])
    fields = fields_of(survey, templates, rest, terms.cmb, by_foreground, rng)
    if intensity is not None:
        other = _survey(model, intensity, multipoles)
        fields = with_tracers(fields, other, other.observed(intensity), mixing, terms.amplitudes)
    classes = classes_of(frame, levels, templates, fields, rng)
    plan = Plan(
        model, terms, sigma, sizes, mixing, scales, levels, frame, fields, classes, cosmology
    )
    return plan, Sky(observation, mixing, templates, shrinkage)


def _survey(model: Model, maps: SkyMaps, multipoles: tuple[int, int, int]) -> Survey:
    """The survey, with the beams that the CMB and the amplitudes have at the model's pivots."""
    (lmin, lmax, top), amplitudes = multipoles, terms_in(model).amplitudes
    seds = np.asarray(mixing_matrix(model, maps.channels))[:, amplitudes]
    if maps._beam_frequencies is None:
        beams = np.asarray(maps._whole_beam_tables(top, 2 * (maps.stokes == "QU"))[:, 0])
        return survey_of(maps, beams, seds[:, -1], lmin, lmax)
    through = np.array(list(moment_beams(model, maps, lmax=top).values()))[amplitudes]
    beams = through[-1] / seds[:, -1:]
    return survey_of(maps, beams, seds[:, -1], lmin, lmax).with_chromatic(
        maps, through / np.maximum(beams, 1e-12), seds
    )


def _at_best_pivots(model: Model, maps: SkyMaps, survey: Survey, observation: Observation) -> Model:
    modes = survey.modes(observation.maps * survey.window, survey.lmax)
    ell = np.arange(survey.lmax + 1)
    weights = Scales(survey).windows[:-1, ell] * (2 * ell + 1) * (ell >= survey.lmin)
    weights = weights[weights.any(axis=1)]
    scatters = np.einsum("fijl,sl->sij", mode_spectra(modes.swapaxes(0, 1)), weights)
    noise = survey.grid.mean(observation.variances.mean(axis=1) * survey.window**2)
    colours = weights @ observation.colours.mean(axis=1)[:, ell].T / weights.sum(axis=1)[:, None]
    count = survey.components * weights.sum()
    return with_best_pivots(model, maps.channels, scatters, np.sqrt(noise * colours), count)
