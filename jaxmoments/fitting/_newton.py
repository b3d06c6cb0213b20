"""Newton's step with the exact Hessian, which tells how a minimum moves with its inputs.

The Hessian is Gauss-Newton's, less the residuals times the model's second derivatives. The first
part comes factorised from the solver, so its condition number is not squared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._linearise import linearise_at, other_priors
from jaxmoments.fitting._objective import Misfit, prior_pull
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import coupled
from jaxmoments.fitting._steps import Held, Vector, bounds_of
from jaxmoments.fitting._triangular import (
    inverse_root,
    multiply,
    solve_transposed,
    solve_upper,
    stack,
    transposed_product,
)
from jaxmoments.fitting._whitening import whiten

Matrix = Float[Array, "searched searched pixel"]


class Newton(NamedTuple):
    """Half the Hessian and minus half the slope, with the linear unknowns eliminated."""

    linear_triangle: Float[Array, "linear linear system pixel"]
    coupling: Float[Array, "searched linear system pixel"]
    linear_pull: Float[Array, "linear system pixel"]
    hessian: Matrix
    pull: Vector

    @classmethod
    def at(
        cls, values: Named, held: tuple[Problem, Inputs], moving: tuple[Problem, Inputs]
    ) -> "Newton":
        """The Hessian is that of the `held` problem, and the slope that of the `moving` one."""
        problem, inputs = held
        data = whiten(problem, inputs)
        pixels = len(data.observed)
        point = linearise_at(problem, inputs, data, values)
        residuals = Misfit(problem, inputs, data, values).residuals

        def bend(name: str, unit: Array) -> tuple[Array, Array]:
            def pull(value: Array) -> Named:
                return Misfit(problem, inputs, data, {**values, name: value}).pull(residuals)

            along = jnp.broadcast_to(unit[:, None], values[name].shape)
            return _apart(
                problem, point.linear_triangle, jax.jvp(pull, (values[name],), (along,))[1]
            )

        bends = [
            bend(u.name, unit) for u in problem.nonlinear for unit in jnp.eye(len(values[u.name]))
        ]
        across = stack([linear for linear, _ in bends], point.linear.shape)
        within = stack([searched for _, searched in bends], point.pull.shape)
        mixed = _overlaps(point.coupling, across)
        hessian = transposed_product(point.triangle, point.triangle) - within
        hessian += mixed + mixed.swapaxes(0, 1) - _overlaps(across, across)
        hessian += diagonal(jnp.minimum(other_priors(problem, values, pixels)[2], 0))

        coupling = point.coupling - across
        linear, reduced = _pulls(*moving, values, point.linear_triangle, coupling)
        return cls(point.linear_triangle, coupling, linear, hessian, reduced)

    def step(self, problem: Problem, is_held: Held, shift: Vector) -> dict[str, Array]:
        """The step of each unknown, if those that are held move by `shift`."""
        searched = self._searched_step(is_held, shift)
        rest = self.linear_pull - coupled(self.coupling, searched)
        linear = solve_upper(self.linear_triangle, rest)
        return problem.split(searched) | problem.named_linear(linear)

    def reduced(self, is_held: Held, shift: Vector, count: int) -> tuple[Matrix, Vector]:
        """The Hessian and the pull of the last `count` unknowns, as the free ones follow."""
        root = self._free_root(is_held)
        columns = jnp.where(is_held[:, None], 0, self.hessian[:, -count:])
        columns = jax.vmap(multiply, (None, 1), 1)(root, columns)
        pull = self.pull - multiply(self.hessian, self._searched_step(is_held, shift))
        return self.hessian[-count:, -count:] - transposed_product(columns, columns), pull[-count:]

    def _searched_step(self, is_held: Held, shift: Vector) -> Vector:
        root, shift = self._free_root(is_held), jnp.where(is_held, shift, 0)
        free = jnp.where(is_held, 0, self.pull - multiply(self.hessian, shift))
        return shift + multiply(root.swapaxes(0, 1), multiply(root, free))

    def _free_root(self, is_held: Held) -> Matrix:
        return inverse_root(without_held(self.hessian, is_held))[0]


def held_at_bounds(
    held: Problem, moving: Problem, values: Named, pixels: int
) -> tuple[Held, Vector]:
    """Which searched values lie on a bound, and how far the moving problem's bound is from them."""
    searched = held.join(values, pixels)
    (lower, upper), ends = bounds_of(held), bounds_of(moving)
    is_held = (searched <= lower) | (searched >= upper)
    return is_held, jnp.where(is_held, jnp.where(searched <= lower, *ends) - searched, 0)


def without_held(matrix: Matrix, is_held: Held) -> Matrix:
    """The matrix, with the identity in the rows and columns of what is held."""
    return jnp.where(is_held[:, None] | is_held[None], diagonal(jnp.ones(is_held.shape)), matrix)


def diagonal(entries: Vector) -> Matrix:
    """The diagonal matrix of each pixel."""
    return jnp.eye(len(entries))[..., None] * entries[None]


def _pulls(
    problem: Problem, inputs: Inputs, values: Named, triangle: Array, coupling: Array
) -> tuple[Array, Vector]:
    """The pull on the linear unknowns, and that on the searched ones once those have followed."""

    def at(misfit: Misfit, values: Named) -> tuple[Array, Vector]:
        priors = prior_pull(problem, inputs, values, triangle.shape[-1])
        pull = jax.tree.map(jnp.add, misfit.pull(misfit.residuals), priors)
        linear, searched = _apart(problem, triangle, pull)
        return linear, searched - (coupling * linear[None]).sum(axis=(1, 2))

    misfit = Misfit(problem, inputs, whiten(problem, inputs), values)
    linear, reduced = at(misfit, values)
    if all(unknown.role == "amplitude" for unknown in problem.linear):
        return linear, reduced
    # Moments are nearly dependent, so a bright change leaks into their weakest combination by
    # rounding. A second pull, on what the first leaves, is as exact as the fit.
    step = problem.named_linear(solve_upper(triangle, linear))
    moved = {name: value + step.get(name, 0) for name, value in values.items()}
    rest, reduced = at(misfit.with_linear(moved), moved)
    return linear + rest, reduced


def _apart(problem: Problem, triangle: Array, pull: Named) -> tuple[Array, Vector]:
    """A pull's linear part, in units of the triangle, and its searched part."""
    pixels = triangle.shape[-1]
    linear = stack([pull[u.name] for u in problem.linear], (len(problem.stokes), pixels))
    return solve_transposed(triangle, problem.as_systems(linear)), problem.join(pull, pixels)


def _overlaps(left: Array, right: Array) -> Matrix:
    return (left[:, None] * right[None]).sum(axis=(2, 3))
