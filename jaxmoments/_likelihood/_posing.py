"""From the user's data, noise, model and priors to a problem and its inputs, all checked."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxmoments._core import (
    MOST_UNKNOWNS,
    AnyArray,
    Density,
    InputError,
    Name,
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
    new_views,
    unknown_name,
)
from jaxmoments._likelihood._calibration import OFFSET_MODES, as_roots
from jaxmoments._likelihood._censored import require_no_limits
from jaxmoments._likelihood._noise import Covariance, is_correlated, sigma_and_matrix
from jaxmoments._likelihood._prior_maps import as_density, as_density_maps, map_shapes
from jaxmoments._likelihood._problem import InInputs, Inputs, Problem, Unknown, list_unknowns
from jaxmoments.instrument import Channels, as_data
from jaxmoments.model import (
    STOKES,
    Model,
    Params,
    Priors,
    match_priors,
    mean_and_width,
    suited_channels,
)

Noise = Float[ArrayLike, "..."] | Covariance
RESIDUALS = ("absolute", "relative", "logarithmic")


class Arguments(NamedTuple):
    """What `fit` and `sample` have in common, as their caller gave it."""

    model: Model
    channels: Channels
    data: Float[AnyArray, "channel *pixels"]
    sigma: Float[AnyArray, "..."] | Covariance
    priors: Priors
    stokes: str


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


def pose(
    model: Model,
    channels: Channels,
    observations: Observations,
    priors: Priors,
    stokes: str,
    residuals: str,
    given: Params | None = None,
    shared: Sequence[str] = (),
) -> tuple[Problem, Inputs]:
    """The problem, and its inputs. `given` parameters have values, and so count as not linear."""
    check_model(model)
    model = model._for_stokes(stokes)._able_to_hold(given or {})
    if shared:  # such a pivot is not the mean of any one pixel
        model = model._with_first_moments(shared)

    def flattened(what: str, name: str, value: Values) -> Values:
        leading = () if Name(name).role == "spectral" or stokes == "I" else (len(stokes),)
        return by_pixel(f"{what} {name!r}", value, leading, observations.pixel_shape)

    data, sigma, _, covariance, _, limits = observations
    inputs = Inputs(data, sigma, covariance, {}, {}, {}, {}, limits)
    values = _free(model, given or {}, stokes, channels.unit)
    for name, value in (model._defaults() | values).items():
        inputs.values[name] = flattened("The value of", name, value)

    densities: dict[str, Density | InInputs] = {}
    for name, prior in match_priors(model, priors).items():
        if name in values:
            raise InputError(f"{name!r} has both a value and a prior. Leave it out of `priors`.")
        if (moments := mean_and_width(name, prior)) is not None:
            for named, value in zip((inputs.means, inputs.widths), moments, strict=True):
                named[name] = flattened("The prior on", name, value)
        elif any(name not in shared or math.prod(shape) != 1 for shape in map_shapes(prior)):
            as_rows = functools.partial(flattened, "The prior on", name)
            inputs.densities[name] = as_density_maps(f"The prior on {name!r}", prior, as_rows)
            densities[name] = InInputs(inputs.densities[name].is_flat)
        else:
            densities[name] = as_density(f"The prior on {name!r}", prior)

    unknowns = list_unknowns(model, stokes, inputs.means, densities, values, shared)
    _check_shared(shared, unknowns, inputs)
    if not unknowns:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use `predict`.")
    for name in (unknown.name for unknown in unknowns if unknown.is_aligned):
        for kind, named in zip(("value", "mean", "width"), inputs[3:6], strict=True):
            if name in named:
                named[name] = _as_spin(kind, name, named[name], len(stokes))
        if name in inputs.densities:
            inputs.densities[name] = _alike_in_q_and_u(name, inputs.densities[name])
    seen = model._without_maps(), channels
    problem = Problem(*seen, densities, unknowns, stokes, residuals, observations.correlated)
    if problem.size > MOST_UNKNOWNS:
        raise InputError(
            f"This model has {problem.size:,} free numbers in each pixel, and the limit is "
            f"{MOST_UNKNOWNS}. Lower the order, or fix some parameters."
        )
    channels = suited_channels(model.components, channels, model._defaults())
    if channels is not problem.channels:
        problem = dataclasses.replace(problem, channels=channels)
    if residuals == "logarithmic" and problem.couples_stokes:
        raise InputError(
            "These polarised moments mix Q and U, which logarithmic residuals cannot follow. Use "
            "absolute or relative ones."
        )
    return new_views(problem), inputs


def with_calibration(
    problem: Problem, inputs: Inputs, calibration: Numbers | None, offsets: Numbers | None
) -> tuple[Problem, Inputs]:
    """With the user's gains and offsets as the last unknowns. Each Stokes has its own offsets."""
    if calibration is None and offsets is None:
        return problem, inputs
    roots = as_roots(problem.channels, calibration, offsets)
    for name, root in roots.items():
        rows = root.shape[1] * (len(problem.stokes) if name == OFFSET_MODES else 1)
        modes = Unknown(Name(name), "", "calibration", rows, "normal", is_linear=False)
        problem = dataclasses.replace(problem, unknowns=(*problem.unknowns, modes), roots=roots)
        inputs = inputs.with_values({name: np.zeros((1, 1))})._replace(
            means=inputs.means | {name: np.zeros((1, 1))},
            widths=inputs.widths | {name: np.ones((1, 1))},
        )
    if problem.size > MOST_UNKNOWNS:
        raise InputError(
            f"With its gains and offsets this fit has {problem.size} free numbers, and the limit "
            f"is {MOST_UNKNOWNS}. Give a covariance in which an instrument's channels share one."
        )
    return problem, inputs


def check_model(model: object) -> None:
    """Refuse a bare component, or anything else."""
    if not isinstance(model, Model):
        raise InputError(
            f"`model` must be a Model(name=component, ...), not {type(model).__name__}."
        )


def _check_shared(shared: Sequence[str], unknowns: Sequence[Unknown], inputs: Inputs) -> None:
    spectral = [unknown.name for unknown in unknowns if unknown.role == "spectral"]
    for name in shared:
        if name not in spectral:
            raise unknown_name("free parameter of an SED in `shared`,", name, spectral)
        is_map = any(name in named and named[name].size > 1 for named in inputs[3:6])
        if is_map or name in inputs.densities:
            raise InputError(
                f"{name!r} is shared, so its start and its prior cannot be maps. Give numbers."
            )
    if shared and len(shared) == len(unknowns):
        raise InputError("Every free parameter is shared. Free an amplitude too.")


def _free(model: Model, given: Params, stokes: str, unit: str) -> dict[str, Values]:
    """The given values, each moment once. A fit's own parameters hold both of its forms."""
    if not given:
        return {}
    values = model._checked(given, unit)
    for name in values:
        if Name(name).in_form("omega") not in model.parameters:
            raise InputError(f"{name!r} is fixed. Give its value to the component, or free it.")
    known = model._defaults() | values
    for label, component in model.components.items():
        amplitude = f"{label}.amplitude"
        is_known = amplitude in values or "amplitude" in component.fixed
        for term, moment in enumerate(component.moments, start=1):
            omega, coefficient = f"{label}.omega_{moment}", f"{label}.coefficient_{moment}"
            if omega in values and is_known and (coefficient in values or stokes != "I"):
                values[coefficient] = model._coefficients(label, known)[term]
                del values[omega]
            elif omega in values and coefficient in values:
                raise InputError(f"{omega!r} and {coefficient!r} are one parameter. Give only one.")
    return values


def _as_spin(kind: str, name: str, rows: Values, stokes: int) -> Values:
    """What Q and U share is the real part of a moment, or the width of both parts."""
    xp = array_module(rows)
    if xp is np and len(rows) > 1 and not np.array_equal(rows[-2], rows[-1], equal_nan=True):
        raise _depends_on_frame(kind, name)
    return rows if kind == "width" else rows * xp.append(xp.ones(stokes - 1), 0)[:, None]


def _alike_in_q_and_u(name: str, density: Density) -> Density:
    """One prior holds for both parts of a spin moment. If traced, a pixel with two is flagged."""
    xp = array_module(density)
    differs = xp.zeros(1, bool)
    for leaf in jax.tree.leaves(density.distribution):
        if leaf.shape[-2] > 1:
            q, u = leaf[..., -2, :], leaf[..., -1, :]
            is_apart = (q != u) & ~(is_missing(q) | is_missing(u))
            differs = differs | is_apart.any(axis=tuple(range(q.ndim - 1)))
    if xp is np and differs.any():
        raise _depends_on_frame("prior", name)
    bounds = xp.where(differs[None, None], np.nan, density.bounds)
    return Density.of_support(density.distribution, bounds, density.inner, density.kinks)


def _depends_on_frame(kind: str, name: str) -> InputError:
    return InputError(
        f"The {kind} given for {name!r} differs between Q and U, so it would depend on the "
        "frame. Give both the same, or fix the pivot and name the coefficient."
    )


def by_pixel(
    what: str, value: Values, leading: tuple[int, ...], pixel_shape: tuple[int, ...]
) -> Values:
    """The value as (stokes or 1, pixel or 1)."""
    if value.size == 1:
        return value.reshape(1, 1)
    shape = leading + pixel_shape
    fits = value.ndim <= len(shape) and all(
        mine in (1, theirs) for mine, theirs in zip(value.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise InputError(f"{what} has the shape {value.shape}, but must be one number or {shape}.")
    return broadcast(value, shape).reshape(math.prod(leading), math.prod(pixel_shape))
