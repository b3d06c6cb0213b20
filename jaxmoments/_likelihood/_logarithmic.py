"""Residuals in the logarithm, as absolute ones about the best prediction.

Near a prediction `m`, `ln(data / model)` is `ln(data / m) + 1 - model / m`, which is linear again.
Once the linear parameters reproduce `m`, that has the true value and the true gradient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._likelihood._triangular import factorise, solve_upper
from jaxmoments._likelihood._whitening import Signal, Whitened

_TOLERANCE = 1e-8  # in ln m. The objective's error goes as its square
_MOST_ITERATIONS = 60
_LEAST_CURVATURE = 0.3


def as_absolute(
    data: Whitened,
    offset: Signal,
    columns: Float[Array, "linear channel stokes"],
    prior_means: Float[Array, " linear"],
    prior_weights: Float[Array, " linear"],
    stay_relative: Bool[Array, ""] | bool,
) -> Whitened:
    """Turn relative residuals into those. The prediction is `offset` plus any sum of `columns`.

    If the prediction cannot be made positive, the data become NaN.
    """
    if not len(columns):
        return about_prediction(data, jnp.where(stay_relative, _plain(data), offset))
    observed = data.weight > 0
    inverse_sigma = jnp.where(observed, data.data, 1)
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(data.data.dtype).eps))

    def newton_step(carry: tuple[Signal, Array, Array]) -> tuple[Signal, Array, Array]:
        misfit, _, count = carry  # the misfit is ln(data / m)
        root = jnp.sqrt(jnp.maximum(1 + misfit, _LEAST_CURVATURE))
        weight = root * data.weight * jnp.exp(misfit)
        target = data.data * (root + misfit / root) - weight * offset
        found = factorise(
            weight[None] * columns, prior_weights, target, prior_means * prior_weights
        )
        values = solve_upper(found.triangle, found.rhs)
        prediction = offset + (values[:, None, None] * columns).sum(axis=0)
        change = jnp.where(observed, prediction * weight / (root * inverse_sigma) - 1, 0)
        return misfit - jnp.clip(change, -1, 1), ~(jnp.abs(change).max() > tolerance), count + 1

    misfit, is_done, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_ITERATIONS),
        newton_step,
        (data.weight - data.weight, jnp.asarray(stay_relative), jnp.zeros(())),
    )
    return _with_misfit(data, jnp.where(is_done, misfit, jnp.nan))


def about_prediction(data: Whitened, prediction: Signal) -> Whitened:
    """The absolute residuals that have the value and the gradient of those, at this prediction."""
    ratio = jnp.where(data.weight > 0, prediction / _plain(data), 1)
    return _with_misfit(data, -jnp.log(ratio))


def _plain(data: Whitened) -> Signal:
    observed = data.weight > 0
    return jnp.where(observed, data.data, 1) / jnp.where(observed, data.weight, 1)


def _with_misfit(data: Whitened, misfit: Signal) -> Whitened:
    return data._replace(data=data.data * (1 + misfit), weight=data.weight * jnp.exp(misfit))
