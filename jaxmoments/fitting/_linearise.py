"""Variable projection: the best linear parameters at a point, and the problem left around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import safe_sqrt
from jaxmoments.fitting._columns import Signal, Spectra
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._forms import Named, used_rows
from jaxmoments.fitting._logarithmic import as_absolute
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._triangular import factorise, solve_transposed, solve_upper, stack
from jaxmoments.fitting._whitening import Whitened
from jaxmoments.model._unknowns import Unknown


class Point(NamedTuple):
    """The objective near a point is `objective - |pull|^2 + |triangle step - pull|^2`.

    The three matrices are the blocks of one upper triangle, whose square is the curvature.
    """

    searched: Float[Array, "searched pixel"]
    linear: Float[Array, "linear system pixel"]
    squares: Float[Array, " pixel"]  # chi-square and the terms of normal priors
    objective: Float[Array, " pixel"]  # those, and -2 ln p of other priors
    rounding: Float[Array, " pixel"]  # how much of the objective may be rounding error
    size: Float[Array, " pixel"]  # the squared norm of the data and of the terms that fit them
    linear_triangle: Float[Array, "linear linear system pixel"]
    coupling: Float[Array, "searched linear system pixel"]
    triangle: Float[Array, "searched searched pixel"]
    pull: Float[Array, "searched pixel"]


def linearise(
    problem: Problem,
    inputs: Inputs,
    data: Whitened,
    searched: Float[Array, "searched pixel"],
    is_settling: Bool[Array, " pixel"],
) -> Point:
    """Solve for the linear parameters, and project them out of the others' Jacobian."""
    pixels = data.weight.shape[-1]
    values = problem.split(searched)
    spectra = Spectra(problem, inputs, values)

    prior_weights, prior_tops = linear_priors(problem, inputs, pixels)
    # An omega's column is in proportion to its amplitude, so this leaves it out.
    muted = {name: jnp.where(is_settling[None], 0, value) for name, value in values.items()}
    offset, columns = spectra.prediction(values), linear_columns(problem, spectra, muted)
    if problem.residuals == "logarithmic":
        data = stored(as_absolute(data, offset, columns, prior_weights, prior_tops, is_settling))
    factors = factorise([problem.as_systems(data.weigh(c)) for c in columns], prior_weights)
    along, residual = factors.project(
        problem.as_systems(data.data - data.weigh(offset)), prior_tops
    )
    linear = solve_upper(factors.triangle, along)

    values |= problem.named_linear(linear)
    coupling, jacobian = [], []
    for unknown in problem.nonlinear:
        parts = _stokes_parts(1 if problem.couples_stokes else problem.width_of(unknown))
        for column in _columns_of(problem, spectra, unknown, values):
            entries, remainder = factors.project(problem.as_systems(data.weigh(column)))
            coupling += [entries * part for part in parts]
            jacobian += [(remainder * part).reshape(-1, pixels) for part in parts]

    prior_weights, prior_tops = _normal_rows(problem, inputs, values, pixels)
    penalty, slope, curvature = other_priors(problem, values, pixels)
    if problem.other_priors:
        prior_weights += safe_sqrt(jnp.maximum(curvature, 0))  # no row has both kinds
    remaining = factorise(jacobian, prior_weights)
    pull, _ = remaining.project(residual.reshape(-1, pixels), prior_tops)
    if problem.other_priors:
        pull -= solve_transposed(remaining.triangle, slope)

    squares = _sum_of_squares(residual) + _sum_of_squares(prior_tops)
    # Residuals are differences of terms as large as the data, or as the largest column.
    size = data.power + _sum_of_squares(factors.triangle * linear[None])
    error = 8 * jnp.finfo(squares.dtype).eps * jnp.sqrt(size + penalty**2)
    rounding = error * (error + 2 * jnp.sqrt(squares) + (penalty != 0))
    point = Point(
        searched=searched,
        linear=linear,
        squares=squares,
        objective=squares + penalty,
        rounding=jax.lax.stop_gradient(rounding),
        size=size,
        linear_triangle=factors.triangle,
        coupling=stack(coupling, linear.shape),
        triangle=remaining.triangle,
        pull=pull,
    )
    return stored(point)


def linearise_at(problem: Problem, inputs: Inputs, data: Whitened, values: Named) -> Point:
    """The same, at the searched values among these."""
    pixels = len(data.observed)
    return linearise(problem, inputs, data, problem.join(values, pixels), jnp.zeros(pixels, bool))


def linear_columns(problem: Problem, spectra: Spectra, values: Named) -> list[Signal]:
    """One for each row of the linear systems."""
    return [c for u in problem.linear for c in _columns_of(problem, spectra, u, values)]


def _columns_of(
    problem: Problem, spectra: Spectra, unknown: Unknown, values: Named
) -> list[Signal]:
    if problem.couples_stokes:
        return spectra.row_columns(unknown, values)
    return [spectra.column(unknown, values)]


def normal_prior(problem: Problem, unknown: Unknown, inputs: Inputs) -> tuple[Array, Array]:
    """The mean and the inverse width, which is zero without a normal prior.

    A pinned row has no column, and a prior of its own keeps the triangle regular.
    """
    mean = weight = jnp.zeros((1, 1))
    if unknown.prior == "normal":
        mean, weight = inputs[f"mean {unknown.name}"], 1 / inputs[f"width {unknown.name}"]
    if unknown.is_pinned:
        used = used_rows(problem, unknown)
        return mean * used, jnp.where(used == 1, weight, 1)
    return mean, weight


def linear_priors(problem: Problem, inputs: Inputs, pixels: int) -> tuple[Array, Array]:
    """The rows that normal priors add to the linear problem: their weights, and their data."""
    priors = [normal_prior(problem, unknown, inputs) for unknown in problem.linear]
    shape = len(problem.stokes), pixels
    weights = stack([weight for _, weight in priors], shape)
    tops = stack([mean * weight for mean, weight in priors], shape)
    return problem.as_systems(weights), problem.as_systems(tops)


def _stokes_parts(width: int) -> list[Array | float]:
    """Masks that give each Stokes parameter's value of an unknown a column of its own."""
    return [1.0] if width == 1 else list(jnp.eye(width)[:, None, :, None])


def _sum_of_squares(array: Float[Array, "*rows pixel"]) -> Float[Array, " pixel"]:
    return stored((array * array).reshape(-1, array.shape[-1]).sum(axis=0))


def _normal_rows(
    problem: Problem, inputs: Inputs, values: dict[str, Array], pixels: int
) -> tuple[Array, Array]:
    priors = {unknown.name: normal_prior(problem, unknown, inputs) for unknown in problem.nonlinear}
    weights = {name: weight for name, (_, weight) in priors.items()}
    tops = {name: (mean - values[name]) * weight for name, (mean, weight) in priors.items()}
    return problem.join(weights, pixels), problem.join(tops, pixels)


def other_priors(problem: Problem, values: Named, pixels: int) -> tuple[Array, Array, Array]:
    """-2 ln p; and the slope of -ln p, with its curvature."""
    penalty = jnp.zeros(pixels)
    slopes, curvatures = {}, {}
    for unknown in problem.nonlinear:
        if (prior := problem.other_priors.get(name := unknown.name)) is None:
            continue
        value, used = values[name], used_rows(problem, unknown)
        gradient = jax.grad(lambda value, prior=prior: -prior.log_prob(value).sum())
        slope, curvature = jax.jvp(gradient, (value,), (jnp.ones_like(value),))
        slopes[name], curvatures[name] = slope * used, curvature * used
        penalty -= 2 * (prior.log_prob(value) * used).sum(axis=0)
    return penalty, problem.join(slopes, pixels), problem.join(curvatures, pixels)
