"""The fit of one pixel: damped Gauss-Newton steps, with the linear unknowns eliminated.

Each pass of the loop evaluates the model once, at a trial point. A trial that lowers the objective
is kept. How the actual decrease compares with the predicted one sets the damping of the next step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import Density, safe_divide
from jaxmoments._kernels import Progress, map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Piece,
    Point,
    Problem,
    Tangent,
    Vector,
    Whitened,
    bounds_of,
    factorise,
    first_guess,
    has_bad_value,
    held_by_priors,
    in_each_row,
    linearise,
    multiply,
    normal_terms,
    solve_upper,
    whiten,
    with_errors,
    with_one_noise,
)
from jaxmoments.fitting._minima._estimates import (
    RUNNING,
    STALLED_TOLERANCE,
    Estimates,
    Settings,
    Status,
)

Scalar = Float[Array, ""]
ActiveSet = Bool[Array, " row"]

# Up to this damping a step keeps its direction, which is best in a narrow valley.
_STRAIGHT_UP_TO = 8.0
FIRST_TRUST_RADIUS = 0.1  # of a spectral parameter's size
# Large residuals and curved priors slow the descent, so that its path would show in the result
# and spoil finite differences. Such a fit goes on to this share of the tolerance.
_FURTHER = 1e-7
_LARGE_SQUARES = 4  # for each datum
# So does one whose decrement shrinks no faster than this, as in running away from upper limits.
_SLOW_DECREASE = 0.2
_STEPS_TO_RETURN = 12  # from beyond the reach of the limits
_UNBOUNDED = 3.0  # a spectral parameter's error, in proportion to its size
_INNER_LOOP_FROM = 5.0  # the damping, after two failed steps, at which limits get an inner loop
_UNTESTED_UP_TO = 1e-6  # the predicted decrease of a step that needs no test
_CURVATURE = 10.0  # a spectrum's typical second derivative, in proportion to its parameter


def fit_pixels(
    problem: Problem, inputs: Inputs, settings: Settings, progress: Progress | None = None
) -> Estimates:
    """The minimum that each pixel reaches from its start."""
    inputs, has_one_noise = with_one_noise(problem, inputs)
    return map_pixels(
        fit_pixel,
        (problem, settings),
        inputs,
        devices=problem.devices,
        progress=progress,
        has_one_noise=has_one_noise,
    )


class _Iterate(NamedTuple):
    """A point, with Gauss-Newton's full step from it."""

    point: Point
    step: Vector
    decrement: Scalar  # the decrease that is predicted for that step


class _State(NamedTuple):
    best: _Iterate
    trial: Vector
    predicted: Scalar  # how far the trial should lower the objective
    damping: Scalar  # the step is shorter than Gauss-Newton's by about 1 + damping
    steps: Scalar
    status: Scalar


def fit_pixel(shared: tuple[Problem, Settings], inputs: Inputs, has_one_noise: bool) -> Estimates:
    problem, settings = shared
    data = whiten(problem, inputs, expects_no_gaps=has_one_noise)
    status = jnp.where(data.is_bad | has_bad_value(inputs), Status.BAD_INPUT.value, RUNNING)
    status = jnp.where((data.observed == 0) & ~data.is_bad, Status.NO_DATA.value, status)
    if data.is_limit is not None and any(
        unknown.role == "amplitude" and unknown.prior == "flat" for unknown in problem.unknowns
    ):
        has_only_limits = (status == RUNNING) & (data.detections == 0)
        status = jnp.where(has_only_limits, Status.ONLY_LIMITS.value, status)

    def step(state: _State) -> _State:
        without_omegas = state.steps < settling if (settling := _settling_steps(problem)) else False
        tangent = state.best.point.tangent
        with_inner_loop = tangent is not None and state.damping > _INNER_LOOP_FROM
        point = linearise(
            problem, inputs, data, state.trial, without_omegas, tangent, with_inner_loop
        )
        full = full_step(problem, point)
        change = multiply(point.triangle, full) if problem.densities else point.rhs
        tried = _Iterate(point, full, (change**2).sum())
        if point.tangent is not None:
            tried = tried._replace(decrement=tried.decrement + point.tangent.decrement)
        return _advance(problem, settings, inputs, data, state, tried)

    start, zero = starting_values(problem, inputs), jnp.zeros(())
    nowhere = _Iterate(_before_any_step(problem, data), jnp.zeros_like(start), zero)
    state = _State(nowhere, start, zero, zero, zero, status.astype(float))
    state = jax.lax.while_loop(lambda state: state.status == RUNNING, step, state)

    values, squares, objective = _after_last_step(problem, inputs, state.best)
    chi2 = jnp.maximum(squares - normal_terms(problem, inputs, values, problem.of_model), 0)
    *found, is_degenerate = with_errors(
        problem, inputs, state.best.point, values, settings.with_covariance
    )
    has_fit = state.status <= Status.NOT_CONVERGED.value
    status = jnp.where(has_fit & is_degenerate, Status.DEGENERATE.value, state.status)
    dof, point = data.detections - problem.freedom, state.best.point
    effective = dof + held_by_priors(problem, inputs, point)
    if point.tangent is not None and data.is_limit is not None:
        # A limit's mean term is about twice its curvature.
        curvatures = safe_divide(point.tangent.weight, data.weight) ** 2
        effective += 2 * (curvatures * data.is_limit).sum()
    counts = dof, state.steps, status, effective
    return Estimates._make([*found, chi2, objective, *counts]).unless_failed()


def _before_any_step(problem: Problem, data: Whitened) -> Point:
    blank = Point.blank(problem)
    if data.is_limit is None:
        return blank
    return blank._replace(tangent=Tangent(*first_guess(data), blank.linear, blank.squares))


def _advance(
    problem: Problem,
    settings: Settings,
    inputs: Inputs,
    data: Whitened,
    state: _State,
    tried: _Iterate,
) -> _State:
    """Keep the tried point if it is better, and either stop or choose the next trial."""
    old, steps, settling = state.best, state.steps + 1, _settling_steps(problem)
    decrease = old.point.objective - tried.point.objective
    # A decrease that is lost in rounding still shows in the gradient.
    is_hidden = jnp.maximum(jnp.abs(decrease), jnp.abs(state.predicted)) < old.point.rounding
    decrease = jnp.where(is_hidden, old.decrement - tried.decrement, decrease)
    decrease = jnp.where((state.steps == 0) | (state.steps == settling), jnp.inf, decrease)
    is_finite = jnp.isfinite(tried.point.objective + (tried.point.rhs**2).sum())
    decrease = jnp.where(is_finite, decrease, -jnp.inf)
    best = jax.tree.map(functools.partial(jax.lax.select, decrease >= 0), tried, old)
    point = best.point._replace(triangle=jnp.triu(best.point.triangle))

    damping = next_damping(state.damping, state.predicted, decrease)
    damping = jnp.where(steps <= settling + 1, state.damping, damping)
    waits = ~is_role(problem, "amplitude") & (steps == 1 if settling else False)
    trust_radius = FIRST_TRUST_RADIUS * steps * sizes(problem, inputs, point.x)
    step = jnp.clip(
        next_step(problem, inputs, point, best.step, waits, damping), -trust_radius, trust_radius
    )
    trial, step = moved(problem, point.x, step, point.piece)
    change = multiply(point.triangle, step)
    predicted = (change * (2 * point.rhs - change)).sum()
    if point.tangent is not None:
        predicted += point.tangent.decrement

    # The last step is taken untested, and shrinks the decrement as the one before it did.
    is_fast = (
        (decrease >= 0) & (state.predicted > best.decrement) & _needs_no_test(problem, inputs, best)
    )
    left = best.decrement * jnp.where(is_fast, safe_divide(best.decrement, state.predicted), 1)
    is_slow = (point.squares > _LARGE_SQUARES * data.observed) | problem.has_curved_priors
    if point.tangent is not None:
        is_slow |= (best.decrement > _SLOW_DECREASE * state.predicted) & (
            damping <= _INNER_LOOP_FROM
        )
    further = jnp.where(is_slow & (steps < settings.max_steps), _FURTHER, 1)
    # The tolerance shrinks for a fit without noise.
    allowed = (
        settings.tolerance * jnp.minimum(point.squares, 1) + settings.strictness * point.rounding
    )
    has_stalled = (
        (steps > settling) & (decrease <= 0) & (jnp.abs(predicted) <= further * point.rounding)
    )
    has_converged = (steps > settling) & (left <= further * allowed)
    has_converged |= has_stalled & (best.decrement <= STALLED_TOLERANCE + point.rounding)

    status = jnp.where(
        has_stalled | (steps >= settings.max_steps), Status.NOT_CONVERGED.value, RUNNING
    )
    if point.tangent is not None:
        is_lost = (steps >= _STEPS_TO_RETURN) & _runs_away(problem, inputs, data, point)
        status = jnp.where(is_lost, Status.DEGENERATE.value, status)
    status = jnp.where(has_converged, _status_at(problem, inputs, point), status)
    status = jnp.where((state.steps == 0) & ~is_finite, Status.NOT_FINITE.value, status)
    return _State(best, trial, predicted, damping, steps, status.astype(float))


def _runs_away(problem: Problem, inputs: Inputs, data: Whitened, point: Point) -> Bool[Array, ""]:
    """Whether the limits that are still near leave unbounded what the detections do."""
    squares = jnp.triu(point.linear_triangle) ** 2
    own = (squares * jnp.eye(len(squares))).sum(axis=0)
    is_degenerate = (own <= (1e3 * jnp.finfo(own.dtype).eps) ** 2 * squares.sum(axis=0)).any()
    flat = [unknown for unknown in problem.unknowns if unknown.prior == "flat"]
    is_flat = np.array([row in flat for row in problem.rows], bool) & is_role(problem, "spectral")
    weights = (point.triangle * jnp.eye(len(point.x))).sum(axis=0)
    is_loose = is_flat & (_UNBOUNDED * weights * sizes(problem, inputs, point.x) < 1)
    return is_degenerate | (is_loose.any() & (data.detections < len(problem.rows_of(flat))))


def _status_at(problem: Problem, inputs: Inputs, minimum: Point) -> Array | int:
    """A minimum at a kink is an ordinary one."""
    if not problem.densities:
        return Status.CONVERGED.value
    lower, upper = bounds_of(problem, inputs)
    is_on_bound = minimum.is_active & ((minimum.x <= lower) | (minimum.x >= upper))
    return jnp.where(is_on_bound.any(), Status.AT_BOUND.value, Status.CONVERGED.value)


def _settling_steps(problem: Problem) -> int:
    """Amplitudes that are not linear start from zero, so in the first step they move alone.

    The second is taken without omegas, which would make up for a distant pivot with absurd values.
    """
    return 2 if is_role(problem, "amplitude").any() else 0


def _needs_no_test(problem: Problem, inputs: Inputs, at: _Iterate) -> Bool[Array, ""]:
    """Whether the full step is small enough to be trusted without evaluating the model.

    Along a narrow valley even a slight decrease is a long way, over which the spectra curve. With
    curved priors, the share of the decrease that is chi-square's would not be known.
    """
    limit = _UNTESTED_UP_TO * jnp.minimum(at.point.squares, 1)
    shares = jnp.where(
        is_role(problem, "spectral"), at.step / sizes(problem, inputs, at.point.x), 0
    )
    is_straight = (_CURVATURE * (shares**2).sum()) ** 2 * at.point.size <= limit
    return (
        is_straight & (at.decrement <= limit + at.point.rounding) & (not problem.has_curved_priors)
    )


def _after_last_step(
    problem: Problem, inputs: Inputs, best: _Iterate
) -> tuple[dict[str, Array], Scalar, Scalar]:
    """The unknowns, the sum of squares and the objective. That step costs nothing to take."""
    point, is_taken = best.point, _needs_no_test(problem, inputs, best)
    x, step = moved(problem, point.x, jnp.where(is_taken, best.step, 0), point.piece)
    linear = point.linear - solve_upper(point.linear_triangle, multiply(point.coupling, step))
    if point.tangent is not None:
        linear -= jnp.where(is_taken, 0, point.tangent.step)
    decrease = jnp.where(is_taken, best.decrement, 0)
    values = problem.split(x) | problem.split(linear, problem.linear)
    return values, point.squares - decrease, point.objective - decrease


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
        return solve_upper(point.triangle, point.rhs)

    if not problem.densities:
        return plain()
    is_active, no_damping = point.is_active, jnp.zeros_like(point.x)
    return jax.lax.cond(is_active.any(), lambda: _damped_step(point, is_active, no_damping), plain)


def next_damping(damping: Array, predicted: Array, actual: Array) -> Array:
    """Less after a step whose decrease was as predicted; otherwise enough to shorten it."""
    ratio = jnp.where(predicted > 0, safe_divide(actual, predicted), -1)
    # A parabola through what is known has its minimum at this share of the step.
    share = jnp.clip(1 / (2 - jnp.minimum(ratio, 1)), 0.2, 1)
    firmer = (1 + damping) / share - 1
    return jnp.where(ratio > 0.75, damping * 0.2, jnp.where(ratio > 0.35, damping, firmer))


def next_step(
    problem: Problem, inputs: Inputs, point: Point, full: Vector, waits: ActiveSet, damping: Scalar
) -> Vector:
    """The full step, shortened; or Levenberg's, where shortening has not been enough."""
    turns = damping > _STRAIGHT_UP_TO

    def turned(point: Point, full: Vector) -> Vector:
        metric = _metric(problem, inputs, point)
        stiffness = safe_divide((point.rhs**2).sum(), ((metric * full) ** 2).sum())
        weights = jnp.sqrt(jnp.where(turns, stiffness * damping, 0)) * metric
        return _damped_step(
            point, waits | (point.is_active if problem.densities else False), weights
        )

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


def _damped_step(point: Point, is_active: ActiveSet, weights: Vector) -> Vector:
    columns = jnp.where(is_active[:, None], 0, point.triangle.T)
    factors = factorise(columns, weights, point.rhs, jnp.zeros_like(weights))
    return solve_upper(factors.triangle, factors.rhs)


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
