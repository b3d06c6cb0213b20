"""The errors of the maps: in each pixel, as the CMB's residual spectrum, and as draws.

An error has three parts: the noise, the modes of the moments that are not fitted, and the
posterior's spread in those that are. The first two follow from the weights. The last is measured
on draws.
"""

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import Maps, mode_spectra, multipoles, random_modes
from jaxmoments.analysis._whole_sky._fields import octave_of, reference_spectrum, times
from jaxmoments.analysis._whole_sky._maps import (
    Moments,
    Weights,
    fitted_fields,
    fitted_signal,
    separated,
    tails_by_scale,
)
from jaxmoments.analysis._whole_sky._plan import Plan, Sky
from jaxmoments.instrument import SkyMaps
from jaxmoments.sky import observe

ERROR_DRAWS = 64
_PURE_SHARE = 0.5  # roughly, of a residual, which is largest near the edges
_TYPICAL_SCALE = 1  # whose weights stand for all, for the fitted modes times an amplitude

_Draws = list[list[Float[np.ndarray, "direction column"]]]
_Spread = Float[np.ndarray, "draw cell term foreground part"]


def fitted_spread(plan: Plan, sky: Sky, weights: Weights, draws: _Draws) -> _Spread:
    """The error that each draw of the unknowns makes in each term, per unit of each template."""
    cells, found = plan.survey.cells[0], []
    for draw in draws:
        errors = [
            moments.T.swapaxes(1, 2) - weights[_TYPICAL_SCALE] @ signal.T.swapaxes(1, 2)
            for moments, signal in fitted_fields(plan, sky, draw, cells)
        ]
        found.append(np.stack(errors, axis=2))
    return np.array(found)


def _leaks(sky: Sky, weights: Weights) -> Float[np.ndarray, "scale cell term term"]:
    """The error in each term for one unit of each other."""
    return weights @ sky.mixing - np.eye(sky.mixing.shape[1])


def pixel_errors(
    plan: Plan,
    sky: Sky,
    moments: Moments,
    weights: Weights,
    spread: _Spread,
    means: list[np.ndarray],
) -> Float[np.ndarray, "term stokes pixel"]:
    """The standard deviation of each term's map."""
    scales, observation, cells = plan.scales, sky.observation, plan.survey.cells[1]
    densities = scales.densities.sum(axis=1)
    shares = scales.mean(observation.colours.mean(axis=1)) * densities
    variance = scales.weighted(np.einsum("sctn,ns->ctn", weights**2, shares), observation.variances)
    leaks, tails = _leaks(sky, weights), tails_by_scale(plan, moments)
    tail = np.einsum("scti,sfpij,sctj,s->ctfp", leaks, tails, leaks, densities, optimize=True)
    tail *= moments.gains[:, None, :, None]
    spread = spread.reshape(*spread.shape[:3], -1)
    covariance = np.einsum("dcti,dctj->ijtc", spread, spread) / len(spread)
    covariance += np.eye(len(covariance))[..., None, None] * tail.reshape(*tail.shape[:2], -1).T
    parts = np.eye(plan.survey.components)[..., None]
    templates = np.concatenate([times(template, parts) for template in sky.templates])
    for i, j in np.ndindex(covariance.shape[:2]):
        variance += covariance[i, j][:, None, cells] * (templates[i] * templates[j])
    # A coefficient is its fitted field times a template, which has an error too.
    fields = (field for field, _ in fitted_fields(plan, sky, means))
    for column, field, share in zip(plan.terms.foregrounds, fields, sky.shrinkage, strict=True):
        variance += (field**2).sum(axis=1, keepdims=True) * share * variance[column]
    return np.sqrt(variance.clip(0))


def residual_spectrum(
    plan: Plan, sky: Sky, moments: Moments, weights: Weights, spread: _Spread, cmb: np.ndarray
) -> Float[np.ndarray, "field ell"]:
    """The expected `C_l` of the CMB map's error over its pixels. `cmb` is the CMB's spectrum."""
    survey, observation, windows = plan.survey, sky.observation, plan.scales.windows
    term, cells, shares = plan.terms.cmb, survey.cells[1], survey.shares * survey.is_good
    shares /= shares.sum()

    def by_cell(maps: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(cells, row * shares) for row in maps])

    depth = by_cell(observation.variances.mean(axis=1))
    noise = np.einsum("scn,nc->sn", weights[:, :, term] ** 2, depth)
    total = np.einsum("sn,nfl,sl->fl", noise, observation.colours, windows)
    leaks, brightness = _leaks(sky, weights)[:, :, term], by_cell((sky.templates**2).sum(axis=1))
    pairs = np.einsum("sci,scj,fc->sfij", leaks, leaks, brightness * moments.gains.T, optimize=True)
    octaves = np.einsum("sfij,fpoij->sfo", pairs, moments.tails) / survey.components
    total += np.einsum("sfo,fol,sl->l", octaves, moments.products, windows)
    fitted = np.zeros((survey.components, survey.lmax + 1))
    for draw in spread[:, :, term].transpose(0, 2, 3, 1):
        error = sum(times(t, own[:, cells]) for t, own in zip(sky.templates, draw, strict=True))
        fitted += mode_spectra(survey.modes(error * survey.is_good, survey.lmax)[:, None])[:, 0, 0]
    total, cmb = total[:, : survey.lmax + 1], cmb[:, : survey.lmax + 1]
    # In the modes that are free of E, the unknowns are fitted to the map's noise, and remove some.
    fitted /= len(spread) * survey.grid.mean(1.0 * survey.is_good)
    return total + fitted - 2 * _PURE_SHARE * total * fitted / (fitted + total + cmb)


def drawn_error(
    plan: Plan,
    maps: SkyMaps,
    sky: Sky,
    moments: Moments,
    weights: Weights,
    unknowns: list[np.ndarray],
    rng: np.random.Generator,
) -> Maps:
    """One draw of every term's error, given a draw of the unknowns' errors."""
    survey = plan.survey
    coefficients, signal = fitted_signal(plan, sky, unknowns)
    ell, sizes, vectors = multipoles(survey.top), *np.linalg.eigh(moments.tails)
    roots = vectors * np.sqrt(sizes.clip(0))[..., None, :]
    spectrum = np.broadcast_to(reference_spectrum(survey.top), (*roots.shape[1::2], survey.top + 1))
    templates = sky.templates * np.sqrt(moments.gains).T[:, None, survey.cells[1]]
    for template, root in zip(templates, roots, strict=True):
        modes = np.einsum("pmij,pjm->ipm", root[:, octave_of(ell)], random_modes(spectrum, rng))
        tail = times(template, survey.maps(modes[:, :, None], 0)[:, :, 0])
        coefficients, signal = coefficients + tail, signal + np.tensordot(sky.mixing, tail, 1)
    noise = survey.observed(observe(maps, None, seed=rng, splits=1)).maps
    excess = np.sqrt(moments.noise_factors)[:, None, ell] - 1
    noise = noise + survey.maps(survey.modes(noise, survey.top) * excess)
    return coefficients - separated(plan, weights, signal + noise)
