"""The posterior, from the user's arguments to the result."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxmoments._core import AccuracyWarning, InputError, is_staged, unknown_name
from jaxmoments._likelihood import Noise, as_observations, pose
from jaxmoments.bayes._posterior import Posterior, as_posterior
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.model._model import check_channels
from jaxmoments.model._priors import Priors

METHODS = ("nuts", "laplace", "svi")


def sample(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    *,
    key: PRNGKeyArray | int,
    priors: Priors | None = None,
    stokes: str = "I",
    draws: int = 1000,
    chains: int = 4,
    method: str = "nuts",
    realisable: bool = False,
    keep_draws: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Posterior:
    """Draw from the posterior of each pixel, in float64 and on every core.

    Whatever is linear and has a Normal or flat prior is integrated out and drawn back exactly.
    The model, channels, data, sigma, priors and stokes are as for `fit`.

    Args:
        key: A JAX key or a seed. The same one gives the same draws.
        draws: How many to keep from each chain, after a warm-up that tunes itself.
        method: "nuts"; or, cheaper and approximate, "laplace" or "svi".
        realisable: Cut the priors down to moments that a real population could have.
        keep_draws: Without them only summaries are kept, and memory stays small.
        progress: Called with the number of pixels, or the share of one, done since the last call.
    """
    from jaxmoments.bayes._block import Settings  # which loads NumPyro
    from jaxmoments.bayes._schedule import Schedule
    from jaxmoments.bayes._starts import Starts

    check_channels(channels)
    _check_options(method, draws, chains, realisable, stokes)
    observations = as_observations(channels, data, sigma, stokes, "absolute")
    problem, inputs = pose(model, channels, observations, priors or {}, stokes, "absolute")
    if is_staged(problem, inputs, key):
        raise InputError(
            "`sample` schedules its own work, so it cannot run under jit, vmap or grad. Give it "
            "all pixels at once, or build on jaxmoments.bayes.log_likelihood."
        )
    if not inputs.pixels:
        raise InputError("`data` has no pixels. Give it at least one.")
    settings = Settings(
        problem, Starts(problem, inputs), seed_words(key), draws, chains, realisable, 0
    )
    schedule = Schedule(settings, inputs, method, keep_draws, progress)
    summaries = schedule.finish()
    flat = [u.name for u in problem.unknowns if not settings.starts.is_proper(u.name)]
    posterior = as_posterior(
        model, problem, summaries, observations, method, flat, schedule.unbounded
    )
    if posterior.warnings:
        warnings.warn(" ".join(posterior.warnings), AccuracyWarning, stacklevel=2)
    return posterior


def _check_options(method: str, draws: int, chains: int, realisable: bool, stokes: str) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    check_counts(draws, chains)
    if realisable and (method != "nuts" or stokes != "I"):
        raise InputError(
            '`realisable` needs method="nuts" and stokes="I": polarised emitters can cancel, so '
            "their moments have no such bounds."
        )


def check_counts(draws: int, chains: int) -> None:
    """Refuse too few of either."""
    for name, count, least in ("draws", draws, 20), ("chains", chains, 1):
        if not isinstance(count, numbers.Integral) or count < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")


def seed_words(key: Any) -> np.ndarray:
    """The same words for a seed, and for either kind of JAX key that is made from it."""
    if isinstance(key, numbers.Integral):
        key = jax.random.key(int(key))
    try:
        words = np.asarray(jax.random.key_data(key))
    except TypeError:
        words = np.zeros(())
    if words.ndim != 1:
        raise InputError(f"`key` must be one JAX key, as jax.random.key(0) gives, not {key!r}.")
    return words
