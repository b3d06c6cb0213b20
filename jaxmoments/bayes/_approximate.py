"""Cheaper than chains: a Gaussian in the transport's variables, as it stands or optimised."""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmoments._likelihood import Inputs, Problem
from jaxmoments.bayes._chains import SEGMENT, Record
from jaxmoments.bayes._target import Target
from jaxmoments.bayes._transport import Transport

_STEPS = 500
_LEARNING_RATE = 0.03

Gaussian = tuple[Float[Array, "lane row"], Float[Array, "lane row row"]]


def standard_normal(size: int, lanes: int) -> Gaussian:
    """The mean, and the lower triangular root of the covariance."""
    return jnp.zeros((lanes, size)), jnp.broadcast_to(jnp.eye(size), (lanes, size, size))


@jax.jit
def optimise(
    problem: Problem, inputs: Inputs, transport: Transport, keys: PRNGKeyArray
) -> Gaussian:
    """The Gaussian with the highest evidence lower bound, in each lane by itself."""
    target, size = Target(problem, inputs, transport), len(problem.rows)
    mean, root = standard_normal(size, len(keys))

    def triangle(raw: Array) -> Array:
        return jnp.tril(raw, -1) + root * jnp.exp(raw * root)

    def guide(noise: Array) -> None:
        # The noise comes from each lane's own key, so that no pixel depends on its company.
        raw = numpyro.param("root", 0 * root)
        z = numpyro.param("mean", mean) + (triangle(raw) * noise[:, None]).sum(axis=-1)
        numpyro.sample("z", dist.Delta(z, -(raw * root).sum(axis=(1, 2)), event_dim=1).to_event(1))

    def model(_: Array) -> None:
        z = numpyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), mean.shape))
        numpyro.factor("sky", -target.at(z.T).potential.sum())

    def noise(step: Array | int) -> Array:
        return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, step), (size,)))(keys)

    rate = optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS)
    optimiser = optax.chain(optax.zero_nans(), optax.clip(30.0), optax.adam(rate))
    svi = numpyro.infer.SVI(model, guide, optimiser, numpyro.infer.Trace_ELBO())
    state = svi.init(keys[0], noise(0))
    state = jax.lax.fori_loop(
        0, _STEPS, lambda step, state: svi.update(state, noise(step))[0], state
    )
    found = svi.get_params(state)
    return found["mean"], triangle(found["root"])


@jax.jit
def draw_segment(
    problem: Problem,
    inputs: Inputs,
    transport: Transport,
    gaussian: Gaussian,
    keys: PRNGKeyArray,
    first_iteration: int,
) -> Record:
    """`SEGMENT` independent draws in each lane, with the weights that would make them exact."""
    target, size, (mean, root) = (
        Target(problem, inputs, transport),
        len(problem.rows),
        gaussian,
    )
    linear_rows = len(problem.rows_of(problem.linear))
    log_peak = -jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1) - size / 2 * math.log(
        2 * math.pi
    )

    def draw(iteration: Array) -> Record:
        def normal(key: PRNGKeyArray) -> Array:
            return jax.random.normal(jax.random.fold_in(key, iteration), (size + linear_rows,))

        own, linear = jnp.split(jax.vmap(normal)(keys), [size], axis=1)
        position = target.at((mean + (root * own[:, None]).sum(axis=-1)).T)
        values = target.completed(position, linear.T)
        log_weight = -position.potential - log_peak + 0.5 * (own**2).sum(axis=1)
        yes = jnp.ones(len(keys), bool)
        return Record(values, position.x, yes, ~yes, log_weight)

    return jax.lax.map(draw, _STEPS + first_iteration + jnp.arange(SEGMENT))
