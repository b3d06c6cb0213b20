"""Damped Gauss-Newton steps on the non-linear parameters, each pixel on its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxmoments._core import safe_divide
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._linearise import Point
from jaxmoments.fitting._problem import STALLED_TOLERANCE, Inputs, Problem
from jaxmoments.fitting._status import RUNNING, Status
from jaxmoments.fitting._steps import (
    PerPixel,
    Standing,
    Vector,
    first_reach,
    free_step,
    moved,
    needs_no_test,
    next_damping,
    next_step,
    pinned_to_bounds,
)
from jaxmoments.fitting._triangular import multiply

# Large residuals and other priors slow the descent, so that its path would show in the result
# and spoil finite differences. Such a fit goes on to this share of the tolerance.
_FURTHER = 1e-7
_LARGE_SQUARES = 4  # for each datum


class State(NamedTuple):
    """The best point so far, and the step about to be tried. Counts are held as floats."""

    best: Point
    trial: Vector
    promised: PerPixel  # how far the trial should lower the objective
    damping: PerPixel  # the step is shorter than Gauss-Newton's by about 1 + damping
    steps: PerPixel
    status: PerPixel
    is_first: Bool[Array, ""]  # so that there is no best point yet


def advance(
    problem: Problem,
    inputs: Inputs,
    state: State,
    tried: Point,
    observed: PerPixel,
    max_steps: int | Array,
) -> State:
    """Keep the tried point if it is better, and either stop or choose the next trial."""
    running = state.status == RUNNING
    is_finite = jnp.isfinite(tried.objective + (tried.pull**2).sum(axis=0))
    is_afresh = state.is_first | (state.steps == settling_steps(problem))
    gain = state.best.objective - tried.objective
    # A fall that is lost in rounding still shows in the slope.
    is_hidden = jnp.maximum(jnp.abs(gain), jnp.abs(state.promised)) < state.best.rounding
    gain = jnp.where(is_hidden, _decrement(problem, state.best) - _decrement(problem, tried), gain)
    gain = jnp.where(is_afresh, jnp.inf, gain)
    gain = stored(jnp.where(running & is_finite, gain, -jnp.inf))
    best = jax.tree.map(
        lambda new, old: jnp.where(_like(gain, new) >= 0, new, old), tried, state.best
    )
    best = stored(best)

    # A pixel that resumes has only looked at its best point again.
    steps = stored(state.steps + (running & ~(state.is_first & (state.steps > 0))))
    settling = steps <= settling_steps(problem)
    unchanged = state.is_first | ~running | (steps <= settling_steps(problem) + 1)
    damping = stored(
        jnp.where(unchanged, state.damping, next_damping(state.damping, state.promised, gain))
    )
    pinned = pinned_to_bounds(problem, best)
    is_amplitude = _column([unknown.role == "amplitude" for unknown in problem.searched])
    held = pinned | ((settling & (steps == 1))[None] & ~is_amplitude)
    reach = first_reach(problem, inputs, best.searched) * steps[None]
    step = jnp.clip(next_step(problem, inputs, best, held, damping), -reach, reach)
    trial, step = stored(moved(problem, best.searched, step))
    change = stored(multiply(best.triangle, step))
    promised = (change * (2 * best.pull - change)).sum(axis=0)

    last_step, last_change = free_step(problem, best)
    decrement = (last_change**2).sum(axis=0)
    is_fast = (gain >= 0) & needs_no_test(problem, inputs, best, last_step, decrement)
    left = jnp.where(is_fast, fall_after_last_step(decrement, state.promised), decrement)
    further = jnp.where(steps < max_steps, share_of_tolerance(problem, best, observed), 1)
    converged = ~settling & (left <= further * tolerated_fall(problem, best))
    stalled = ~settling & (gain <= 0) & (jnp.abs(promised) <= further * best.rounding)
    status = _first_true(
        [
            ~running,
            state.is_first & (gain < 0),
            converged | (stalled & (decrement <= STALLED_TOLERANCE + best.rounding)),
            stalled | (steps >= max_steps),
        ],
        [
            state.status,
            Status.NOT_FINITE.value,
            jnp.where(pinned.any(axis=0), Status.AT_BOUND.value, Status.CONVERGED.value),
            Status.NOT_CONVERGED.value,
        ],
        RUNNING,
    )
    return State(best, trial, promised, damping, steps, status, jnp.array(False))


def _first_true(conditions: list[Array], choices: list[Any], default: Any) -> Array:
    """`jnp.select`, without its slow search."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = jnp.where(condition, choice, default)
    return default


def _decrement(problem: Problem, point: Point) -> PerPixel:
    """The fall that Gauss-Newton's full step promises."""
    return (free_step(problem, point)[1] ** 2).sum(axis=0)


def fall_after_last_step(decrement: PerPixel, promised: PerPixel) -> PerPixel:
    """The last step is taken untested, and shrinks the decrement as the one before it did."""
    return decrement * jnp.where(promised > decrement, safe_divide(decrement, promised), 1)


def share_of_tolerance(problem: Problem, point: Point | Standing, observed: Any) -> PerPixel:
    is_slow = (point.squares > _LARGE_SQUARES * observed) | bool(problem.other_priors)
    return jnp.where(is_slow, _FURTHER, 1)


def tolerated_fall(problem: Problem, point: Point | Standing) -> PerPixel:
    """A fall in the objective not worth another step. It shrinks for a fit without noise."""
    return problem.tolerance * jnp.minimum(point.squares, 1) + problem.strictness * point.rounding


def settling_steps(problem: Problem) -> int:
    """Amplitudes that are searched start from zero, so in the first step they move alone.

    The second is taken without omegas, which would make up for a distant pivot with absurd values.
    """
    return 2 if any(unknown.role == "amplitude" for unknown in problem.searched) else 0


def _column(flags: list[bool]) -> np.ndarray:
    return np.array(flags, bool).reshape(-1, 1)


def _like(values: PerPixel, array: Array) -> Array:
    return jnp.expand_dims(values, tuple(range(array.ndim - 1)))
