"""The maps of the CMB, the amplitudes and the moments, given the learnt spectra.

The fitted modes of the moments are subtracted from the channels. What remains is separated scale by
scale, by least squares under the noise and the other modes. The CMB and the amplitudes have unit
response, and the moments are posterior means.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxmoments._core import AnyArray, array_module
from jaxmoments._sphere import Maps, coupling, mode_spectra
from jaxmoments.analysis._whole_sky._fields import octave_of, reference_spectrum, times
from jaxmoments.analysis._whole_sky._plan import Plan, Sky
from jaxmoments.analysis._whole_sky._seds import unit_response
from jaxmoments.analysis._whole_sky._statistics import constant_sizes, stray_sizes

_Unknowns = list[Float[AnyArray, "... direction column"]]
Weights = Float[AnyArray, "scale cell term channel"]


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """The learnt covariances between the terms, for the fields that multiply each amplitude.

    If the fit allows for misfit, the terms end with one for each channel's stray field.

    Attributes:
        whole: Those of the fields, in units of the reference spectrum.
        tails: The same, for the modes that are not fitted.
        products: The `C_l` of an octave's field times a template of unit mean square.
        brightness: The template's local mean square, as each scale sees it.
        gains: What the tilt multiplies the tails by, in each cell.
        noise_factors: The noise's power over the stated one.
    """

    whole: Float[np.ndarray, "foreground part octave term term"]
    tails: Float[np.ndarray, "foreground part octave term term"]
    products: Float[np.ndarray, "foreground octave ell"]
    brightness: Float[np.ndarray, "scale cell foreground"]
    gains: Float[np.ndarray, "cell foreground"]
    noise_factors: Float[np.ndarray, "channel ell"]


def moments_of(plan: Plan, templates: Maps, variances: Float[np.ndarray, " variance"]) -> Moments:
    """The fields' covariances as the moments have them."""
    survey, classes, count = plan.survey, plan.classes, len(plan.terms.names)
    count += len(plan.sigma) * plan.allows_misfit
    whole = np.zeros((*classes.whole.shape[1:], count, count))
    tails, left = whole.copy(), classes.tails.sum(0) / np.maximum(classes.whole.sum(0), 1e-300)
    named, added = np.eye(count, len(plan.terms.names)), np.arange(len(plan.terms.names), count)
    for index, field in enumerate(plan.fields):
        for places, loadings in zip(plan.places.weak[index], field.weak, strict=True):
            tails[index] += variances[places] * (named @ loadings @ (named @ loadings).T)
        loadings = named @ field.strong
        strong = loadings @ variances[plan.places.strong[index]] @ loadings.T
        whole[index] = tails[index] + strong
        tails[index] += strong * left[index, ..., None, None]
        strays = variances[plan.places.strays[index][..., 0, 0]].T * stray_sizes(plan)[index] ** 2
        tails[index][..., added, added] = strays / survey.components
    ell, squares = np.arange(survey.top + 1), (templates**2).sum(axis=1)
    octaves = np.eye(whole.shape[2])[octave_of(ell)].T * (2 * ell + 1) * reference_spectrum(ell[-1])
    spectra = mode_spectra(survey.modes(templates, survey.top)[:, :, None])[:, :, 0, 0].sum(axis=1)
    spectra /= survey.grid.mean(squares)[:, None]
    products = np.array([octaves @ coupling(own, survey.top)[0] for own in spectra])
    both = np.vstack([squares, survey.is_used])
    smoothed = [survey.smoothed(both, 2 / max(p, 12), survey.grid) for p in plan.scales.peaks]
    local = np.array(smoothed)[..., survey.cells[0]].swapaxes(1, 2)
    factors = np.ones((len(plan.sigma), len(ell)))
    if plan.allows_misfit:
        peaks = [plan.frame.low.lmax // 2, *(int(n.window.argmax()) for n in plan.frame.needlets)]
        logarithms = np.log(variances[plan.places.noise[..., 0, 0]])
        factors = np.exp([np.interp(ell, peaks, row) for row in logarithms])
    brightness = local[..., :-1].clip(0) / local[..., -1:].clip(1e-3)
    gains = np.exp(variances[plan.places.tilts] * classes.tilt(brightness[len(brightness) // 2]))
    return Moments(whole, tails, products, brightness, gains, factors)


def tails_by_scale(plan: Plan, moments: Moments) -> Float[np.ndarray, "scale foreground part t t"]:
    """The power that the modes that are not fitted have, times a template of unit mean square."""
    return np.einsum("fos,fpoij->sfpij", plan.scales.mean(moments.products), moments.tails)


def _weights(plan: Plan, sky: Sky, moments: Moments) -> Weights:
    """Those that give every term from the channels, once the fitted modes are subtracted."""
    xp, columns = array_module(sky), np.array(plan.terms.amplitudes)
    tails = np.einsum(
        "scf,sfij->scij", moments.brightness * moments.gains, tails_by_scale(plan, moments).mean(2)
    )
    mixing = sky.mixing / plan.sigma[:, None]
    noise = plan.scales.noise(sky.observation)[..., None] * np.diag(plan.sigma**-2)
    inverse = xp.linalg.inv(noise + mixing @ tails @ mixing.T)
    amplitudes = unit_response(mixing[:, columns], inverse)[0]
    others = tails @ mixing.T @ (inverse - inverse @ mixing[:, columns] @ amplitudes)
    return (others + np.eye(mixing.shape[1])[:, columns] @ amplitudes) / plan.sigma


def fitted_fields(
    plan: Plan, sky: Sky, unknowns: _Unknowns, pixels: np.ndarray | slice = slice(None)
) -> Iterator[tuple[Float[AnyArray, "term part pixel"], Float[AnyArray, "channel part pixel"]]]:
    """For each foreground, its moments over its amplitude, and what they add to each channel.

    A constant is free in every direction of the channels. The moments take what they can of it.
    """
    xp, parts, blocks = array_module(sky, unknowns), plan.survey.components, iter(unknowns)
    constants = unknowns[sum(field.size > 0 for field in plan.fields)]
    constants = constants.reshape(len(constants), parts, -1) * constant_sizes(plan)
    projection, identity = plan.projection(sky.mixing), np.eye(sky.mixing.shape[1])
    lifted = xp.linalg.pinv(projection * plan.sigma) * plan.sigma[:, None]
    for index, (field, own) in enumerate(zip(plan.fields, plan.terms.moments, strict=True)):
        every = identity[:, own] * plan.sizes[own]
        seen, constant = projection @ sky.mixing @ every, constants[..., index]
        floor = np.eye(len(own)) / (
            4 * np.pi * plan.survey.grid.mean(sky.templates[index] ** 2).sum()
        )
        taken = xp.linalg.solve(seen.T @ seen + floor, seen.T @ constant)
        moments = (every @ taken)[..., None]
        if field.size:
            modes = next(blocks).reshape(field.strong.shape[1], parts, -1)
            maps = field.maps(plan.survey, modes)[..., pixels]
            moments = moments + xp.tensordot(
                identity[:, : len(field.strong)] @ field.strong, maps, 1
            )
        others = (lifted @ (constant - seen @ taken))[..., None]
        yield moments, xp.tensordot(sky.mixing, moments, 1) + others


def fitted_signal(plan: Plan, sky: Sky, unknowns: _Unknowns) -> tuple[Maps, Maps]:
    """The coefficients that these unknowns stand for, and their signal in the channels."""
    pairs = list(zip(sky.templates, fitted_fields(plan, sky, unknowns), strict=True))
    coefficients, signal = (sum(times(t, fields[k]) for t, fields in pairs) for k in range(2))
    return coefficients, signal


def separated(plan: Plan, weights: Weights, maps: Maps) -> Float[AnyArray, "term stokes pixel"]:
    """Every term's map, from channels that hold none of the fitted modes."""
    return sum(plan.scales.combined(weights, maps))


def mean_maps(
    plan: Plan, sky: Sky, moments: Moments, means: _Unknowns
) -> tuple[Sky, Weights, Float[AnyArray, "term stokes pixel"]]:
    """The sky with any fitted noise, the weights, and the map of every term."""
    colours = sky.observation.colours * moments.noise_factors[:, None]
    sky = sky._replace(observation=sky.observation._replace(colours=colours))
    if plan.allows_misfit:
        sky = sky._replace(mixing=array_module(sky).hstack([sky.mixing, np.diag(plan.sigma)]))
    weights, (coefficients, signal) = _weights(plan, sky, moments), fitted_signal(plan, sky, means)
    return sky, weights, coefficients + separated(plan, weights, sky.observation.maps - signal)


def by_name(plan: Plan, maps: Float[AnyArray, "*draw term stokes pixel"]) -> dict[str, AnyArray]:
    """Shaped like the sky's maps, with NaN where there is no result."""
    survey, xp = plan.survey, array_module(maps)
    maps = xp.moveaxis(xp.where(survey.is_good, maps, np.nan), -3, 0)
    shape = (*maps.shape[1:-2], *(2,) * bool(survey.spin), *survey.grid.shape)
    return {name: row.reshape(shape) for name, row in zip(plan.terms.names, maps, strict=False)}
