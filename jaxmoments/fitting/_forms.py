"""Between a moment as the solver holds it, and as its omega and its coefficient."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments.fitting._problem import Problem
from jaxmoments.model._unknowns import Unknown
from jaxmoments.moments._spin import direction, spin_product, spin_quotient

Rows = Float[Array, "#stokes #pixel"]
Named = Mapping[str, Rows]


def fixed_values(problem: Problem, inputs: Mapping[str, Any]) -> dict[str, Array]:
    """The parameters that are not fitted."""
    return {
        f"{label}.{name}": inputs[f"value {label}.{name}"]
        for label, component in problem.model.components.items()
        for name in component.fixed
    }


def used_rows(problem: Problem, unknown: Unknown) -> Float[np.ndarray, "row 1"]:
    """One for each row of the unknown, but zero for a row that is pinned."""
    return np.array([not unknown.is_pinned] + [True] * (problem.width_of(unknown) - 1), float)[
        :, None
    ]


def as_coefficient(problem: Problem, moment: Unknown, value: Rows, amplitude: Rows) -> Rows:
    """What multiplies the moment's spectrum."""
    if moment.is_pinned:
        value = value * used_rows(problem, moment)
    if moment.is_aligned:
        return spin_product(*_factors(problem, moment, value, amplitude))
    return amplitude * value if moment.role == "omega" else value


def _factors(problem: Problem, moment: Unknown, value: Rows, amplitude: Rows) -> list[Rows]:
    """An aligned omega is in units of the amplitude; a coefficient has only its direction."""
    value, amplitude, _ = jnp.broadcast_arrays(value, amplitude, used_rows(problem, moment))
    return [value, amplitude if moment.role == "omega" else direction(amplitude)]


def in_both_forms(problem: Problem, inputs: Mapping[str, Any], values: Named) -> dict[str, Rows]:
    """The unknowns as they are reported. In each Stokes parameter, omega is a plain ratio."""
    known, both = fixed_values(problem, inputs) | dict(values), dict(values)
    for moment in problem.moments:
        amplitude = known[f"{moment.label}.amplitude"]
        coefficient = as_coefficient(problem, moment, values[moment.name], amplitude)
        both[in_form(moment, "coefficient")] = coefficient
        if moment.role != "omega" or moment.is_aligned:
            is_zero = amplitude == 0  # where no NaN may reach a gradient
            ratio = coefficient / jnp.where(is_zero, 1, amplitude)
            infinite = jax.lax.stop_gradient(coefficient * jnp.inf)
            both[in_form(moment, "omega")] = jnp.where(is_zero, infinite, ratio)
    return both


def as_unknowns(problem: Problem, inputs: Mapping[str, Any], reported: Named) -> dict[str, Rows]:
    """The reverse of `in_both_forms`."""
    known = fixed_values(problem, inputs) | dict(reported)
    values = {unknown.name: reported[unknown.name] for unknown in problem.unknowns}
    for moment in problem.moments:
        if moment.is_aligned:
            pair = reported[in_form(moment, "coefficient")], known[f"{moment.label}.amplitude"]
            quotient = spin_quotient(*_factors(problem, moment, *pair))
            values[moment.name] = quotient * used_rows(problem, moment)
    return values


def in_form(moment: Unknown, form: str) -> str:
    """A moment's name as an "omega" or as a "coefficient"."""
    return moment.name.replace(f".{moment.role}_", f".{form}_", 1)
