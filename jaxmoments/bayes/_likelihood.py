"""The model as a part of a user's own NumPyro model."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmoments._core import (
    InputError,
    append_axes,
    as_float64,
    as_values,
    in_float64,
    unknown_name,
)
from jaxmoments.bayes._marginal import Marginal, marginalise
from jaxmoments.fitting._forms import in_both_forms, in_form
from jaxmoments.fitting._observations import Noise, as_observations
from jaxmoments.fitting._posing import pose
from jaxmoments.fitting._problem import Problem
from jaxmoments.fitting._whitening import whiten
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
    problem, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    function = functools.partial(_log_likelihood, is_profile=linear == "profile")
    return in_float64("A likelihood", function, problem, inputs).reshape(shape)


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
    problem, inputs, shape = _pose(model, channels, data, sigma, params, priors, stokes, gains)
    drawn = in_float64("A draw", _draw, problem, inputs, key)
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
) -> tuple[Problem, dict[str, Any], tuple[int, ...]]:
    check_channels(channels)
    observations = as_observations(channels, data, sigma, stokes, "absolute")
    problem, inputs = pose(model, channels, observations, priors or {}, stokes, "absolute", params)
    given = {name.replace(".omega_", ".coefficient_") for name in params}
    searched = (unknown.name for unknown in problem.nonlinear)
    if missing := [n for n in searched if n.replace(".omega_", ".coefficient_") not in given]:
        raise InputError(
            f"{', '.join(missing)} cannot be integrated out: only what is linear and has a Normal "
            "or flat prior can. Sample each, and put its value in `params`."
        )
    factors = as_values(1.0 if gains is None else gains, "`gains`")
    if factors.shape not in ((), (len(channels),)):
        raise InputError(f"`gains` has the shape {factors.shape}. Give one for each channel.")
    inputs = {key: as_float64(array) for key, array in inputs.items()}
    return problem, inputs | {"gains": append_axes(factors, 3)}, observations.pixel_shape


def _marginal(problem: Problem, inputs: dict[str, Array]) -> tuple[Marginal, Array, Array]:
    """The integral; and the pixels without data, and with bad data."""
    data = whiten(problem, inputs)
    is_unusable = (data.observed == 0) | data.is_bad
    # Stand-in data there, so that no NaN reaches the gradient of what pixels share.
    data = data._replace(weight=jnp.where(is_unusable[None, None], 1.0, data.weight))
    marginal = marginalise(problem, inputs, data, _given(problem, inputs), inputs["gains"])
    return marginal, is_unusable, data.is_bad


def _given(problem: Problem, inputs: dict[str, Array]) -> dict[str, Array]:
    return {unknown.name: inputs[f"value {unknown.name}"] for unknown in problem.nonlinear}


@functools.partial(jax.jit, static_argnames="is_profile")
def _log_likelihood(problem: Problem, inputs: dict[str, Array], is_profile: bool) -> Array:
    marginal, is_unusable, is_bad = _marginal(problem, inputs)
    value = marginal.log_likelihood - (marginal.log_volume if is_profile else 0)
    if is_profile:  # a pinned row's own prior must leave no trace
        value += sum(u.is_pinned for u in problem.linear) * math.log(2 * math.pi) / 2
    return jnp.where(is_unusable, jnp.where(is_bad, jnp.nan, 0), value)


@jax.jit
def _draw(problem: Problem, inputs: dict[str, Array], key: PRNGKeyArray) -> dict[str, Array]:
    marginal, is_unusable, _ = _marginal(problem, inputs)
    drawn = marginal.draw(problem, jax.random.normal(key, marginal.along.shape))
    both = in_both_forms(problem, inputs, _given(problem, inputs) | dict(drawn))
    names = [in_form(u, "coefficient") if u.is_aligned else u.name for u in problem.linear]
    return {name: jnp.where(is_unusable[None], jnp.nan, both[name]) for name in names}
