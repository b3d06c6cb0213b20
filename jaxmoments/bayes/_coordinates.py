"""The non-linear parameters as unbounded coordinates, and the posterior density in those."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Transform
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Marginal,
    Named,
    Problem,
    Unknown,
    Vector,
    as_unknowns,
    log_normal_peak,
    marginal_gradient,
    marginalise,
    normal_priors,
    other_terms,
    whiten,
)


def in_order(problem: Problem) -> list[Unknown]:
    """The SEDs' parameters come first, since amplitudes follow them along a ridge."""
    return sorted(problem.nonlinear, key=lambda unknown: unknown.role != "spectral")


def log_posterior(
    problem: Problem, inputs: Inputs, x: Vector
) -> tuple[Float[Array, ""], Named, Marginal]:
    """The density of the coordinates, whose integral is the evidence; and what lies behind it."""
    log_prior, values = _log_prior(problem, inputs, x)
    marginal = marginalise(problem, inputs, whiten(problem, inputs), values)
    return log_prior + marginal.log_likelihood, values, marginal


def posterior_gradient(problem: Problem, inputs: Inputs, x: Vector, marginal: Marginal) -> Vector:
    """That of the density's logarithm."""
    (_, values), pull_back = jax.vjp(lambda x: _log_prior(problem, inputs, x), x)
    gradients = marginal_gradient(problem, inputs, whiten(problem, inputs), values, marginal)
    return pull_back((jnp.ones(()), gradients))[0]


def _log_prior(problem: Problem, inputs: Inputs, x: Vector) -> tuple[Float[Array, ""], Named]:
    values, rows, total = {}, problem.split(x, in_order(problem)), jnp.zeros(())
    for unknown in problem.nonlinear:
        transform, name = _transform(problem, inputs, unknown), str(unknown.name)
        values[name] = transform(rows[name])
        total += transform.log_abs_det_jacobian(rows[name], values[name]).sum()
    means, weights = normal_priors(problem, inputs, problem.nonlinear)
    squares = (((problem.join(values) - means) * weights) ** 2).sum()
    others = other_terms(problem, inputs, values, True)
    return total + log_normal_peak(weights) - (squares + others) / 2, values


def as_coordinates(problem: Problem, inputs: Inputs, values: Named) -> Vector:
    """The reverse. A value beyond a prior's bound is mirrored in it."""

    def inverse(unknown: Unknown, value: Array) -> Array:
        if unknown.prior == "other":
            low, high = problem.density(unknown.name, inputs).bounds
            value = jnp.where(value < low, 2 * low - value, value)
            value = jnp.where(value > high, 2 * high - value, value)
        return _transform(problem, inputs, unknown).inv(value)

    return problem.join(
        {u.name: inverse(u, values[u.name]) for u in problem.nonlinear}, in_order(problem)
    )


def coordinates_of(
    problem: Problem, inputs: Inputs, reported: Named
) -> Float[np.ndarray, "row pixel"]:
    """Those of a fit's values in each pixel."""
    return map_pixels(_coordinates_of, problem, (reported, inputs))


def _coordinates_of(problem: Problem, pixel: tuple[Named, Inputs]) -> Vector:
    return as_coordinates(problem, pixel[1], as_unknowns(problem, pixel[1], pixel[0]))


def _transform(problem: Problem, inputs: Inputs, unknown: Unknown) -> Transform:
    plain = _without_bounds(problem, inputs, unknown)
    if unknown.prior != "other" or not (density := problem.density(unknown.name, inputs)).sides:
        return plain
    if len(density.sides) == 1:
        return density.bijection if density.is_bounded else plain
    is_finite, (low, high) = jnp.isfinite(density.bounds), density.bounds
    choices = []
    for sides in density.sides:
        is_own = (is_finite[0] == sides[0]) & (is_finite[1] == sides[1])
        bounds = jnp.where(is_own, low, 0), jnp.where(is_own, high, 1)
        choices.append((is_own, density.onto(bounds, sides) if any(sides) else plain))
    return _OneOf(choices)


class _OneOf(NamedTuple):
    """Transforms, each with the rows that it is for, where a bound is infinite in some pixels."""

    choices: list[tuple[Bool[Array, "#stokes"], Transform]]

    def __call__(self, x: Array) -> Array:
        return self._chosen(lambda is_own, own: own(jnp.where(is_own, x, 0)))

    def inv(self, y: Array) -> Array:
        zero = jnp.zeros_like(y)
        return self._chosen(lambda is_own, own: own.inv(jnp.where(is_own, y, own(zero))))

    def log_abs_det_jacobian(self, x: Array, _: Array) -> Array:
        def of_one(is_own: Array, own: Transform) -> Array:
            safe = jnp.where(is_own, x, 0)
            return own.log_abs_det_jacobian(safe, own(safe))

        return self._chosen(of_one)

    def _chosen(self, function: Callable[[Array, Transform], Array]) -> Array:
        terms = [jnp.where(is_own, function(is_own, own), 0) for is_own, own in self.choices]
        return sum(terms[1:], terms[0])


def _without_bounds(problem: Problem, inputs: Inputs, unknown: Unknown) -> Transform:
    from numpyro.distributions import constraints, transforms

    if problem.variable(unknown).relative:
        sign = jnp.sign(inputs.values[unknown.name])  # which such a parameter cannot change
        flip = transforms.AffineTransform(np.zeros(1), sign, domain=constraints.real)
        return transforms.ComposeTransform([transforms.ExpTransform(), flip])
    return transforms.IdentityTransform()
