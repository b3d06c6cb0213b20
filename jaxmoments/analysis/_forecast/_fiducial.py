"""A fiducial sky as the problem that its fit would solve, and what that leaves unconstrained."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmoments._core import (
    AccuracyWarning,
    DegenerateError,
    InputError,
    Name,
    Numbers,
    Values,
    append_axes,
    array_module,
    broadcast,
    warn,
)
from jaxmoments._likelihood import (
    Covariance,
    Inputs,
    Noise,
    Problem,
    as_data,
    as_observations,
    by_pixel,
    check_model,
    pose,
    with_calibration,
)
from jaxmoments.fitting import Status
from jaxmoments.instrument import Channels
from jaxmoments.model import Model, Params, Priors, check_channels

_SINGULAR_BELOW = 1e-11


class Fiducial(NamedTuple):
    """Nothing in the problem counts as linear, so that all is expanded about the given values."""

    model: Model  # with those values as its own
    signal: Values
    shape: tuple[int, ...]
    problem: Problem
    inputs: Inputs
    reported: dict[str, Values]  # as rows


def fiducial_problem(
    model: Model,
    channels: Channels,
    params: Params,
    sigma: Noise,
    priors: Priors,
    stokes: str,
    truth: Numbers | None,
    calibration: Numbers | None,
    offsets: Numbers | None,
) -> Fiducial:
    """The data are the truth, or else the model's own signal."""
    check_model(model)
    check_channels(channels)
    holder = model._for_stokes(stokes)._able_to_hold(params)
    values = holder._defaults() | holder._checked(params, channels.unit)
    signal = _signal(holder.predict(channels, params), truth, sigma, channels, stokes)
    observations = as_observations(channels, signal, sigma, stokes, "absolute")
    model, shape = model._with_values(values), observations.pixel_shape
    problem, inputs = pose(model, channels, observations, priors, stokes, "absolute")
    problem, inputs = with_calibration(problem, inputs, calibration, offsets)

    for label, component in holder.components.items():
        amplitude, *terms = holder._coefficients(label, values)
        for moment, term in zip(component.moments, terms, strict=True):
            values[f"{label}.coefficient_{moment}"] = term
            values.setdefault(f"{label}.omega_{moment}", _ratio(term, amplitude))
    spectral = [unknown.name for unknown in problem.spectral]
    leading = () if stokes == "I" else (len(stokes),)
    reported = {
        name: by_pixel(f"The value of {name!r}", value, () if name in spectral else leading, shape)
        for name, value in values.items()
        if name in spectral or Name(name).role != "spectral"
    }
    reported |= {name: inputs.values[name] for name in problem.roots}
    return Fiducial(model, signal, shape, problem.with_nothing_linear(), inputs, reported)


def _signal(
    own: Values, truth: Numbers | None, sigma: Noise, channels: Channels, stokes: str
) -> Values:
    """Spread over any Stokes parameters and pixels that only the noise or the truth has."""
    signal = own if truth is None else as_data(truth, "truth", channels)
    if truth is not None and signal.shape[:1] != own.shape[:1]:
        raise InputError(
            f"`truth` has the shape {signal.shape}. Give the true signal in each of the "
            f"{len(channels)} channels, such as a Population's `spectrum(channels)`."
        )
    shapes = [signal.shape, own.shape, (1,) if stokes == "I" else (1, len(stokes))]
    if not isinstance(sigma, Covariance) and np.ndim(sigma) > 1:
        shapes.append(np.shape(sigma))
    ndim = max(map(len, shapes))
    try:
        shape = np.broadcast_shapes(*(s + (1,) * (ndim - len(s)) for s in shapes))
    except ValueError:
        raise InputError(
            f"The fiducial signal has the shape {own.shape}, which does not suit the truth, "
            f"`sigma` or stokes={stokes!r}. Give them the same axes."
        ) from None
    return broadcast(append_axes(signal, ndim), shape)


def _ratio(term: Values, amplitude: Values) -> Values:
    xp = array_module(term, amplitude)
    with jax.numpy_rank_promotion("allow"):
        return xp.asarray(term / xp.where(amplitude == 0, 1, amplitude))


def report_failures(
    problem: Problem,
    status: Int[np.ndarray, " pixel"],
    triangle: Float[ArrayLike, "row row pixel"],
    shape: tuple[int, ...],
) -> None:
    """Refuse a spectrum that failed, and warn of such pixels."""
    failed = np.flatnonzero((status > Status.AT_BOUND) & (status != Status.NO_DATA))
    if not shape and status[0] == Status.NO_DATA:
        raise InputError("No channel is observed. Give finite values of `sigma` and `truth`.")
    if not failed.size:
        return
    first = Status(status[failed[0]])
    cause = f"The forecast failed: {first.message}."
    if first == Status.DEGENERATE:
        cause = (
            f"Neither data nor priors constrain {_direction(problem, triangle, failed[0])}. Fix "
            "or give a prior to what is named, or lower the order. Nothing constrains the "
            "parameters of an SED whose fiducial amplitude is zero."
        )
    if not shape:
        raise (DegenerateError if first == Status.DEGENERATE else InputError)(cause)
    where = ", ".join(map(str, np.unravel_index(failed[0], shape)))
    warn(
        f"{failed.size} of {status.size} pixels are flagged, the first at [{where}]. {cause}",
        AccuracyWarning,
    )


def _direction(problem: Problem, triangle: Float[ArrayLike, "row row pixel"], pixel: int) -> str:
    """The parameters in the null space, or else in the weakest direction."""
    root = np.asarray(triangle)[..., pixel]
    norms = np.linalg.norm(root, axis=0)
    _, singular, directions = np.linalg.svd(root / np.where(norms == 0, 1, norms))
    null = directions[min(np.count_nonzero(singular > _SINGULAR_BELOW), len(root) - 1) :]
    shares = (null**2).sum(axis=0)
    names = [problem.rows[row].name for row in np.argsort(-shares) if shares[row] > 1e-10]
    listed = ", ".join(dict.fromkeys(name.in_form("omega") for name in names))
    if len(names) == len(null):
        return listed
    return f"{len(null)} combination{'s' * (len(null) > 1)} of {listed}"
