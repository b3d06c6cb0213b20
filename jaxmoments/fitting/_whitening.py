"""Data in units of their noise, and which of them count."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import is_missing, is_rescaled_unseen
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._noise import Decorrelation
from jaxmoments.fitting._problem import Inputs, Problem


class Whitened(NamedTuple):
    """A block of data. Data and weight are zero where nothing was observed."""

    data: Float[Array, "channel stokes pixel"]
    weight: Float[Array, "channel stokes pixel"]  # one over sigma
    decorrelation: Decorrelation | None
    power: Float[Array, " pixel"]  # the sum of the squared data
    observed: Float[Array, " pixel"]
    is_bad: Bool[Array, " pixel"]

    def weigh(self, signal: Float[Array, "channel #stokes #pixel"]) -> Array:
        """Treat a signal as the data were."""
        scaled = self.weight * signal
        return scaled if self.decorrelation is None else self.decorrelation(scaled)


def whiten(problem: Problem, inputs: Inputs) -> Whitened:
    """Divide by the noise, and set aside what is missing or cannot be used."""
    data, sigma = inputs["data"], inputs["sigma"]
    observed = ~(is_missing(data) | is_missing(sigma) | (sigma == jnp.inf))
    if problem.residuals != "absolute":
        size = jnp.abs(data) if problem.residuals == "relative" else data
        # No NaN or infinity may enter a product, or it would reach the gradient.
        sigma = jnp.where(observed & (sigma > 0), sigma, 0) * jnp.where(jnp.isfinite(size), size, 0)
    usable = jnp.isfinite(data) & (sigma > 0) & ~is_rescaled_unseen(data, inputs["sigma"])
    inverse = 1 / jnp.where(sigma > 0, sigma, 1)
    marked = stored(jnp.where(observed, jnp.where(usable, inverse, -1), 0))  # -1 marks the bad
    weight = stored(jnp.maximum(marked, 0))
    data = stored(jnp.where(weight > 0, data, 0) * weight)
    is_bad, decorrelation = marked.min(axis=(0, 1)) < 0, None
    if problem.correlated:
        decorrelation, is_singular = Decorrelation.of(
            inputs["covariance"], weight, problem.correlated
        )
        data, is_bad = decorrelation(data), is_bad | is_singular
    count = jnp.sign(weight).sum(axis=(0, 1))
    return Whitened(data, weight, decorrelation, (data * data).sum(axis=(0, 1)), count, is_bad)
