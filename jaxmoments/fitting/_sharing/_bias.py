"""The bias of the shared parameters' score and curvature, from simulations of each pixel.

The score is minus half the gradient of the objective along the shared parameters, with each
pixel's other unknowns fitted. If those are not linear, or have priors, its mean at the truth is not
zero (Neyman & Scott 1948). That mean adds up over N pixels, while the noise grows as sqrt(N).

Its estimate `b(fit)` is the mean score of an antithetic pair of simulations of the fitted pixel.
But the fit is not the truth, and simulating from the fit to a simulation shows what that does. So
the bias is `2 b(fit) - b(fit to a simulation)`, in which both pairs have the same random numbers.
A pair lies to both sides of the priors' means. So those keep what they say of the shared
parameters, and only the effect of the scatter about them is removed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmoments._core import AnyArray, Values, array_module, as_float64, is_staged, stop_gradients
from jaxmoments._likelihood import (
    Inputs,
    Misfit,
    Named,
    Problem,
    Unknown,
    as_unknowns,
    map_good_pixels,
    whiten,
)
from jaxmoments.fitting._minima import Estimates, Good, Settings, differentiable, fit_pixels
from jaxmoments.fitting._sharing._correlation import correlated_variance
from jaxmoments.fitting._sharing._pivots import PerCell, Sums
from jaxmoments.fitting._sharing._regions import Matrix, Vector
from jaxmoments.fitting._sharing._shared import Part
from jaxmoments.fitting._sharing._simulations import Scales, Spread, draws, normals_of, simulated

_LOOSER = 100.0  # the tolerance of a simulation's fit, as a multiple of the user's


class Score(NamedTuple):
    """Sums over the pixels of each cell."""

    good: PerCell  # how many could be fitted
    descent: Vector  # the score of the data
    bias: Vector  # its mean in simulations with the stated noise
    scatter: Matrix  # the variance that the simulations' own noise gives that mean
    chi2: Float[Array, "2 cell"]  # of the data, and of the simulations


class Information(NamedTuple):
    """Sums over the pixels of each cell."""

    sums: Sums
    excess: Matrix  # what the noise in the pixels' fitted values adds to the curvature
    correlated: Matrix  # what correlations between pixels add to the score's variance
    chi2: Float[Array, "2 cell"]  # of the data, and of the simulations


class _Fitted(NamedTuple):
    """Each pixel at its minimum. One that has not converged holds zeros."""

    values: dict[str, Float[AnyArray, "#stokes pixel"]]  # as the solver holds them
    score: Float[AnyArray, "shared pixel"]
    chi2: Float[AnyArray, " pixel"]
    is_good: Good


def without_amplitude_priors(part: Part) -> Part:
    """The part without those priors on amplitudes that are the same in every pixel.

    Such a prior is a bound or a rough scale. As a claim about the amplitudes' distribution it would
    decide the gains' common factor alone. It stays only if the data are too few without it.
    """
    problem, inputs = part[:2]

    def is_dropped(unknown: Unknown) -> bool:
        maps = [named[unknown.name] for named in inputs[4:6] if unknown.name in named]
        is_map = unknown.name in inputs.densities or any(own.shape[-1] > 1 for own in maps)
        return unknown.role == "amplitude" and unknown.prior != "flat" and not is_map

    free = [u for u in part.local if u.prior == "flat" or is_dropped(u)]
    if len(problem.rows_of(free)) >= len(problem.channels) * len(problem.stokes):
        return part
    unknowns = [u._replace(prior="flat") if is_dropped(u) else u for u in problem.unknowns]
    return part._replace(problem=problem.only(unknowns))


def is_biased(part: Part) -> bool:
    """False if the pixels' fits are projections, which leave the score a mean of exactly zero."""
    is_projection = all(u.name.is_signal and u.prior == "flat" for u in part.local)
    is_gaussian = part.inputs.limits is None and part.problem.residuals != "logarithmic"
    return not (is_projection and is_gaussian)


def score(
    part: Part, pivots: Vector, settings: Settings, stride: int = 1, found: Estimates | None = None
) -> Score:
    """The score at these pivots, and its bias from one pixel in `stride`.

    `found` spares the fit of the data.
    """
    fitted = _scored(part, pivots, found or _fit(part, pivots, settings))
    some, sample = part.thinned(stride), _thinned(fitted, stride)
    xp = array_module(part, pivots, fitted)
    if settings.debias and is_biased(part):
        bias, chi2 = _simulated_bias(some, pivots, settings, sample)
    else:
        bias, chi2 = xp.zeros_like(sample.score), sample.chi2
    if len(part.regions) == 1:  # which spares a matrix for each pixel
        scatter = xp.einsum("ip,jp->ij", bias, bias)[..., None]
    else:
        scatter = some.over_cells(bias[:, None] * bias[None])
    return Score(
        part.over_cells(fitted.is_good.astype(float)),
        part.over_cells(fitted.score),
        stride * some.over_cells(bias),
        stride * scatter,
        some.over_cells(xp.stack([sample.chi2, chi2])),
    )


def information(part: Part, pivots: Vector, settings: Settings, stride: int = 1) -> Information:
    """The curvature at these pivots, and how far more noise raises it in one pixel in `stride`."""

    def totals(part: Part, found: Estimates) -> tuple[Sums, PerCell]:
        chi2 = array_module(found).where(found.converged, found.chi2, 0)
        sums = part.sums_at(found.values | part.as_maps(pivots), found.converged)
        return sums, part.over_cells(chi2)

    found = _fit(part, pivots, settings)
    some, sample = part.thinned(stride), _thinned(found, stride)
    fitted, (before, chi2) = _scored(some, pivots, sample), totals(some, sample)
    noise = normals_of(some, 0).noise

    def add(total: tuple[Matrix, PerCell], sign: Values) -> tuple[Matrix, PerCell]:
        again = simulated(some, fitted.values, sign * noise, fitted.is_good)
        sums, chi2 = totals(again, _fit(again, pivots, settings, _LOOSER))
        return total[0] + sums.curvature / 2, total[1] + chi2 / 2

    start = -before.curvature, 0 * chi2
    excess, expected = _fold(add, start, np.array([1.0, -1.0]), is_staged(part, pivots))
    sums = before if stride == 1 else totals(part, found)[0]
    correlated = 0 * excess
    if part.areas is not None:
        scales = Spread.of(some, pivots, fitted.values, fitted.is_good).scales
        reported = found.values | part.as_maps(pivots)
        correlated = correlated_variance(part, reported, found.converged, scales)
    both = array_module(chi2).stack([chi2, expected])
    return Information(sums, stride * excess, correlated, both)


def _thinned(maps: PyTree, stride: int) -> PyTree:
    return jax.tree.map(lambda array: array[..., ::stride], maps)


def _simulated_bias(
    part: Part, pivots: Vector, settings: Settings, fitted: _Fitted
) -> tuple[Float[AnyArray, "shared pixel"], Float[AnyArray, " pixel"]]:
    """Each pixel's estimate of the score's bias, and the chi-square of its simulations."""
    is_in_graph = is_staged(part, pivots, fitted)
    xp = jnp if is_in_graph else np
    normals = normals_of(part, 0), normals_of(part, 1)

    spread = Spread.of(part, pivots, fitted.values, fitted.is_good)

    def choose(is_first: Values, first: Callable[[], PyTree], second: PyTree) -> PyTree:
        if not is_in_graph:
            return first() if is_first else second
        return jax.tree.map(functools.partial(jnp.where, is_first), first(), second)

    # Steps 1 and 2 simulate from the data's fit, and steps 3 and 4 from the fit of step 0.
    def add(state: PyTree, step: Values) -> PyTree:
        before, scales, bias, chi2 = state
        sky = choose(step < 3, lambda: fitted, before)
        numbers = choose(step == 0, lambda: normals[0], normals[1])
        numbers = choose(step % 2 == 1, lambda: jax.tree.map(xp.negative, numbers), numbers)
        values = sky.values | draws(part, numbers, scales)
        again = simulated(part, values, numbers.noise, sky.is_good)
        found = _scored(again, pivots, _fit(again, pivots, settings, _LOOSER))

        def first() -> tuple[_Fitted, Scales]:
            theirs = Spread.of(again, pivots, found.values, found.is_good)
            return found, spread.matched(theirs, found.is_good)

        kept = choose(step == 0, first, (before, scales))
        weight = xp.asarray([0, 1, 1, -0.5, -0.5])[step]
        return *kept, bias + weight * found.score, chi2 + (weight == 1) * found.chi2 / 2

    start = fitted, spread.scales, xp.zeros_like(fitted.score), xp.zeros_like(fitted.chi2)
    return _fold(add, start, np.arange(5), is_in_graph)[2:]


def _fold(step: Callable[..., PyTree], state: PyTree, items: np.ndarray, in_graph: bool) -> PyTree:
    """`functools.reduce`, which in a graph is one loop, so that the fit is compiled once."""
    if in_graph:
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, items)[0]
    return functools.reduce(step, items, state)


def _fit(part: Part, pivots: Vector, settings: Settings, looser: float = 1.0) -> Estimates:
    """The pixels' minima at these pivots, with their derivatives."""
    problem, inputs = part.about(pivots)
    brief = Settings(settings.max_steps, looser * settings.tolerance, with_covariance=False)
    if not is_staged(problem, inputs):
        return fit_pixels(problem, inputs, brief)
    found = fit_pixels(*stop_gradients((problem, inputs, brief)))
    return differentiable(problem, jax.tree.map(as_float64, inputs), found)


def _scored(part: Part, pivots: Vector, found: Estimates) -> _Fitted:
    maps, count = (part.inputs, found.values | part.as_maps(pivots)), len(pivots)
    return map_good_pixels(_score, part.in_pixels, maps, found.converged, count=count)


def _score(problem: Problem, inputs: Inputs, reported: Named, count: int) -> _Fitted:
    values = as_unknowns(problem, inputs, reported)
    misfit = Misfit(problem, inputs, whiten(problem, inputs), values)
    found = misfit.descent(misfit.residuals)[-count:], misfit.data.chi2(misfit.residuals)
    is_good = jnp.isfinite(found[0].sum() + found[1])
    own, chi2 = (jnp.where(is_good, array, 0) for array in found)
    return _Fitted(values, own, chi2, is_good)
