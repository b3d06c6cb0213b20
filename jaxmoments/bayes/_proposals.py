"""Independent draws of the coordinates, completed and weighed by the posterior's density."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import AnyArray, Values, array_module
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import Inputs, Named, Problem, in_both_forms, map_good_pixels
from jaxmoments.bayes._coordinates import log_posterior
from jaxmoments.bayes._diagnostics import Flag, are_even, evidence, pareto_k
from jaxmoments.bayes._priors import is_realisable
from jaxmoments.bayes._starts import repeated
from jaxmoments.bayes._transport import Draws, PerDraw

STUDENT_DOF = 8  # of proposals in a transport's variables, whose tails must be heavy
_LEAST_KEPT = 0.3  # of an approximation's draws, by their importance weights


class Drawn(NamedTuple):
    """What any method gives for a block of pixels. Chains follow each other along the draws."""

    values: dict[str, Float[AnyArray, "#stokes pixel draw"]]  # with moments in both forms
    log_evidence: Float[Values, " pixel"]
    log_evidence_error: Float[Values, " pixel"]
    pareto_k: Float[Values, " pixel"]
    divergences: Float[Values, " pixel"]
    flags: Values  # those that only the method can tell


def as_approximation(values: dict[str, Values], log_weights: PerDraw) -> Drawn:
    """Draws that are taken as they are. The weights that would make them exact only judge them."""
    (log_evidence, error, kept), shape = evidence(log_weights), pareto_k(log_weights)
    flags = Flag.POOR_APPROXIMATION.value * ~are_even(kept, shape, _LEAST_KEPT)
    return Drawn(values, log_evidence, error, shape, np.zeros(shape.shape), flags)


def student(rng: np.random.Generator, size: int, count: int) -> Float[np.ndarray, "row draw"]:
    return rng.standard_normal((size, count)) / np.sqrt(
        rng.chisquare(STUDENT_DOF, count) / STUDENT_DOF
    )


def log_student(z: Draws) -> PerDraw:
    """The density of those."""
    xp: ModuleType = np if isinstance(z, np.ndarray) else jnp
    size, half = z.shape[-2], STUDENT_DOF / 2
    peak = (
        math.lgamma(half + size / 2) - math.lgamma(half) - size / 2 * math.log(2 * half * math.pi)
    )
    return peak - (half + size / 2) * xp.log1p((z**2).sum(axis=-2) / STUDENT_DOF)


def log_normal(z: Draws) -> PerDraw:
    return -0.5 * ((z**2).sum(axis=-2) + z.shape[-2] * math.log(2 * math.pi))


def evaluated(
    problem: Problem,
    inputs: Inputs,
    is_usable: Bool[Values, " pixel"],
    x: Draws,
    noise: Float[Values, "pixel linear draw"],
    realisable: bool = False,
) -> tuple[dict[str, Float[Values, "#stokes pixel draw"]], PerDraw]:
    """All parameters, with the linear ones drawn by that noise; and the density at `x`."""
    xp = array_module(is_usable)
    pixels, _, count = x.shape
    x, noise = (a.swapaxes(0, 1).reshape(a.shape[1], pixels * count) for a in (x, noise))
    maps, is_good = (x, noise, repeated(inputs, count)), xp.repeat(is_usable, count)
    found = map_good_pixels(_evaluated, problem, maps, is_good, realisable=realisable)
    return jax.tree.map(lambda array: array.reshape(*array.shape[:-1], pixels, count), found)


def _evaluated(
    problem: Problem, x: Array, noise: Array, inputs: Inputs, realisable: bool
) -> tuple[Named, Array]:
    log_density, values, marginal = log_posterior(problem, inputs, x)
    values = {**values, **marginal.draw(problem, noise)}
    is_allowed = jnp.isfinite(log_density)
    if realisable:
        is_allowed &= is_realisable(problem, inputs, values)[0]
    return in_both_forms(problem, inputs, values), jnp.where(is_allowed, log_density, -jnp.inf)


def reported(
    problem: Problem, inputs: Inputs, unknowns: Float[np.ndarray, "unknown pixel draw"]
) -> dict[str, Float[np.ndarray, "#stokes pixel draw"]]:
    """The parameters by name, with moments in both forms."""
    maps = (
        unknowns.reshape(len(unknowns), -1),
        repeated(inputs.of_parameters(list(inputs.values)), unknowns.shape[2]),
    )
    found = map_pixels(_reported, problem, maps)
    return {name: rows.reshape(-1, *unknowns.shape[1:]) for name, rows in found.items()}


def _reported(problem: Problem, lane: tuple[Array, Inputs]) -> Named:
    return in_both_forms(problem, lane[1], problem.split(lane[0], problem.unknowns))
