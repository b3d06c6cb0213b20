"""A value and gradient of `log_likelihood`, as a user's sampler takes them, against our own."""

import functools
from time import process_time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import workloads
from timing import ratio, run_chosen

import jaxmoments as jm
from jaxmoments._kernels._mapping import map_pixels
from jaxmoments._likelihood import as_observations, pose
from jaxmoments._likelihood._objective import marginal_gradient, marginalise
from jaxmoments._likelihood._whitening import whiten

SIZES = {"pixel": (1, 20_000), "map": (3072, 50)}  # pixels, and steps in one call


def in_one_pixel(problem, pixel):
    values, inputs = pixel
    data = whiten(problem, inputs)
    marginal = marginalise(problem, inputs, data, values)
    return marginal.log_likelihood, marginal_gradient(problem, inputs, data, values, marginal)


def stepped(value_and_gradient, start, steps):
    """Each step needs the one before, as in a trajectory. No call from Python lies between."""

    def step(_, state):
        value, slopes = value_and_gradient(state[1])
        return value, jax.tree.map(lambda x, slope: x + 1e-40 * slope, state[1], slopes)

    return functools.partial(jax.jit(lambda x: jax.lax.fori_loop(0, steps, step, (0.0, x))), start)


def cpu_seconds(call) -> float:
    start = process_time()
    jax.block_until_ready(call())
    return process_time() - start


def compare(name: str, rounds: int) -> None:
    pixels, steps = SIZES[name]
    model, channels, data, sigma, priors, _ = workloads.w2(pixels).arguments().values()
    observations = as_observations(channels, data, sigma, "I", "absolute")
    problem, inputs = pose(model, channels, observations, priors, "I", "absolute")
    fitted = jm.fit(model, channels, data, sigma, priors=priors).params
    start = {str(u.name): jnp.asarray(fitted[u.name]) for u in problem.nonlinear}

    def samplers(params):
        rows = {key: value[None] for key, value in params.items()}
        value, slopes = map_pixels(in_one_pixel, problem, (rows, inputs))
        return value.sum(), {key: slope[0] for key, slope in slopes.items()}

    def users(params, width=workloads.OMEGA_WIDTH, gains=None, sigma=sigma):
        own = {u.name: dist.Normal(0.0, width) for u in problem.linear if u.is_moment}
        given = model, channels, data, sigma, params
        return jm.bayes.log_likelihood(*given, priors=own, gains=gains).sum()

    def along(**more):
        gradient = jax.value_and_grad(lambda given: users(**given))
        return stepped(gradient, {"params": start, **more}, steps)

    calls = {
        "the sampler's": stepped(samplers, start, steps),
        "along params": along(),
        "and a width and gains": along(width=workloads.OMEGA_WIDTH, gains=jnp.ones(len(channels))),
        "along params and sigma": along(sigma=jnp.asarray(sigma)),
    }
    values = [call()[0] for call in calls.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-8)
    seconds = np.transpose([list(map(cpu_seconds, calls.values())) for _ in range(rounds)])
    print(f"W2 in {pixels:,} pixels: CPU time for each pixel and step, and over the sampler's")
    for key, times in zip(calls, seconds, strict=True):
        each = 1e6 * np.median(times) / steps / pixels
        print(f"  {key}: {each:.2f} µs, {ratio(times, seconds[0])}")


if __name__ == "__main__":
    run_chosen(__doc__, SIZES, compare)
