"""Residuals in the logarithm, as absolute ones about the best prediction.

Near a prediction `m`, `ln(data / model)` is `ln(data / m) + 1 - model / m`, which is linear again.
Once the linear parameters reproduce `m`, that has the true value and the true slopes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments.fitting._columns import Signal
from jaxmoments.fitting._triangular import factorise, solve_upper
from jaxmoments.fitting._whitening import Whitened

_TOLERANCE = 1e-8  # in ln m. The objective's error goes as its square
_MOST_ITERATIONS = 60
_LEAST_CURVATURE = 0.3


def as_absolute(
    data: Whitened,
    offset: Signal,
    columns: list[Signal],
    prior_weights: Float[Array, "linear stokes pixel"],
    prior_tops: Float[Array, "linear stokes pixel"],
    stay_relative: Bool[Array, " pixel"],
) -> Whitened:
    """Turn relative residuals into those. The prediction is `offset` plus any sum of `columns`.

    A pixel whose prediction cannot be made positive gets NaN.
    """
    observed = data.weight > 0
    inverse_sigma = jnp.where(observed, data.data, 1)
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(data.data.dtype).eps))

    def newton_step(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        misfit, is_done, count = carry  # the misfit is ln(data / m)
        root = jnp.sqrt(jnp.maximum(1 + misfit, _LEAST_CURVATURE))
        weight = root * data.weight * jnp.exp(misfit)
        target = data.data * (root + misfit / root)
        factors = factorise([weight * column for column in columns], prior_weights, unroll=False)
        along, _ = factors.project(target - weight * offset, prior_tops)
        terms = zip(solve_upper(factors.triangle, along), columns, strict=True)
        prediction = sum((value[None] * column for value, column in terms), offset)
        change = jnp.where(observed, prediction * weight / (root * inverse_sigma) - 1, 0)
        misfit = jnp.where(is_done[None, None], misfit, misfit - jnp.clip(change, -1, 1))
        return misfit, is_done | ~(jnp.abs(change).max(axis=(0, 1)) > tolerance), count + 1

    if columns:
        misfit, is_done, _ = jax.lax.while_loop(
            lambda carry: ~carry[1].all() & (carry[2] < _MOST_ITERATIONS),
            newton_step,
            (jnp.zeros_like(data.data), stay_relative, 0),
        )
        misfit = jnp.where(is_done[None, None], misfit, jnp.nan)
        return _with_misfit(data, misfit)
    return about_prediction(data, jnp.where(stay_relative[None, None], _plain(data), offset))


def about_prediction(data: Whitened, prediction: Signal) -> Whitened:
    """The absolute residuals that have the value and the slopes of those, at this prediction."""
    ratio = jnp.where(data.weight > 0, prediction / _plain(data), 1)
    return _with_misfit(data, -jnp.log(ratio))


def _plain(data: Whitened) -> Array:
    observed = data.weight > 0
    return jnp.where(observed, data.data, 1) / jnp.where(observed, data.weight, 1)


def _with_misfit(data: Whitened, misfit: Array) -> Whitened:
    return data._replace(data=data.data * (1 + misfit), weight=data.weight * jnp.exp(misfit))
