"""Explaining a model that no pixel could constrain."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import (
    DegenerateError,
    InputError,
    Values,
    as_float64,
    typical_value,
)
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood._jacobian import Spectra
from jaxmoments._likelihood._problem import Inputs, Named, Problem
from jaxmoments._likelihood._whitening import is_observed

_SINGULAR_BELOW = 1e-14


def check_identifiable(problem: Problem, inputs: Inputs) -> None:
    """Name an SED that is not finite at its pivot, or parameters that are degenerate there."""
    problem = dataclasses.replace(problem.only(problem.of_model), roots={})
    values = {name: np.full((1, 1), typical_value(rows[0])) for name, rows in inputs.values.items()}
    jacobian = map_pixels(_jacobian, problem, (np.zeros(1), values))[..., 0]
    ends = np.cumsum([problem.width_of(unknown) for unknown in problem.unknowns])
    columns = np.split(jacobian, ends[:-1])
    for unknown, rows in zip(problem.unknowns, columns, strict=True):
        if not np.isfinite(rows).all():
            raise _not_finite(problem, unknown.label, values, ~np.isfinite(rows).all(axis=(0, 2)))

    _check_nothing_cancels(problem, values, columns)

    observed = _observed_anywhere(inputs)
    names, matrix = [], []
    for unknown, rows in zip(problem.unknowns, columns, strict=True):
        prior = problem.densities.get(unknown.name)
        if unknown.prior == "flat" or (prior is not None and prior.is_flat):
            for column in rows[int(unknown.is_pinned) :]:
                names.append(unknown.name.in_form("omega"))
                matrix.append(column[observed])
    if not matrix or not observed.any():
        return
    involved, excess = null_space(np.transpose(matrix))
    if excess:
        culprits = dict.fromkeys(name for name, used in zip(names, involved, strict=True) if used)
        cause = (
            f"{len(names)} free parameters without priors are more than {observed.sum()} data "
            "can constrain"
            if len(names) > observed.sum()
            else "The data cannot tell some parameters apart, or do not depend on them"
        )
        raise DegenerateError(
            f"{cause}. These are degenerate: {', '.join(culprits)}. Fix or give priors to at "
            f"least {excess} of them, or lower the order.{_about_frequencies(problem)}"
        )


def _check_nothing_cancels(
    problem: Problem, values: Mapping[str, Values], columns: list[np.ndarray]
) -> None:
    """The derivative along a mere factor in an SED is rounding error, which looks independent."""
    sizes = {u.name: np.abs(c).max() for u, c in zip(problem.unknowns, columns, strict=True)}
    for unknown in problem.spectral:
        change = sizes[unknown.name] * (abs(values[unknown.name].item()) or 1)
        if unknown.prior == "flat" and change < 1e-14 * sizes.get(unknown.name.amplitude, 0):
            raise DegenerateError(
                f"{unknown.name!r} is degenerate: it does not change the shape of the spectrum. If "
                "it is a factor, drop it, since each component has an amplitude. Otherwise fix it."
            )


def _about_frequencies(problem: Problem) -> str:
    pivots = (c.nu0 for c in problem.model.components.values() if c.nu0 is not None)
    highest = max(map(np.max, (problem.channels.frequencies, *pivots)))
    return f" Frequencies are in GHz: is {highest:g} meant?" if highest > 2e4 else ""


def _observed_anywhere(inputs: Inputs) -> Bool[np.ndarray, "channel stokes"]:
    """Most maps settle this in their first pixels, and so need not be read through."""
    observed = np.zeros(inputs.data.shape[:2], bool)
    for first in range(0, inputs.data.shape[-1], 1024):
        data, sigma = (
            as_float64(array if array.shape[-1] == 1 else array[..., first : first + 1024])
            for array in (inputs.data, inputs.sigma)
        )
        observed |= (is_observed(data, sigma) & (sigma > 0)).any(axis=-1)
        if observed.all():
            break
    return observed


def _jacobian(problem: Problem, pixel: tuple[Array, Named]) -> Float[Array, "row channel stokes"]:
    """At the pivot, with no moments, and with amplitudes in no special ratio to each other."""
    values, arbitrary = dict(pixel[1]), np.random.default_rng(0)
    for unknown in problem.unknowns:
        if unknown.role == "amplitude":
            values[unknown.name] = jnp.asarray(arbitrary.uniform(1, 3, len(problem.stokes)))
    inputs = Inputs(None, None, None, values, {}, {}, {})
    return Spectra(problem, inputs, values).jacobian(problem.unknowns, values)


def null_space(matrix: Float[np.ndarray, "datum parameter"]) -> tuple[np.ndarray, int]:
    """Which columns have a part in the null space, and its dimension."""
    for axis in (0, 1, 0):  # units must not decide the rank
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(size == 0, 1, size)
    _, singular, directions = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    null = directions[np.count_nonzero(singular > _SINGULAR_BELOW * singular[0]) :]
    return (null**2).sum(axis=0) > 1e-12, len(null)


def _not_finite(
    problem: Problem, label: str, values: Mapping[str, Values], where: np.ndarray
) -> InputError:
    component = problem.model.components[label]
    pivot = ", ".join(f"{n}={values[f'{label}.{n}'].item():g}" for n in component.params)
    frequency = problem.channels.frequencies[np.argmax(where)]
    return InputError(
        f"The SED of {label!r}, or a derivative of it, is not finite at {frequency:g} GHz"
        + (f" for the pivot ({pivot})." if pivot else ".")
        + (_about_frequencies(problem) or f" {component._advice_if_not_finite}")
    )
