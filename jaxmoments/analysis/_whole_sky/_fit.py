"""The whole-sky fit, from its arguments to its result."""

import itertools
import os
import sys

import jax
import numpy as np
from jaxtyping import Array

from jaxmoments._core import AccuracyWarning, InputError, is_transformed, warn
from jaxmoments.analysis._whole_sky._arguments import (
    Spectra,
    check_draws,
    checked_cosmology,
    checked_multipoles,
    checked_sky,
)
from jaxmoments.analysis._whole_sky._curve import curve_of
from jaxmoments.analysis._whole_sky._errors import (
    ERROR_DRAWS,
    drawn_error,
    fitted_spread,
    pixel_errors,
    residual_spectrum,
)
from jaxmoments.analysis._whole_sky._fields import octave_of, reference_spectrum
from jaxmoments.analysis._whole_sky._maps import by_name
from jaxmoments.analysis._whole_sky._plan import plan_of
from jaxmoments.analysis._whole_sky._result import Estimator, SkyFit
from jaxmoments.analysis._whole_sky._solution import SkySolution, solved
from jaxmoments.analysis._whole_sky._spectra import MOST_STEPS
from jaxmoments.bayes import seed_words
from jaxmoments.instrument import SkyMaps
from jaxmoments.model import Model


def fit_sky(
    model: Model,
    sky: SkyMaps,
    *,
    lensing: Spectra | None = None,
    tensor: Spectra | None = None,
    a_lens: float | None = 1.0,
    lmin: int = 2,
    lmax: int | None = None,
    key: int | Array = 0,
    stokes: str | None = None,
    draws: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SkyFit:
    """Fit all pixels at once, and learn from them how much of each moment there is on each scale.

    Each moment map is its foreground's amplitude times a Gaussian field, which is complex for Q and
    U. The fields are integrated out, and their spectra are fitted together with r. No prior, patch
    or pivot needs to be right, and a moment that the sky lacks costs little.

    Args:
        model: One `CMB` and any foregrounds. Order 2 suits most. Free pivots are only a start.
        sky: Maps on one grid with `sigma`, and any beams, mask, noise spectra and common filter.
        lensing: The CMB's `C_l` of `(EE, BB)` for r = 0, in uK_CMB^2 from l = 0 to `lmax` or more.
            Without it, as in intensity, the CMB's spectrum is learnt too.
        tensor: The `(EE, BB)` that r = 1 adds. Without it there is no r.
        a_lens: What multiplies lensing's BB, such as 0.5 after delensing; or None to fit it.
        lmin, lmax: The multipoles that are used. By default up to two thirds of what the pixels
            hold, and at most 256. The limit is 768.
        key: The seed of the random probes, and of the draws.
        stokes: "I" or "QU", to use only that part of "IQU". By default Q and U are fitted, and
            intensity helps as far as its moments are found to follow theirs.
        draws: How many draws of the maps to make.
        checkpoint: A folder in which the costly steps are kept until the fit ends. The same call
            then resumes a fit that was killed.
        progress: Whether to show a bar in a terminal or a notebook.

    Example:
        >>> model = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(order={"beta": 1}))
        >>> red = (np.arange(24) >= 2) / np.maximum(np.arange(24), 2) ** 2
        >>> spectra = {"cmb.amplitude": 1e3 * red, "dust.amplitude": 1e5 * red}
        >>> truth = jm.sky.gaussian_sky(model, spectra | {"dust.beta": red / 400}, nside=8, seed=0)
        >>> channels = jm.Channels([100.0, 143.0, 217.0, 353.0], "uK_CMB")
        >>> like = jm.SkyMaps(channels, nside=8, pixel_window=False, sigma=0.1)
        >>> sky = jm.sky.observe(like, model.predict(channels, truth), seed=1)
        >>> fit = jm.analysis.fit_sky(model, sky)
        >>> errors = fit.maps["cmb.amplitude"] - truth["cmb.amplitude"]
        >>> print(f"{np.std(errors / fit.map_errors['cmb.amplitude']):.0f} error")
        1 error
    """
    from tqdm import tqdm

    if is_transformed(model, sky, lensing, tensor, a_lens, key):
        raise InputError("Call `fit_sky` outside jit, vmap and grad, and its `apply` inside.")
    sky = checked_sky(model, sky, stokes)
    multipoles = checked_multipoles(sky, lmin, lmax)
    cosmology = checked_cosmology(sky, lensing, tensor, a_lens, multipoles)
    check_draws(model, sky, draws)
    rng = np.random.default_rng(np.asarray(seed_words(key)))
    is_shown = progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    shape = "fit_sky {percentage:3.0f}%|{bar}| {elapsed}"
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        tqdm(total=1, disable=not is_shown, leave=False, bar_format=shape) as bar,
    ):
        plan, taken = plan_of(model, sky, cosmology, multipoles, rng)
        bar.update(0.25)
        solution = solved(plan, taken, checkpoint, lambda share: bar.update(0.65 * share))
        fit = _result(solution, sky._of_stokes("QU" if plan.survey.spin else "I"), draws, rng)
    for message in fit.warnings:
        warn(message, AccuracyWarning)
    return fit


def _result(solution: SkySolution, maps: SkyMaps, draws: int, rng: np.random.Generator) -> SkyFit:
    plan, sky, optimum, moments, weights, terms, goodness = solution
    unknowns = optimum.evaluation.drawn_errors(max(ERROR_DRAWS, draws), rng)
    spread = fitted_spread(plan, sky, weights, unknowns[:ERROR_DRAWS])
    errors = [drawn_error(plan, maps, sky, moments, weights, u, rng) for u in unknowns[:draws]]
    cmb, curve = plan.levels.cmb, None
    if plan.levels.tensor is not None:
        cmb = cmb + optimum.variances[plan.places.scalars["r"]] * plan.levels.tensor
        curve = curve_of(optimum, plan.places.scalars["r"], len(plan.frame.low.tensors) > 0)
    residual = residual_spectrum(plan, sky, moments, weights, spread, cmb)
    deviations = pixel_errors(plan, sky, moments, weights, spread, optimum.evaluation.means)
    spectra = _spectra(solution)
    return SkyFit(
        params=optimum.params,
        errors=optimum.errors,
        maps=by_name(plan, terms),
        map_errors=by_name(plan, deviations),
        draws=by_name(plan, terms + np.array(errors)) if draws else {},
        beam=plan.survey.beam,
        spectra={first: row for (first, second), row in spectra.items() if first == second},
        cross_spectra={pair: row for pair, row in spectra.items() if pair[0] != pair[1]},
        residual_spectrum=residual if plan.survey.spin else residual[0],
        noise_factors=moments.noise_factors[:, : plan.survey.lmax + 1],
        goodness=goodness,
        model=plan.model,
        channels=maps.channels,
        _curve=curve,
        stokes=maps.stokes,
        converged=optimum.converged,
        warnings=_warnings(solution),
        _estimator=Estimator(plan, optimum.variances, moments),
    )


def _spectra(solution: SkySolution) -> dict[tuple[str, str], np.ndarray]:
    """The `C_l` between each two omegas of a component."""
    survey, terms = solution.plan.survey, solution.plan.terms
    names = [name.replace(".coefficient_", ".omega_") for name in terms.names]
    rows = solution.moments.whole[:, :, octave_of(np.arange(survey.lmax + 1))]
    rows = (rows if survey.spin else rows[:, 0]) * reference_spectrum(survey.lmax)[:, None, None]
    return {
        (names[i], names[j]): row[..., i, j]
        for row, own in zip(rows, terms.moments, strict=True)
        for i, j in itertools.combinations_with_replacement(own, 2)
    }


def _warnings(solution: SkySolution) -> tuple[str, ...]:
    messages = []
    if solution.plan.allows_misfit:
        messages.append(
            f"The model does not describe the maps. {solution.goodness.worst}. The fit "
            "therefore allowed each channel a free noise level and errors in the SEDs, but "
            "its errors may still be too small. Check `sigma` and the beams, raise the order, or "
            "mask more. `goodness` and `noise_factors` say more."
        )
    if not solution.optimum.converged:
        messages.append(f"The spectra had not converged after {MOST_STEPS} steps.")
    return tuple(messages)
