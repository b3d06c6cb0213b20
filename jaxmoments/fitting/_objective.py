"""The objective as a function of all unknowns at once, and its slope."""

import copy

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.fitting._columns import Spectra
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._linearise import normal_prior, other_priors
from jaxmoments.fitting._logarithmic import about_prediction
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._whitening import Whitened

Residuals = Float[Array, "channel stokes pixel"]


def chi2_and_objective(
    problem: Problem, inputs: Inputs, data: Whitened, values: Named
) -> tuple[Float[Array, " pixel"], Float[Array, " pixel"]]:
    """The data's term alone, and with the priors'."""
    chi2 = (Misfit(problem, inputs, data, values).residuals ** 2).sum(axis=(0, 1))
    return chi2, chi2 + prior_terms(problem, inputs, values, len(chi2))


def normal_terms(problem: Problem, inputs: Inputs, values: Named) -> Float[Array, " #pixel"]:
    """What the Normal priors add to the objective."""
    total = jnp.zeros(1)
    for unknown in problem.unknowns:
        mean, weight = normal_prior(problem, unknown, inputs)
        total += (((values[unknown.name] - mean) * weight) ** 2).sum(axis=0)
    return total


def prior_terms(problem: Problem, inputs: Inputs, values: Named, pixels: int) -> Array:
    """What all priors add to it."""
    return normal_terms(problem, inputs, values) + other_priors(problem, values, pixels)[0]


def prior_pull(problem: Problem, inputs: Inputs, values: Named, pixels: int) -> dict[str, Array]:
    """Minus half the slope of those terms."""
    slopes = problem.split(other_priors(problem, values, pixels)[1])
    pull = {}
    for unknown in problem.unknowns:
        mean, weight = normal_prior(problem, unknown, inputs)
        pull[unknown.name] = (mean - values[unknown.name]) * weight**2 - slopes.get(unknown.name, 0)
    return pull


class Misfit:
    """The residuals at given values, in units of the noise."""

    def __init__(self, problem: Problem, inputs: Inputs, data: Whitened, values: Named) -> None:
        self._problem, self._values = problem, values
        self._spectra = Spectra(problem, inputs, values)
        prediction = self._spectra.prediction(values)
        is_logarithmic = problem.residuals == "logarithmic"
        self._data = about_prediction(data, prediction) if is_logarithmic else data
        self.residuals: Residuals = self._data.data - self._data.weigh(prediction)

    def with_linear(self, values: Named) -> "Misfit":
        """The same at other values of the linear unknowns, which leave the spectra as they are."""
        moved = copy.copy(self)
        moved._values = values
        prediction = self._data.weigh(self._spectra.prediction(values))
        # Computed again for each column, they would be rounded differently for each.
        moved.residuals = stored(self._data.data - prediction)
        return moved

    def pull(self, residuals: Residuals) -> dict[str, Array]:
        """The Jacobian's transpose times any residuals. With its own, minus half chi2's slope."""
        pull = {}
        for unknown in self._problem.unknowns:
            if self._problem.couples_stokes or self._problem.width_of(unknown) == 1:
                columns = self._spectra.row_columns(unknown, self._values)
                overlaps = [(self._data.weigh(c) * residuals).sum(axis=(0, 1)) for c in columns]
                pull[unknown.name] = jnp.stack(overlaps)
            else:
                column = self._spectra.column(unknown, self._values)
                pull[unknown.name] = (self._data.weigh(column) * residuals).sum(axis=0)
        return pull
