"""Derivatives of a fit with shared parameters, in which each pixel reaches all others.

The shared values `x` solve `F(x, inputs) = 0`, where `F` is the score less its bias and the priors'
gradient. So they move by `-(dF/dx)^-1 dF`, and each pixel follows as it would any fixed parameter.
The simulations behind the bias are functions of the inputs too, and are differentiated with them.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments._likelihood import (
    Inputs,
    Named,
    Problem,
    as_unknowns,
    in_both_forms,
    map_good_pixels,
    multiply,
    reported_names,
)
from jaxmoments.fitting._minima import (
    Estimates,
    Settings,
    active_set,
    differentiable,
    with_jvp,
    with_jvp_of,
    without_active,
)
from jaxmoments.fitting._sharing._bias import Score, information, scores
from jaxmoments.fitting._sharing._correlation import coloured_noise
from jaxmoments.fitting._sharing._estimation import (
    as_estimated,
    needs_root,
    sandwich,
    scaled_bias,
    stride_for,
)
from jaxmoments.fitting._sharing._pivots import Sums, in_each_cell
from jaxmoments.fitting._sharing._regions import Vector
from jaxmoments.fitting._sharing._shared import Part

Fit = tuple[Part, Estimates, Settings]


@jax.jit
def differentiable_with_shared(
    part: Part, pivots: Vector, found: Estimates, settings: Settings
) -> Estimates:
    """The estimates, with their derivatives. A pixel that did not converge has none."""
    fit = part, found, settings
    pivots = with_jvp(_after_newtons_step, pivots, fit)
    values = with_jvp_of(_values, found.values, fit, pivots)
    errors, covariance = with_jvp_of(_uncertainty, found[1:3], fit, pivots, values)
    at = part, values, pivots, found.converged
    chi2, objective = with_jvp_of(Part.objective_at, (found.chi2, found.objective), *at)
    return Estimates(values, errors, covariance, chi2, objective, *found[5:])


def _following(part: Part, found: Estimates, pivots: Vector) -> Estimates:
    """The estimates of the unshared unknowns, with derivatives along the part and the pivots."""
    problem, inputs, *_ = part.about(pivots)
    values, errors = ({n: named[n] for n in reported_names(problem)} for named in found[:2])
    return differentiable(problem, inputs, Estimates(values, errors, None, *found[3:]))


def _values(fit: Fit, pivots: Vector) -> Named:
    part, found, _ = fit
    maps = part.inputs, _following(part, found, pivots).values | part.as_maps(pivots)
    return map_good_pixels(_completed, part.in_pixels, maps, found.converged)


def _completed(problem: Problem, inputs: Inputs, reported: Named) -> Named:
    """The values with the gains and offsets that their modes give."""
    return in_both_forms(problem, inputs, as_unknowns(problem, inputs, reported))


def _uncertainty(fit: Fit, pivots: Vector, values: Named) -> tuple[Named, Array | None]:
    part, found, settings = fit
    wanted = found.converged, settings.with_covariance
    if not settings.debias:
        return part.uncertainty_at(values, pivots, *wanted)[1:3]
    scatter = scaled_bias(part.regions, _score(fit, pivots))[1]
    stride = stride_for(part.regions, part.inputs.pixels)
    at = as_estimated(part, settings), pivots, settings
    covariance = sandwich(
        part.priors, pivots, information(*at, stride), scatter, coloured_noise(*at)
    )
    return part.uncertainty_given(values, covariance, *wanted)[1:3]


def _score(fit: Fit, pivots: Vector) -> Score:
    """The pixels are fitted again only if the estimate leaves out some of their priors."""
    part, found, settings = fit
    estimated = as_estimated(part, settings)
    is_same = estimated.problem.unknowns == part.problem.unknowns
    known = _following(part, found, pivots) if is_same else None
    return scores(estimated, pivots, settings, found=known)[0]


def _descent(fit: Fit, pivots: Vector) -> Vector:
    """The function `F`, as each cell's part of it."""
    part, found = fit[0], _score(fit, pivots)
    counts = Sums.empty(*pivots.shape)._replace(good=found.good)
    bias = scaled_bias(part.regions, found)[0]
    return found.descent - bias - part.priors.piece(pivots, counts).gradient


def _after_newtons_step(pivots: Vector, held: Fit, moving: Fit) -> Vector:
    """The step's slope is that of the `held` fit, and its right side that of the `moving` one."""
    part, _, settings = held

    def change_along(step: Vector) -> Vector:
        step = jnp.broadcast_to(step, pivots.shape)
        return jax.jvp(functools.partial(_descent, held), (pivots,), (step,))[1]

    # A cell's sums depend on its own values, so one tangent serves all cells.
    slope = -jax.vmap(change_along, out_axes=1)(jnp.eye(len(pivots))[..., None])
    old, new = ((own.problem, own.inputs) for own in (part.priors, moving[0].priors))
    is_active, shift = in_each_cell(functools.partial(active_set, old, new), pivots)

    def solve(right: Vector) -> Vector:
        free = jnp.where(is_active, 0, right)
        return part.regions.solve(without_active(slope, is_active), free).step

    descent = _descent(moving, pivots)
    step = shift + solve(descent - multiply(slope, shift))
    if len(part.regions) > 1 and needs_root(part, settings):
        for _ in range(2):  # the simulations' scales link the cells, by a few per cent
            step += solve(descent + change_along(step))
    return pivots + step
