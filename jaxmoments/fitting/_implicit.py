"""Derivatives of a fit, from the conditions at its minimum and not from its iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxmoments.fitting._estimates import Estimates, as_rows, named_rows, reported_names
from jaxmoments.fitting._forms import Named, as_unknowns, in_both_forms
from jaxmoments.fitting._linearise import linearise_at
from jaxmoments.fitting._newton import Newton, held_at_bounds
from jaxmoments.fitting._objective import chi2_and_objective
from jaxmoments.fitting._pixelwise import by_blocks
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import with_errors
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._whitening import whiten

Rows = Float[Array, "row pixel"]
Good = Bool[Array, " pixel"]


def with_slopes(function: Callable[[Any, Any, Any], Any], value: Any, arguments: Any) -> Any:
    """`value`, with the derivatives of `function(value, held, moving)` along `moving`.

    Both `held` and `moving` are the arguments. Unless a derivative is taken, nothing is called.
    """

    @jax.custom_jvp
    def identity(value: Any, arguments: Any) -> Any:
        return value

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        value = identity(*primals)  # so that derivatives of this rule are right too
        leaves, tree = jax.tree.flatten(primals[1])
        changes = dict(enumerate(jax.tree.leaves(tangents[1])))
        changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}

        def of_changing(changing: dict[int, Array]) -> Any:
            moving = jax.tree.unflatten(tree, [changing.get(i, x) for i, x in enumerate(leaves)])
            return function(value, primals[1], moving)

        return value, jax.jvp(of_changing, ({i: leaves[i] for i in changes},), (changes,))[1]

    return identity(value, arguments)


def with_slopes_of(function: Callable[..., Any], value: Any, *arguments: Any) -> Any:
    """`value`, which is what `function(*arguments)` gives, with that function's derivatives."""
    return with_slopes(lambda _, __, moving: function(*moving), value, arguments)


@jax.jit  # so that the derivatives are traced once
def differentiable(problem: Problem, inputs: Inputs, found: Estimates) -> Estimates:
    """The estimates, as functions of the problem. A pixel that did not converge has no slope."""
    problem, is_good = without_inner_loop(problem), found.status <= Status.AT_BOUND.value

    def minimum(rows: Rows, held: Any, moving: Any) -> Rows:
        maps = held[1], moving[1], rows
        return by_blocks(_after_newtons_step, (held[0], moving[0]), maps, held[2])

    rows = with_slopes(minimum, found.values, (problem, inputs, is_good))
    # Apart, so that only the parts that are used are differentiated.
    at = problem, inputs, rows, is_good
    spread = functools.partial(errors_at, with_covariance=found.covariance is not None)
    errors = as_rows(named_rows(problem, found.errors), reported_names(problem))
    errors, covariance = with_slopes_of(
        lambda *at: spread(*at)[:2], (errors, found.covariance), *at
    )
    chi2, objective = with_slopes_of(objective_at, (found.chi2, found.objective), *at)
    return Estimates(rows, errors, covariance, chi2, objective, *found[5:])


def without_inner_loop(problem: Problem) -> Problem:
    """Logarithmic residuals solve for the linear unknowns by iteration, which a minimum spares."""
    return problem.with_all_searched() if problem.residuals == "logarithmic" else problem


def unknowns_in(problem: Problem, inputs: Inputs, rows: Rows) -> dict[str, Array]:
    """The solver's values, from the reported ones."""
    return as_unknowns(problem, inputs, named_rows(problem, rows))


def rows_of(problem: Problem, inputs: Inputs, values: Named) -> Rows:
    """The reverse."""
    return as_rows(in_both_forms(problem, inputs, values), reported_names(problem))


def _after_newtons_step(
    problems: tuple[Problem, Problem], held: Inputs, moving: Inputs, rows: Rows
) -> Rows:
    values = unknowns_in(problems[0], held, rows)
    newton = Newton.at(values, (problems[0], held), (problems[1], moving))
    step = newton.step(problems[0], *held_at_bounds(*problems, values, rows.shape[-1]))
    return rows_of(problems[1], moving, {name: values[name] + step[name] for name in values})


def errors_at(
    problem: Problem, inputs: Inputs, rows: Rows, is_good: Good, with_covariance: bool
) -> tuple[Rows, Array | None, Good]:
    """The errors and the covariance at any values, and where the curvature is singular."""

    def in_block(problem: Problem, inputs: Inputs, rows: Rows) -> Any:
        values = unknowns_in(problem, inputs, rows)
        point = linearise_at(problem, inputs, whiten(problem, inputs), values)
        return with_errors(problem, inputs, point, values, with_covariance)[1:]

    return by_blocks(in_block, problem, (inputs, rows), is_good)


def objective_at(
    problem: Problem, inputs: Inputs, rows: Rows, is_good: Good
) -> tuple[Array, Array]:
    """Chi-square and the objective at any values."""

    def in_block(problem: Problem, inputs: Inputs, rows: Rows) -> tuple[Array, Array]:
        values = unknowns_in(problem, inputs, rows)
        return chi2_and_objective(problem, inputs, whiten(problem, inputs), values)

    return by_blocks(in_block, problem, (inputs, rows), is_good)
