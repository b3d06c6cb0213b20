"""Variational inference: the best Gaussian in a transport's variables."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float

from jaxmoments.bayes._block import Block
from jaxmoments.bayes._cloud import cloud
from jaxmoments.bayes._nuts import CLOUD
from jaxmoments.bayes._proposals import Drawn, as_approximation, evaluated, log_normal
from jaxmoments.bayes._target import Target
from jaxmoments.bayes._transport import learn

_STEPS = 500
_LEARNING_RATE = 0.03

Gaussian = tuple[Float[Array, "lane row"], Float[Array, "lane row row"]]


def by_variation(block: Block) -> Drawn:
    """Each chain has a Gaussian of its own, and independent draws from it."""
    settings, rngs = block.settings, block.generators("variation", 0)

    def normal(*shape: int) -> Float[np.ndarray, "lane ..."]:
        return np.concatenate([rng.standard_normal((settings.chains, *shape)) for rng in rngs])

    def by_pixel(lanes: Float[np.ndarray, "lane row draw"]) -> Float[np.ndarray, "pixel row draw"]:
        chains = np.split(lanes, len(rngs))
        return np.array([np.concatenate(own, axis=1) for own in chains])

    transport, _ = learn(*cloud(block, np.zeros((len(rngs), CLOUD), int)))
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
