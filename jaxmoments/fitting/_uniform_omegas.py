"""The omegas and their errors, where all pixels have one covariance of their coefficients."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmoments.fitting._estimates import named_rows, row_slices, stored_covariance_names
from jaxmoments.fitting._forms import in_form
from jaxmoments.fitting._problem import Problem

_LONG_RUN = 32_768  # pixels. Threads wait on each other between NumPy's calls, so few are best


def fill_omegas(
    problem: Problem, triangle: Float[np.ndarray, " pair"], found: Any, pixels: range
) -> None:
    """Write them into those pixels of the estimates, with no temporary arrays.

    An omega's variance is `(rest + scale (omega - centre)^2) / amplitude^2`.
    """
    covariance = np.zeros((problem.size, problem.size))
    covariance[np.triu_indices(problem.size)] = triangle
    values: Any = named_rows(problem, found.values)
    places = row_slices(problem, stored_covariance_names(problem))
    for moment in problem.moments:
        name, base = in_form(moment, "omega"), f"{moment.label}.amplitude"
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
