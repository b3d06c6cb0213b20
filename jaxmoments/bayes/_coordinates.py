"""The non-linear parameters as unbounded coordinates, and the posterior density in those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments.bayes._marginal import Marginal, log_normal_peak, marginalise_quickly
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._linearise import normal_prior
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._whitening import Whitened
from jaxmoments.model._priors import bounds
from jaxmoments.model._unknowns import Unknown

Coordinates = Float[Array, "searched lane"]


def in_order(problem: Problem) -> list[Unknown]:
    """The SEDs' parameters come first, since amplitudes follow them along a ridge."""
    return sorted(problem.nonlinear, key=lambda unknown: unknown.role != "spectral")


def log_posterior(
    problem: Problem, inputs: Inputs, data: Whitened, x: Coordinates
) -> tuple[Float[Array, " lane"], Named, Marginal]:
    """The density of the coordinates, whose integral is the evidence; and what lies behind it."""
    values, total, first = {}, jnp.zeros(x.shape[-1]), 0
    for unknown in in_order(problem):
        rows = x[first : (first := first + problem.width_of(unknown))]
        transform = _transform(problem, inputs, unknown)
        value = values[unknown.name] = transform(rows)
        total += transform.log_abs_det_jacobian(rows, value).sum(axis=0)
        if unknown.prior == "other":
            total += problem.other_priors[unknown.name].log_prob(value).sum(axis=0)
        elif unknown.prior == "normal":
            mean, weight = normal_prior(problem, unknown, inputs)
            total += log_normal_peak(jnp.broadcast_to(weight, value.shape))
            total -= 0.5 * (((value - mean) * weight) ** 2).sum(axis=0)
    marginal = marginalise_quickly(problem, inputs, data, values)
    return total + marginal.log_likelihood, values, marginal


@jax.jit
def to_coordinates(
    problem: Problem, inputs: Inputs, values: dict[str, Float[Array, "draw #stokes pixel"]]
) -> Float[Array, "draw searched pixel"]:
    """The reverse. A value beyond a prior's bound is mirrored in it."""

    def inverse(unknown: Unknown, value: Array) -> Array:
        if unknown.prior == "other":
            low, high = bounds(problem.other_priors[unknown.name])
            value = jnp.where(value < low, 2 * low - value, value)
            value = jnp.where(value > high, 2 * high - value, value)
        return _transform(problem, inputs, unknown).inv(value)

    rows = [jax.vmap(lambda v, u=u: inverse(u, v))(values[u.name]) for u in in_order(problem)]
    return jnp.concatenate(rows, axis=1)


def _transform(problem: Problem, inputs: Inputs, unknown: Unknown) -> Any:
    from numpyro.distributions import biject_to, constraints, transforms

    support = constraints.real
    if unknown.prior == "other":
        support = problem.other_priors[unknown.name].support
    if isinstance(support, type(constraints.real)) and problem.variable(unknown).relative:
        sign = jnp.sign(inputs[f"value {unknown.name}"])  # which such a parameter cannot change
        flip = transforms.AffineTransform(np.zeros((1, 1)), sign, domain=constraints.real)
        return transforms.ComposeTransform([transforms.ExpTransform(), flip])
    return biject_to(support)
