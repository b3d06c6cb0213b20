"""A linear fit with the same noise in every pixel, as matrix products."""

import functools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import UNSEEN, Values, as_float64
from jaxmoments.fitting._chunks import Job
from jaxmoments.fitting._columns import Spectra
from jaxmoments.fitting._compiler._backends import cores
from jaxmoments.fitting._estimates import Estimates, named_rows, reported_names
from jaxmoments.fitting._forms import in_form
from jaxmoments.fitting._linearise import linear_columns, linear_priors, linearise_at
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import with_errors
from jaxmoments.fitting._routes import split_inputs
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._uniform_omegas import fill_omegas
from jaxmoments.fitting._whitening import whiten

_LEAST_PIXELS = 4096
_VALUES_IN_CACHE = 125_000
_MOST_CANCELLED = 1e6  # a smaller difference of squares would keep under nine digits
_LARGEST = 1e15  # in sigmas. Beyond it the solver looks for UNSEEN


def is_uniform(problem: Problem, inputs: Mapping[str, Values]) -> bool:
    """Whether one matrix serves many pixels."""
    amplitudes = {unknown.label for unknown in problem.unknowns if unknown.role == "amplitude"}
    return (
        not (problem.nonlinear or problem.correlated or problem.couples_stokes)
        and problem.residuals == "absolute"
        and all(m.role == "coefficient" and m.label in amplitudes for m in problem.moments)
        and split_inputs(inputs)[1].keys() == {"data"}
        and inputs["data"].shape[-1] >= _LEAST_PIXELS
    )


class _Response(NamedTuple):
    """`values = solve @ data + start`, and `prediction = design @ values + offset`."""

    solve: Float[Any, "stokes linear channel"]
    start: Float[Any, "stokes linear 1"]
    design: Float[Any, "stokes channel linear"]
    offset: Float[Any, "stokes channel 1"]
    weight: Float[Any, "stokes channel"]
    prior_weights: Float[Any, "stokes linear 1"]
    prior_tops: Float[Any, "stokes linear 1"]
    errors: Float[Any, "row 1"]
    covariance: Float[Any, "pair 1"]
    is_usable: Any


@jax.jit
def _response(problem: Problem, inputs: Inputs) -> _Response:
    """All from the solver's own algebra, at one pixel whose data are zero."""
    zero = jnp.zeros((len(problem.channels), len(problem.stokes), 1))

    def solved(data: Array) -> tuple[Array, Any]:
        own = {**inputs, "data": data}
        whitened = whiten(problem, own)
        point = linearise_at(problem, own, whitened, {})
        return point.linear, (point, whitened)

    start, push, (point, data) = jax.linearize(solved, zero, has_aux=True)
    solve = jax.vmap(push)(jnp.eye(len(zero))[..., None, None] + zero[None])
    values = problem.named_linear(start)
    _, errors, covariance, is_degenerate = with_errors(problem, inputs, point, values, True)
    spectra = Spectra(problem, inputs, {})
    design = jnp.stack([zero + column for column in linear_columns(problem, spectra, {})], axis=2)
    weights, tops = linear_priors(problem, inputs, 1)
    start, offset = start.swapaxes(0, 1), (zero + spectra.prediction({})).swapaxes(0, 1)
    is_finite = jnp.isfinite(solve).all() & jnp.isfinite(start).all()
    return _Response(
        *(solve[..., 0].T, start, design[..., 0].swapaxes(0, 1), offset, data.weight[..., 0].T),
        *(weights.swapaxes(0, 1), tops.swapaxes(0, 1), errors, covariance),
        is_usable=is_finite & ~(is_degenerate | data.is_bad)[0] & (weights >= 0).all(),
    )


def fit_uniform(
    problem: Problem, inputs: Mapping[str, Values], max_steps: int, with_covariance: bool
) -> Estimates | None:
    """What all pixels have in common is a view of one value. None if no pixel can be fitted so."""
    with jax.enable_x64(True):
        response = jax.device_get(_response(problem, split_inputs(inputs)[0]))
    hides_unseen = ((response.weight > 0) & (response.weight * -UNSEEN < 10 * _LARGEST)).any()
    if hides_unseen or not response.is_usable:
        return None
    pixels, rows = inputs["data"].shape[-1], len(response.errors)

    empty: Any = np.empty

    def common(value: Any) -> Any:
        return np.broadcast_to(value, (*np.shape(value)[:-1], pixels))

    chi2, omegas = empty(pixels), {in_form(moment, "omega") for moment in problem.moments}
    errors = {
        name: empty((len(error), pixels)) if name in omegas else common(error)
        for name, error in named_rows(problem, response.errors).items()
    }
    found: Any = Estimates(
        values=empty((rows, pixels)),
        errors=errors,
        covariance=common(response.covariance) if with_covariance else None,
        chi2=chi2,
        objective=empty(pixels) if response.prior_weights.any() else common(chi2),
        dof=common(np.int32(np.count_nonzero(response.weight) - problem.freedom)),
        steps=common(np.int32(1)),
        status=common(np.int8(Status.CONVERGED)).copy(),
    )
    ends = np.linspace(0, pixels, cores() + 1).astype(int)
    with ThreadPoolExecutor(cores()) as pool:
        fill = functools.partial(_fill, problem, response, inputs["data"], found)
        others = np.concatenate(list(pool.map(fill, ends[:-1], ends[1:])))
    if not others.size:
        return found
    job = Job(problem, {**inputs, "data": inputs["data"][..., others]}, max_steps, with_covariance)
    found = found._replace(errors=np.concatenate(list(errors.values())))
    found = jax.tree.map(lambda array: np.require(array, requirements="W"), found)
    for whole, part in zip(
        *map(jax.tree.leaves, (found, job.finish_on_all_cores(None))), strict=True
    ):
        whole[..., others] = part
    return found


class _Projection:
    """The fit in orthonormal coordinates of the weighted design, which are few."""

    def __init__(self, response: _Response) -> None:
        weight = self._weight = response.weight[..., None]
        self._basis, self.triangle = np.linalg.qr(weight * response.design)
        self.to_coordinates = (weight * self._basis).swapaxes(1, 2).copy()
        self.to_values = response.solve @ (self._basis / np.where(weight == 0, np.inf, weight))
        self.start = response.start + response.solve @ response.offset
        self._squared_weight = weight.ravel() ** 2

    def split(self, data: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates, and the part of chi-square that no values can remove."""
        squares = np.square(data, out=room[..., : data.shape[-1]])
        power = self._squared_weight @ squares.reshape(len(self._squared_weight), -1)
        coordinates = self.to_coordinates @ data
        rest = power - _sum_of_squares(coordinates)
        if (cancels := power > _MOST_CANCELLED * rest).any():
            residuals = self._weight * data - self._basis @ coordinates
            rest = np.where(cancels, _sum_of_squares(residuals), rest)
        rest[power > _LARGEST**2] = np.nan
        return coordinates, rest


def _sum_of_squares(rows: Float[np.ndarray, "stokes row pixel"]) -> Float[np.ndarray, " pixel"]:
    return np.einsum("srp,srp->p", rows, rows)


@np.errstate(all="ignore")
def _fill(
    problem: Problem, response: _Response, data: Any, found: Any, first: int, end: int
) -> np.ndarray:
    """Fit a run of pixels, and return those with a gap or a bad datum, which need the solver."""
    size = 16 * max(4, _VALUES_IN_CACHE // (16 * response.weight.size))
    has_priors, has_offset = response.prior_weights.any(), response.offset.any()
    projection, room = _Projection(response), np.empty((*response.weight.shape, size))
    # The product goes straight into the results, with zeros in the rows of the omegas.
    by_stokes = found.values.reshape(-1, len(problem.stokes), data.shape[-1]).swapaxes(0, 1)
    names = reported_names(problem)
    places = [names.index(unknown.name) for unknown in problem.linear]
    placing = np.eye(len(names))[:, places]
    to_rows, start_of_rows = placing @ projection.to_values, placing @ projection.start
    for start in range(first, end, size):
        part = slice(start, min(start + size, end))
        own = np.asarray(as_float64(data[..., part])).swapaxes(0, 1)
        coordinates, chi2 = projection.split(own - response.offset if has_offset else own, room)
        rows = np.matmul(to_rows, coordinates, out=by_stokes[..., part])
        if has_priors:
            rows += start_of_rows
            values = rows[:, places]
            chi2 += _sum_of_squares(coordinates - projection.triangle @ values)
            pulls = response.prior_weights * values - response.prior_tops
            found.objective[part] = chi2 + _sum_of_squares(pulls)
        found.chi2[part] = chi2
    if problem.moments:
        fill_omegas(problem, response.covariance[:, 0], found, range(first, end))
    return first + np.flatnonzero(np.isnan(found.chi2[first:end]))
