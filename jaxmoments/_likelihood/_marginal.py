"""One pixel's likelihood, with all that is linear integrated out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._likelihood._jacobian import Spectra
from jaxmoments._likelihood._priors import normal_priors
from jaxmoments._likelihood._problem import Inputs, Named, Problem
from jaxmoments._likelihood._projection import eliminate_linear
from jaxmoments._likelihood._triangular import solve_transposed, solve_upper
from jaxmoments._likelihood._whitening import Whitened

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Marginal(NamedTuple):
    """The integral, and the Gaussian that the linear parameters follow."""

    log_likelihood: Float[Array, ""]
    triangle: Float[Array, "linear linear"]  # the root of its precision
    along: Float[Array, " linear"]  # the triangle times its mean

    def draw(self, problem: Problem, noise: Float[Array, " linear"]) -> Named:
        """The linear parameters, given one standard normal number for each of their rows."""
        return problem.split(solve_upper(self.triangle, self.along + noise), problem.linear)

    @property
    def log_volume(self) -> Float[Array, ""]:
        """The logarithm of the integral over the peak of its integrand."""
        diagonal = (self.triangle * jnp.eye(len(self.along))).sum(axis=1)
        return (_LOG_ROOT_TWO_PI - jnp.log(diagonal)).sum()


def marginalise(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named, gains: Array | None = None
) -> Marginal:
    """Integrate at these values of the non-linear parameters. A flat prior has the density 1."""
    spectra = Spectra(problem, inputs, values)
    offset, columns = spectra.prediction(values), spectra.jacobian(problem.linear, values)
    if gains is not None:
        offset, columns = offset * gains[:, None], columns * gains[None, :, None]
    factors = eliminate_linear(problem, inputs, data, offset, columns)
    weights = normal_priors(problem, inputs, problem.linear)[1]
    log_peak = log_normal_peak(data.weight) + log_normal_peak(weights)
    if data.decorrelation is not None:
        log_peak += data.decorrelation.log_determinant
    peak = Marginal(log_peak - 0.5 * (factors.residual**2).sum(), factors.triangle, factors.along)
    return peak._replace(log_likelihood=peak.log_likelihood + peak.log_volume)


def marginal_gradient(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named, marginal: Marginal
) -> Named:
    """That of the log-likelihood along `values`, with nothing differentiated through the QR.

    For columns `A` with the triangle `R`, and the residual `r` of the best linear values, it is
    `r . d(prediction) - trace((R^T R)^-1 A^T dA)`.
    """
    spectra, triangle = Spectra(problem, inputs, values), marginal.triangle
    best = marginal.draw(problem, jnp.zeros_like(marginal.along))
    residual = data.data - data.weigh(spectra.prediction({**values, **best}))
    columns = data.weigh(spectra.jacobian(problem.linear, values))
    duals = solve_upper(triangle, solve_transposed(triangle, columns))

    def first_order(moving: Named) -> Array:
        moved = spectra.shifted({name: moving[name] - values[name] for name in values})
        change = (residual * data.weigh(moved.prediction({**moving, **best}))).sum()
        return change - (duals * data.weigh(moved.jacobian(problem.linear, moving))).sum()

    return jax.grad(first_order)(values)


def log_normal_peak(weight: Float[Array, "*rows"]) -> Float[Array, ""]:
    """The logarithm of the peak density of normal distributions, given one over their widths."""
    return (jnp.log(jnp.where(weight > 0, weight, 1)) - _LOG_ROOT_TWO_PI * (weight > 0)).sum()
