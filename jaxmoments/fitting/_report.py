"""From the end of the descent to values, errors and covariance."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import safe_sqrt
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._descent import State
from jaxmoments.fitting._estimates import (
    Estimates,
    as_rows,
    reported_names,
    stored_covariance_names,
)
from jaxmoments.fitting._forms import Named, in_both_forms
from jaxmoments.fitting._linearise import Point
from jaxmoments.fitting._objective import normal_terms
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._status import RUNNING, Status
from jaxmoments.fitting._steps import free_step, moved, needs_no_test
from jaxmoments.fitting._triangular import solve_upper, transposed_product


def estimate(
    problem: Problem, inputs: Inputs, state: State, observed: Array, with_covariance: bool
) -> Estimates:
    """Report on a block of pixels, of which `observed` counts the data."""
    values, squares, objective = _after_last_step(problem, inputs, state.best)
    chi2 = squares - normal_terms(problem, inputs, values)
    rows, errors, covariance, is_degenerate = with_errors(
        problem, inputs, state.best, values, with_covariance
    )
    ended = (state.status != RUNNING) & (state.status <= Status.NOT_CONVERGED.value)
    status = stored(jnp.where(ended & is_degenerate, Status.DEGENERATE.value, state.status))
    dof, steps = (count.astype(jnp.int32) for count in (observed - problem.freedom, state.steps))
    return unless_failed(
        Estimates(rows, errors, covariance, jnp.maximum(chi2, 0), objective, dof, steps, status)
    )


def unless_failed(estimates: Estimates) -> Estimates:
    """The estimates, with NaN where their status says so."""
    is_kept = stored(estimates.status <= Status.NOT_CONVERGED.value)

    def blanked(array: Array) -> Array:
        if array.dtype.kind != "f":
            return array
        return jnp.where(jnp.broadcast_to(is_kept, array.shape), array, jnp.nan)

    return jax.tree.map(blanked, estimates._replace(status=estimates.status.astype(jnp.int8)))


def with_errors(
    problem: Problem, inputs: Inputs, point: Point, values: Named, with_covariance: bool
) -> tuple[Array, Array, Array | None, Bool[Array, " pixel"]]:
    """The rows of values, errors and covariance; and the pixels whose curvature is singular."""
    roots, is_degenerate = covariance_roots(problem, point)
    both, push = jax.linearize(functools.partial(in_both_forms, problem, inputs), dict(values))
    roots = jax.vmap(push)(roots)

    covariance = None
    if with_covariance:
        root = as_rows(roots, stored_covariance_names(problem))
        whole = stored(transposed_product(root, root))
        covariance = jnp.concatenate(stored([row[i:] for i, row in enumerate(whole)]))
    rows = as_rows(both, reported_names(problem))
    errors = safe_sqrt((as_rows(roots, reported_names(problem)) ** 2).sum(axis=0))
    return rows, jnp.where(jnp.isfinite(rows), errors, jnp.inf), covariance, is_degenerate


def _after_last_step(
    problem: Problem, inputs: Inputs, point: Point
) -> tuple[dict[str, Array], Array, Array]:
    """The step that was too small to be worth testing costs nothing to take."""
    step, change = free_step(problem, point)
    fall = (change**2).sum(axis=0)
    # The fall in the squares alone is not known if other priors have a share in it.
    taken = needs_no_test(problem, inputs, point, step, fall) & (not problem.other_priors)
    searched, step = moved(problem, point.searched, jnp.where(taken[None], step, 0))
    fall = jnp.where(taken, fall, 0)
    linear = point.linear - solve_upper(point.linear_triangle, coupled(point.coupling, step))
    values = problem.split(searched) | problem.named_linear(linear)
    return values, point.squares - fall, point.objective - fall


def coupled(
    coupling: Float[Array, "searched linear system pixel"], step: Float[Array, "searched pixel"]
) -> Float[Array, "linear system pixel"]:
    """What a step in the searched values asks of the linear ones, times their triangle."""
    return (coupling * step[:, None, None]).sum(axis=0)


def covariance_roots(
    problem: Problem, point: Point
) -> tuple[dict[str, Float[Array, "root #stokes pixel"]], Array]:
    """Each unknown's row of the triangle's inverse; and the pixels where it has none."""
    count, systems, pixels = point.linear.shape

    def solve(right: Array) -> tuple[Array, Array]:
        right = jnp.broadcast_to(right[:, None], (problem.size, pixels))
        searched = solve_upper(point.triangle, right[count * systems :])
        rest = right[: count * systems].reshape(point.linear.shape)
        rest = stored(rest - coupled(point.coupling, searched))
        return solve_upper(point.linear_triangle, rest), searched

    linear, searched = jax.vmap(solve)(jnp.eye(problem.size))
    roots = jax.vmap(problem.split)(searched) | jax.vmap(problem.named_linear)(linear)

    # An error's ratio to what it would be with all else fixed tells how many digits are lost.
    searched_norms = (point.triangle**2).sum(axis=0) + (point.coupling**2).sum(axis=(1, 2))
    linear_norms = (point.linear_triangle**2).sum(axis=0)
    inflation = jnp.concatenate(
        [
            searched_norms * (searched**2).sum(axis=0),
            (linear_norms * (linear**2).sum(axis=0)).reshape(-1, pixels),
        ]
    )
    most = (1e-3 / jnp.finfo(inflation.dtype).eps) ** 2
    return roots, ~((inflation > 0.5) & (inflation < most)).all(axis=0)
