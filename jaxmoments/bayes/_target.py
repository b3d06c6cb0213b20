"""A block of posteriors in their transports' variables, with one lane for each chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import Inputs, Marginal, Named, Problem, Vector
from jaxmoments.bayes._block import Block
from jaxmoments.bayes._coordinates import log_posterior, posterior_gradient
from jaxmoments.bayes._starts import repeated
from jaxmoments.bayes._transport import Transport

Variables = Float[Any, "row lane"]


class Position(NamedTuple):
    """What is known at a point."""

    potential: Float[Array, "*lane"]  # minus the logarithm of the density
    gradient: Float[Array, "row *lane"]
    values: Named
    marginal: Marginal


class Target(NamedTuple):
    """All that the density depends on. Every array of the last two ends in the lanes."""

    problem: Problem
    inputs: Inputs
    transport: Transport

    @classmethod
    def of(cls, block: Block, transport: Transport) -> "Target":
        chains = block.settings.chains
        lanes = (np.moveaxis(own, 0, -1).repeat(chains, axis=-1) for own in transport)
        target = cls(block.settings.problem, repeated(block.inputs, chains), Transport(*lanes))
        return jax.device_put(target)

    def at(self, z: Variables) -> Position:
        return map_pixels(_position, self.problem, (z, self.inputs, self.transport))


def _position(problem: Problem, lane: tuple[Vector, Inputs, Transport]) -> Position:
    z, inputs, transport = lane
    (x, log_jacobian), pull_back = jax.vjp(lambda z: transport(z[:, None]), z)
    log_density, values, marginal = log_posterior(problem, inputs, x[:, 0])
    slope = posterior_gradient(problem, inputs, x[:, 0], marginal)
    potential, (gradient,) = (
        -log_density - log_jacobian[0],
        pull_back((-slope[:, None], -jnp.ones(1))),
    )
    potential = jnp.where(jnp.isfinite(potential), potential, jnp.inf)
    return Position(potential, gradient, values, marginal)
