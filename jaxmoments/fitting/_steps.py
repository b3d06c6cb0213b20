"""Where the searched values start, and how far and in which direction each step takes them."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import safe_divide
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._linearise import Point
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._triangular import factorise, multiply, solve_upper, stack
from jaxmoments.model._priors import Distribution, bounds
from jaxmoments.model._unknowns import Unknown

Vector = Float[Array, "searched pixel"]
PerPixel = Float[Array, " pixel"]
Held = Bool[Array, "searched pixel"]

_UNTESTED_UP_TO = 1e-6
# Up to this damping a step keeps its direction, which is best in a narrow valley.
_STRAIGHT_UP_TO = 8.0
_CURVATURE = 10.0  # a spectrum's typical second derivative, in proportion to its parameter
_FIRST_REACH = 0.1  # of a spectral parameter's size


class Standing(NamedTuple):
    """As much of a `Point` as the tests of convergence need."""

    searched: Vector
    squares: PerPixel
    size: PerPixel
    rounding: PerPixel


def starting_values(problem: Problem, inputs: Inputs, pixels: int) -> Vector:
    """The components' values, or zero; moved to the middle of a prior that excludes them."""
    values = {}
    for unknown in problem.nonlinear:
        value = inputs[f"value {unknown.name}"] if unknown.role == "spectral" else jnp.zeros((1, 1))
        if (prior := problem.other_priors.get(unknown.name)) is not None:
            middle = _middle(prior)
            inside = jnp.where(prior.support(value), value, middle)
            value = jnp.where(jnp.isfinite(prior.log_prob(inside)), inside, middle)
        values[unknown.name] = value
    return problem.join(values, pixels)


def _middle(prior: Distribution) -> Array:
    from numpyro.distributions import biject_to

    middle = biject_to(prior.support)(jnp.zeros(()))
    with contextlib.suppress(NotImplementedError):
        middle = jnp.where(jnp.isfinite(prior.mean), prior.mean, middle)
    return middle


def next_damping(damping: PerPixel, promised: PerPixel, gain: PerPixel) -> PerPixel:
    """Less after a step that kept its promise; otherwise enough to shorten it."""
    kept = jnp.where(promised > 0, safe_divide(gain, promised), -1)
    # A parabola through what is known has its minimum at this share of the step.
    share = jnp.clip(1 / (2 - jnp.minimum(kept, 1)), 0.2, 1)
    firmer = (1 + damping) / share - 1
    return jnp.where(kept > 0.75, damping / 5, jnp.where(kept > 0.35, damping, firmer))


def next_step(
    problem: Problem, inputs: Inputs, point: Point, held: Held, damping: PerPixel
) -> Vector:
    """Gauss-Newton's step, shortened; or Levenberg's, where shortening has not been enough."""
    full = solve_upper(point.triangle, point.pull)
    turns = damping > _STRAIGHT_UP_TO
    is_special = turns | held.any(axis=0)

    def special() -> Vector:
        metric = stored(_metric(problem, inputs, point))
        stiffness = safe_divide((point.pull**2).sum(axis=0), ((metric * full) ** 2).sum(axis=0))
        weight = jnp.sqrt(jnp.where(turns, stiffness * damping, 0))[None] * metric
        return jnp.where(is_special[None], _damped_step(point, held, stored(weight)), full)

    step = jax.lax.cond(is_special.any(), special, lambda: full)
    return step / jnp.where(turns, 1, 1 + damping)[None]


def _metric(problem: Problem, inputs: Inputs, point: Point) -> Vector:
    """One over each parameter's natural step.

    Marquardt's scaling by the Jacobian would let the parameters of a faint component run wild.
    """
    values = problem.split(point.searched)
    resolution = problem.split(safe_divide(1, jnp.sqrt((point.triangle**2).sum(axis=0))))
    scales = {}
    for unknown in problem.nonlinear:
        name = unknown.name
        if unknown.role == "spectral":
            size = _size(problem, inputs, unknown, values[name])
            scales[name] = jnp.minimum(0.15 * size, inputs.get(f"width {name}", jnp.inf))
        else:
            scales[name] = jnp.abs(values[name]) + resolution[name]
    return safe_divide(1, problem.join(scales, point.searched.shape[-1]))


def first_reach(problem: Problem, inputs: Inputs, searched: Vector) -> Vector:
    """How far the first step may go. Later ones may go further.

    While a bright component is still wrong, a faint one's amplitude is too, and its index would
    leap so far that it takes over the other's part.
    """
    values = problem.split(searched)
    reaches = {
        u.name: _FIRST_REACH * _size(problem, inputs, u, values[u.name])
        if u.role == "spectral"
        else jnp.inf
        for u in problem.nonlinear
    }
    return problem.join(reaches, searched.shape[-1])


def _size(problem: Problem, inputs: Inputs, unknown: Unknown, value: Array) -> Array:
    """A spectral parameter's magnitude, which does not vanish where an index crosses zero."""
    if problem.variable(unknown).relative:
        return jnp.abs(value)
    start = jnp.abs(inputs[f"value {unknown.name}"])
    return jnp.maximum(jnp.abs(value), jnp.where(start == 0, 1, start))


def _damped_step(point: Point, held: Held, damping: Vector) -> Vector:
    columns = [jnp.where(held[i][None], 0, point.triangle[:, i]) for i in range(len(held))]
    factors = factorise(columns, damping, unroll=False)
    return solve_upper(factors.triangle, factors.project(point.pull)[0])


def free_step(problem: Problem, point: Point) -> tuple[Vector, Vector]:
    """The undamped step within the bounds, and the triangle times it."""
    if not problem.other_priors:
        return solve_upper(point.triangle, point.pull), point.pull
    step = _damped_step(point, pinned_to_bounds(problem, point), jnp.zeros_like(point.pull))
    return step, multiply(point.triangle, step)


def pinned_to_bounds(problem: Problem, point: Point) -> Held:
    """Which parameters sit on a bound, and are pulled beyond it."""
    if not problem.other_priors:
        return jnp.zeros(point.searched.shape, bool)
    lower, upper = bounds_of(problem)
    downhill = multiply(point.triangle.swapaxes(0, 1), point.pull)
    return jnp.where(downhill < 0, point.searched <= lower, point.searched >= upper)


def moved(problem: Problem, searched: Vector, step: Vector) -> tuple[Vector, Vector]:
    """Where a step ends, and the step as far as it is allowed.

    It runs straight in each expansion variable, as do the valleys that moments make.
    """
    ends, steps = [], []
    for unknown, start, change in zip(problem.searched, searched, step, strict=True):
        variable = problem.variable(unknown)
        drift = variable.drift(start)
        if variable.stretches:  # an offset of -1 would change the parameter's sign
            change = jnp.maximum(drift * change, -0.5) / drift
        ends.append(variable.value(drift * change, start))
        steps.append(change)
    end, step = stack(ends, step.shape[1:]), stack(steps, step.shape[1:])
    if not problem.other_priors:
        return end, step
    allowed = jnp.clip(end, *bounds_of(problem))
    return allowed, jnp.where(allowed == end, step, allowed - searched)


def bounds_of(problem: Problem) -> tuple[Array, Array]:
    """The lowest and the highest that each searched value may be."""
    ends = {unknown.name: (-jnp.inf, jnp.inf) for unknown in problem.nonlinear}
    limits = ends | {name: bounds(prior) for name, prior in problem.other_priors.items()}
    lower, upper = (problem.join({n: pair[i] for n, pair in limits.items()}, 1) for i in (0, 1))
    return lower, upper


def needs_no_test(
    problem: Problem, inputs: Inputs, point: Point | Standing, step: Vector, fall: PerPixel
) -> Bool[Array, " pixel"]:
    """Whether a step is small enough to be trusted without evaluating the model.

    Along a narrow valley even a slight fall is a long way, over which the spectra curve.
    """
    limit = _UNTESTED_UP_TO * jnp.minimum(point.squares, 1)
    curving = ((_FIRST_REACH * step / first_reach(problem, inputs, point.searched)) ** 2).sum(
        axis=0
    )
    is_straight = _CURVATURE**2 * curving**2 * point.size <= limit
    return is_straight & (fall <= limit + point.rounding)
