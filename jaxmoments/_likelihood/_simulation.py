"""Simulated observations of a pixel, and draws from its priors.

Both are functions of given standard normal numbers, so that a pair with opposite signs is
antithetic and a simulation has derivatives.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxmoments._core import AnyArray, Density, as_float64, safe_divide
from jaxmoments._likelihood._jacobian import Spectra
from jaxmoments._likelihood._pixelwise import only_if_good
from jaxmoments._likelihood._priors import along_last_axis, prior_weights
from jaxmoments._likelihood._problem import Inputs, Named, Problem
from jaxmoments._likelihood._projection import linearise_at
from jaxmoments._likelihood._triangular import solve_transposed, transposed_product
from jaxmoments._likelihood._whitening import Signal, whiten

# Offsets from the middle of a density, each 1.7% beyond the last, from 1e-8 to 1e7 of its size.
_GRID = 1e-6 * np.sinh(np.linspace(-30.0, 30.0, 3584))
_TABLES_AT_ONCE = 1024


def simulate(
    problem: Problem,
    inputs: Inputs,
    values: Named,
    normals: Signal,
    thresholds: Float[Array, "channel stokes"] | None,
) -> dict[str, Signal]:
    """The fields of `inputs` that change if the unknowns have these values and the noise is new.

    Gaps stay gaps. A datum is censored below the limit that the pixel had there or, where it had a
    detection, below `thresholds` times its sigma.
    """
    signal, seen = Spectra(problem, inputs, values).prediction(values), whiten(problem, inputs)
    noise = normals if seen.decorrelation is None else seen.decorrelation.inverse(normals)
    is_used = seen.weight > 0
    sigma = safe_divide(1, seen.weight)
    if problem.residuals == "logarithmic":
        data = signal * jnp.exp(jnp.where(is_used, inputs.sigma, 0) * noise)
    else:
        data = signal + sigma * noise
    changed = {}
    if problem.residuals == "relative":  # so that the weights do not follow the new noise
        changed["sigma"] = safe_divide(sigma, jnp.abs(data))
    if seen.is_limit is not None and thresholds is not None:
        limit = jnp.where(seen.is_limit, seen.data, thresholds) * sigma
        changed["limits"] = (data < limit).astype(float)
        data = jnp.where(data < limit, limit, data)
    return changed | {"data": jnp.where(is_used, data, jnp.nan)}


def share_matrix(problem: Problem, inputs: Inputs, values: Named) -> Float[Array, "row row"]:
    """How far the fit at these values follows the truth, and not the priors.

    In units of the priors' widths, the fitted offsets from their means are `K` times the true ones,
    plus noise. This is `K`, the identity less the fit's covariance, with the linear rows first.
    """
    point = linearise_at(problem, inputs, whiten(problem, inputs), values)
    weights = prior_weights(problem, inputs, point.piece)
    root = solve_transposed(point.whole_triangle, jnp.diag(weights))
    return jnp.eye(len(weights)) - transposed_product(root, root)


def data_shares(problem: Problem, inputs: Inputs, values: Named) -> tuple[Named, Named]:
    """The diagonals of `K` and `K^2`. A true variance `v` is fitted as `K + (v - 1) K^2`."""
    unknowns, shares = [*problem.linear, *problem.nonlinear], share_matrix(problem, inputs, values)
    diagonals = (shares * jnp.eye(len(shares))).sum(axis=1), (shares**2).sum(axis=1)
    return problem.split(diagonals[0], unknowns), problem.split(diagonals[1], unknowns)


def from_normal_scores(
    problem: Problem, inputs: Inputs, name: str, scores: Float[AnyArray, "draw stokes pixel"]
) -> Float[AnyArray, "draw stokes pixel"]:
    """The values at the quantiles of a map's prior at which the scores lie in a standard Normal."""
    if name in problem.densities:
        return _in_each_pixel(_quantile, problem.density(name, inputs), scores)
    return as_float64(inputs.means[name])[None] + as_float64(inputs.widths[name])[None] * scores


def as_normal_scores(
    problem: Problem, inputs: Inputs, name: str, values: Float[AnyArray, "stokes pixel"]
) -> Float[AnyArray, "stokes pixel"]:
    """The inverse of `from_normal_scores`."""
    if name in problem.densities:
        return _in_each_pixel(_normal_score, problem.density(name, inputs), values)
    return (values - as_float64(inputs.means[name])) / as_float64(inputs.widths[name])


@functools.partial(jax.jit, static_argnums=0)
def _in_each_pixel(
    function: Callable[[Density, Array], Array], density: Density, x: Float[Array, "*rows pixel"]
) -> Float[Array, "*rows pixel"]:
    if density.bounds.ndim == 1:
        return function(density, x)

    def of_pixel(pixel: Array) -> Array:
        local = jax.tree.map(lambda leaf: leaf[..., pixel % leaf.shape[-1]], density)
        local = only_if_good(~jnp.isnan(local.bounds).any(), local)
        return along_last_axis(function, local, x[..., pixel])

    found = jax.lax.map(of_pixel, jnp.arange(x.shape[-1]), batch_size=_TABLES_AT_ONCE)
    return jnp.moveaxis(found, 0, -1)


def _quantile(density: Density, scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    x, cdf = _tabulated(density)
    return jnp.interp(ndtr(scores), cdf, x)


def _normal_score(density: Density, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return ndtri(jnp.clip(jnp.interp(values, *_tabulated(density)), 1e-9, 1 - 1e-9))


def _tabulated(density: Density) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """The distribution function, by the trapezoid rule. Many of NumPyro's have no `icdf`."""
    middle = density.middle
    x = jnp.clip(middle + jnp.where(middle == 0, 1, jnp.abs(middle)) * _GRID, *density.inner)
    log_density = jax.vmap(density.log_density)(x)
    heights = jnp.exp(log_density - jax.lax.stop_gradient(log_density.max()))
    masses = jnp.cumsum(jnp.append(0.0, (heights[1:] + heights[:-1]) * jnp.diff(x)))
    return x, masses / masses[-1]
