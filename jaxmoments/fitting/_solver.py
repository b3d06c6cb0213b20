"""Any optax optimiser on the objective of all pixels together, with a penalty that couples them.

It starts from the fit of each pixel alone, in variables that this fit's curvature whitens. So one
step size suits every parameter of every pixel.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import InputError
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._implicit import errors_at, objective_at, rows_of, unknowns_in
from jaxmoments.fitting._linearise import linearise_at
from jaxmoments.fitting._pixelwise import by_blocks, with_stand_ins
from jaxmoments.fitting._problem import STALLED_TOLERANCE, Inputs, Problem
from jaxmoments.fitting._report import unless_failed
from jaxmoments.fitting._result import by_name
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._steps import bounds_of
from jaxmoments.fitting._triangular import multiply, solve_upper
from jaxmoments.fitting._whitening import whiten

Penalty = Callable[[dict[str, Array]], Any]
Vector = Float[Array, "unknown pixel"]

_PATIENCE = 200  # steps without a better point


def as_solver(solver: Any) -> Any:
    """The user's optimiser, or L-BFGS."""
    if solver is None:
        return _default_solver()
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise InputError(f"`solver` must be an optax optimiser, as optax.lbfgs(), not {solver!r}.")
    return solver


@functools.cache  # so that its program is compiled once
def _default_solver() -> Any:
    import optax

    return optax.lbfgs()


class _Variables(NamedTuple):
    """Unbounded variables of about unit curvature. The last `bounded` unknowns may have bounds."""

    start: Vector
    triangle: Float[Array, "unknown unknown pixel"]
    bounded: int

    def values(self, problem: Problem, z: Vector) -> tuple[Vector, Bool[Array, " pixel"]]:
        """Back-substitution that folds each value into its bounds; and where one is reached."""
        free = len(z) - self.bounded
        lower, upper = bounds_of(problem)
        change, is_on_bound = jnp.zeros_like(z), jnp.zeros(z.shape[-1], bool)
        for row in reversed(range(free, len(z))):
            error = 1 / self.triangle[row, row]
            value = self.start[row] + (z[row] - (self.triangle[row] * change).sum(axis=0)) * error
            width = jax.lax.stop_gradient(jnp.minimum(error, (upper[row] - lower[row]) / 2))
            value = _folded(value, lower[row], width) - _folded(-value, -upper[row], width) - value
            value = jnp.clip(value, lower[row], upper[row])
            is_on_bound |= jnp.minimum(value - lower[row], upper[row] - value) < 1e-5 * width
            change = change.at[row].set(value - self.start[row])
        rest = z[:free] - multiply(self.triangle[:free], change)
        change = change.at[:free].set(solve_upper(self.triangle[:free, :free], rest))
        return self.start + change, is_on_bound


def _folded(value: Array, lower: Array, width: Array) -> Array:
    """The value itself, but near and below the bound a parabola that touches it.

    So a minimum on the bound is a smooth one, and no start is stuck there.
    """
    is_near = value < lower + width / 2
    lower = jnp.where(is_near, lower, 0)
    return jnp.where(is_near, lower + (value - lower + width / 2) ** 2 / (2 * width), value)


@functools.partial(jax.jit, static_argnames=("solver", "pixel_shape"))
def refined(
    problem: Problem,
    inputs: Inputs,
    found: Estimates,
    solver: Any,
    penalty: Penalty | None,
    pixel_shape: tuple[int, ...],
    max_steps: int,
) -> Estimates:
    """The minimum of the whole objective. In a pixel with no fit, only the penalty acts."""
    ordered = sorted(problem.with_all_searched().unknowns, key=lambda u: u.prior == "other")
    whole, is_good = problem.only(ordered), found.status <= Status.NOT_CONVERGED.value
    bounded = sum(unknown.prior == "other" for unknown in whole.searched)
    start = jax.lax.stop_gradient(by_blocks(_start, whole, (inputs, found.values), is_good))
    variables = _Variables._make([*(with_stand_ins(array, is_good) for array in start), bounded])
    stand_ins = {k: with_stand_ins(a, is_good) if a.shape[-1] > 1 else a for k, a in inputs.items()}

    def rows_at(z: Vector) -> Array:
        return rows_of(whole, stand_ins, whole.split(variables.values(whole, z)[0]))

    def half_objective(z: Vector) -> Array:
        rows = rows_at(z)
        objective = objective_at(whole, inputs, rows, is_good)[1]
        total = jnp.where(is_good, objective - found.objective, 0).sum()  # keeps its digits
        return (total + _penalty(penalty, by_name(whole, rows, pixel_shape))) / 2

    z, (slope, steps) = jax.lax.custom_root(
        jax.grad(half_objective),
        jnp.zeros_like(variables.start),
        lambda _, z: _descend(solver, half_objective, z, max_steps, problem.tolerance),
        lambda hessian, right: jax.scipy.sparse.linalg.cg(hessian, right, tol=1e-10)[0],
        has_aux=True,
    )
    rows, with_covariance = rows_at(z), found.covariance is not None
    errors, covariance, is_degenerate = errors_at(whole, inputs, rows, is_good, with_covariance)
    status = jnp.where(variables.values(whole, z)[1], Status.AT_BOUND.value, Status.CONVERGED.value)
    status = jnp.where(slope <= STALLED_TOLERANCE, status, Status.NOT_CONVERGED.value)
    status = jnp.where(is_degenerate, Status.DEGENERATE.value, status)
    totals = objective_at(whole, inputs, rows, is_good)
    counts = (
        found.dof,
        found.steps + steps.astype(jnp.int32),
        jnp.where(is_good, status, found.status),
    )
    return unless_failed(Estimates(rows, errors, covariance, *totals, *counts))


def _start(problem: Problem, inputs: Inputs, rows: Array) -> tuple[Vector, Array]:
    point = linearise_at(
        problem, inputs, whiten(problem, inputs), unknowns_in(problem, inputs, rows)
    )
    return point.searched, point.triangle


def _penalty(penalty: Penalty | None, params: dict[str, Array]) -> Array:
    value = jnp.asarray(0.0 if penalty is None else penalty(params))
    if value.ndim:
        raise InputError(f"`penalty` must return one number, not the shape {value.shape}. Sum it.")
    return value


class _Point(NamedTuple):
    z: Vector
    value: Array
    gradient: Vector
    steps: Array  # that led here

    @property
    def slope(self) -> Float[Array, " pixel"]:
        """Squared, and so about the fall still to come."""
        return (self.gradient**2).sum(axis=0)


def _descend(
    solver: Any, function: Callable[[Vector], Array], z: Vector, max_steps: int, tolerance: Any
) -> tuple[Vector, tuple[Array, Array]]:
    """The best point, with each pixel's squared slope there and the number of steps."""
    import optax

    solver, function = optax.with_extra_args_support(solver), jax.jit(function)

    def at(z: Vector, steps: Array) -> _Point:
        return _Point(z, *jax.value_and_grad(function)(z), steps)

    def goes_on(carry: tuple[_Point, _Point, Any]) -> Array:
        last, best, _ = carry
        has_time = (last.steps < max_steps) & (last.steps < best.steps + _PATIENCE)
        return has_time & (best.slope.max() > tolerance) & jnp.isfinite(last.value)

    def step(carry: tuple[_Point, _Point, Any]) -> tuple[_Point, _Point, Any]:
        last, best, state = carry
        extra = {"value": last.value, "grad": last.gradient, "value_fn": function}
        update, state = solver.update(last.gradient, state, last.z, **extra)
        new = at(optax.apply_updates(last.z, update), last.steps + 1)
        is_better = (new.value < best.value) | (new.slope.max() <= tolerance)
        return new, jax.tree.map(functools.partial(jnp.where, is_better), new, best), state

    first = at(z, jnp.zeros(()))
    last, best, _ = jax.lax.while_loop(goes_on, step, (first, first, solver.init(z)))
    return best.z, (best.slope, last.steps)
