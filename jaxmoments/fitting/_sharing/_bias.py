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

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmoments._core import AnyArray, array_module
from jaxmoments._likelihood import Unknown
from jaxmoments.fitting._minima import Estimates, Settings
from jaxmoments.fitting._sharing._conditional import (
    Conditional,
    Fitted,
    Simulation,
    apart,
    thinned,
)
from jaxmoments.fitting._sharing._correlation import correlated_variance
from jaxmoments.fitting._sharing._pivots import PerCell, Sums
from jaxmoments.fitting._sharing._regions import Matrix, Vector
from jaxmoments.fitting._sharing._shared import Part, pixel_sums
from jaxmoments.fitting._sharing._simulations import Spread, antithetic, normals_of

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
    """Whether the score can have a bias. It has none if the pixels' fits are linear projections."""
    is_projection = all(u.name.is_signal and u.prior == "flat" for u in part.local)
    is_gaussian = part.inputs.limits is None and part.problem.residuals != "logarithmic"
    return not (is_projection and is_gaussian)


def scores(
    part: Part,
    pivots: Vector,
    settings: Settings,
    strides: Sequence[int] = (1,),
    found: Estimates | None = None,
) -> list[Score]:
    """The score at these pivots, with its bias from one pixel in each of the `strides`.

    `found` spares the fit of the data.
    """
    given = part.about(pivots)
    fitted = given.scored(found or given.fit(settings))
    xp = array_module(fitted)
    of_data = part.good_in_cells(fitted.is_good), part.over_cells(fitted.score)

    def from_sample(stride: int) -> Score:
        some, sample = part.thinned(stride), thinned(fitted, stride)
        if settings.debias and is_biased(part):
            bias, chi2 = _simulated_bias(given.thinned(stride), some.first, settings, sample)
        else:
            bias, chi2 = xp.zeros_like(sample.score), sample.chi2
        if len(part.regions) == 1:  # which spares a matrix for each pixel
            scatter = xp.einsum("ip,jp->ij", bias, bias)[..., None]
        else:
            scatter = some.over_cells(bias[:, None] * bias[None])
        both = some.over_cells(xp.stack([sample.chi2, chi2]))
        return Score(*of_data, stride * some.over_cells(bias), stride * scatter, both)

    return list(map(from_sample, strides))


def information(part: Part, pivots: Vector, settings: Settings, stride: int = 1) -> Information:
    """The curvature at these pivots, and how far more noise raises it in one pixel in `stride`."""

    def in_each_pixel(given: Conditional, found: Estimates) -> tuple[Sums, AnyArray]:
        at = given.reported(found), found.converged, len(pivots)
        chi2 = array_module(found.chi2).where(found.converged, found.chi2, 0)
        return pixel_sums(given.joint, given.inputs, *at), chi2

    given, some = part.about(pivots), part.thinned(stride)
    found = given.fit(settings)
    sums, chi2 = in_each_pixel(given, found)

    sample = given.thinned(stride)
    fitted, noise = sample.scored(thinned(found, stride)), normals_of(sample, some.first, 0).noise
    pair = sample.simulated(
        *(Simulation(fitted.values, n, fitted.is_good) for n in (noise, -noise))
    )
    noisier, expected = in_each_pixel(pair, pair.fit(_looser(settings)))
    excess = some.over_cells(sum(apart(noisier.curvature, 2)) / 2 - sums.curvature[..., ::stride])
    both = array_module(chi2).stack([chi2[::stride], sum(apart(expected, 2)) / 2])

    correlated = 0 * excess
    if part.areas is not None:
        scales = Spread.of(sample, fitted).scales
        correlated = correlated_variance(part, given.reported(found), found.converged, scales)
    totals = Sums._make(map(part.over_cells, sums))
    return Information(totals, stride * excess, correlated, some.over_cells(both))


def _simulated_bias(
    given: Conditional, first: int, settings: Settings, fitted: Fitted
) -> tuple[Float[AnyArray, "shared pixel"], Float[AnyArray, " pixel"]]:
    """Each pixel's estimate of the score's bias, and the chi-square of its simulations."""
    settings, spread = _looser(settings), Spread.of(given, fitted)
    pair = antithetic(
        given, fitted.values, fitted.is_good, normals_of(given, first, 0), spread.scales
    )
    trial = given.simulated(pair[0])
    refitted = trial.scored(trial.fit(settings))
    scales = spread.matched(Spread.of(trial, refitted), refitted.is_good)

    normals = normals_of(given, first, 1)
    pairs = (
        antithetic(given, sky.values, sky.is_good, normals, scales) for sky in (fitted, refitted)
    )
    four = given.simulated(*(simulation for pair in pairs for simulation in pair))
    found = four.scored(four.fit(settings))
    score, chi2 = apart(found.score, 4), apart(found.chi2, 4)
    return score[0] + score[1] - (score[2] + score[3]) / 2, (chi2[0] + chi2[1]) / 2


def _looser(settings: Settings) -> Settings:
    return dataclasses.replace(settings, tolerance=_LOOSER * settings.tolerance)
