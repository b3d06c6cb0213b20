"""A block of posteriors, with one lane for each chain of each pixel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.bayes._coordinates import log_posterior
from jaxmoments.bayes._marginal import Marginal
from jaxmoments.bayes._transport import Transport
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._whitening import Whitened, whiten

Variables = Float[Array, "searched lane"]


class Position(NamedTuple):
    """A point in the transport's variables, and what is known there."""

    z: Variables
    potential: Float[Array, " lane"]  # minus the logarithm of the density
    x: Float[Array, "searched lane"]
    values: Named
    marginal: Marginal


class Target(NamedTuple):
    """All that the density depends on."""

    problem: Problem
    inputs: Inputs
    data: Whitened
    transport: Transport

    @classmethod
    def of(cls, problem: Problem, inputs: Inputs, transport: Transport) -> "Target":
        return cls(problem, inputs, whiten(problem, inputs), transport)

    def at(self, z: Variables) -> Position:
        x, log_jacobian = self.transport(z)
        density, values, marginal = log_posterior(self.problem, self.inputs, self.data, x)
        potential = -(density + log_jacobian)
        return Position(
            z, jnp.where(jnp.isfinite(potential), potential, jnp.inf), x, values, marginal
        )

    def completed(self, position: Position, noise: Float[Array, "linear stokes lane"]) -> Named:
        """Every unknown by name, with the linear ones drawn back."""
        return {**position.values, **position.marginal.draw(self.problem, noise)}


@jax.jit  # so that it is traced once, however often a program needs it
def with_gradient(target: Target, z: Variables) -> tuple[Position, Variables]:
    """The position, and the potential's gradient there."""

    def total(z: Variables) -> tuple[Array, Position]:
        position = target.at(z)
        return position.potential.sum(), position

    gradient, position = jax.grad(total, has_aux=True)(z)
    return position, gradient
