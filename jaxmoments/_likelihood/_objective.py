"""One pixel's likelihood: at given values of all unknowns, or with the linear ones integrated out.

With upper limits that integral has no closed form, so nothing may then count as linear.
"""

import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._likelihood._jacobian import Spectra
from jaxmoments._likelihood._limits import about_limits
from jaxmoments._likelihood._logarithmic import about_prediction
from jaxmoments._likelihood._priors import normal_priors, normal_terms, prior_terms
from jaxmoments._likelihood._problem import Inputs, Named, Problem, Vector
from jaxmoments._likelihood._projection import eliminate_linear
from jaxmoments._likelihood._triangular import solve_transposed, solve_upper
from jaxmoments._likelihood._whitening import Signal, Whitened

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def chi2_and_objective(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The term of the data and their calibration, and that with the priors'."""
    misfit = Misfit(problem, inputs, data, values)
    chi2 = misfit.data.chi2(misfit.residuals)
    if problem.calibration:
        chi2 += normal_terms(problem, inputs, values, problem.calibration)
    return chi2, chi2 + prior_terms(problem, inputs, values)


class Misfit:
    """The residuals at given values, in units of the noise."""

    def __init__(self, problem: Problem, inputs: Inputs, data: Whitened, values: Named) -> None:
        self._problem, self._values = problem, values
        self._spectra = Spectra(problem, inputs, values)
        prediction = self._spectra.prediction(values)
        about = about_prediction if problem.residuals == "logarithmic" else about_limits
        self.data = about(data, prediction)  # ordinary ones, which are the same near here
        self.residuals: Signal = self.data.data - self.data.weigh(prediction)

    def with_linear(self, values: Named) -> "Misfit":
        """The same at other values of the linear unknowns, which leave the spectra as they are."""
        moved = copy.copy(self)
        moved._values = values
        moved.residuals = self.data.data - self.data.weigh(self._spectra.prediction(values))
        return moved

    def descent(self, residuals: Signal) -> Vector:
        """The Jacobian's transpose times any residuals: the linear rows, and then the others.

        With its own residuals, that is minus half the gradient of chi-square.
        """
        return (self.columns() * residuals[None]).sum(axis=(1, 2))

    def columns(self) -> Float[Array, "row channel stokes"]:
        """The Jacobian in units of the noise: the linear rows, and then the others."""
        unknowns = [*self._problem.linear, *self._problem.nonlinear]
        return self.data.weigh(self._spectra.jacobian(unknowns, self._values))


class Gradient(NamedTuple):
    """A log-likelihood's gradient."""

    values: Named  # along the non-linear parameters
    gains: Float[Array, " #channel"] | None
    means: Named  # along those of the linear parameters' Normal priors
    widths: Named


class Marginal(NamedTuple):
    """The integral, and the Gaussian that the linear parameters follow."""

    log_likelihood: Float[Array, ""]
    triangle: Float[Array, "linear linear"]  # the root of its precision
    rhs: Float[Array, " linear"]  # the triangle times its mean

    def draw(self, problem: Problem, noise: Float[Array, " linear"]) -> Named:
        """The linear parameters, given one standard normal number for each of their rows."""
        return problem.split(solve_upper(self.triangle, self.rhs + noise), problem.linear)

    @property
    def log_volume(self) -> Float[Array, ""]:
        """The logarithm of the integral over the peak of its integrand."""
        diagonal = (self.triangle * jnp.eye(len(self.rhs))).sum(axis=1)
        return (_LOG_ROOT_TWO_PI - jnp.log(diagonal)).sum()

    def gradient(
        self,
        problem: Problem,
        inputs: Inputs,
        data: Whitened,
        values: Named,
        gains: Float[Array, " #channel"] | None = None,
        is_profile: bool = False,
    ) -> Gradient:
        """The gradient at the arguments of `marginalise`, with nothing differentiated through QR.

        For columns `A` with the triangle `R`, and the residual `r` of the best linear values, it is
        `r . d(prediction) - trace((R^T R)^-1 A^T dA)`. A profile lacks the trace, which comes from
        the volume. A Normal prior is one more row of `A` and of `r`.
        """

        def seen(signals: Array, gains: Array | None) -> Array:
            return data.weigh(_with_gains(signals, gains))

        spectra, solution = Spectra(problem, inputs, values), solve_upper(self.triangle, self.rhs)
        best = problem.split(solution, problem.linear)
        prediction = spectra.prediction({**values, **best})
        data = about_limits(data, _with_gains(prediction, gains))
        residual = data.data - seen(prediction, gains)
        columns = seen(spectra.jacobian(problem.linear, values), gains)
        duals = solve_upper(self.triangle, solve_transposed(self.triangle, columns))

        def first_order(moving: Named, gains: Array | None) -> Array:
            moved = spectra.shifted({name: moving[name] - values[name] for name in values})
            change = (residual * seen(moved.prediction({**moving, **best}), gains)).sum()
            if is_profile:
                return change
            return change - (duals * seen(moved.jacobian(problem.linear, moving), gains)).sum()

        def priors(means: dict[str, Array], widths: dict[str, Array]) -> tuple[Array, Array]:
            own = inputs._replace(means=means, widths=widths)
            return normal_priors(problem, own, problem.linear)

        (means, weights), pull_back = jax.vjp(priors, inputs.means, inputs.widths)
        # A prior's gradient balances the data's. That of the stronger is a small difference, and
        # loses digits; so does one less the prior's leverage, which is the data's.
        prior_gradients = jnp.where(
            weights**2 > (columns**2).sum(axis=(1, 2)),
            (columns * residual[None]).sum(axis=(1, 2)),
            (solution - means) * weights**2,
        )
        leverages = 1.0 if is_profile else (duals * columns).sum(axis=(1, 2))
        widths = 1 / jnp.where(weights > 0, weights, 1)
        of_priors = pull_back(
            (prior_gradients, (leverages - (prior_gradients * widths) ** 2) * widths)
        )
        return Gradient(*jax.grad(first_order, (0, 1))(values, gains), *of_priors)


def marginalise(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named, gains: Array | None = None
) -> Marginal:
    """Integrate at these values of the non-linear parameters. A flat prior has the density 1."""
    spectra = Spectra(problem, inputs, values)
    offset, columns = spectra.prediction(values), spectra.jacobian(problem.linear, values)
    offset, columns = _with_gains(offset, gains), _with_gains(columns, gains)
    detected = data.weight if data.is_limit is None else jnp.where(data.is_limit, 0, data.weight)
    data = about_limits(data, offset)
    factors = eliminate_linear(problem, inputs, data, offset, columns)
    weights = normal_priors(problem, inputs, problem.linear)[1]
    log_peak = log_normal_peak(detected) + log_normal_peak(weights)
    if data.decorrelation is not None:
        log_peak += data.decorrelation.log_determinant
    peak = Marginal(log_peak - 0.5 * data.chi2(factors.residual), factors.triangle, factors.rhs)
    return peak._replace(log_likelihood=peak.log_likelihood + peak.log_volume)


def marginal_gradient(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named, marginal: Marginal
) -> Named:
    """That of the log-likelihood along `values`, with nothing differentiated through the QR."""
    return marginal.gradient(problem, inputs, data, values).values


def _with_gains(
    signals: Float[Array, "*column channel stokes"], gains: Float[Array, " #channel"] | None
) -> Float[Array, "*column channel stokes"]:
    return signals if gains is None else signals * gains.reshape(*[1] * (signals.ndim - 2), -1, 1)


def log_normal_peak(weight: Float[Array, "*rows"]) -> Float[Array, ""]:
    """The logarithm of the peak density of normal distributions, given one over their widths."""
    return (jnp.log(jnp.where(weight > 0, weight, 1)) - _LOG_ROOT_TWO_PI * (weight > 0)).sum()
