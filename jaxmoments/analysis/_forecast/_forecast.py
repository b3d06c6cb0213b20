"""Fisher errors, and the bias from a sky that the model cannot represent."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmoments._core import (
    AccuracyWarning,
    InputError,
    Keywords,
    Values,
    array_module,
    computed_in_float64,
    format_table,
    is_traced,
    replaced,
    warn,
    with_error,
)
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Noise,
    Point,
    Problem,
    Spectra,
    Vector,
    as_unknowns,
    bounds_of,
    has_bad_value,
    in_both_forms,
    kinks_of,
    linearise_at,
    multiply,
    only_if_good,
    other_terms,
    solve_upper,
    transposed_product,
    whiten,
    with_errors,
)
from jaxmoments.analysis._forecast._fiducial import fiducial_problem, report_failures
from jaxmoments.fitting import Estimates, FitResult, Status, as_result, by_name, fit
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, Params, Priors

_CLEAR_OF_AN_END = 2.0  # errors, which leave a Gaussian's width right to 6%


class Forecast(eqx.Module):
    """What a fit would give. Printing it gives a table.

    Attributes:
        params: The fiducial value of each free parameter, named and shaped as in a fit.
        bias: How far the true sky, and any prior that is off centre, would move each from there.
        nonlinearity: The chi-square between the model after that move and its linear estimate.
            Above 1 the bias comes from a full fit. With `refit` it is zero.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> found = jm.forecast(model, channels, {"radio.amplitude": 8.0}, 0.1, truth=[8, 4, 2.2])
        >>> print(f"{found.bias['radio.alpha']:.3f} {found.chi2:.2f}")
        0.020 1.94
    """

    params: dict[str, Float[Values, "..."]]
    bias: dict[str, Float[Values, "..."]]
    nonlinearity: Float[Values, "*pixels"]
    _fit: FitResult

    @property
    def errors(self) -> dict[str, Float[Values, "..."]]:
        """The marginal errors, from the Fisher matrix and the priors' curvature."""
        return self._fit.errors

    @property
    def gain_errors(self) -> Float[Values, " channel"] | None:
        """With `calibration`, how well each channel's gain would be known afterwards."""
        return self._fit.gain_errors

    @property
    def offset_errors(self) -> Float[Values, "channel *stokes"] | None:
        """The same with `offsets`."""
        return self._fit.offset_errors

    @property
    def covariance(self) -> Float[Values, "parameter parameter *pixels"]:
        """Between the parameters in `covariance_names`."""
        return self._fit.covariance

    @property
    def covariance_names(self) -> tuple[str, ...]:
        """The rows of `covariance`, as in a fit."""
        return self._fit.covariance_names

    @property
    def chi2(self) -> Float[Values, "*pixels"]:
        """What the part of the sky that no parameter can absorb would add to a fit's."""
        return self._fit.chi2

    @property
    def status(self) -> Int[Values, "*pixels"]:
        """A `Status` for each pixel. Under `jit`, only this tells of a degenerate one.

        It is AT_BOUND where a prior's bound or kink lies within two errors, or on the way there.
        """
        return self._fit.status

    def _rows(self) -> dict[str, tuple[float, float, float]]:
        """Each number's fiducial value, error and bias; for a map, their medians."""
        values, biases = (
            eqx.tree_at(lambda result: result.params, self._fit, named)._rows()
            for named in (self.params, self.bias)
        )
        rows = {}
        for (name, *own), (_, biased, _) in zip(values, biases, strict=True):
            value, error, bias = (float(np.nanmedian(array)) for array in (*own, biased))
            rows[name] = value, error, bias if abs(bias) > 1e-6 * error else 0.0  # or rounding
        return rows

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Forecast of shape {self.chi2.shape}, traced"
        rows = [
            (name, *with_error(value, error), f"{bias:.2g}", f"{bias / error:.2f}")
            for name, (value, error, bias) in self._rows().items()
        ]
        header = "median pixel" if self.chi2.ndim else "parameter"
        lines = format_table((header, "fiducial", "error", "bias", "bias / error"), rows)
        if common := [(label, error) for label, _, error in self._fit._calibration_rows()]:
            lines += format_table(("calibration", "error"), common)
        excess = (
            f"chi2 grows by {round(np.nanmedian(self.chi2), 6):.3g}; channels in {self._fit.unit}"
        )
        return "\n".join([*lines, excess])


@computed_in_float64
def forecast(
    model: Model,
    channels: Channels,
    params: Params,
    sigma: Noise,
    *,
    priors: Priors | None = None,
    stokes: str = "I",
    calibration: Float[ArrayLike, "*channels"] | None = None,
    offsets: Float[ArrayLike, "*channels"] | None = None,
    truth: Float[ArrayLike, "channel *pixels"] | None = None,
    refit: bool = False,
) -> Forecast:
    """The errors and the bias of a fit, without data. It works under `jit`, `vmap` and `grad`.

    The model, channels, sigma, priors, stokes, calibration and offsets are as for `fit`. The
    fiducial gains are 1 and the offsets 0, and all pixels have them in common.

    Args:
        params: The fiducial sky, as for `Model.predict`.
        truth: The signal without noise, shaped like data. By default, the model's own.
        refit: Find the bias by a full fit of `truth`, and the errors at that minimum. Otherwise
            the errors are those at `params`, and the bias is of first order wherever that holds.

    Raises:
        DegenerateError: If some combination of parameters is unconstrained. It is named.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> found = jm.forecast(model, channels, {"radio.amplitude": 8.0}, 0.1)
        >>> print(f"{found.errors['radio.alpha']:.3f}")
        0.014
    """
    if refit and truth is None:
        raise InputError("`refit` needs a `truth` to fit. Give one, or leave `refit` out.")
    posed = fiducial_problem(
        model, channels, params, sigma, priors or {}, stokes, truth, calibration, offsets
    )
    problem, shape = posed.problem, posed.shape
    maps = posed.inputs, posed.reported
    found = map_pixels(_forecast_pixel, (problem, None), maps)
    if found.calibration is not None and posed.inputs.pixels > 1:
        found = map_pixels(_forecast_pixel, (problem, _in_common(*found.calibration)), maps)
    estimates, bias, nonlinearity = found[:3]
    if not is_traced(found):
        report_failures(problem, estimates.status, found.triangle, shape)
        _warn_of_bounds(problem, found.is_near_an_end)
    result = as_result(problem, [estimates], shape, is_one_sky=True)
    if problem.roots:  # by which gains are labelled
        result = replaced(result, channels=problem.channels)
    biases, nonlinearity = by_name(problem, bias, shape), nonlinearity.reshape(shape)
    is_large, is_known = nonlinearity > 1, not is_traced(nonlinearity)
    if not refit and not (is_large.any() if is_known else truth is not None):
        return Forecast(result.params, biases, nonlinearity, result)

    options: Keywords = {"calibration": calibration, "offsets": offsets}
    best = fit(posed.model, channels, posed.signal, sigma, priors=priors, stokes=stokes, **options)
    _warn_of_failed_refit(best, is_large | refit)
    shifts = {name: best.params[name] - value for name, value in result.params.items()}
    if refit:
        return Forecast(result.params, shifts, 0 * best.chi2, best)
    if is_known:
        warn(
            "The bias is too large for a linear estimate, which is off by a chi-square of "
            f"{np.nanmax(nonlinearity):.3g}, so it comes from a full fit. The errors are those at "
            "`params`. For those at the fit's minimum, pass refit=True.",
            AccuracyWarning,
        )
    xp = array_module(best, nonlinearity)

    def chosen(fitted: Values, linear: Values) -> Values:
        return xp.where(xp.broadcast_to(is_large, linear.shape), fitted, linear)

    biases = {name: chosen(shifts[name], linear) for name, linear in biases.items()}
    result = replaced(result, chi2=chosen(best.chi2, result.chi2))
    return Forecast(result.params, biases, nonlinearity, result)


def _warn_of_failed_refit(best: FitResult, is_used: Bool[Values, "*pixels"]) -> None:
    if is_traced(best.status) or np.all(best.converged | ~is_used):
        return
    status = Status(int(np.max(best.status * is_used)))
    warn(f"The refit ended as {status.message}.", AccuracyWarning)


def _warn_of_bounds(problem: Problem, is_near: Bool[np.ndarray, "row pixel"]) -> None:
    if names := dict.fromkeys(
        row.name for row, own in zip(problem.rows, is_near, strict=True) if own.any()
    ):
        where = f" in {is_near.any(axis=0).sum():,} pixels" * (is_near.shape[-1] > 1)
        warn(
            f"For {', '.join(names)}{where}, the fiducial or the biased value is beyond a prior's "
            f"bound, or within {_CLEAR_OF_AN_END:g} errors of a bound or a kink. A Fisher forecast "
            "cannot see those, so its errors and bias do not hold. Use a Normal prior, or `sample` "
            "the fiducial signal.",
            AccuracyWarning,
        )


class _Common(NamedTuple):
    """The last rows of the triangle of all pixels together, which are those of the calibration."""

    triangle: Float[Values, "mode mode"]
    rhs: Float[Values, " mode"]
    pixels: Float[Values, ""]


def _in_common(curvature: Values, descent: Values, has_fit: Values) -> _Common:
    """From what each pixel's data say. The prior counts once."""
    xp = array_module(curvature)
    lower = xp.linalg.cholesky(curvature.sum(axis=-1) + np.eye(len(descent)))
    return _Common(
        lower.T, xp.linalg.solve(lower, descent.sum(axis=-1)), xp.maximum(has_fit.sum(), 1.0)
    )


class _Pixel(NamedTuple):
    estimates: Estimates
    bias: Named
    nonlinearity: Float[Array, ""]
    triangle: Float[Array, "row row"]
    is_near_an_end: Bool[Array, " row"]
    calibration: tuple[Array, Array, Array] | None  # the arguments of `_in_common`


def _forecast_pixel(shared: tuple[Problem, _Common | None], pixel: tuple[Inputs, Named]) -> _Pixel:
    """One Gauss-Newton step from the fiducial values, by the fit's own QR factorisation."""
    problem, modes = shared[0], len(shared[0].rows_of(shared[0].calibration))
    seen = whiten(problem, pixel[0])
    is_finite = jnp.isfinite(problem.join(as_unknowns(problem, *pixel))).all()
    is_usable = (seen.observed > 0) & ~seen.is_bad & is_finite
    is_usable &= ~has_bad_value(pixel[0]._replace(values={}))  # of the priors
    (problem, common), (inputs, reported) = only_if_good(is_usable, (shared, pixel))
    data, x = whiten(problem, inputs), problem.join(as_unknowns(problem, inputs, reported))
    values = problem.split(x)
    point = linearise_at(problem, inputs, data, values)
    if common is not None:
        point = point._replace(
            triangle=point.triangle.at[-modes:, -modes:].set(common.triangle),
            rhs=point.rhs.at[-modes:].set(common.rhs),
        )
    *uncertainty, is_degenerate = with_errors(problem, inputs, point, values, True)
    step = solve_upper(point.triangle, point.rhs)
    _, bias = jax.jvp(lambda x: in_both_forms(problem, inputs, problem.split(x)), (x,), (step,))

    spectra, moved = Spectra(problem, inputs, values), problem.split(x + step)
    change = (spectra.jacobian(problem.nonlinear, values) * step[:, None, None]).sum(axis=0)
    linear = spectra.prediction(values) + change
    miss = data.weigh(Spectra(problem, inputs, moved).prediction(moved) - linear)
    is_near = _is_near_an_end(problem, inputs, point, step)
    nonlinearity = (miss**2).sum() + jnp.where(
        is_near.any(), 0, _miss_of_priors(problem, inputs, point, step)
    )
    chi2 = ((data.data - data.weigh(linear)) ** 2).sum()
    if modes:
        chi2 += (step[-modes:] ** 2).sum() / (1 if common is None else common.pixels)

    status = jnp.where(is_near.any(), Status.AT_BOUND.value, Status.CONVERGED.value)
    status = jnp.where(is_degenerate, Status.DEGENERATE.value, status)
    status = jnp.where(jnp.isfinite(point.triangle).all(), status, Status.NOT_FINITE.value)
    cause = jnp.where(
        seen.is_bad | (seen.observed > 0), Status.BAD_INPUT.value, Status.NO_DATA.value
    )
    counts = data.observed - problem.freedom, jnp.zeros(()), jnp.where(is_usable, status, cause)
    estimates = Estimates._make([*uncertainty, chi2, chi2, *counts, counts[0]]).unless_failed()
    results = bias, jnp.nan_to_num(nonlinearity, nan=jnp.inf, posinf=jnp.inf)
    bias, nonlinearity = jax.tree.map(
        lambda own: jnp.where(estimates.has_fit, own, jnp.nan), results
    )
    calibration = None
    if modes and common is None:
        triangle, rhs = point.triangle[-modes:, -modes:], point.rhs[-modes:]
        own = (
            transposed_product(triangle, triangle) - np.eye(modes),
            multiply(triangle.T, rhs),
            1.0,
        )
        calibration = jax.tree.map(lambda array: jnp.where(estimates.has_fit, array, 0), own)
    is_near &= estimates.has_fit
    return _Pixel(estimates, bias, nonlinearity, point.triangle, is_near, calibration)


def _is_near_an_end(
    problem: Problem, inputs: Inputs, point: Point, step: Vector
) -> Bool[Array, " row"]:
    """Whether a bound or a kink lies where the forecast takes the prior to be smooth."""
    root = solve_upper(point.triangle, jnp.eye(len(step)))
    margin = _CLEAR_OF_AN_END * jnp.sqrt((root**2).sum(axis=1))
    low = jnp.minimum(point.x, point.x + step - margin)
    high = jnp.maximum(point.x, point.x + step + margin)
    lower, upper = bounds_of(problem, inputs)
    has_kink = [
        ((low[row] <= kinks) & (kinks <= high[row])).any() if kinks.size else False
        for row, kinks in enumerate(kinks_of(problem, inputs))
    ]
    return (low < lower) | (high > upper) | jnp.array(has_kink)


def _miss_of_priors(
    problem: Problem, inputs: Inputs, point: Point, step: Vector
) -> Float[Array, ""]:
    """By how much the priors' terms after the step differ from their parabolas."""
    before, after = (
        other_terms(problem, inputs, problem.split(x)) for x in (point.x, point.x + step)
    )
    parabolas = 2 * point.piece.gradient * step + jnp.maximum(point.piece.curvature, 0) * step**2
    return jnp.abs(after - before - parabolas.sum())
