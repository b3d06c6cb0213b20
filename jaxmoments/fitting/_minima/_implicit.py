"""Derivatives of a fit, from the conditions at its minimum and not from its iterations.

They are those of one Newton step from the minimum. Its Hessian is Gauss-Newton's, less the
residuals times the model's second derivatives. The first part comes factorised from the solver, so
its condition number is not squared.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxmoments._core import append_axes
from jaxmoments._likelihood import (
    Inputs,
    Misfit,
    Named,
    Problem,
    Uncertainty,
    Vector,
    Whitened,
    as_unknowns,
    bounds_of,
    chi2_and_objective,
    in_both_forms,
    inverse_root,
    kinks_of,
    linearise_at,
    map_good_pixels,
    multiply,
    prior_descent,
    solve_transposed,
    solve_upper,
    transposed_product,
    whiten,
    with_errors,
    with_one_noise,
)
from jaxmoments.fitting._minima._estimates import Estimates
from jaxmoments.fitting._minima._solver import ActiveSet

Matrix = Float[Array, "row row"]

Good = Bool[Array, " pixel"]


class Newton(NamedTuple):
    """Half the Hessian and minus half the gradient, with the linear unknowns eliminated."""

    linear_triangle: Float[Array, "linear linear"]
    coupling: Float[Array, "linear row"]
    linear_descent: Float[Array, " linear"]  # in units of that triangle
    hessian: Matrix
    descent: Vector

    @classmethod
    def at(
        cls,
        values: Named,
        held: tuple[Problem, Inputs],
        moving: tuple[Problem, Inputs],
        has_one_noise: bool = False,
    ) -> "Newton":
        """The Hessian is that of the `held` problem, and the gradient that of the `moving` one."""
        problem, inputs = held
        data, moving_data = (whiten(*own, expects_no_gaps=has_one_noise) for own in (held, moving))
        point = linearise_at(problem, inputs, data, values)
        misfit = Misfit(problem, inputs, data, values)
        residuals = misfit.residuals
        if data.is_limit is not None:  # whose own curvature is in the triangle already
            data = misfit.data

        def descent(x: Vector) -> Vector:
            return Misfit(problem, inputs, data, {**values, **problem.split(x)}).descent(residuals)

        across, within = _apart(point.linear_triangle, jax.jacfwd(descent)(point.x))
        mixed = transposed_product(point.coupling, across)
        hessian = transposed_product(point.triangle, point.triangle) - within
        hessian += mixed + mixed.T - transposed_product(across, across)
        hessian += diagonal(jnp.minimum(point.piece.curvature, 0))
        coupling = point.coupling - across
        linear, reduced = _descents(*moving, moving_data, values, point.linear_triangle, coupling)
        return cls(point.linear_triangle, coupling, linear, hessian, reduced)

    def step(self, problem: Problem, is_active: ActiveSet, shift: Vector) -> dict[str, Array]:
        """The step of each unknown, if those that are held move by `shift`."""
        step = self._nonlinear_step(is_active, shift)
        linear = solve_upper(
            self.linear_triangle, self.linear_descent - multiply(self.coupling, step)
        )
        return problem.split(step) | problem.split(linear, problem.linear)

    def _nonlinear_step(self, is_active: ActiveSet, shift: Vector) -> Vector:
        root, shift = self._free_root(is_active), jnp.where(is_active, shift, 0)
        free = jnp.where(is_active, 0, self.descent - multiply(self.hessian, shift))
        return shift + multiply(root.T, multiply(root, free))

    def _free_root(self, is_active: ActiveSet) -> Matrix:
        return inverse_root(without_active(self.hessian, is_active))[0]


def active_set(
    held: tuple[Problem, Inputs], moving: tuple[Problem, Inputs], x: Vector
) -> tuple[ActiveSet, Vector]:
    """Which unknowns lie on a bound or a kink, and how far the moving problem's is from them."""
    if not held[0].densities:
        return jnp.zeros(x.shape, bool), jnp.zeros_like(x)
    (lower, upper), ends = bounds_of(*held), bounds_of(*moving)
    is_active, place = (x <= lower) | (x >= upper), jnp.where(x <= lower, *ends)
    for row, kinks in enumerate(zip(kinks_of(*held), kinks_of(*moving), strict=True)):
        for old, new in zip(*kinks, strict=True):
            is_on_kink = (jnp.arange(len(x)) == row) & (x == old)
            is_active, place = is_active | is_on_kink, jnp.where(is_on_kink, new, place)
    return is_active, jnp.where(is_active, place - x, 0)


def without_active(matrix: Float[Array, "row row *cells"], is_active: Array) -> Array:
    """The matrix, with the identity in the rows and columns of what is held."""
    return jnp.where(
        is_active[:, None] | is_active[None], diagonal(jnp.ones(is_active.shape)), matrix
    )


def diagonal(entries: Float[Array, "row *cells"]) -> Float[Array, "row row *cells"]:
    return jnp.where(
        append_axes(jnp.eye(len(entries), dtype=bool), entries.ndim + 1), entries[None], 0
    )


def _descents(
    problem: Problem,
    inputs: Inputs,
    data: Whitened,
    values: Named,
    triangle: Array,
    coupling: Array,
) -> tuple[Array, Vector]:
    """That of the linear unknowns, and that of the others once those have followed."""

    def at(misfit: Misfit, values: Named) -> tuple[Array, Vector]:
        descent = misfit.descent(misfit.residuals) + prior_descent(problem, inputs, values)
        linear, rest = _apart(triangle, descent)
        return linear, rest - multiply(coupling.T, linear)

    misfit = Misfit(problem, inputs, data, values)
    linear, reduced = at(misfit, values)
    if all(unknown.role == "amplitude" for unknown in problem.linear):
        return linear, reduced
    # Moments are nearly dependent, so a bright change leaks into their weakest combination by
    # rounding. A second pass, on what the first leaves, is as exact as the fit.
    step = problem.split(solve_upper(triangle, linear), problem.linear)
    moved = {name: value + step.get(name, 0) for name, value in values.items()}
    rest, reduced = at(misfit.with_linear(moved), moved)
    return linear + rest, reduced


def _apart(triangle: Array, rows: Array) -> tuple[Array, Array]:
    """Those of the linear unknowns, in units of their triangle; and those of the others."""
    return solve_transposed(triangle, rows[: len(triangle)]), rows[len(triangle) :]


def with_jvp(
    function: Callable[[PyTree, PyTree, PyTree], PyTree], value: PyTree, arguments: PyTree
) -> PyTree:
    """`value`, with the derivatives of `function(value, held, moving)` along `moving`.

    Both `held` and `moving` are the arguments. Unless a derivative is taken, nothing is called.
    """

    @jax.custom_jvp
    def identity(value: PyTree, arguments: PyTree) -> PyTree:
        return value

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def _(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        value = identity(*primals)  # so that derivatives of this rule are right too
        leaves, tree = jax.tree.flatten(primals[1])
        changes = dict(enumerate(jax.tree.leaves(tangents[1])))
        changes = {i: t for i, t in changes.items() if not isinstance(t, SymbolicZero)}

        def of_changing(changing: dict[int, Array]) -> PyTree:
            moving = jax.tree.unflatten(tree, [changing.get(i, x) for i, x in enumerate(leaves)])
            return function(value, primals[1], moving)

        return value, jax.jvp(of_changing, ({i: leaves[i] for i in changes},), (changes,))[1]

    return identity(value, arguments)


def with_jvp_of(function: Callable[..., PyTree], value: PyTree, *arguments: PyTree) -> PyTree:
    """`value`, which is what `function(*arguments)` gives, with that function's derivatives."""
    return with_jvp(lambda _, __, moving: function(*moving), value, arguments)


def differentiable(problem: Problem, inputs: Inputs, found: Estimates) -> Estimates:
    """The estimates, with their derivatives. A pixel that did not converge has none."""
    return _differentiable(problem, found, *with_one_noise(problem, inputs))


@functools.partial(jax.jit, static_argnums=3)  # so that the derivatives are traced once
def _differentiable(
    problem: Problem, found: Estimates, inputs: Inputs, has_one_noise: bool
) -> Estimates:
    problem, is_good = without_inner_loop(problem), found.converged

    def minimum(values: Named, held: PyTree, moving: PyTree) -> Named:
        maps = held[1], moving[1], values
        problems = held[0], moving[0]
        return map_good_pixels(
            _after_newtons_step, problems, maps, held[2], has_one_noise=has_one_noise
        )

    values = with_jvp(minimum, found.values, (problem, inputs, is_good))
    # Apart, so that only the parts that are used are differentiated.
    at = problem, inputs, values, is_good
    uncertainty = functools.partial(uncertainty_at, with_covariance=found.covariance is not None)
    errors, covariance = with_jvp_of(lambda *at: uncertainty(*at)[1:3], found[1:3], *at)
    chi2, objective = with_jvp_of(objective_at, (found.chi2, found.objective), *at)
    return Estimates(values, errors, covariance, chi2, objective, *found[5:])


def without_inner_loop(problem: Problem) -> Problem:
    """Logarithmic residuals solve for the linear unknowns by iteration, which a minimum spares."""
    return problem.with_nothing_linear() if problem.residuals == "logarithmic" else problem


def _after_newtons_step(
    problems: tuple[Problem, Problem],
    held: Inputs,
    moving: Inputs,
    reported: Named,
    has_one_noise: bool,
) -> Named:
    values = as_unknowns(problems[0], held, reported)
    both = (problems[0], held), (problems[1], moving)
    newton = Newton.at(values, *both, has_one_noise)
    step = newton.step(problems[0], *active_set(*both, problems[0].join(values)))
    return in_both_forms(problems[1], moving, {name: values[name] + step[name] for name in values})


def uncertainty_at(
    problem: Problem, inputs: Inputs, reported: Named, is_good: Good, with_covariance: bool
) -> Uncertainty:
    """The errors and the covariance of a map at any values."""
    maps = inputs, reported
    return map_good_pixels(_uncertainty, problem, maps, is_good, with_covariance=with_covariance)


def _uncertainty(
    problem: Problem, inputs: Inputs, reported: Named, with_covariance: bool
) -> Uncertainty:
    values = as_unknowns(problem, inputs, reported)
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    return with_errors(problem, inputs, point, values, with_covariance)


def objective_at(
    problem: Problem, inputs: Inputs, reported: Named, is_good: Good
) -> tuple[Array, Array]:
    """Chi-square and the objective of a map at any values."""
    return map_good_pixels(_objective, problem, (inputs, reported), is_good)


def _objective(problem: Problem, inputs: Inputs, reported: Named) -> tuple[Array, Array]:
    values = as_unknowns(problem, inputs, reported)
    return chi2_and_objective(problem, inputs, whiten(problem, inputs), values)
