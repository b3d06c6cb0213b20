"""The fit, from the user's arguments to the result."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    InputError,
    Values,
    afresh,
    as_float64,
    held_still,
    in_float64,
    is_staged,
    is_traced,
    warn_if_float32,
)
from jaxmoments.fitting._bad_input import report_bad_input
from jaxmoments.fitting._chunks import Progress
from jaxmoments.fitting._devices import choose_devices, placed, with_automatic_axes
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._implicit import differentiable
from jaxmoments.fitting._local import fit_locally
from jaxmoments.fitting._observations import Noise, as_observations
from jaxmoments.fitting._posing import pose
from jaxmoments.fitting._problem import TOLERANCE, Problem
from jaxmoments.fitting._result import FitResult, as_result
from jaxmoments.fitting._search import GlobalSearch, as_search, search_in_graph, search_on_all_cores
from jaxmoments.fitting._sharing._pivots import find_pivots
from jaxmoments.fitting._sharing._regions import Labels, as_regions
from jaxmoments.fitting._sharing._shared import Part
from jaxmoments.fitting._sharing._slopes import differentiable_with_shared
from jaxmoments.fitting._solver import Penalty, as_solver, refined
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.model._model import check_channels
from jaxmoments.model._priors import Priors
from jaxmoments.moments._derivatives import as_pytree

MAX_STEPS = 500


def fit(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    *,
    priors: Priors | None = None,
    stokes: str = "I",
    shared: Labels | None = None,
    residuals: str = "absolute",
    search: str | GlobalSearch = "local",
    solver: Any = None,
    penalty: Penalty | None = None,
    keep_covariance: bool = True,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """Minimise chi-square plus the priors' terms in each pixel, from the components' values.

    Called directly, it works in float64 on every core and returns NumPy arrays. Under `jit`,
    `vmap` or `grad` it is part of your program, in your precision.

    Args:
        model: What to fit.
        channels: The frequencies of the data, and the unit of data, sigma and amplitudes.
        data: `(channel, *pixels)`, or `(channel, stokes, *pixels)` for polarisation. A datum
            that is NaN, masked or HEALPix's UNSEEN was not observed.
        sigma: The noise: a number, one for each channel, shaped like the data, or a `Covariance`.
        priors: NumPyro distributions by parameter name, where `*` matches any text. The mean
            and width of a Normal may be maps.
        stokes: "I", "QU" or "IQU". The Stokes parameters share the SEDs' parameters.
        shared: For any free parameter of an SED, the pixels that have one value of it: "sky" for
            all, or a map of whole numbers. A pixel with a negative label is left out.
        residuals: "absolute"; "relative", for `(model / data - 1) / sigma`; or "logarithmic",
            for `ln(model / data) / sigma`. With those two, sigma is a fraction.
        search: "local"; or "global" or a `GlobalSearch`, to fit from many starts and keep the
            best minimum, with the others in `other_minima`.
        solver: An optax optimiser, which goes on from that fit with all pixels together.
        penalty: A JAX function of the parameters by name, added to the sum of all pixels'
            objectives. The solver is then L-BFGS by default.
        keep_covariance: The covariance is most of a large result. Errors are always kept.
        max_steps: After this many a pixel is flagged as not converged.
        tolerance: How far above its minimum the objective may end.
        devices: Those that share out the pixels, such as `jax.devices()`. By default, those that
            `data` is sharded over. The result is sharded too.
        progress: Called with the number of pixels in each chunk that is done.
    """
    check_channels(channels)
    if isinstance(max_steps, numbers.Real) and not max_steps >= 1:
        raise InputError(f"`max_steps` must be 1 or more, not {max_steps}.")
    if isinstance(tolerance, numbers.Real) and not 0 < tolerance <= 1e-4:
        raise InputError(f"`tolerance` must be positive and at most 1e-4, not {tolerance}.")
    has_solver = solver is not None or penalty is not None
    if shared and (has_solver or search != "local"):
        raise InputError(
            "`shared` goes with neither a global search nor a solver or penalty. Fit the shared "
            "pivots first, and then use those on model.with_pivots(result.params)."
        )
    data, sigma = with_automatic_axes((data, sigma)) if is_traced(data, sigma) else (data, sigma)
    observations = as_observations(channels, data, sigma, stokes, residuals)
    shape = observations.pixel_shape
    regions, cell = as_regions(shared, shape) if shared else (None, None)
    names = () if regions is None else regions.names
    problem, inputs = pose(
        model, channels, observations, priors or {}, stokes, residuals, {}, names
    )
    chosen = choose_devices(devices, data)
    problem = dataclasses.replace(problem, devices=chosen, tolerance=tolerance)
    inputs = placed(inputs, chosen) if chosen else inputs
    is_in_graph = bool(chosen) or is_staged(problem, inputs, max_steps, penalty)
    if is_in_graph:
        warn_if_float32("A fit inside jit, vmap or grad, or on chosen devices,")

    if regions is not None and cell is not None:
        work = functools.partial(_with_shared, max_steps=max_steps, with_covariance=keep_covariance)
        minima = [_in_precision(work, is_in_graph, Part(problem, inputs, regions, cell))]
    else:
        settings = as_search(search, problem)
        still, values = held_still((problem, inputs))
        minima = find_minima(still, values, settings, max_steps, keep_covariance, progress)
        if has_solver:
            arguments = as_solver(solver), penalty and as_pytree(penalty), shape, max_steps
            posed = problem, jax.tree.map(as_float64, inputs), minima[0]
            minima = [_in_precision(lambda p: refined(*p, *arguments), is_in_graph, posed)]
        elif is_staged(problem, inputs):
            inputs = jax.tree.map(as_float64, inputs)
            minima = [differentiable(problem, inputs, found) for found in minima]
    if not is_traced(minima):
        report_bad_input(problem, inputs, np.asarray(minima[0].status), shape)
    return as_result(problem, minima, shape, afresh(model))


def _in_precision(function: Any, is_in_graph: bool, argument: Any) -> Estimates:
    if is_in_graph:
        return function(argument)
    return jax.tree.map(np.array, in_float64("A fit", function, argument))


def find_minima(
    problem: Problem,
    inputs: Mapping[str, Values],
    search: GlobalSearch | None,
    max_steps: int,
    with_covariance: bool,
    progress: Progress | None = None,
) -> list[Estimates]:
    """The best in each pixel; and after a search, the next best."""
    if search is None:
        return [fit_locally(problem, inputs, max_steps, with_covariance, progress)]
    if problem.devices or is_staged(problem, inputs, max_steps):
        return search_in_graph(problem, inputs, search, max_steps, with_covariance)
    return search_on_all_cores(problem, inputs, search, int(max_steps), with_covariance, progress)


def _with_shared(part: Part, max_steps: int, with_covariance: bool) -> Estimates:
    still = held_still(part)
    sweep = functools.partial(still.sums, max_steps=max_steps)
    pivots = find_pivots(still.priors, sweep, max_steps, is_staged(still, max_steps))
    found = still.estimates(pivots, max_steps, with_covariance)
    if not is_staged(part):
        return found
    return differentiable_with_shared(part.for_jax(), pivots.values, found)
