"""Explaining a model that no pixel could constrain."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import DegenerateError, InputError, Values, as_float64, is_missing
from jaxmoments.fitting._columns import Spectra
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._triangular import stack
from jaxmoments.model._priors import is_flat

_SINGULAR_BELOW = 1e-14


def check_identifiable(problem: Problem, inputs: Mapping[str, Values]) -> None:
    """Name an SED that is not finite at its pivot, or parameters that are degenerate there."""
    if problem.is_part:
        return
    values = {key: _typical(array) for key, array in inputs.items() if key.startswith("value")}
    with jax.enable_x64(True):
        columns = [np.asarray(column) for column in _jacobian(problem, values)]
    for unknown, rows in zip(problem.unknowns, columns, strict=True):
        if not np.isfinite(rows).all():
            raise _not_finite(problem, unknown.label, values, ~np.isfinite(rows).all(axis=(0, 2)))

    _check_nothing_cancels(problem, values, columns)

    observed = _observed_anywhere(inputs)
    names, matrix = [], []
    for unknown, rows in zip(problem.unknowns, columns, strict=True):
        prior = problem.other_priors.get(unknown.name)
        if unknown.prior == "flat" or (prior is not None and is_flat(prior)):
            for column in rows[int(unknown.is_pinned) :]:
                names.append(unknown.name.replace(".coefficient_", ".omega_"))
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
    """The slope along a mere factor in an SED is rounding error, which looks independent."""
    sizes = {u.name: np.abs(c).max() for u, c in zip(problem.unknowns, columns, strict=True)}
    for unknown in problem.spectral:
        change = sizes[unknown.name] * (abs(values[f"value {unknown.name}"].item()) or 1)
        if unknown.prior == "flat" and change < 1e-14 * sizes.get(f"{unknown.label}.amplitude", 0):
            raise DegenerateError(
                f"{unknown.name!r} is degenerate: it does not change the shape of the spectrum. If "
                "it is a factor, drop it, since each component has an amplitude. Otherwise fix it."
            )


def _about_frequencies(problem: Problem) -> str:
    pivots = (c.nu0 for c in problem.model.components.values() if c.nu0 is not None)
    highest = max(map(np.max, (problem.channels.frequencies, *pivots)))
    return f" Frequencies are in GHz: is {highest:g} meant?" if highest > 2e4 else ""


def _typical(array: Values) -> np.ndarray:
    """One value to stand for a map."""
    sample = as_float64(array[:1, :: max(1, array.shape[-1] // 1000)])
    usable = sample[np.isfinite(sample) & ~is_missing(sample)]
    return np.full((1, 1), np.median(usable) if usable.size else 1.0)


def _observed_anywhere(inputs: Mapping[str, Values]) -> Bool[np.ndarray, "channel stokes"]:
    """Most maps settle this in their first pixels, and so need not be read through."""
    observed = np.zeros(inputs["data"].shape[:2], bool)
    for first in range(0, inputs["data"].shape[-1], 1024):
        data, sigma = (
            as_float64(array if array.shape[-1] == 1 else array[..., first : first + 1024])
            for array in (inputs["data"], inputs["sigma"])
        )
        observed |= (~is_missing(data) & (sigma > 0) & (sigma < np.inf)).any(axis=-1)
        if observed.all():
            break
    return observed


@jax.jit
def _jacobian(problem: Problem, inputs: Inputs) -> list[Float[Array, "row channel stokes"]]:
    """At the pivot, with no moments, and with amplitudes in no special ratio to each other."""
    stokes = len(problem.stokes)
    arbitrary = np.random.default_rng(0)
    values = {}
    for unknown in problem.unknowns:
        if unknown.role == "spectral":
            values[unknown.name] = inputs[f"value {unknown.name}"]
        elif unknown.role == "amplitude":
            values[unknown.name] = jnp.asarray(arbitrary.uniform(1, 3, (stokes, 1)))
    spectra = Spectra(problem, inputs, values)
    shape = (len(problem.channels), stokes, 1)
    return [stack(spectra.row_columns(u, values), shape)[..., 0] for u in problem.unknowns]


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
    pivot = ", ".join(f"{n}={values[f'value {label}.{n}'].item():g}" for n in component.params)
    frequency = problem.channels.frequencies[np.argmax(where)]
    return InputError(
        f"The SED of {label!r}, or a derivative of it, is not finite at {frequency:g} GHz"
        + (f" for the pivot ({pivot})." if pivot else ".")
        + (_about_frequencies(problem) or f" {component._advice_if_not_finite}")
    )
