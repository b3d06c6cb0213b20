"""The steps from a plan to the learnt spectra and the mean maps."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments.analysis._whole_sky._checkpoint import Checkpoint
from jaxmoments.analysis._whole_sky._goodness import Goodness, goodness_of
from jaxmoments.analysis._whole_sky._likelihood import evaluated
from jaxmoments.analysis._whole_sky._maps import (
    Moments,
    Weights,
    fitted_signal,
    mean_maps,
    moments_of,
)
from jaxmoments.analysis._whole_sky._plan import Plan, Sky
from jaxmoments.analysis._whole_sky._spectra import Optimum, learnt
from jaxmoments.analysis._whole_sky._statistics import Sums, covariances_of, sums_of

_POOR_FIT = 1e-3  # the probability below which the stated noise is given up

Advance = Callable[[float], object]


class SkySolution(NamedTuple):
    """A fit before its errors. `sky` has the fitted noise, and `goodness` is for the stated one."""

    plan: Plan
    sky: Sky
    optimum: Optimum
    moments: Moments
    weights: Weights
    terms: Float[np.ndarray, "term stokes pixel"]
    goodness: Goodness


def solved(
    plan: Plan, sky: Sky, folder: str | os.PathLike[str] | None, advance: Advance
) -> SkySolution:
    """If the model fails the test of fit, each channel gets a free noise and stray fields.

    Real maps have more noise on some scales than is stated, and emission that the model lacks, such
    as a line. The moments would otherwise be fitted to these, and carry them into the CMB.
    """
    model = covariances_of(plan, sky)
    checkpoint, count = Checkpoint(folder, (sky, model, plan.fields)), len(model.blocks)
    layout = Sums(0, [0] * count, [[0] * (k + 1) for k in range(count)])
    sums = checkpoint.kept("sums", layout, lambda: sums_of(plan, sky, lambda x: advance(0.6 * x)))
    optimum = _optimum(plan, sky, sums, checkpoint, lambda x: advance(0.35 * x))
    cleaned = sky.observation.maps - fitted_signal(plan, sky, optimum.evaluation.means)[1]
    goodness = goodness_of(plan, sky, optimum.evaluation, cleaned)
    if not goodness.probability > _POOR_FIT:
        plan = dataclasses.replace(plan, allows_misfit=True)
        optimum = _optimum(plan, sky, sums, checkpoint, lambda x: advance(0.05 * x))
    moments = moments_of(plan, sky.templates, optimum.variances)
    sky, weights, terms = mean_maps(plan, sky, moments, optimum.evaluation.means)
    checkpoint.clear()
    return SkySolution(plan, sky, optimum, moments, weights, terms, goodness)


def _optimum(plan: Plan, sky: Sky, sums: Sums, checkpoint: Checkpoint, advance: Advance) -> Optimum:
    model, name = covariances_of(plan, sky), "misfit" if plan.allows_misfit else "spectra"
    shares = (0.25 * 0.75**step for step in itertools.count())  # the steps' number is not known

    def report(state: list[np.ndarray]) -> None:
        checkpoint.write(name, state)
        advance(next(shares))

    return learnt(lambda v: evaluated(model, sums, v), plan.places, checkpoint.read(name), report)
