"""From the normal equations to values, errors and covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmoments.fitting._compiler._barrier import stored, together
from jaxmoments.fitting._estimates import Estimates, as_rows, reported_names
from jaxmoments.fitting._objective import normal_terms
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._quick._cholesky import Entries, Entry, dot
from jaxmoments.fitting._quick._normal_equations import Projection, over_stokes, row_of
from jaxmoments.fitting._steps import PerPixel, Standing, Vector


def standing_of(point: Projection, searched: Vector) -> Standing:
    powers = map(over_stokes, point.norms, point.amplitudes, point.amplitudes)
    squares, size = together((point.squares, sum(powers, point.squares[None])[0]))
    return Standing(searched, squares, size, jnp.zeros_like(size))


def estimate_quickly(
    problem: Problem,
    inputs: Inputs,
    point: Projection,
    here: Standing,
    searched: Vector,
    with_covariance: bool,
) -> tuple[Estimates, PerPixel]:
    """The estimates where the step ends; and how far degeneracy inflates the variances."""
    amplitudes = [
        amplitude - dot([shifts[place] for shifts in point.shifts], list(point.step[:, None]))
        for place, amplitude in enumerate(point.amplitudes)
    ]
    values = _named(problem, together(amplitudes), searched)
    rows = _rows(problem, point)
    reach = len(rows) if with_covariance else 1
    upper = together(
        [[_covariance(point, a, b) for b in rows[i:][:reach]] for i, a in enumerate(rows)]
    )
    variances = [row[0] for row in upper]
    covariance = jnp.concatenate(jax.tree.leaves(upper)) if with_covariance else None

    objective = here.squares - point.fall
    chi2 = jnp.maximum(objective - normal_terms(problem, inputs, values), 0)
    dof = jnp.full(len(chi2), len(problem.channels) * len(problem.stokes) - problem.size, jnp.int32)
    errors = jnp.sqrt(stored(jnp.concatenate(variances)))
    found = Estimates(
        as_rows(values, reported_names(problem)), errors, covariance, chi2, objective, dof, dof, dof
    )
    inflation = dot(variances, [row.norm for row in rows])
    for pivot in (*point.linear.inverse, *point.searched.inverse):
        inflation = jnp.where(over_stokes(jnp.sign(pivot)) == len(pivot), inflation, jnp.inf)
    return found, stored(inflation[0])


def _named(problem: Problem, amplitudes: Entries, searched: Vector) -> dict[str, Array]:
    names = [unknown.name for unknown in problem.linear]
    return problem.split(searched) | dict(zip(names, amplitudes, strict=True))


class _Row(NamedTuple):
    """One fitted number, as its responses to the two factorisations."""

    stokes: int
    linear: Entries  # empty for a spectral parameter
    searched: Entries
    norm: Entry


def _rows(problem: Problem, point: Projection) -> list[_Row]:
    def unit(place: int, size: int) -> list[np.ndarray]:
        return list(np.eye(size)[place, :, None, None])

    count, rows = len(point.amplitudes), {}
    followers = together(
        [point.searched.forward([-s for s in shifts]) for shifts in zip(*point.shifts, strict=True)]
    )
    for place, unknown in enumerate(problem.linear):
        own = point.linear.forward(unit(place, count))
        following = followers[place]
        rows[unknown.name] = [
            _Row(s, own, [row_of(e, s) for e in following], row_of(point.norms[place], s))
            for s in range(len(problem.stokes))
        ]
    for place, unknown in enumerate(problem.spectral):
        response = point.searched.forward(unit(place, len(point.shifts)))
        rows[unknown.name] = [_Row(0, [], response, point.norms[count + place])]
    return [row for name in reported_names(problem) for row in rows[name]]


def _covariance(point: Projection, left: _Row, right: _Row) -> Entry:
    total = point.searched.between(left.searched, right.searched)
    if left.linear and right.linear and left.stokes == right.stokes:
        total += row_of(point.linear.between(left.linear, right.linear), left.stokes)
    return total
