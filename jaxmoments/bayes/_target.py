"""A block of posteriors, with one lane for each chain of each pixel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import Inputs, Marginal, Named, Problem
from jaxmoments.bayes._coordinates import log_posterior
from jaxmoments.bayes._transport import Transport

Variables = Float[Array, "row lane"]


class Position(NamedTuple):
    """A point in the transport's variables, and what is known there."""

    z: Variables
    potential: Float[Array, " lane"]  # minus the logarithm of the density
    x: Variables
    values: Named
    marginal: Marginal


class Target(NamedTuple):
    """All that the density depends on."""

    problem: Problem
    inputs: Inputs
    transport: Transport

    def at(self, z: Variables) -> Position:
        x, log_jacobian = self.transport(z)
        found = map_pixels(log_posterior, *jax.lax.stop_gradient((self.problem, (x, self.inputs))))
        potential = -(_with_slope(found.log_density, found.gradient, x) + log_jacobian)
        potential = jnp.where(jnp.isfinite(potential), potential, jnp.inf)
        return Position(z, potential, x, found.values, found.marginal)

    def completed(self, position: Position, noise: Float[Array, "linear lane"]) -> Named:
        """Every unknown by name, with the linear ones drawn back."""
        return {**position.values, **map_pixels(_drawn, self.problem, (noise, position.marginal))}


def _drawn(problem: Problem, lane: tuple[Array, Marginal]) -> Named:
    return lane[1].draw(problem, lane[0])


@jax.custom_jvp
def _with_slope(value: Array, gradient: Variables, x: Variables) -> Array:
    """The value, whose gradient along `x` came with it."""
    return value


_with_slope.defjvps(
    None, None, lambda change, _, __, gradient, ___: (gradient * change).sum(axis=0)
)


@jax.jit  # so that it is traced once, however often a program needs it
def with_gradient(target: Target, z: Variables) -> tuple[Position, Variables]:
    """The position, and the potential's gradient there."""

    def total(z: Variables) -> tuple[Array, Position]:
        position = target.at(z)
        return position.potential.sum(), position

    gradient, position = jax.grad(total, has_aux=True)(z)
    return position, gradient
