"""The user's data and noise, checked and with their pixels in a row."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    InputError,
    Values,
    append_axes,
    as_float64,
    broadcast,
    is_missing,
    is_quantity,
    is_traced,
    unknown_name,
)
from jaxmoments._likelihood._noise import Covariance, sigma_and_matrix
from jaxmoments.instrument import Channels
from jaxmoments.model._model import STOKES
from jaxmoments.model._signal_units import as_signal

Noise = Float[ArrayLike, "..."] | Covariance
RESIDUALS = ("absolute", "relative", "logarithmic")


class Observations(NamedTuple):
    """Views of the user's arrays. Sigma has one pixel if it is the same in all."""

    data: Float[Values, "channel stokes pixel"]
    sigma: Float[Values, "channel stokes #pixel"]
    pixel_shape: tuple[int, ...]
    covariance: Float[Values, "row row #rest #pixel"] | None = None
    correlated: str = ""  # between what


def as_observations(
    channels: Channels, data: Any, sigma: Any, stokes: str, residuals: str, is_part: bool = False
) -> Observations:
    """Check the shapes and the noise, and flatten the pixels."""
    if stokes not in STOKES:
        raise unknown_name("`stokes`", stokes, STOKES)
    if residuals not in RESIDUALS:
        raise unknown_name("`residuals`", residuals, RESIDUALS)
    if residuals != "absolute" and is_quantity(sigma):
        raise InputError(f"With {residuals} residuals `sigma` is a fraction. Give a plain number.")
    if residuals != "absolute" and isinstance(sigma, Covariance):
        raise InputError(f"A Covariance needs absolute residuals, not {residuals} ones.")
    data = as_data(data, "data", channels)
    leading = (len(channels),) if stokes == "I" else (len(channels), len(stokes))
    _check_data_shape(data.shape, leading, stokes)
    pixel_shape, flat = data.shape[len(leading) :], (len(channels), len(stokes))
    rows = _reshaped(data, (*flat, math.prod(pixel_shape)))
    if isinstance(sigma, Covariance):
        roots, matrix = sigma_and_matrix(sigma, *flat, pixel_shape)
        observations = Observations(rows, roots, pixel_shape, matrix, sigma.between)
    else:
        roots = _spread(as_data(sigma, "sigma", channels), leading, data.shape)
        roots = _reshaped(roots, (*flat, roots.size // math.prod(flat)))
        observations = Observations(rows, roots, pixel_shape)
    if not (is_part or is_traced(roots, channels)):
        _check_sigma(observations, channels)
    return observations


def _reshaped(array: Values, shape: tuple[int, ...]) -> Values:
    """Under `vmap`, `reshape` would move the mapped axis to the front, and so copy a whole map."""
    if (
        not is_traced(array)
        or array.shape != shape[: array.ndim]
        or math.prod(shape[array.ndim :]) > 1
    ):
        return array.reshape(shape)
    for axis in range(array.ndim, len(shape)):
        array = jnp.stack([array], axis)
    return array


def _spread(sigma: Values, leading: tuple[int, ...], shape: tuple[int, ...]) -> Values:
    """Sigma for each channel and Stokes parameter, and for each pixel if it varies."""
    if sigma.shape in ((), leading[:1], leading):
        sigma = append_axes(sigma, len(shape))
    if sigma.ndim != len(shape) or any(
        mine not in (1, theirs) for mine, theirs in zip(sigma.shape, shape, strict=True)
    ):
        lacks_stokes = len(leading) == 2 and sigma.shape == shape[:1] + shape[2:]
        remedy = (
            "For the same maps in each Stokes parameter, give sigma[:, None]."
            if lacks_stokes
            else "Give a matrix as Covariance(matrix)."
        )
        raise InputError(
            f"`sigma` has the shape {sigma.shape}. It must be a number, one for each channel "
            f"{leading[:1]}, or shaped like the data {shape}. {remedy}"
        )
    if math.prod(sigma.shape[len(leading) :]) == 1:
        return broadcast(sigma.reshape(sigma.shape[: len(leading)]), leading)
    return broadcast(sigma, shape)


def as_data(value: Any, what: str, channels: Channels) -> Values:
    """The array in the type that it came in: maps are converted a chunk at a time."""
    if is_quantity(value):
        return as_signal(value, f"`{what}`", channels.unit)
    if is_traced(value):
        return jnp.asarray(value)
    has_masked_rows = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    try:
        if has_masked_rows or np.ma.isMaskedArray(value):
            array: np.ndarray = np.ma.asarray(value)
        else:
            array = np.asarray(value)
    except ValueError:
        raise InputError(
            f"The rows of `{what}` differ in length. Give each the same pixels."
        ) from None
    if array.dtype.kind not in "fiu":
        remedy = (
            "Give Q and U along a Stokes axis." if array.dtype.kind == "c" else "Use NaN for gaps."
        )
        raise InputError(f"`{what}` must hold real numbers, not {array.dtype}. {remedy}")
    return array


def _check_data_shape(shape: tuple[int, ...], leading: tuple[int, ...], stokes: str) -> None:
    if shape[: len(leading)] == leading:
        return
    axes = "channel" if stokes == "I" else "channel, stokes"
    expected = ", ".join(map(str, leading))
    hint = " Move the channels to the first axis." if leading[0] in shape[1:] else ""
    raise InputError(
        f"`data` has the shape {shape}, but must be ({axes}, *pixels), which is "
        f"({expected}, ...) for these channels and stokes={stokes!r}.{hint}"
    )


def _check_sigma(observations: Observations, channels: Channels) -> None:
    """Refuse noise that spoils a whole channel. A bad value in a map fails its pixel alone."""
    data, sigma = observations[:2]
    if not sigma.size or (as_float64(sigma[..., 0]) > 0).all():
        return
    for channel, stokes in np.ndindex(sigma.shape[:2]):
        row = sigma[channel, stokes]
        if np.any(as_float64(row[:1]) > 0) or np.any(as_float64(row) > 0):
            continue
        if is_traced(data) or not np.all(is_missing(as_float64(data[channel, stokes]))):
            raise InputError(
                f"`sigma` must be positive, but is {as_float64(row[:1])[0]:g} in the channel at "
                f"{channels.frequencies[channel]:g} GHz. To leave a datum out, set it to NaN."
            )
