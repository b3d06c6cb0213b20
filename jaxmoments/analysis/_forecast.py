"""Fisher errors, and the bias from a sky that the model cannot represent."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmoments._core import (
    AccuracyWarning,
    InputError,
    Values,
    as_float64,
    format_table,
    in_float64,
    is_traced,
    with_error,
)
from jaxmoments.analysis._fiducial import fiducial_problem
from jaxmoments.analysis._unconstrained import report_failures
from jaxmoments.fitting import FitResult, Status, fit
from jaxmoments.fitting._columns import Spectra
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._forms import Named, as_unknowns
from jaxmoments.fitting._implicit import rows_of
from jaxmoments.fitting._linearise import linearise_at
from jaxmoments.fitting._observations import Noise
from jaxmoments.fitting._pixelwise import by_blocks
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import unless_failed, with_errors
from jaxmoments.fitting._result import as_result, by_name
from jaxmoments.fitting._triangular import solve_upper
from jaxmoments.fitting._whitening import whiten
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.model._model import Params
from jaxmoments.model._priors import Priors


class Forecast(eqx.Module):
    """What a fit would give. Printing it gives a table.

    Attributes:
        params: The fiducial value of each free parameter, named and shaped as in a fit.
        bias: How far the true sky, and any prior that is off centre, would move each from there.
        nonlinearity: The chi-square between the model after that move and its linear estimate.
            Above 1 the bias is only a guide. After a refit it is zero.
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
        """A `Status` for each pixel. Under `jit`, only this tells of a degenerate one."""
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
        excess = (
            f"chi2 grows by {round(np.nanmedian(self.chi2), 6):.3g}; channels in {self._fit.unit}"
        )
        return "\n".join([*lines, excess])


def forecast(
    model: Model,
    channels: Channels,
    params: Params,
    sigma: Noise,
    *,
    priors: Priors | None = None,
    stokes: str = "I",
    truth: Float[ArrayLike, "channel *pixels"] | None = None,
    refit: bool = False,
) -> Forecast:
    """The errors and the bias of a fit, without data. It works under `jit`, `vmap` and `grad`.

    The model, channels, sigma, priors and stokes are as for `fit`.

    Args:
        params: The fiducial sky, as for `Model.predict`.
        truth: The signal without noise, shaped like data. By default, the model's own.
        refit: Find the bias by a full fit of `truth`, and the errors at that minimum. Otherwise
            both are of first order about `params`, which holds while the bias is small.

    Raises:
        DegenerateError: If some combination of parameters is unconstrained. It is named.
    """
    if refit and truth is None:
        raise InputError("`refit` needs a `truth` to fit. Give one, or leave `refit` out.")
    posed = fiducial_problem(model, channels, params, sigma, priors or {}, stokes, truth)
    problem, shape = posed.problem, posed.shape
    found = in_float64("A forecast", _linear_forecast, problem, posed.inputs, posed.reported)
    estimates, bias, nonlinearity, triangle = found if is_traced(found) else jax.device_get(found)
    if not is_traced(estimates):
        report_failures(problem, estimates.status, triangle, shape)
    result = as_result(problem, [estimates], shape)
    if refit:
        best = fit(posed.model, channels, posed.signal, sigma, priors=priors, stokes=stokes)
        _warn_of_failed_refit(best)
        offsets = {name: best.params[name] - value for name, value in result.params.items()}
        return Forecast(result.params, offsets, 0 * best.chi2, best)
    if not is_traced(nonlinearity) and np.any(np.asarray(nonlinearity) > 1):
        warnings.warn(
            "The bias is too large for a linear estimate, which is off by a chi-square of "
            f"{np.nanmax(nonlinearity):.3g}. Pass refit=True, or move `params` nearer the truth.",
            AccuracyWarning,
            stacklevel=2,
        )
    offsets = by_name(problem, bias, shape)
    return Forecast(result.params, offsets, nonlinearity.reshape(shape), result)


def _warn_of_failed_refit(best: FitResult) -> None:
    if is_traced(best.status) or np.all(best.converged):
        return
    status = Status(int(np.max(best.status)))
    warnings.warn(f"The refit ended as {status.message}.", AccuracyWarning, stacklevel=3)


@jax.jit
def _linear_forecast(
    problem: Problem, inputs: Mapping[str, Any], reported: Named
) -> tuple[Estimates, Array, Array, Array]:
    inputs = jax.tree.map(as_float64, inputs)
    data = whiten(problem, inputs)
    is_usable = (data.observed > 0) & ~data.is_bad
    for value in jax.tree.leaves(as_unknowns(problem, inputs, reported)):
        is_usable &= jnp.isfinite(value).all(axis=0)
    estimates, *rest = by_blocks(_in_block, problem, (inputs, reported), is_usable)
    cause = jnp.where(
        data.is_bad | (data.observed > 0), Status.BAD_INPUT.value, Status.NO_DATA.value
    )
    status = jnp.where(is_usable, estimates.status, cause)
    estimates = unless_failed(estimates._replace(status=status))
    is_good = status == Status.CONVERGED.value
    bias, nonlinearity, triangle = rest
    return (
        estimates,
        jnp.where(is_good[None], bias, jnp.nan),
        jnp.where(is_good, nonlinearity, jnp.nan),
        triangle,
    )


def _in_block(
    problem: Problem, inputs: Inputs, reported: Named
) -> tuple[Estimates, Array, Array, Array]:
    """One Gauss-Newton step from the fiducial values, by the fit's own QR factorisation."""
    data = whiten(problem, inputs)
    pixels = len(data.observed)
    values = problem.split(problem.join(as_unknowns(problem, inputs, reported), pixels))
    point = linearise_at(problem, inputs, data, values)
    rows, errors, covariance, is_degenerate = with_errors(problem, inputs, point, values, True)
    step = problem.split(solve_upper(point.triangle, point.pull))
    _, bias = jax.jvp(lambda values: rows_of(problem, inputs, values), (values,), (step,))

    spectra = Spectra(problem, inputs, values)
    linear = spectra.prediction(values)
    for unknown in problem.unknowns:
        for column, row in zip(
            spectra.row_columns(unknown, values), step[unknown.name], strict=True
        ):
            linear += column * row[None, None]
    moved = jax.tree.map(jnp.add, values, step)
    miss = data.weigh(Spectra(problem, inputs, moved).prediction(moved) - linear)
    nonlinearity = jnp.nan_to_num((miss**2).sum(axis=(0, 1)), nan=jnp.inf, posinf=jnp.inf)
    chi2 = ((data.data - data.weigh(linear)) ** 2).sum(axis=(0, 1))

    status = jnp.where(is_degenerate, Status.DEGENERATE.value, Status.CONVERGED.value)
    status = jnp.where(jnp.isfinite(point.triangle).all((0, 1)), status, Status.NOT_FINITE.value)
    dof = (data.observed - problem.freedom).astype(jnp.int32)
    estimates = Estimates(rows, errors, covariance, chi2, chi2, dof, 0 * dof, status)
    return estimates, bias, nonlinearity, point.triangle
