"""The user's data, noise and upper limits, checked and with their pixels flattened."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Numbers,
    Values,
    append_axes,
    array_module,
    as_float64,
    as_masked,
    broadcast,
    is_missing,
    is_quantity,
    is_traced,
    unknown_name,
)
from jaxmoments._likelihood._censored import require_no_limits
from jaxmoments._likelihood._noise import Covariance, is_correlated, sigma_and_matrix
from jaxmoments.instrument import Channels, as_data
from jaxmoments.model import (
    STOKES,
)

Noise = Float[ArrayLike, "..."] | Covariance
RESIDUALS = ("absolute", "relative", "logarithmic")


class Observations(NamedTuple):
    """Views of the user's arrays. Sigma has one pixel if it is the same in all."""

    data: Float[Values, "channel stokes pixel"]
    sigma: Float[Values, "channel stokes #pixel"]
    pixel_shape: tuple[int, ...]
    covariance: Float[Values, "row row #rest #pixel"] | None = None
    correlated: str = ""  # between what
    limits: Bool[Values, "channel stokes #pixel"] | None = None


def as_observations(
    channels: Channels,
    data: Numbers,
    sigma: Noise,
    stokes: str,
    residuals: str,
    is_part: bool = False,
    upper_limits: Numbers | None = None,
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
    if upper_limits is None:
        require_no_limits(data)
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
    limits = _as_limits(upper_limits, leading, data.shape)
    if limits is None:
        return observations
    observations = observations._replace(
        limits=_reshaped(limits, (*flat, limits.size // math.prod(flat)))
    )
    _check_limits(observations, channels, residuals)
    return observations


def _as_limits(given: AnyArray, leading: tuple[int, ...], shape: tuple[int, ...]) -> Values | None:
    """Booleans, spread as sigma is. None if there is no limit, which leaves an ordinary fit."""
    if given is None:
        return None
    limits = jnp.asarray(given) if is_traced(given) else np.ma.filled(as_masked(given), False)
    xp = array_module(limits)
    is_flag = limits.dtype.kind in "iuf" and (xp is jnp or np.isin(limits, (0, 1)).all())
    if limits.dtype.kind != "b" and not is_flag:
        raise InputError(
            "`upper_limits` must be booleans, which are True where the datum is a limit. The "
            "limits themselves go in `data`, and the rms of the noise in `sigma`."
        )
    if (spread := _shape_of_spread(limits.shape, leading, shape)) is None:
        raise InputError(
            f"`upper_limits` has the shape {limits.shape}. Give one boolean for each channel "
            f"{leading[:1]}, or one for each datum {shape}."
        )
    if xp is np and not limits.any():
        return None
    limits = append_axes(limits.astype(bool), len(shape))
    return xp.broadcast_to(limits.reshape(limits.shape[: len(spread)]), spread)


def _check_limits(observations: Observations, channels: Channels, residuals: str) -> None:
    if residuals != "absolute":
        raise InputError(
            f"Upper limits need absolute residuals, not {residuals} ones: at a limit, `sigma` is "
            "the rms of the noise. Give `sigma` in the data's unit."
        )
    data, sigma, _, covariance, between, limits = observations
    if covariance is None or limits is None or is_traced(observations, channels):
        return
    if data.shape[-1] and limits.shape[-1] == covariance.shape[-1] == 1:  # else pixels are flagged
        is_used = ~(is_missing(as_float64(data)).all(axis=-1) | is_missing(sigma[..., 0]))
        is_used &= sigma[..., 0] < np.inf
        clashes = limits[..., 0] & is_used & is_correlated(covariance[..., 0], is_used, between)
        if clashes.any():
            raise InputError(
                f"The upper limit at {channels.frequencies[clashes.any(axis=1).argmax()]:g} GHz "
                "has noise that is correlated with other data, for which its term does not hold. "
                "Set those covariances to zero, or give the measured value in place of the limit."
            )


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


def _shape_of_spread(
    own: tuple[int, ...], leading: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[int, ...] | None:
    """The data's shape, without the pixels unless the array varies over them. None if neither."""
    if own in ((), leading[:1], leading):
        return leading
    if len(own) != len(shape) or any(a not in (1, b) for a, b in zip(own, shape, strict=True)):
        return None
    return leading if math.prod(own[len(leading) :]) == 1 else shape


def _spread(sigma: Values, leading: tuple[int, ...], shape: tuple[int, ...]) -> Values:
    """Sigma for each channel and Stokes parameter, and for each pixel if it varies."""
    if (spread := _shape_of_spread(sigma.shape, leading, shape)) is None:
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
    if spread == leading:
        sigma = append_axes(sigma, len(shape))
        sigma = sigma.reshape(sigma.shape[: len(leading)])
    return broadcast(sigma, spread)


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
