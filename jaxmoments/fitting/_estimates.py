"""What a fit reports of each pixel, as flat arrays, and what their rows are."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._problem import Problem


class Estimates(NamedTuple):
    """Rows of values and errors are in the order of `reported_names`."""

    values: Float[Array, "row pixel"]
    errors: Float[Array, "row pixel"] | Named  # by name where some are views of one value
    covariance: Float[Array, "pair pixel"] | None  # the upper triangle, row by row
    chi2: Float[Array, " pixel"]
    objective: Float[Array, " pixel"]
    dof: Int[Array, " pixel"]
    steps: Int[Array, " pixel"]
    status: Int[Array, " pixel"]


def blank_estimates(
    problem: Problem, pixels: int, with_covariance: bool, make: Callable[..., Any]
) -> Estimates:
    """Room for the estimates, made by NumPy's or JAX's `empty`."""
    size = problem.size
    rows = size + sum(map(problem.width_of, problem.moments))
    return Estimates(
        values=make((rows, pixels), float),
        errors=make((rows, pixels), float),
        covariance=make((size * (size + 1) // 2, pixels), float) if with_covariance else None,
        chi2=make(pixels, float),
        objective=make(pixels, float),
        dof=make(pixels, jnp.int32),
        steps=make(pixels, jnp.int32),
        status=make(pixels, jnp.int8),
    )


def reported_names(problem: Problem) -> list[str]:
    """The free parameters, with each moment in both of its forms."""
    free = _free_names(problem)
    return [n for n in problem.model._all_names() if n.replace(".coefficient_", ".omega_") in free]


def covariance_names(problem: Problem) -> list[str]:
    """Moments count as omegas in intensity, and as coefficients in polarisation."""
    form = ".omega_" if problem.stokes == "I" else ".coefficient_"
    return [name.replace(".omega_", form) for name in _free_names(problem)]


def stored_covariance_names(problem: Problem) -> list[str]:
    """A linear fit keeps that of its coefficients, which all pixels may have in common."""
    names = covariance_names(problem)
    if any(u.role in ("spectral", "omega") or u.prior == "other" for u in problem.unknowns):
        return names
    return [
        name.replace(".omega_", ".coefficient_")
        if f"{name.split('.')[0]}.amplitude" in names
        else name
        for name in names
    ]


def _free_names(problem: Problem) -> list[str]:
    free = {unknown.name.replace(".coefficient_", ".omega_") for unknown in problem.unknowns}
    return [name for name in problem.model._all_names() if name in free]


def row_slices(problem: Problem, names: Sequence[str] | None = None) -> dict[str, slice]:
    """Where each parameter lies among the rows of values and errors, or among those named."""
    spectral = {unknown.name for unknown in problem.spectral}
    slices, first = {}, 0
    for name in reported_names(problem) if names is None else names:
        slices[name] = slice(
            first, first := first + (1 if name in spectral else len(problem.stokes))
        )
    return slices


def named_rows(problem: Problem, rows: Float[Array, "row pixel"] | Named) -> dict[str, Array]:
    """Values or errors by name."""
    if isinstance(rows, Mapping):
        return {name: rows[name] for name in reported_names(problem)}
    return {name: rows[where] for name, where in row_slices(problem).items()}


def as_rows(arrays: Named, names: Sequence[str]) -> Float[Array, "*root row pixel"]:
    """The reverse."""
    return stored(jnp.concatenate([arrays[name] for name in names], axis=-2))
