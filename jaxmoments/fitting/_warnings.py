"""Why a pixel could not be used."""

import numpy as np

from jaxmoments._core import InputError, as_float64, is_traced, lowest_datum, warn
from jaxmoments._likelihood import Inputs, Problem, is_correlated, is_observed
from jaxmoments.fitting._minima import Status


def report_bad_input(
    problem: Problem, inputs: Inputs, status: np.ndarray, pixel_shape: tuple[int, ...]
) -> None:
    """Refuse a bad spectrum, and warn of bad pixels."""
    bad = np.flatnonzero(status == Status.BAD_INPUT)
    if not bad.size:
        return
    cause = Status.BAD_INPUT.message if is_traced(inputs) else _cause(problem, inputs, bad[0])
    if not pixel_shape:
        raise InputError(f"The spectrum has {cause}.")
    first = ", ".join(map(str, np.unravel_index(bad[0], pixel_shape)))
    warn(
        f"{bad.size} of {status.size} pixels, the first at [{first}], are flagged. That one has "
        f"{cause}."
    )


def _cause(problem: Problem, inputs: Inputs, pixel: int) -> str:
    data, sigma = (
        as_float64(array[..., pixel % array.shape[-1]]) for array in (inputs.data, inputs.sigma)
    )
    observed = is_observed(data, sigma)
    is_too_low = {"relative": data == 0, "logarithmic": data <= 0}.get(problem.residuals, False)
    causes = {
        "an infinite datum": np.isinf(data),
        "a datum that looks like UNSEEN times a factor": data < lowest_datum(sigma),
        "a sigma that is not positive": sigma <= 0,
        f"a datum that is not positive, for {problem.residuals} residuals": is_too_low,
    }
    for cause, where in causes.items():
        if (channels := np.flatnonzero((observed & where).any(axis=1))).size:
            frequency = problem.channels.frequencies[channels[0]]
            return f"bad input at {frequency:g} GHz: {cause}. Fix it, or set the datum to NaN"
    if problem.correlated and inputs.limits is not None:
        is_limit = observed & (inputs.limits[..., pixel % inputs.limits.shape[-1]] != 0)
        covariance = inputs.covariance[..., pixel % inputs.covariance.shape[-1]]
        if (is_limit & is_correlated(covariance, observed, problem.correlated)).any():
            return (
                "bad input: an upper limit whose noise is correlated with other data. Set those "
                "covariances to zero"
            )
    return "bad input: a pivot, a prior or a covariance that cannot be used. Fix or mask it"
