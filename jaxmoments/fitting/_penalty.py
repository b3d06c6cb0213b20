"""Any optax optimiser on the objective of all pixels together, with a penalty that couples them.

It starts from the fit of each pixel alone, in variables that this fit's curvature whitens. So one
step size suits every parameter of every pixel.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxmoments._core import InputError, Values
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Problem,
    Uncertainty,
    as_unknowns,
    bounds_of,
    in_both_forms,
    linearise_at,
    map_good_pixels,
    multiply,
    solve_upper,
    whiten,
)
from jaxmoments.fitting._minima import (
    STALLED_TOLERANCE,
    Estimates,
    Settings,
    Status,
    objective_at,
    uncertainty_at,
)
from jaxmoments.fitting._result import by_name
from jaxmoments.fitting._sharing import Part, Pivots
from jaxmoments.moments import Snapshot, as_pytree

if TYPE_CHECKING:
    from optax import GradientTransformation


Penalty = Callable[[dict[str, Array]], ArrayLike]
Whole = Part | tuple[Problem, Inputs]  # what the minimum is a function of
# Unbounded, and of about unit curvature: a row for each pixel, and one for each region.
Variables = tuple[Float[Array, "own pixel"], list[Float[Array, " region"]]]

_PATIENCE = 200  # steps without a better point


def as_solver(solver: "GradientTransformation | None") -> "GradientTransformation":
    """The user's optimiser, or L-BFGS."""
    if solver is None:
        return _default_solver()
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise InputError(f"`solver` must be an optax optimiser, as optax.lbfgs(), not {solver!r}.")
    return solver


def as_penalty(penalty: Penalty | None, example: dict[str, Values]) -> Penalty | None:
    """The function as it is now. JAX would reuse what it compiled before a global changed."""
    return None if penalty is None else Snapshot.of(as_pytree(penalty), example)


@functools.cache  # so that its program is compiled once
def _default_solver() -> "GradientTransformation":
    import optax

    return optax.lbfgs()


def _within(value: Array, lower: Array, upper: Array, error: Array) -> tuple[Array, Array]:
    """The value folded into its bounds, and whether it is on one."""
    width = jax.lax.stop_gradient(jnp.minimum(error, (upper - lower) / 2))
    value = _folded(value, lower, width) - _folded(-value, -upper, width) - value
    value = jnp.clip(value, lower, upper)
    return value, jnp.minimum(value - lower, upper - value) < 1e-5 * width


def _folded(value: Array, lower: Array, width: Array) -> Array:
    """The value itself, but near and below the bound a parabola that touches it.

    So a minimum on the bound is a smooth one, and no start is stuck there.
    """
    is_near = value < lower + width / 2
    lower = jnp.where(is_near, lower, 0)
    return jnp.where(is_near, lower + (value - lower + width / 2) ** 2 / (2 * width), value)


def _from_variables(
    problem: Problem, pixel: tuple[Array, Array, Array, Array, Inputs]
) -> tuple[Named, Bool[Array, ""]]:
    """Back-substitution from the shared values, through those with bounds, to the free ones."""
    z, shared, start, triangle, inputs = pixel
    free, (lower, upper) = (
        sum(row.prior != "other" for row in problem.rows[: len(z)]),
        bounds_of(problem, inputs),
    )
    change, is_on_bound = shared - start[len(z) :], jnp.array(False)
    for row in reversed(range(free, len(z))):
        error = 1 / triangle[row, row]
        value = start[row] + (z[row] - (triangle[row, row + 1 :] * change).sum()) * error
        value, is_on_it = _within(value, lower[row], upper[row], error)
        change, is_on_bound = jnp.append(value - start[row], change), is_on_bound | is_on_it
    rest = solve_upper(triangle[:free, :free], z[:free] - multiply(triangle[:free, free:], change))
    x = jnp.clip(start + jnp.concatenate([rest, change]), lower, upper)
    return in_both_forms(problem, inputs, problem.split(x)), is_on_bound


def _start(problem: Problem, inputs: Inputs, reported: Named) -> tuple[Array, Array]:
    values = as_unknowns(problem, inputs, reported)
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    return point.x, point.triangle


def _with_stand_ins(array: Array, is_good: Bool[Array, " pixel"]) -> Array:
    """The array, with the first good pixel's value in each bad one."""
    if array.shape[-1] != len(is_good):
        return array
    first = jax.lax.dynamic_slice_in_dim(array, is_good.argmax(), 1, axis=-1)
    return jnp.where(jnp.broadcast_to(is_good, array.shape), array, jax.lax.stop_gradient(first))


class _Sky:
    """All pixels as a function of the variables. In one with no fit, only the penalty acts."""

    def __init__(self, whole: Whole, found: Estimates, pivots: Pivots | None) -> None:
        self._part = whole if isinstance(whole, Part) else None
        problem, self._inputs = (self._part.in_pixels if self._part else whole[0]), whole[1]
        self._pivots, self.is_good = pivots, found.has_fit
        shared = self._part.regions.names if self._part else ()
        unknowns = problem.with_nothing_linear().unknowns
        self.problem = problem.only(
            sorted(unknowns, key=lambda u: (u.name in shared, u.prior == "other"))
        )
        start = map_good_pixels(_start, self.problem, (self._inputs, found.values), self.is_good)
        maps = (
            *jax.lax.stop_gradient(start),
            self._inputs._replace(data=None, sigma=None, covariance=None),
        )
        self._maps = jax.tree.map(functools.partial(_with_stand_ins, is_good=self.is_good), maps)
        own = jnp.zeros((problem.size - len(shared), len(self.is_good)))
        counts = self._part.regions.counts if self._part and shared else ()
        self.origin: Variables = own, list(map(jnp.zeros, counts))

    def at(self, z: Variables) -> tuple[Named, Array, Bool[Array, " pixel"]]:
        """The reported values, the shared ones of each cell, and which pixels are on a bound."""
        pivots, shared, is_on_bound = jnp.zeros((0, 1)), jnp.zeros((0, 1)), jnp.zeros(1, bool)
        if self._part and self._pivots:
            errors = jnp.sqrt(jnp.diagonal(self._pivots.covariance).T)
            errors = jnp.where(errors > 0, errors, 1)
            values = self._pivots.values + errors * self._of_cells(z[1])
            lower, upper = self._part.priors.bounds
            pivots, are_on_bounds = _within(values, lower, upper, errors)
            shared, is_on_bound = (
                pivots[:, self._part.cell],
                are_on_bounds.any(axis=0)[self._part.cell],
            )
        maps = z[0], shared, *self._maps
        reported, own = map_pixels(
            _from_variables, self.problem, maps, devices=self.problem.devices
        )
        return reported, pivots, own | is_on_bound

    def _of_cells(self, rows: list[Array]) -> Float[Array, "shared cell"]:
        assert self._part
        return jnp.stack(
            [row[own] for row, own in zip(rows, self._part.regions.index, strict=True)]
        )

    def squared(self, gradient: Variables) -> Float[Array, " pixel"]:
        """Along each pixel's own variables and its regions'. It is about the decrease to come."""
        shared = (
            self._of_cells(gradient[1])[:, self._part.cell] if self._part else jnp.zeros((0, 1))
        )
        return (gradient[0] ** 2).sum(axis=0) + (shared**2).sum(axis=0)

    def objective(self, reported: Named, pivots: Array) -> tuple[Array, Array]:
        if self._part:
            return self._part.objective_at(reported, pivots, self.is_good)
        return objective_at(self.problem, self._inputs, reported, self.is_good)

    def uncertainty(self, reported: Named, pivots: Array, with_covariance: bool) -> Uncertainty:
        if self._part:
            return self._part.uncertainty_at(reported, pivots, self.is_good, with_covariance)
        return uncertainty_at(self.problem, self._inputs, reported, self.is_good, with_covariance)


@functools.partial(jax.jit, static_argnames=("solver", "pixel_shape"))
def refined(
    solver: "GradientTransformation",
    penalty: Penalty | None,
    pixel_shape: tuple[int, ...],
    settings: Settings,
    whole: Part | tuple[Problem, Inputs],
    found: Estimates,
    pivots: Pivots | None,
) -> Estimates:
    """The minimum of the whole objective, from what was found without the penalty."""
    sky = _Sky(whole, found, pivots)

    def half_objective(z: Variables) -> Array:
        reported, shared, _ = sky.at(z)
        rise = jnp.where(sky.is_good, sky.objective(reported, shared)[1] - found.objective, 0)
        return (rise.sum() + _penalty(penalty, by_name(sky.problem, reported, pixel_shape))) / 2

    z, (left, steps) = jax.lax.custom_root(
        jax.grad(half_objective),
        sky.origin,
        lambda _, z: _descend(solver, half_objective, sky.squared, z, settings),
        _solved,
        has_aux=True,
    )
    reported, shared, is_on_bound = sky.at(z)
    _, errors, covariance, is_degenerate = sky.uncertainty(
        reported, shared, settings.with_covariance
    )
    status = jnp.where(is_on_bound, Status.AT_BOUND.value, Status.CONVERGED.value)
    status = jnp.where(left <= STALLED_TOLERANCE, status, Status.NOT_CONVERGED.value)
    status = jnp.where(is_degenerate, Status.DEGENERATE.value, status)
    counts = found.dof, found.steps + steps, jnp.where(sky.is_good, status, found.status)
    totals = sky.objective(reported, shared)
    return Estimates(
        dict(reported), errors, covariance, *totals, *counts, found.effective_dof
    ).unless_failed()


def _solved(hessian: Callable[[Variables], Variables], right: Variables) -> Variables:
    """Conjugate gradients, as one linear operation. JAX cannot transpose `cg` itself."""

    def solve(operator: Callable[[Variables], Variables], right: Variables) -> Variables:
        return jax.scipy.sparse.linalg.cg(operator, right, tol=1e-10)[0]

    return jax.lax.custom_linear_solve(hessian, right, solve, symmetric=True)


def _penalty(penalty: Penalty | None, params: dict[str, Array]) -> Array:
    value = jnp.asarray(0.0 if penalty is None else penalty(params))
    if value.ndim:
        raise InputError(f"`penalty` must return one number, not the shape {value.shape}. Sum it.")
    return value


class _Point(NamedTuple):
    z: Variables
    value: Array
    gradient: Variables
    squared: Float[Array, " pixel"]
    steps: Array  # that led here


def _descend(
    solver: "GradientTransformation",
    function: Callable[[Variables], Array],
    squared: Callable[[Variables], Array],
    z: Variables,
    settings: Settings,
) -> tuple[Variables, tuple[Array, Array]]:
    """The best point, with each pixel's squared gradient there and the number of steps."""
    import optax

    solver, function = optax.with_extra_args_support(solver), jax.jit(function)

    def at(z: Variables, steps: Array) -> _Point:
        value, gradient = jax.value_and_grad(function)(z)
        return _Point(z, value, gradient, squared(gradient), steps)

    def goes_on(carry: tuple[_Point, _Point, PyTree]) -> Array:
        last, best, _ = carry
        has_time = (last.steps < settings.max_steps) & (last.steps < best.steps + _PATIENCE)
        return has_time & (best.squared.max() > settings.tolerance) & jnp.isfinite(last.value)

    def step(carry: tuple[_Point, _Point, PyTree]) -> tuple[_Point, _Point, PyTree]:
        last, best, state = carry
        extra = {"value": last.value, "grad": last.gradient, "value_fn": function}
        update, state = solver.update(last.gradient, state, last.z, **extra)
        new = at(optax.apply_updates(last.z, update), last.steps + 1)
        is_better = (new.value < best.value) | (new.squared.max() <= settings.tolerance)
        return new, jax.tree.map(functools.partial(jnp.where, is_better), new, best), state

    first = at(z, jnp.zeros(()))
    last, best, _ = jax.lax.while_loop(goes_on, step, (first, first, solver.init(z)))
    return best.z, (best.squared, last.steps)
