"""Where the non-linear unknowns start, and how far and in which direction each step takes them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Density, safe_divide
from jaxmoments._likelihood import (
    Inputs,
    Piece,
    Point,
    Problem,
    Vector,
    factorise,
    in_each_row,
    solve_upper,
)

Scalar = Float[Array, ""]
Held = Bool[Array, " row"]

# Up to this damping a step keeps its direction, which is best in a narrow valley.
_STRAIGHT_UP_TO = 8.0
FIRST_REACH = 0.1  # of a spectral parameter's size


def starting_values(problem: Problem, inputs: Inputs) -> Vector:
    """The components' values, or zero; moved to the middle of a prior that excludes them."""
    values = {}
    for unknown in problem.nonlinear:
        value = inputs.values[unknown.name] if unknown.role == "spectral" else jnp.zeros(1)
        if unknown.name in problem.densities:
            value = in_each_row(_allowed, problem.density(unknown.name, inputs), value)
        values[unknown.name] = value
    return problem.join(values)


def _allowed(density: Density, value: Scalar) -> Scalar:
    low, high = density.inner
    value = jnp.where((low <= value) & (value <= high), value, density.middle)
    return jnp.where(jnp.isfinite(density.log_density(value)), value, density.middle)


def full_step(problem: Problem, point: Point) -> Vector:
    """Gauss-Newton's, in which what is held stays where it is."""

    def plain() -> Vector:
        return solve_upper(point.triangle, point.along)

    if not problem.densities:
        return plain()
    is_held, no_damping = point.is_held, jnp.zeros_like(point.x)
    return jax.lax.cond(is_held.any(), lambda: _damped_step(point, is_held, no_damping), plain)


def next_damping(damping: Array, predicted: Array, actual: Array) -> Array:
    """Less after a step whose decrease was as predicted; otherwise enough to shorten it."""
    ratio = jnp.where(predicted > 0, safe_divide(actual, predicted), -1)
    # A parabola through what is known has its minimum at this share of the step.
    share = jnp.clip(1 / (2 - jnp.minimum(ratio, 1)), 0.2, 1)
    firmer = (1 + damping) / share - 1
    return jnp.where(ratio > 0.75, damping * 0.2, jnp.where(ratio > 0.35, damping, firmer))


def next_step(
    problem: Problem, inputs: Inputs, point: Point, full: Vector, waits: Held, damping: Scalar
) -> Vector:
    """The full step, shortened; or Levenberg's, where shortening has not been enough."""
    turns = damping > _STRAIGHT_UP_TO

    def turned(point: Point, full: Vector) -> Vector:
        metric = _metric(problem, inputs, point)
        stiffness = safe_divide((point.along**2).sum(), ((metric * full) ** 2).sum())
        weights = jnp.sqrt(jnp.where(turns, stiffness * damping, 0)) * metric
        return _damped_step(point, waits | (point.is_held if problem.densities else False), weights)

    step = jax.lax.cond(turns | waits.any(), turned, lambda _, full: full, point, full)
    return step * (1 / jnp.where(turns, 1, 1 + damping))


def _metric(problem: Problem, inputs: Inputs, point: Point) -> Vector:
    """One over each parameter's natural step.

    Marquardt's scaling by the Jacobian would let the parameters of a faint component run wild.
    """
    widths = problem.join({u.name: inputs.widths.get(u.name, np.inf) for u in problem.spectral})
    spectral = jnp.minimum(0.15 * sizes(problem, inputs, point.x), widths)
    others = jnp.abs(point.x) + safe_divide(1, jnp.sqrt((point.triangle**2).sum(axis=0)))
    return safe_divide(1, jnp.where(is_role(problem, "spectral"), spectral, others))


def is_role(problem: Problem, role: str) -> Bool[np.ndarray, " row"]:
    return np.array([unknown.role == role for unknown in problem.rows], bool)


def sizes(problem: Problem, inputs: Inputs, x: Vector) -> Vector:
    """A spectral parameter's magnitude, which does not vanish where an index crosses zero.

    Steps are limited to a share of it. While a bright component is still wrong, a faint one's
    amplitude is too, and its index would leap so far that it takes over the other's part.
    Amplitudes and moments have no limit.
    """
    start = jnp.abs(problem.join({u.name: inputs.values[u.name] for u in problem.spectral}))
    is_relative = np.array([problem.variable(unknown).relative for unknown in problem.rows], bool)
    least = jnp.where(is_relative, 0, jnp.where(start == 0, 1, start))
    return jnp.where(is_role(problem, "spectral"), jnp.maximum(jnp.abs(x), least), jnp.inf)


def _damped_step(point: Point, is_held: Held, weights: Vector) -> Vector:
    columns = jnp.where(is_held[:, None], 0, point.triangle.T)
    factors = factorise(columns, weights, point.along, jnp.zeros_like(weights))
    return solve_upper(factors.triangle, factors.along)


def moved(problem: Problem, x: Vector, step: Vector, piece: Piece) -> tuple[Vector, Vector]:
    """Where a step ends, and the step as far as it is allowed.

    It runs straight in each expansion variable, as do the valleys that moments make.
    """
    end, variables = x + step, [problem.variable(unknown) for unknown in problem.rows]
    for variable in dict.fromkeys(own for own in variables if own.relative):
        is_own, drift = np.array([own is variable for own in variables]), variable.drift(x)
        offset = drift * step
        if variable.stretches:  # an offset of -1 would change the parameter's sign
            step = jnp.where(is_own & (offset < -0.5), -0.5 / drift, step)
            offset = jnp.maximum(offset, -0.5)
        end = jnp.where(is_own, variable.value(offset, x), end)
    if not problem.densities:
        return end, step
    allowed = jnp.clip(end, piece.lower, piece.upper)
    return allowed, jnp.where(allowed == end, step, allowed - x)
