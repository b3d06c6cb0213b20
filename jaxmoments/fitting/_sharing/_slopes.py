"""Derivatives of a fit with shared parameters, through which each pixel reaches the others."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._implicit import (
    Good,
    Rows,
    objective_at,
    rows_of,
    unknowns_in,
    with_slopes,
    with_slopes_of,
)
from jaxmoments.fitting._newton import Newton, diagonal, held_at_bounds, without_held
from jaxmoments.fitting._pixelwise import by_blocks
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._sharing._regions import Vector
from jaxmoments.fitting._sharing._shared import Part, errors_with, sums_at
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._triangular import multiply


@jax.jit
def differentiable_with_shared(part: Part, pivots: Vector, found: Estimates) -> Estimates:
    """The estimates, as functions of the problem. A pixel that did not converge has no slope."""
    is_good = found.status <= Status.AT_BOUND.value
    rows, pivots = with_slopes(_after_newtons_step, (found.values, pivots), (part, is_good))

    def spread(part: Part, rows: Rows, pivots: Vector, is_good: Good) -> Any:
        values = unknowns_in(part.in_pixels, _inputs(part), rows)
        sums = part.priors.added_to(sums_at(part, values, is_good), pivots)
        covariance = part.regions.solve(sums.curvature, sums.pull).covariance
        return errors_with(part, values, covariance, is_good, found.covariance is not None)[1:3]

    def totals(part: Part, rows: Rows, pivots: Vector, is_good: Good) -> tuple[Array, Array]:
        chi2, objective = objective_at(part.in_pixels, _inputs(part), rows, is_good)
        shares = part.priors.terms(pivots, _count(part, is_good))[part.cell]
        return chi2, objective + jnp.where(is_good, shares, 0)

    at = part, rows, pivots, is_good
    errors, covariance = with_slopes_of(spread, (found.errors, found.covariance), *at)
    chi2, objective = with_slopes_of(totals, (found.chi2, found.objective), *at)
    return Estimates(rows, errors, covariance, chi2, objective, *found[5:])


def _inputs(part: Part) -> Inputs:
    return jax.tree.map(jnp.asarray, part.inputs)


def _count(part: Part, is_good: Good) -> Array:
    return part.regions.from_pixels(is_good.astype(float), part.cell)


def _after_newtons_step(
    minimum: tuple[Rows, Vector], held: tuple[Part, Good], moving: tuple[Part, Good]
) -> tuple[Rows, Vector]:
    """One pass over the pixels moves the pivots, and a second lets the pixels follow."""
    (rows, pivots), (part, is_good), changed = minimum, held, moving[0]
    count = len(pivots)

    def newton(problems: tuple[Problem, Problem], held: Inputs, moving: Inputs, rows: Rows) -> Any:
        values = unknowns_in(problems[0], held, rows)
        is_held, shift = held_at_bounds(*problems, values, rows.shape[-1])
        found = Newton.at(values, (problems[0], held), (problems[1], moving))
        return values, found, is_held.at[-count:].set(True), shift

    def reduced(*arguments: Any) -> tuple[Array, Array]:
        _, found, is_held, shift = newton(*arguments)
        return found.reduced(is_held, shift, count)

    def followed(problems: tuple[Problem, Problem], *maps: Any) -> Rows:
        values, found, is_held, shift = newton(problems, *maps[:3])
        step = found.step(problems[0], is_held, shift.at[-count:].set(maps[3]))
        return rows_of(problems[1], maps[1], {name: values[name] + step[name] for name in values})

    problems, maps = (part.in_pixels, changed.in_pixels), (part.inputs, changed.inputs, rows)
    hessian, pull = (
        part.regions.from_pixels(array, part.cell)
        for array in by_blocks(reduced, problems, maps, is_good)
    )
    good = _count(part, is_good)
    hessian += diagonal(part.priors.curvature(pivots, good))
    pull += changed.priors.pull(pivots, good)
    is_held, shift = _on_bounds(part, changed, pivots)
    free = jnp.where(is_held, 0, pull - multiply(hessian, shift))
    step = shift + part.regions.solve(without_held(hessian, is_held), free).step
    return by_blocks(followed, problems, (*maps, step[:, part.cell]), is_good), pivots + step


def _on_bounds(
    part: Part, changed: Part, pivots: Vector
) -> tuple[Bool[Array, "shared cell"], Vector]:
    problem = part.priors.problem
    return held_at_bounds(problem, changed.priors.problem, problem.split(pivots), pivots.shape[-1])
