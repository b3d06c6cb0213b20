"""Sampling a map that is read one part at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._likelihood import as_observations, pose
from jaxmoments.bayes._posterior import Posterior, as_posterior
from jaxmoments.bayes._sample import _check_options, seed_words


class Sampled(NamedTuple):
    """A posterior, with the chi-square and degrees of freedom of its best fit; NaN without one."""

    posterior: Posterior
    chi2: Float[np.ndarray, "*pixels"]
    dof: Float[np.ndarray, "*pixels"]


class PartSampler(NamedTuple):
    """The keywords of `sample`."""

    key: Any = 0
    draws: int = 1000
    chains: int = 4
    method: str = "nuts"
    realisable: bool = False
    keep_draws: bool = True

    def sample(
        self,
        arguments: Any,
        first_pixel: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Sampled:
        """Of a model, channels, data, sigma, priors and stokes. It warns of nothing.

        With `first_pixel` they are part of a map. They get the draws that they would in the whole,
        and are not refused if none can be sampled.
        """
        from jaxmoments.bayes._block import Settings
        from jaxmoments.bayes._schedule import Schedule
        from jaxmoments.bayes._starts import Starts

        model, channels, data, sigma, priors, stokes = arguments
        _check_options(self.method, self.draws, self.chains, self.realisable, stokes)
        seen = as_observations(channels, data, sigma, stokes, "absolute", first_pixel is not None)
        problem, inputs = pose(model, channels, seen, priors or {}, stokes, "absolute")
        starts, counts = Starts(problem, inputs), (self.draws, self.chains)
        settings = Settings(
            problem, starts, seed_words(self.key), *counts, self.realisable, first_pixel or 0
        )
        schedule = Schedule(settings, inputs, self.method, self.keep_draws, progress)
        schedule.may_refuse = first_pixel is None
        summaries = schedule.finish()
        flat = [u.name for u in problem.unknowns if not starts.is_proper(u.name)]
        posterior = as_posterior(
            model, problem, summaries, seen, self.method, flat, schedule.unbounded
        )
        return Sampled(posterior, *(own.reshape(seen.pixel_shape) for own in schedule.best))
