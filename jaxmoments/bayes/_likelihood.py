"""The model as a part of a user's own NumPyro model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmoments._core import (
    InputError,
    Name,
    as_values,
    in_float64,
    is_staged,
    unknown_name,
    warn_if_float32,
)
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Marginal,
    Noise,
    Problem,
    as_observations,
    in_both_forms,
    marginalise,
    only_if_good,
    pose,
    whiten,
)
from jaxmoments.instrument import Channels
from jaxmoments.model import Model
from jaxmoments.model._model import Params, check_channels
from jaxmoments.model._priors import Priors


def log_likelihood(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    params: Params,
    *,
    priors: Priors | None = None,
    stokes: str = "I",
    gains: Float[ArrayLike, " channel"] | None = None,
    linear: str = "integrate",
) -> Float[Array, "*pixels"]:
    """The logarithm of each pixel's density of data, at some or all of the parameters.

    It is a pure function, for `numpyro.factor` or any other use under `jit`, `vmap` and `grad`.
    A pixel without data gives zero, and one with bad input NaN.

    Args:
        params: Values by name. They must include every free parameter that is not linear.
        priors: Normal priors of the others, which are otherwise flat with a density of 1.
        gains: The factor by which each channel multiplies the true signal.
        linear: What to do with those left out: "integrate" over them, or "profile", which takes
            the peak of the density times their priors.
    """
    if linear not in ("integrate", "profile"):
        raise unknown_name("`linear`", linear, ("integrate", "profile"))
    shared, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    return _in_each_pixel(
        "A likelihood", _log_likelihood, shared, inputs, is_profile=linear == "profile"
    ).reshape(shape)


def draw_linear(
    model: Model,
    channels: Channels,
    data: Float[ArrayLike, "channel *pixels"],
    sigma: Noise,
    params: Params,
    *,
    key: PRNGKeyArray,
    priors: Priors | None = None,
    stokes: str = "I",
    gains: Float[ArrayLike, " channel"] | None = None,
) -> dict[str, Float[Array, "..."]]:
    """One exact draw of all that `log_likelihood` integrates out, given the same arguments."""
    shared, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    noise_shape = len(shared[0].rows_of(shared[0].linear)), inputs.pixels
    noise = in_float64("A draw", lambda key: jax.random.normal(key, noise_shape), key)
    drawn = _in_each_pixel("A draw", _draw, shared, (inputs, noise))
    shape = shape if stokes == "I" else (len(stokes), *shape)
    return {name: rows.reshape(shape) for name, rows in drawn.items()}


def _pose(
    model: Model,
    channels: Channels,
    data: Any,
    sigma: Any,
    params: Params,
    priors: Priors | None,
    stokes: str,
    gains: Any,
) -> tuple[tuple[Problem, Any], Inputs, tuple[int, ...]]:
    check_channels(channels)
    observations = as_observations(channels, data, sigma, stokes, "absolute")
    problem, inputs = pose(model, channels, observations, priors or {}, stokes, "absolute", params)
    given = {Name(name).in_form("omega") for name in params}
    if missing := [u.name for u in problem.nonlinear if u.name.in_form("omega") not in given]:
        raise InputError(
            f"{', '.join(missing)} cannot be integrated out: only what is linear and has a Normal "
            "or flat prior can. Sample each, and put its value in `params`."
        )
    factors = as_values(1.0 if gains is None else gains, "`gains`")
    if factors.shape not in ((), (len(channels),)):
        raise InputError(f"`gains` has the shape {factors.shape}. Give one for each channel.")
    return (problem, factors.reshape(-1)), inputs, observations.pixel_shape


def _in_each_pixel(what: str, function: Any, shared: Any, maps: Any, **options: Any) -> Any:
    if is_staged(shared, maps):
        warn_if_float32(what)
    found = map_pixels(function, shared, maps, **options)
    # JAX's own arrays, unless they would lose digits.
    return jax.tree.map(jnp.asarray, found) if jnp.result_type(float) == np.float64 else found


def _marginal(shared: tuple[Problem, Array], inputs: Inputs) -> tuple[Marginal, Array, Array]:
    """The integral; and whether the pixel has usable data, and whether it has bad data."""
    seen = whiten(shared[0], inputs)
    is_usable = (seen.observed > 0) & ~seen.is_bad
    (problem, gains), inputs = only_if_good(is_usable, (shared, inputs))
    marginal = marginalise(problem, inputs, whiten(problem, inputs), _given(problem, inputs), gains)
    return marginal, is_usable, seen.is_bad


def _given(problem: Problem, inputs: Inputs) -> dict[str, Array]:
    return {str(unknown.name): inputs.values[unknown.name] for unknown in problem.nonlinear}


def _log_likelihood(shared: tuple[Problem, Array], inputs: Inputs, is_profile: bool) -> Array:
    marginal, is_usable, is_bad = _marginal(shared, inputs)
    value = marginal.log_likelihood - (marginal.log_volume if is_profile else 0)
    if is_profile:  # a pinned row's own prior must leave no trace
        value += sum(u.is_pinned for u in shared[0].linear) * math.log(2 * math.pi) / 2
    return jnp.where(is_usable, value, jnp.where(is_bad, jnp.nan, 0))


def _draw(shared: tuple[Problem, Array], pixel: tuple[Inputs, Array]) -> dict[str, Array]:
    (problem, _), (inputs, noise) = shared, pixel
    marginal, is_usable, _ = _marginal(shared, inputs)
    both = in_both_forms(
        problem, inputs, _given(problem, inputs) | dict(marginal.draw(problem, noise))
    )
    names = [u.name.in_form("coefficient") if u.is_aligned else u.name for u in problem.linear]
    return {str(name): jnp.where(is_usable, both[name], jnp.nan) for name in names}
