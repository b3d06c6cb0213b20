"""Gaussian approximations: Laplace's at the fit, and the best one by variational inference.

Laplace's is the same under a transformation and in a direct call, so it takes its noise from JAX.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmoments._core import Values, is_traced
from jaxmoments._likelihood import (
    GAINS,
    OFFSETS,
    Inputs,
    Named,
    Problem,
    as_modes,
    as_unknowns,
    linearise_at,
    map_good_pixels,
    solve_upper,
    whiten,
)
from jaxmoments.bayes._block import Block, perturbed_fits
from jaxmoments.bayes._chains import Target
from jaxmoments.bayes._coordinates import as_coordinates
from jaxmoments.bayes._nuts import PERTURBED_FITS
from jaxmoments.bayes._proposals import Drawn, as_approximation, evaluated, log_normal
from jaxmoments.bayes._transport import learn
from jaxmoments.fitting import FitResult

_STEPS = 500
_LEARNING_RATE = 0.03

Gaussian = tuple[Float[Array, "lane row"], Float[Array, "lane row row"]]


def by_laplace(
    problem: Problem,
    inputs: Inputs,
    best: FitResult,
    is_usable: Bool[Values, " pixel"],
    seed: UInt32[Values, " word"],
    pixels: Int[Values, " pixel"],
    count: int,
) -> Drawn:
    """That many independent draws about the `best` fit, in the pixels of those numbers."""
    noise, size = _noise(seed, pixels, problem.size, count), len(problem.rows)
    noise = noise if is_traced(noise) else jax.device_get(noise)
    x, log_proposal = noise[:, :size], log_normal(noise[:, :size])
    if size:
        found = best.params | {GAINS: best.gains, OFFSETS: best.offsets}
        rows = {
            name: own.reshape(-1, len(pixels)) for name, own in found.items() if own is not None
        }
        mean, root, log_volume = map_good_pixels(_gaussian, problem, (inputs, rows), is_usable)
        x = mean.T[..., None] + root.transpose(2, 0, 1) @ x
        log_proposal -= log_volume[:, None]
    values, log_density = evaluated(problem, inputs, is_usable, x, noise[:, size:])
    return as_approximation(values, log_density - log_proposal)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _noise(seed: Array, pixels: Array, size: int, count: int) -> Float[Array, "pixel row draw"]:
    key = functools.reduce(jax.random.fold_in, seed, jax.random.key(0, impl="threefry2x32"))
    return jax.vmap(lambda n: jax.random.normal(jax.random.fold_in(key, n), (size, count)))(pixels)


def _gaussian(problem: Problem, inputs: Inputs, best: Named) -> tuple[Array, Array, Array]:
    """The coordinates of the fit, a root of their covariance, and its determinant's logarithm."""
    values = as_unknowns(problem, inputs, {**best, **as_modes(problem.roots, best)})
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    mean, push = jax.linearize(lambda x: as_coordinates(problem, inputs, problem.split(x)), point.x)
    root = jax.vmap(push, 1, 1)(solve_upper(point.triangle, jnp.eye(len(mean))))
    # Each coordinate depends on one unknown.
    stretch, diagonal = push(jnp.ones_like(mean)), (point.triangle * jnp.eye(len(mean))).sum(axis=1)
    return mean, root, (jnp.log(jnp.abs(stretch)) - jnp.log(diagonal)).sum()


def by_variation(block: Block) -> Drawn:
    """Each chain has a Gaussian of its own, and independent draws from it."""
    settings, rngs = block.settings, block.generators("variation", 0)

    def normal(*shape: int) -> Float[np.ndarray, "lane ..."]:
        return np.concatenate([rng.standard_normal((settings.chains, *shape)) for rng in rngs])

    def by_pixel(lanes: Float[np.ndarray, "lane row draw"]) -> Float[np.ndarray, "pixel row draw"]:
        chains = np.split(lanes, len(rngs))
        return np.array([np.concatenate(own, axis=1) for own in chains])

    transport, _ = learn(*perturbed_fits(block, np.zeros((len(rngs), PERTURBED_FITS), int)))
    noise = normal(_STEPS, settings.size).swapaxes(0, 1)
    mean, root = jax.device_get(_optimised(Target.of(block, transport), noise))
    own, linear = (normal(size, settings.draws) for size in (settings.size, settings.linear_size))
    log_widths = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    x, log_jacobian = transport(by_pixel(mean[..., None] + root @ own))
    log_proposal = (log_normal(own) - log_widths).reshape(len(rngs), -1) - log_jacobian
    arguments = settings.problem, block.inputs, block.is_usable, x, by_pixel(linear)
    values, log_density = evaluated(*arguments)
    return as_approximation(values, log_density - log_proposal)


@jax.jit
def _optimised(target: Target, noise: Float[Array, "step lane row"]) -> Gaussian:
    """The Gaussian with the highest evidence lower bound, in each lane by itself."""
    mean = jnp.zeros(noise.shape[1:])
    root = jnp.broadcast_to(jnp.eye(mean.shape[1]), (*mean.shape, mean.shape[1]))
    if not mean.size:
        return mean, root

    def triangle(raw: Array) -> Array:
        return jnp.tril(raw, -1) + root * jnp.exp(raw * root)

    def guide(noise: Array) -> None:
        # Each lane has noise of its own, so that no pixel depends on its company.
        raw = numpyro.param("root", 0 * root)
        z = numpyro.param("mean", mean) + (triangle(raw) * noise[:, None]).sum(axis=-1)
        numpyro.sample("z", dist.Delta(z, -(raw * root).sum(axis=(1, 2)), event_dim=1).to_event(1))

    def model(_: Array) -> None:
        z = numpyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), mean.shape))
        position = target.at(jax.lax.stop_gradient(z.T))
        # To first order, which is all that a step needs, this is the logarithm of the density.
        numpyro.factor("sky", -(position.gradient * z.T).sum())

    rate = optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS)
    optimiser = optax.chain(optax.zero_nans(), optax.clip(30.0), optax.adam(rate))
    svi = numpyro.infer.SVI(model, guide, optimiser, numpyro.infer.Trace_ELBO())
    state = svi.init(jax.random.key(0), noise[0])
    state, _ = jax.lax.scan(svi.update, state, noise)
    found = svi.get_params(state)
    return found["mean"], triangle(found["root"])
