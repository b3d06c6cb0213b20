"""A sampler with its options, checked, for a whole call or for one part of a map at a time."""

import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, UInt32

from jaxmoments._core import InputError, Numbers, Values, unknown_name
from jaxmoments._likelihood import (
    GAIN_MODES,
    Arguments,
    Inputs,
    Observations,
    Problem,
    as_observations,
    pose,
    require_no_gains,
    with_calibration,
)
from jaxmoments.bayes._posterior import Posterior, as_posterior
from jaxmoments.model import check_channels

METHODS = ("nuts", "auto", "laplace", "svi")


def check_options(method: str, draws: int, chains: int, realisable: bool, stokes: str) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    check_counts(draws, chains)
    if realisable and (method not in ("nuts", "auto") or stokes != "I"):
        raise InputError(
            '`realisable` needs method="nuts" or "auto", and stokes="I": polarised emitters can '
            "cancel, so their moments have no such bounds."
        )


def check_counts(draws: int, chains: int) -> None:
    """Refuse too few of either."""
    for name, count, least in ("draws", draws, 20), ("chains", chains, 1):
        if not isinstance(count, numbers.Integral) or count < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")


def seed_words(key: PRNGKeyArray | int) -> UInt32[Values, " word"]:
    """The same words for a seed, and for either kind of JAX key that is made from it."""
    if isinstance(key, numbers.Integral):
        key = jax.random.key(int(key))
    try:
        words: Values = jax.random.key_data(key)
    except TypeError:
        words = np.zeros(())
    if words.ndim != 1:
        raise InputError(f"`key` must be one JAX key, as jax.random.key(0) gives, not {key!r}.")
    return words


class PartSampler(NamedTuple):
    """The keywords of `sample`."""

    key: PRNGKeyArray | int = 0
    draws: int = 1000
    chains: int = 4
    method: str = "nuts"
    realisable: bool = False
    keep_draws: bool = True
    upper_limits: ArrayLike | None = None  # for each channel, or shaped like the data of the part
    calibration: Numbers | None = None
    offsets: Numbers | None = None
    has_own_gains: bool = False  # and offsets, in each pixel, as the sources of a catalogue may

    def sample(
        self,
        arguments: Arguments,
        first_pixel: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Posterior:
        """Of a model, channels, data, sigma, priors and stokes. It warns of nothing.

        With `first_pixel` they are part of a map. They get the draws that they would in the whole,
        and are not refused if none can be sampled.
        """
        from jaxmoments.bayes._block import Settings  # these load NumPyro
        from jaxmoments.bayes._schedule import Schedule
        from jaxmoments.bayes._starts import Starts

        seen, problem, inputs = self.posed(arguments, is_part=first_pixel is not None)
        starts, seed = Starts(problem, inputs), np.asarray(seed_words(self.key))
        problem = as_sampled(problem, inputs)
        settings = Settings(problem, starts, seed, self.draws, self.chains, self.realisable)
        schedule = Schedule(settings, inputs, self.method, self.keep_draws, progress, first_pixel)
        summaries = schedule.finish()
        flat = [u.name for u in problem.unknowns if not starts.is_proper(u.name)]
        best = schedule.chi2, schedule.dof, schedule.effective_dof
        return as_posterior(
            arguments.model, problem, summaries, best, seen, self.method, flat, schedule.unbounded
        )

    def posed(
        self, arguments: Arguments, is_part: bool = False
    ) -> tuple[Observations, Problem, Inputs]:
        model, channels, data, sigma, priors, stokes = arguments
        check_channels(channels)
        check_options(self.method, self.draws, self.chains, self.realisable, stokes)
        if self.calibration is None:
            require_no_gains(data)
        seen = as_observations(
            channels, data, sigma, stokes, "absolute", is_part, self.upper_limits
        )
        problem, inputs = pose(model, channels, seen, priors, stokes, "absolute")
        if not inputs.pixels:
            raise InputError("`data` has no pixels. Give it at least one.")
        problem, inputs = with_calibration(problem, inputs, self.calibration, self.offsets)
        if problem.roots and (is_part or inputs.pixels > 1) and not self.has_own_gains:
            raise InputError(
                "Gains and offsets are common to all pixels of a call, but `sample` draws each "
                "pixel by itself. Use `fit`, whose errors include theirs; or sample one spectrum "
                "in each call, if each has its own. For the joint posterior, give gains to "
                "jaxmoments.bayes.log_likelihood in a NumPyro model."
            )
        return seen, problem, inputs


def as_sampled(problem: Problem, inputs: Inputs) -> Problem:
    """The problem in which only that is linear which is to be integrated out.

    Gains multiply the model's linear unknowns, so only one of the two sets can be: the larger.
    """
    if inputs.limits is not None:
        return problem.with_nothing_linear()
    gains = [unknown for unknown in problem.calibration if unknown.name == GAIN_MODES]
    linear = max(problem.linear, gains, key=lambda own: len(problem.rows_of(own)))
    linear += [unknown for unknown in problem.calibration if unknown not in gains]
    return problem.only([u._replace(is_linear=u in linear) for u in problem.unknowns])
