"""The posterior, from the user's arguments to the result."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from jaxmoments._core import (
    AccuracyWarning,
    InputError,
    computed_in_float64,
    is_staged,
    new_views,
    warn,
)
from jaxmoments._likelihood import Arguments, Noise
from jaxmoments.bayes._parts import PartSampler, as_sampled, seed_words
from jaxmoments.bayes._posterior import Posterior, as_posterior, goodness_of
from jaxmoments.fitting import GlobalSearch, Status, as_arrays, fit
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model, Priors, match_priors


@computed_in_float64
def sample(
    model: Model,
    channels: Channels | SkyMaps,
    data: Float[ArrayLike, "channel *pixels"] | None = None,
    sigma: Noise | None = None,
    *,
    key: PRNGKeyArray | int,
    priors: Priors | None = None,
    stokes: str | None = None,
    upper_limits: Bool[ArrayLike, "channel *#pixels"] | None = None,
    calibration: Float[ArrayLike, "*channels"] | None = None,
    offsets: Float[ArrayLike, "*channels"] | None = None,
    draws: int = 1000,
    chains: int = 4,
    method: str = "nuts",
    realisable: bool = False,
    keep_draws: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Posterior:
    """Draw from the posterior of each pixel, in float64 and on every core.

    Whatever is linear and has a Normal or flat prior is integrated out and drawn back exactly.
    The model, channels, data, sigma, priors and stokes are as for `fit`, and so is a `SkyMaps`.

    Args:
        key: A JAX key or a seed. The same one gives the same draws.
        upper_limits: As for `fit`. With any limit, the linear parameters are sampled too.
        calibration, offsets: As for `fit`, but only for one spectrum, with which they are drawn.
        draws: How many to keep from each chain, after a warm-up that tunes itself.
        method: "nuts"; "auto", which takes the far cheaper importance sampling in each pixel where
            that passes the diagnostics; or an approximation, "laplace" or "svi". Only "laplace"
            runs under `jit`, `vmap` and `grad`.
        realisable: Cut the priors down to moments that a real population could have.
        keep_draws: Without them only summaries are kept, and memory stays small.
        progress: Called with the number of pixels, or the share of one, done since the last call.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> posterior = jm.sample(model, channels, [8.0, 4.0, 2.0], 0.1, key=0, method="auto")
        >>> print(f"{posterior.mean['radio.alpha']:.2f} +- {posterior.std['radio.alpha']:.2f}")
        -0.50 +- 0.01
    """
    joins_pixels = calibration is not None or offsets is not None
    channels, data, sigma, stokes = as_arrays(
        channels, data, sigma, stokes, joins_pixels=joins_pixels
    )
    photometry = upper_limits, calibration, offsets
    sampler = PartSampler(key, draws, chains, method, realisable, keep_draws, *photometry)
    arguments = Arguments(model, channels, data, sigma, priors or {}, stokes)
    if is_staged(arguments, key, photometry):
        return _in_users_program(sampler, arguments, progress)
    posterior = sampler.sample(arguments, progress=progress)
    for (
        message
    ) in posterior._misfit():  # which is to be expected of the plain model in a comparison
        warn(message)
    if posterior.warnings:
        warn(" ".join(posterior.warnings), AccuracyWarning)
    return posterior


def _in_users_program(
    sampler: PartSampler, arguments: Arguments, progress: Callable[[float], object] | None
) -> Posterior:
    from numpyro.distributions import ImproperUniform

    from jaxmoments.bayes._approximations import by_laplace
    from jaxmoments.bayes._summaries import summarise

    seen, problem, inputs = sampler.posed(arguments)
    if sampler.method != "laplace":
        raise InputError(
            f"With method={sampler.method!r}, `sample` schedules its own work, so it cannot run "
            'under jit, vmap or grad. Use method="laplace", give it all pixels at once, or build '
            "on jaxmoments.bayes.log_likelihood."
        )
    search = GlobalSearch(minima=1)
    options = {key: getattr(sampler, key) for key in ("upper_limits", "calibration", "offsets")}
    best = fit(**arguments._asdict(), search=search, progress=progress, **options)
    problem = as_sampled(problem, inputs)
    is_usable = jnp.ravel(best.status) <= Status.NOT_CONVERGED.value
    where = is_usable, seed_words(sampler.key), jnp.arange(inputs.pixels)
    drawn = by_laplace(problem, inputs, best, *where, sampler.chains * sampler.draws)
    summaries = summarise(drawn, is_usable, "laplace", sampler.chains, sampler.keep_draws)
    given = match_priors(problem.model, arguments.priors)
    flat = [
        u.name for u in problem.of_model if isinstance(given.get(u.name), ImproperUniform | None)
    ]
    model = new_views(arguments.model)
    return as_posterior(model, problem, summaries, goodness_of(best), seen, "laplace", flat, ())
