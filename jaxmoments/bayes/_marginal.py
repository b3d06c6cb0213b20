"""The likelihood with all that is linear integrated out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.fitting._columns import Spectra
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._linearise import linear_columns, linear_priors
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._triangular import MOST_UNROLLED, factorise, solve_transposed, solve_upper
from jaxmoments.fitting._whitening import Whitened

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Marginal(NamedTuple):
    """The integral, and the Gaussian that the linear parameters follow."""

    log_likelihood: Float[Array, " pixel"]
    triangle: Float[Array, "linear linear system pixel"]  # the root of its precision
    along: Float[Array, "linear system pixel"]  # the triangle times its mean

    def draw(self, problem: Problem, noise: Float[Array, "*rows pixel"]) -> Named:
        """The linear parameters, given one standard normal number for each of their rows."""
        right = self.along + noise.reshape(self.along.shape)
        return problem.named_linear(solve_upper(self.triangle, right))

    @property
    def log_volume(self) -> Float[Array, " pixel"]:
        """The logarithm of the integral over the peak of its integrand."""
        diagonal = [self.triangle[place, place] for place in range(len(self.along))]
        terms = ((_LOG_ROOT_TWO_PI - jnp.log(entry)).sum(axis=0) for entry in diagonal)
        return sum(terms, jnp.zeros(1))


def marginalise(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named, gains: Array | float
) -> Marginal:
    """Integrate at these values of the non-linear parameters. A flat prior has the density 1."""
    return _integrate(problem, inputs, data, values, Spectra(problem, inputs, values), gains)


def marginalise_quickly(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named
) -> Marginal:
    """The same value, whose one derivative is the gradient along `values`, and costs less.

    For columns `A` with the triangle `R`, best values `x` and residual `r`, that gradient is
    `r . d(prediction) - trace((R^T R)^-1 A^T dA)`. So nothing is differentiated through the QR.
    """
    if problem.couples_stokes or problem.correlated:
        return marginalise(problem, inputs, data, values, 1.0)
    held = jax.lax.stop_gradient(dict(values))
    spectra = Spectra(problem, inputs, held)
    marginal = _integrate(problem, inputs, data, held, spectra, 1.0)
    best = solve_upper(marginal.triangle, marginal.along)
    whole = held | problem.named_linear(best)
    pull = stored(data.weight * (data.data - data.weight * spectra.prediction(whole)))
    duals = _times_covariance(
        [data.weight**2 * spectra.column(u, held) for u in problem.linear], marginal.triangle
    )

    moved = spectra.shifted({name: values[name] - held[name] for name in held})
    change = pull * moved.prediction(whole | dict(values))
    for dual, unknown in zip(duals, problem.linear, strict=True):
        change -= dual * moved.column(unknown, values)
    total = change.sum(axis=(0, 1))
    return marginal._replace(log_likelihood=marginal.log_likelihood + _only_slope(total))


@jax.custom_jvp
def _only_slope(value: Array) -> Array:
    return jnp.zeros_like(value)


_only_slope.defjvps(lambda tangent, _, __: tangent)


def _times_covariance(columns: list[Array], triangle: Array) -> list[Array]:
    """Substitution with the triangle and its transpose, on whole columns."""
    if not columns:
        return []
    if len(columns) > MOST_UNROLLED:
        solve = jax.vmap(lambda row: solve_upper(triangle, solve_transposed(triangle, row)), 1, 1)
        return list(solve(jnp.stack(columns)))
    solved, places = list(columns), range(len(columns))
    inverses = stored([1 / triangle[i, i][None] for i in places])
    for i in places:
        known = sum(triangle[j, i][None] * solved[j] for j in places[:i])
        solved[i] = stored((solved[i] - known) * inverses[i])
    for i in places[::-1]:
        known = sum(triangle[i, j][None] * solved[j] for j in places[i + 1 :])
        solved[i] = stored((solved[i] - known) * inverses[i])
    return solved


def _integrate(
    problem: Problem,
    inputs: Inputs,
    data: Whitened,
    values: Named,
    spectra: Spectra,
    gains: Array | float,
) -> Marginal:
    def weighed(signal: Array) -> Array:
        return problem.as_systems(data.weigh(gains * signal))

    weights, tops = linear_priors(problem, inputs, data.weight.shape[-1])
    factors = factorise(list(map(weighed, linear_columns(problem, spectra, values))), weights)
    target = problem.as_systems(data.data) - weighed(spectra.prediction(values))
    along, residual = factors.project(target, tops)
    log_peak = log_normal_peak(data.weight) + log_normal_peak(weights)
    if data.decorrelation is not None:
        log_peak += data.decorrelation.log_determinant
    peak = Marginal(
        log_peak - 0.5 * (residual * residual).sum(axis=(0, 1)), factors.triangle, along
    )
    return peak._replace(log_likelihood=peak.log_likelihood + peak.log_volume)


def log_normal_peak(weight: Float[Array, "*rows pixel"]) -> Float[Array, " pixel"]:
    """The logarithm of the peak density of normal distributions, given one over their widths."""
    logarithm = jnp.log(jnp.where(weight > 0, weight, 1)) - _LOG_ROOT_TWO_PI * (weight > 0)
    return logarithm.sum(axis=tuple(range(weight.ndim - 1)))
