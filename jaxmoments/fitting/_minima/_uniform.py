"""A linear fit with the same noise in every pixel, as matrix products.

The solver gives the matrix, and fits any pixel with a gap.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import UNSEEN, AnyArray, Numbers, Values, as_float64, cores
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Point,
    Problem,
    Spectra,
    Whitened,
    has_bad_value,
    held_by_priors,
    linearise_at,
    normal_priors,
    packed_covariance_names,
    reported_names,
    whiten,
    with_errors,
)
from jaxmoments.fitting._minima._estimates import Estimates, Settings, Status
from jaxmoments.fitting._minima._solver import fit_pixels

_LEAST_PIXELS = 4096
_VALUES_IN_CACHE = 125_000
_MOST_CANCELLED = 1e6  # a smaller difference of squares would keep under nine digits
_LARGEST = 1e15  # in sigmas. Beyond it the solver looks for UNSEEN

_LONG_RUN = 32_768  # pixels. Threads wait on each other between NumPy's calls, so few are best


def is_uniform(problem: Problem, inputs: Inputs) -> bool:
    """Whether one matrix serves many pixels."""
    amplitudes = {unknown.label for unknown in problem.unknowns if unknown.role == "amplitude"}
    return (
        not (problem.nonlinear or problem.correlated or problem.couples_stokes)
        and problem.residuals == "absolute"
        and inputs.limits is None
        and all(m.role == "coefficient" and m.label in amplitudes for m in problem.moments)
        and all(array.shape[-1] == 1 for array in jax.tree.leaves(inputs[1:]))
        and inputs.pixels >= _LEAST_PIXELS
    )


class _Response(NamedTuple):
    """`values = solve @ data + start`, and `prediction = design @ values + offset`."""

    solve: Float[Values, "stokes linear channel"]
    start: Float[Values, "stokes linear 1"]
    design: Float[Values, "stokes channel linear"]
    offset: Float[Values, "stokes channel 1"]
    weight: Float[AnyArray, "stokes channel"]
    prior_weights: Float[Values, "stokes linear 1"]
    prior_rhs: Float[AnyArray, "stokes linear 1"]
    errors: Named
    covariance: Float[AnyArray, " pair"]
    held: Float[Values, ""]  # unknowns, by their priors
    is_usable: Bool[Values, ""]


def _response(problem: Problem, inputs: Inputs) -> _Response:
    """All from the solver's own algebra, in a pixel whose data are zero."""
    shape = len(problem.linear), len(problem.stokes)

    def solved(data: Array) -> tuple[Array, tuple[Point, Whitened]]:
        whitened = whiten(problem, inputs._replace(data=data))
        point = linearise_at(problem, inputs, whitened, {})
        return point.linear, (point, whitened)

    # The pixel's own data tell along which channel to differentiate.
    zero = jnp.zeros_like(inputs.data)
    start, solve, (point, data) = jax.jvp(solved, (zero,), (inputs.data,), has_aux=True)
    uncertainty = with_errors(problem, inputs, point, problem.split(start, problem.linear), True)
    spectra = Spectra(problem, inputs, {})
    design = spectra.jacobian(problem.linear, {}).reshape(*shape, *zero.shape).sum(axis=1)
    means, weights = normal_priors(problem, inputs, problem.linear)
    is_usable = jnp.isfinite(solve + start).all() & ~(uncertainty.is_degenerate | data.is_bad)
    start, weights, prior_rhs = (
        rows.reshape(shape).T[..., None] for rows in (start, weights, means * weights)
    )
    return _Response(
        solve=solve.reshape(shape).T,
        start=start,
        design=design.T,
        offset=spectra.prediction({}).T[..., None],
        weight=data.weight.T,
        prior_weights=weights,
        prior_rhs=prior_rhs,
        errors=uncertainty.errors,
        covariance=uncertainty.covariance,
        held=held_by_priors(problem, inputs, point),
        is_usable=is_usable & ~has_bad_value(inputs),
    )


def _response_to_each_channel(problem: Problem, inputs: Inputs) -> _Response:
    channels, stokes, _ = inputs.data.shape
    units = np.broadcast_to(np.eye(channels)[:, None], (channels, stokes, channels))
    found = map_pixels(_response, problem, inputs._replace(data=units))
    first = jax.tree.map(lambda array: array[..., 0], found)
    return first._replace(solve=found.solve, is_usable=found.is_usable.all())


def fit_uniform(problem: Problem, inputs: Inputs, settings: Settings) -> Estimates | None:
    """What all pixels have in common is a view of one value. None if no pixel can be fitted so."""
    response, pixels = _response_to_each_channel(problem, inputs), inputs.pixels
    hides_unseen = ((response.weight > 0) & (response.weight * -UNSEEN < 10 * _LARGEST)).any()
    if hides_unseen or not response.is_usable:
        return None

    def common(value: Numbers) -> np.ndarray:
        return np.broadcast_to(np.asarray(value)[..., None], (*np.shape(value), pixels))

    names, omegas = (
        reported_names(problem),
        {moment.name.in_form("omega") for moment in problem.moments},
    )
    values, chi2 = np.empty((len(names), len(problem.stokes), pixels)), np.empty(pixels)
    dof = np.count_nonzero(response.weight) - problem.freedom
    found = Estimates(
        values=dict(zip(names, values, strict=True)),
        errors={
            n: np.empty(values.shape[1:]) if n in omegas else common(response.errors[n])
            for n in names
        },
        covariance=common(response.covariance) if settings.with_covariance else None,
        chi2=chi2,
        objective=np.empty(pixels)
        if response.prior_weights.any()
        else np.broadcast_to(chi2, pixels),
        dof=common(np.int32(dof)),
        steps=common(np.int32(1)),
        status=common(np.int8(Status.CONVERGED)).copy(),
        effective_dof=common(dof + response.held),
    )
    ends = np.linspace(0, pixels, cores() + 1).astype(int)
    with ThreadPoolExecutor(cores()) as pool:
        fill = functools.partial(_fill, problem, response, inputs.data, values, found)
        others = np.concatenate(list(pool.map(fill, ends[:-1], ends[1:])))
    if not others.size:
        return found
    rest = fit_pixels(problem, inputs._replace(data=inputs.data[..., others]), settings)
    found = jax.tree.map(lambda array: np.require(array, requirements="W"), found)
    for whole, part in zip(*map(jax.tree.leaves, (found, rest)), strict=True):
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
    problem: Problem,
    response: _Response,
    data: Values,
    values: np.ndarray,
    found: Estimates,
    first: int,
    end: int,
) -> np.ndarray:
    """Fit a run of pixels, and return those with a gap or a bad datum, which need the solver."""
    size = 16 * max(4, _VALUES_IN_CACHE // (16 * response.weight.size))
    has_priors, has_offset = response.prior_weights.any(), response.offset.any()
    projection, room = _Projection(response), np.empty((*response.weight.shape, size))
    # The product goes straight into the results, with zeros in the rows of the omegas.
    by_stokes = values.swapaxes(0, 1)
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
            linear = rows[:, places]
            chi2 += _sum_of_squares(coordinates - projection.triangle @ linear)
            offsets = response.prior_weights * linear - response.prior_rhs
            found.objective[part] = chi2 + _sum_of_squares(offsets)
        found.chi2[part] = chi2
    if problem.moments:
        fill_omegas(problem, response.covariance, found, range(first, end))
    return first + np.flatnonzero(np.isnan(found.chi2[first:end]))


def fill_omegas(
    problem: Problem, triangle: Float[np.ndarray, " pair"], found: Estimates, pixels: range
) -> None:
    """Write them into those pixels of the estimates, with no temporary arrays.

    An omega's variance is `(rest + scale (omega - centre)^2) / amplitude^2`.
    """
    covariance = np.zeros((problem.size, problem.size))
    covariance[np.triu_indices(problem.size)] = triangle
    values, width = found.values, len(problem.stokes)
    names = enumerate(packed_covariance_names(problem))
    places = {name: slice(place * width, (place + 1) * width) for place, name in names}
    for moment in problem.moments:
        name, base = moment.name.in_form("omega"), moment.name.amplitude
        pairs = (moment.name, moment.name), (base, moment.name), (base, base)
        variance, cross, scale = (
            np.diag(covariance[places[row], places[column]])[:, None] for row, column in pairs
        )
        centre, rest = cross / scale, np.maximum(variance - cross**2 / scale, 0)
        for start in pixels[::_LONG_RUN]:
            run = np.s_[:, start : min(start + _LONG_RUN, pixels.stop)]
            omega, error, amplitude = values[name][run], found.errors[name][run], values[base][run]
            np.divide(values[moment.name][run], amplitude, out=omega)
            np.subtract(omega, centre, out=error)
            error *= error
            error *= scale
            error += rest
            np.sqrt(error, out=error)
            error /= amplitude
            np.abs(error, out=error)
