"""One pixel's data in units of their noise, and which of them count."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Values, is_missing, lowest_datum, usually
from jaxmoments._likelihood._noise import Decorrelation, is_correlated
from jaxmoments._likelihood._problem import Inputs, Problem

Signal = Float[Array, "channel stokes"]

LARGEST_VALUE = 1e30  # of a pivot or a prior's mean. Beyond it lie UNSEEN and infinity


class Whitened(NamedTuple):
    """Data and weight are zero where nothing was observed."""

    data: Signal
    weight: Signal  # one over sigma
    decorrelation: Decorrelation | None
    power: Float[Array, ""]  # the sum of the squared data
    observed: Float[Array, ""]  # how many
    is_bad: Bool[Array, ""]
    is_limit: Bool[Array, "channel stokes"] | None = None
    # Where ordinary data stand in for limits, what the objective has beyond their squares.
    surplus: Float[Array, ""] | None = None

    @property
    def detections(self) -> Float[Array, ""]:
        """How many of the data are not limits."""
        if self.is_limit is None:
            return self.observed
        return self.observed - self.is_limit.sum(dtype=float)

    def chi2(self, residuals: Signal) -> Float[Array, ""]:
        squares = (residuals**2).sum()
        return squares if self.surplus is None else squares + self.surplus

    def weigh(self, signals: Float[Array, "*column channel #stokes"]) -> Array:
        """Treat a signal, or each of several, as the data were."""
        if signals.ndim > 2:
            return jax.vmap(self.weigh)(signals)
        scaled = self.weight * signals
        return scaled if self.decorrelation is None else self.decorrelation(scaled)


def is_observed(data: Values, sigma: Values) -> Values:
    """False for every mark of a gap. What is observed may still be unusable."""
    return ~(is_missing(data) | (is_missing(sigma) | (sigma == np.inf)))


def with_one_noise(problem: Problem, inputs: Inputs) -> tuple[Inputs, bool]:
    """Whether a map's pixels have the same weights, but for gaps. They then share much algebra.

    So do Stokes parameters with the same noise, of which the inputs then keep only one.
    """
    sigma = inputs.sigma
    is_one = sigma.shape[-1] == 1 and problem.residuals == "absolute" and not problem.correlated
    if is_one and type(sigma) is np.ndarray and (sigma == sigma[:, :1]).all():
        inputs = inputs._replace(sigma=sigma[:, :1])
    return inputs, is_one


def whiten(problem: Problem, inputs: Inputs, *, expects_no_gaps: bool = False) -> Whitened:
    """Divide by the noise, and set aside what is missing or cannot be used.

    If no gaps are expected, a pixel without any data keeps its weights: a masked sky has many.
    """
    data, sigma = inputs.data, inputs.sigma
    observed = is_observed(data, sigma)
    if problem.residuals != "absolute":
        size = jnp.abs(data) if problem.residuals == "relative" else data
        # No NaN or infinity may enter a product, or it would reach the gradient.
        sigma = jnp.where(observed & (sigma > 0), sigma, 0) * jnp.where(jnp.isfinite(size), size, 0)
    weight = jnp.where(sigma > 0, 1 / jnp.where(sigma > 0, sigma, 1), 0)
    usable = (data >= jnp.where(weight > 0, lowest_datum(inputs.sigma), jnp.inf)) & (data < jnp.inf)
    is_used = observed & usable
    count = is_used.sum(dtype=float)
    is_alike = expects_no_gaps and usually((count == 0) | (count == is_used.size))
    weight = jnp.where(is_alike | is_used, weight, 0)
    data = jnp.where(is_used, data, 0) * weight
    is_bad, decorrelation = (observed & ~usable).any(), None
    is_limit = None if inputs.limits is None else is_used & (inputs.limits != 0)
    if problem.correlated:
        decorrelation, is_singular = Decorrelation.of(inputs.covariance, weight, problem.correlated)
        data, is_bad = decorrelation(data), is_bad | is_singular
        if is_limit is not None:
            is_bad |= (
                is_limit & is_correlated(inputs.covariance, is_used, problem.correlated)
            ).any()
    return Whitened(data, weight, decorrelation, (data * data).sum(), count, is_bad, is_limit)


def has_bad_value(inputs: Inputs) -> Bool[Array, ""]:
    """Whether a pivot or a prior cannot be used."""
    values = jnp.concatenate([jnp.zeros(1), *inputs.values.values(), *inputs.means.values()])
    widths = jnp.concatenate([jnp.ones(1), *inputs.widths.values()])
    is_bad = ~((jnp.abs(values) < LARGEST_VALUE).all() & (widths > 0).all())
    for density in inputs.densities.values():
        is_bad |= jnp.isnan(density.bounds).any()
    return is_bad
