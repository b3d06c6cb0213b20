"""What the priors add to one pixel's objective.

A Normal prior is one more row of the least-squares problem. Any other adds `-2 ln p`, which a step
takes to be a parabola within the smooth piece between its bounds and kinks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmoments._core import Density, Values, safe_sqrt
from jaxmoments._likelihood._problem import Inputs, Named, Problem, Unknown, Vector, used_rows

_NEAREST = 0.1  # the least share of its distance that a step keeps from a bound of zero density


def along_last_axis(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`vmap` over the last axis of every array, where one value may stand for all."""
    leaves, tree = jax.tree.flatten(trees)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    size = next((leaf.shape[-1] for leaf in leaves if leaf.shape[-1] != 1), 1)
    leaves = [leaf if axis else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]
    each = jax.vmap(
        lambda own: function(*jax.tree.unflatten(tree, own)), (axes,), -1, axis_size=size
    )
    return each(leaves)


def in_each_row(
    function: Callable[..., PyTree], density: Density, *rows: Float[Array, "#stokes"]
) -> PyTree:
    """`function(density, *numbers)` for each Stokes parameter, which may have its own prior."""
    if density.bounds.ndim > 1:
        return along_last_axis(function, density, *rows)
    return jax.vmap(functools.partial(function, density))(*rows)


def normal_priors(
    problem: Problem, inputs: Inputs, unknowns: Sequence[Unknown]
) -> tuple[Vector, Vector]:
    """The means, and the inverse widths, which are zero without a Normal prior.

    A pinned row has no column, and a prior of its own keeps the triangle regular.
    """
    means, weights = {}, {}
    for unknown in unknowns:
        name = unknown.name
        if unknown.prior == "normal":
            means[name], weights[name] = inputs.means[name], 1 / inputs.widths[name]
        if unknown.is_pinned:
            used = used_rows(problem, unknown)
            means[name] = means.get(name, 0.0) * used
            weights[name] = jnp.where(used == 1, weights.get(name, 0.0), 1)
    return problem.join(means, unknowns), problem.join(weights, unknowns)


def normal_terms(
    problem: Problem, inputs: Inputs, values: Named, unknowns: Sequence[Unknown]
) -> Float[Array, ""]:
    """What the Normal priors of those unknowns add to the objective."""
    means, weights = normal_priors(problem, inputs, unknowns)
    return (((problem.join(values, unknowns) - means) * weights) ** 2).sum()


def prior_terms(problem: Problem, inputs: Inputs, values: Named) -> Float[Array, ""]:
    """What all priors of the model add to it. Those of the calibration count in chi-square."""
    return normal_terms(problem, inputs, values, problem.of_model) + other_terms(
        problem, inputs, values
    )


def other_terms(
    problem: Problem, inputs: Inputs, values: Named, with_pinned: bool = False
) -> Float[Array, ""]:
    """`-2 ln p` of the priors that are not Normal. A sampler needs that of a pinned row too."""
    total = jnp.zeros(())
    for unknown in problem.nonlinear:
        if unknown.name in problem.densities:
            density, rows = problem.density(unknown.name, inputs), values[unknown.name]
            terms = in_each_row(Density.log_density, density, rows)
            total -= 2 * terms[int(unknown.is_pinned and not with_pinned) :].sum()
    return total


class Piece(NamedTuple):
    """Of `-ln p` near the non-linear unknowns: its gradient and curvature, and their range."""

    gradient: Vector
    curvature: Vector
    lower: Vector
    upper: Vector

    def active_set(self, x: Vector, descent: Vector) -> Bool[Array, " row"]:
        """Which rows lie at an end, and would go beyond it in that direction."""
        return jnp.where(descent < 0, x <= self.lower, x >= self.upper)


def smooth_piece(
    problem: Problem, inputs: Inputs, x: Vector, descent: Vector | None = None
) -> Piece:
    """At a kink, that into which the rest of the objective, with this `descent`, leads."""
    values, descents = (
        problem.split(x),
        problem.split(jnp.zeros_like(x) if descent is None else descent),
    )
    pieces = {}
    for unknown in problem.nonlinear:
        name, used = unknown.name, used_rows(problem, unknown) == 1
        pieces[name] = free = Piece(0.0, 0.0, -np.inf, np.inf)  # type: ignore[arg-type]
        if name in problem.densities:
            piece = in_each_row(_piece, problem.density(name, inputs), values[name], descents[name])
            pieces[name] = Piece(*(jnp.where(used, a, b) for a, b in zip(piece, free, strict=True)))
    return Piece(*(problem.join({n: piece[k] for n, piece in pieces.items()}) for k in range(4)))


def _piece(density: Density, x: Array, descent: Array) -> Piece:
    lower, upper = density.bounds
    if density.is_flat:
        return Piece(jnp.zeros(()), jnp.zeros(()), lower, upper)

    def derivatives(x: Array) -> tuple[Array, Array]:
        def gradient(x: Array) -> Array:
            return -jax.jvp(density.log_density, (x,), (jnp.ones_like(x),))[1]

        return jax.jvp(gradient, (density.within(x),), (jnp.ones_like(x),))

    # Where the density vanishes like a power or faster, the minimum is never on the bound.
    bounds, inner = jax.lax.stop_gradient(jnp.stack([density.bounds, density.inner]))
    is_open = jnp.isfinite(bounds) & ~(
        jax.vmap(derivatives)(inner)[1] * (inner - bounds) ** 2 < 1e-9
    )
    lower, upper = jnp.where(is_open, inner + _NEAREST * (x - inner), density.bounds)
    if density.kinks.size:
        kinks, beside = density.kinks, 8 * jnp.finfo(x.dtype).eps * jnp.abs(x) + 1e-30
        is_on_kink = (kinks == x).any()
        goes_left = is_on_kink & (descent < derivatives(x - beside)[0])
        x = x + jnp.where(is_on_kink, jnp.where(goes_left, -beside, beside), 0)
        lower = jnp.maximum(lower, jnp.where(kinks < x, kinks, -jnp.inf).max())
        upper = jnp.minimum(upper, jnp.where(kinks > x, kinks, jnp.inf).min())
    return Piece(*derivatives(x), lower, upper)


def prior_weights(problem: Problem, inputs: Inputs, piece: Piece) -> Vector:
    """The root of each prior's curvature, in the linear rows and then the others."""
    unknowns = [*problem.linear, *problem.nonlinear]
    curved = problem.split(safe_sqrt(jnp.maximum(piece.curvature, 0)))
    return normal_priors(problem, inputs, unknowns)[1] + problem.join(curved, unknowns)


def bounds_of(problem: Problem, inputs: Inputs) -> tuple[Vector, Vector]:
    """The lowest and the highest that each non-linear unknown may be."""

    def side(place: int, far: float) -> Vector:
        ends = {name: problem.density(name, inputs).bounds[place] for name in problem.densities}
        return problem.join({u.name: ends.get(u.name, far) for u in problem.nonlinear})

    return side(0, -np.inf), side(1, np.inf)


def kinks_of(problem: Problem, inputs: Inputs) -> list[Float[Values, " _kink"]]:
    """Those of the prior of each row of the non-linear unknowns."""
    found = []
    for unknown in problem.nonlinear:
        has_density = unknown.name in problem.densities
        kinks = problem.density(unknown.name, inputs).kinks if has_density else np.zeros(0)
        for row in range(problem.width_of(unknown)):
            found.append(kinks if kinks.ndim == 1 else kinks[:, row % kinks.shape[1]])
    return found


def prior_descent(problem: Problem, inputs: Inputs, values: Named) -> Vector:
    """Minus half the gradient of all priors' terms, in the linear rows and then the others."""
    unknowns = [*problem.linear, *problem.nonlinear]
    means, weights = normal_priors(problem, inputs, unknowns)
    gradients = problem.split(smooth_piece(problem, inputs, problem.join(values)).gradient)
    return (means - problem.join(values, unknowns)) * weights**2 - problem.join(gradients, unknowns)
