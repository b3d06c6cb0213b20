"""The fit, from the user's arguments to the result."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Device
from jaxtyping import ArrayLike, Bool, Float

from jaxmoments._core import (
    InputError,
    computed_in_float64,
    is_staged,
    is_traced,
    new_views,
    stop_gradients,
    varying_axes,
)
from jaxmoments._kernels import Progress, choose_devices, placed, with_automatic_axes
from jaxmoments._likelihood import (
    Inputs,
    Noise,
    Problem,
    as_observations,
    check_identifiable,
    pose,
    require_no_gains,
    with_calibration,
)
from jaxmoments.fitting._minima import (
    MAX_STEPS,
    TOLERANCE,
    Estimates,
    GlobalSearch,
    Settings,
    as_search,
    differentiable,
    fit_pixels,
    fit_uniform,
    is_uniform,
    search_pixels,
    undefined_if_unconverged,
)
from jaxmoments.fitting._penalty import Penalty, Whole, as_penalty, as_solver, refined
from jaxmoments.fitting._result import FitResult, as_result, by_name
from jaxmoments.fitting._sharing import (
    Colour,
    Labels,
    Part,
    Pivots,
    as_regions,
    checked_for_bias,
    differentiable_with_shared,
    fit_shared,
)
from jaxmoments.fitting._sky_maps import as_arrays
from jaxmoments.fitting._warnings import report_bad_input
from jaxmoments.instrument import Channels, SkyMaps
from jaxmoments.model import Model, Priors, check_channels

if TYPE_CHECKING:
    from optax import GradientTransformation


_TRIED_FIRST = 128  # pixels, so that a model that none can constrain is refused before a long fit
_LONG_FIT = 2**14

_SHARE_OF_A_PASS = 0.1  # of what is left, where the number of passes is not known


@computed_in_float64
def fit(
    model: Model,
    channels: Channels | SkyMaps,
    data: Float[ArrayLike, "channel *pixels"] | None = None,
    sigma: Noise | None = None,
    *,
    priors: Priors | None = None,
    stokes: str | None = None,
    upper_limits: Bool[ArrayLike, "channel *#pixels"] | None = None,
    calibration: Float[ArrayLike, "*channels"] | None = None,
    offsets: Float[ArrayLike, "*channels"] | None = None,
    shared: Labels | None = None,
    debias: bool = True,
    residuals: str = "absolute",
    search: str | GlobalSearch = "local",
    solver: "GradientTransformation | None" = None,
    penalty: Penalty | None = None,
    keep_covariance: bool = True,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    devices: Sequence[Device] | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """Minimise chi-square plus the priors' terms in each pixel, from the components' values.

    It computes in float64, on every core. Called directly, it returns NumPy arrays. Under `jit`,
    `vmap` or `grad` it is part of your program, and returns arrays in your precision.

    Args:
        model: What to fit.
        channels: The frequencies of the data, and the unit of data, sigma and amplitudes. Or a
            `SkyMaps`, which stands for the channels, `data`, `sigma` and `stokes`.
        data: `(channel, *pixels)`, or `(channel, stokes, *pixels)` for polarisation. A datum
            that is NaN, masked or HEALPix's UNSEEN was not observed.
        sigma: The noise: a number, one for each channel, shaped like the data, or a `Covariance`.
        priors: NumPyro distributions by parameter name, where `*` matches any text. The
            parameters of any may be maps.
        stokes: "I", "QU" or "IQU"; by default "I", or those of a `SkyMaps`. The Stokes parameters
            share the SEDs' parameters.
        upper_limits: True where the datum is a limit, for each channel or shaped like the data.
            Its term is `-2 ln Phi((limit - model) / sigma)`, where sigma is the noise's rms.
        calibration: The fractional rms of each channel's gain; or the gains' covariance, which
            is singular if channels share one. Gains multiply the model, have a Normal prior about
            1, and are fitted. All pixels of one call have the same.
        offsets: The same for a zero level that is added to each channel, in the data's unit.
        shared: For any free parameter of an SED, the pixels that have one value of it: "sky" for
            all, or a map of whole numbers. A pixel with a negative label is left out.
        debias: Whether shared parameters and common gains are corrected for the bias and the
            scatter that the pixels' other parameters give them. False gives the joint minimum.
        residuals: "absolute"; "relative", for `(model / data - 1) / sigma`; or "logarithmic",
            for `ln(model / data) / sigma`. With those two, sigma is a fraction.
        search: "local"; or "global" or a `GlobalSearch`, to fit from many starts and keep the
            best minimum, with the others in `other_minima`. With `shared` or a penalty, only the
            best is kept.
        solver: An optax optimiser, which goes on from that fit with all pixels together.
        penalty: A JAX function of the parameters by name, added to the sum of all pixels'
            objectives. The solver is then L-BFGS by default.
        keep_covariance: The covariance is most of a large result. Errors are always kept.
        max_steps: After this many a pixel is flagged as not converged.
        tolerance: How far above its minimum the objective may end.
        devices: Those that share out the pixels, such as `jax.devices()`. By default, those that
            `data` is sharded over. The result is sharded too.
        progress: Called with the number of pixels that were done since its last call. A fit
            of many passes counts a part of them for each, and one under `jit` reports at its end.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> result = jm.fit(model, channels, [8.0, 4.0, 2.0], 0.1)
        >>> print(f"{result.params['radio.alpha']:.3f} +- {result.errors['radio.alpha']:.3f}")
        -0.500 +- 0.014
    """
    has_solver = solver is not None or penalty is not None
    shares = bool(shared) or calibration is not None or offsets is not None
    is_joint_minimum = penalty is not None or (shares and (has_solver or not debias))
    colour = Colour.of(channels._of_stokes(stokes)) if isinstance(channels, SkyMaps) else None
    channels, data, sigma, stokes = as_arrays(
        channels, data, sigma, stokes, joins_pixels=is_joint_minimum
    )
    check_channels(channels)
    if isinstance(max_steps, numbers.Real) and not max_steps >= 1:
        raise InputError(f"`max_steps` must be 1 or more, not {max_steps}.")
    if isinstance(tolerance, numbers.Real) and not 0 < tolerance <= 1e-4:
        raise InputError(f"`tolerance` must be positive and at most 1e-4, not {tolerance}.")
    data, sigma = with_automatic_axes((data, sigma)) if is_traced(data, sigma) else (data, sigma)
    if calibration is None:
        require_no_gains(data)
    observations = as_observations(channels, data, sigma, stokes, residuals, False, upper_limits)
    shape = observations.pixel_shape
    labelled, cell = as_regions(shared, shape) if shared else (None, None)
    names = labelled.names if labelled else ()
    problem, inputs = pose(
        model, channels, observations, priors or {}, stokes, residuals, {}, names
    )
    problem, inputs = with_calibration(problem, inputs, calibration, offsets)
    if chosen := choose_devices(devices, data):
        problem, inputs = dataclasses.replace(problem, devices=chosen), placed(inputs, chosen)
    has_common = bool(labelled or (problem.roots and inputs.pixels > 1))
    whole: Whole = (
        Part.of(problem, inputs, labelled, cell, colour) if has_common else (problem, inputs)
    )
    settings = Settings(max_steps, tolerance, keep_covariance, debias)
    starts = as_search(search, problem)
    if (has_common or has_solver) and varying_axes(problem, inputs):
        raise InputError(
            "Shared parameters, common gains and a penalty link all pixels, but inside shard_map a "
            "fit sees only one device's. Give `fit` the sharded maps, outside shard_map. If each "
            "shard is a sky by itself, say so with check_vma=False."
        )
    counter = ProgressCounter(progress, inputs.pixels, has_one_pass=not (has_common or has_solver))

    # The minimum is found without derivatives, and so directly under a `grad` outside `jit`. They
    # come afterwards, from the conditions there.
    still, settings = stop_gradients((whole, settings))
    is_direct = not (chosen or is_staged(still, settings))
    minima, pivots = _minimise(still, starts, settings, is_direct, counter)
    if has_solver:
        if isinstance(still, Part) and pivots is not None:
            pivots = checked_for_bias(still, pivots, settings)
        penalty = as_penalty(penalty, by_name(problem, minima[0].values, shape))
        whole = _in_doubles(whole)
        best = refined(as_solver(solver), penalty, shape, settings, whole, minima[0], pivots)
        if is_traced(best):
            best = undefined_if_unconverged(best, whole[1], (problem, penalty))
        minima = [best if chosen or is_traced(best) else jax.tree.map(np.array, best)]
    elif is_staged(whole):
        whole = _in_doubles(whole)
        if pivots is None:
            minima = [differentiable(whole[0], whole[1], found) for found in minima]
        else:
            minima = [differentiable_with_shared(whole, pivots.values, minima[0], settings)]
        minima = [undefined_if_unconverged(found, whole[1], problem) for found in minima]
    counter.finish(is_in_graph=not is_direct)
    if not is_traced(minima[0].status):
        report_bad_input(problem, inputs, np.asarray(minima[0].status), shape)
    model = model if is_direct else new_views(model)
    return as_result(problem, minima, shape, model, is_one_sky=True)


def _minimise(
    whole: Whole,
    search: GlobalSearch | None,
    settings: Settings,
    is_direct: bool,
    progress: Progress,
) -> tuple[list[Estimates], Pivots | None]:
    """The minima, and any shared parameters. A model that no pixel can constrain is refused."""
    pivots, problem, inputs = None, whole[0], whole[1]
    if isinstance(whole, Part):
        pivots, found = fit_shared(whole, search, settings, not is_direct, progress)
        minima, (problem, inputs, *_) = [found], whole.about(pivots.values)
    else:
        if is_direct:
            _try_some_pixels(problem, inputs, settings)
        minima = find_minima(problem, inputs, search, settings, is_direct, progress)
    if is_direct and inputs.pixels and not minima[0].converged.any():
        check_identifiable(problem, inputs)
    return minima, pivots


def _in_doubles(whole: Whole) -> Whole:
    return whole.in_doubles() if isinstance(whole, Part) else (whole[0], whole[1].in_doubles())


def _try_some_pixels(problem: Problem, inputs: Inputs, settings: Settings) -> None:
    if inputs.pixels > _LONG_FIT and problem.nonlinear:
        some = jax.tree.map(lambda array: array[..., :_TRIED_FIRST], inputs)
        if not fit_pixels(problem, some, settings).converged.any():
            check_identifiable(problem, inputs)


def find_minima(
    problem: Problem,
    inputs: Inputs,
    search: GlobalSearch | None,
    settings: Settings,
    is_direct: bool,
    progress: Progress | None = None,
) -> list[Estimates]:
    """The best in each pixel; and after a search, the next best."""
    if search is not None:
        return search_pixels(problem, inputs, search, settings, is_direct, progress)
    found = (
        fit_uniform(problem, inputs, settings)
        if is_direct and is_uniform(problem, inputs)
        else None
    )
    return [found or fit_pixels(problem, inputs, settings, progress)]


class ProgressCounter:
    """What it reports never goes back, and adds up to the number of pixels."""

    def __init__(self, progress: Progress | None, pixels: int, has_one_pass: bool) -> None:
        self._progress, self._pixels, self._has_one_pass = progress, pixels, has_one_pass
        self._fitted = self._reported = 0

    def __call__(self, fitted: int) -> None:
        self._fitted += fitted
        left = (1 - _SHARE_OF_A_PASS) ** (self._fitted / self._pixels)
        self._report(self._fitted if self._has_one_pass else int(self._pixels * (1 - left)))

    def finish(self, is_in_graph: bool) -> None:
        """A compiled program reports all its pixels at once, each time that it runs."""
        if is_in_graph and (progress := self._progress) is not None:

            def report() -> None:
                progress(self._pixels - self._reported)

            jax.debug.callback(report)
        else:
            self._report(self._pixels)

    def _report(self, done: int) -> None:
        if self._progress is not None and done > self._reported:
            self._progress(done - self._reported)
            self._reported = done
