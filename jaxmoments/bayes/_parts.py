"""Sampling a map that is read one part at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments._likelihood import Inputs, Observations, Problem, as_observations, pose
from jaxmoments.bayes._options import check_options, seed_words
from jaxmoments.bayes._posterior import Posterior, as_posterior
from jaxmoments.model._model import check_channels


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
        from jaxmoments.bayes._block import Settings  # these load NumPyro
        from jaxmoments.bayes._schedule import Schedule
        from jaxmoments.bayes._starts import Starts

        seen, problem, inputs = self.posed(arguments, is_part=first_pixel is not None)
        starts, seed = Starts(problem, inputs), np.asarray(seed_words(self.key))
        settings = Settings(problem, starts, seed, self.draws, self.chains, self.realisable)
        schedule = Schedule(settings, inputs, self.method, self.keep_draws, progress, first_pixel)
        summaries = schedule.finish()
        flat = [u.name for u in problem.unknowns if not starts.is_proper(u.name)]
        posterior = as_posterior(
            arguments[0], problem, summaries, seen, self.method, flat, schedule.unbounded
        )
        best = (own.reshape(seen.pixel_shape) for own in (schedule.chi2, schedule.dof))
        return Sampled(posterior, *best)

    def posed(self, arguments: Any, is_part: bool = False) -> tuple[Observations, Problem, Inputs]:
        model, channels, data, sigma, priors, stokes = arguments
        check_channels(channels)
        check_options(self.method, self.draws, self.chains, self.realisable, stokes)
        seen = as_observations(channels, data, sigma, stokes, "absolute", is_part)
        problem, inputs = pose(model, channels, seen, priors or {}, stokes, "absolute")
        if not inputs.pixels:
            raise InputError("`data` has no pixels. Give it at least one.")
        return seen, problem, inputs
