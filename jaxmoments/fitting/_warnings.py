"""What a fit says of its input: why a pixel could not be used, and where common gains are biased.

Higher gains make every amplitude smaller. A prior on an amplitude counts in each pixel and the
gains' own only once, so in a large map the joint minimum is biased. So it is where each pixel's
own parameters are barely constrained (Neyman & Scott 1948).
"""

import numpy as np

from jaxmoments._core import AccuracyWarning, InputError, as_float64, is_traced, lowest_datum, warn
from jaxmoments._likelihood import GAINS, Inputs, Problem, is_correlated, is_observed
from jaxmoments.fitting._minima import Estimates, Status

_MANY_PIXELS = 100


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
            return f"bad input at {frequency:g} GHz: {cause}. Mend it, or set the datum to NaN"
    if problem.correlated and inputs.limits is not None:
        is_limit = observed & (inputs.limits[..., pixel % inputs.limits.shape[-1]] != 0)
        covariance = inputs.covariance[..., pixel % inputs.covariance.shape[-1]]
        if (is_limit & is_correlated(covariance, observed, problem.correlated)).any():
            return (
                "bad input: an upper limit whose noise is correlated with other data. Set those "
                "covariances to zero"
            )
    return "bad input: a pivot, a prior or a covariance that cannot be used. Mend or mask it"


def warn_if_gains_are_biased(problem: Problem, inputs: Inputs, found: Estimates) -> None:
    """If most data are limits, or priors move the gains' scale by more than about its error."""
    if GAINS not in found.errors or (count := np.count_nonzero(found.has_fit)) < 2:
        return
    if count >= _MANY_PIXELS and _share_of_limits(inputs, found) > 0.5:
        warn(
            f"Most data of these {count:,} pixels are upper limits, so their common gains may be "
            "biased by several errors. Take the gains from the bright pixels alone.",
            AccuracyWarning,
        )
    gradients = {}  # the slope of -ln p along the logarithm of that scale
    for unknown in (unknown for unknown in problem.of_model if unknown.name.is_signal):
        name, values = unknown.name, found.values[unknown.name]
        if unknown.prior == "normal":
            means, widths = as_float64(inputs.means[name]), as_float64(inputs.widths[name])
            gradients[name] = np.nansum((values - means) * values / widths**2)
        elif unknown.prior == "other" and not problem.densities[name].is_flat:
            gradients[name] = count * len(values)  # which is its mean under any smooth prior
    error = np.median(found.errors[GAINS][:, found.has_fit.argmax()])
    if (shift := abs(sum(gradients.values())) * error) > 1:
        warn(
            f"The priors on {', '.join(gradients)} count in each of {count:,} pixels, and so bias "
            f"the gains by about {shift:.2g} errors. Leave amplitudes and coefficients without "
            "priors (those on omegas do no harm).",
            AccuracyWarning,
        )


def _share_of_limits(inputs: Inputs, found: Estimates) -> float:
    if inputs.limits is None:
        return 0.0
    return float(np.broadcast_to(inputs.limits != 0, inputs.data.shape)[..., found.has_fit].mean())
