"""Simulations of a map's pixels from their fits, with fixed random numbers.

An unknown with a prior is drawn anew from it. Users' priors are often wider than the sky's scatter,
so the draws' variance is scaled until fits to the simulations scatter as those to the data do.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import AnyArray, array_module, is_staged
from jaxmoments._likelihood import (
    Named,
    Unknown,
    as_normal_scores,
    data_shares,
    from_normal_scores,
    inverse_root,
    map_good_pixels,
    simulate,
)
from jaxmoments.fitting._minima import Good, without_inner_loop
from jaxmoments.fitting._sharing._regions import Vector
from jaxmoments.fitting._sharing._shared import Part

_BLOCK = 256  # pixels whose random numbers come from one key
_WHITENED = 48  # rows of those numbers that are made uncorrelated at once
_LEAST_RESPONSE = 0.01  # of each pixel's fitted variance to the true one, which damps the scaling
_SCALES = 1e-4, 4.0  # the least and the most for the draws' variance, as a share of the prior's
_SMALLEST = 0.25  # a draw of a temperature or the like, as a share of its prior's median

Noise = Float[AnyArray, "channel stokes pixel"]
Scales = dict[str, Float[AnyArray, "#stokes 1"]]


class Normals(NamedTuple):
    """The standard normal numbers of one simulation."""

    noise: Noise
    priors: dict[str, Float[AnyArray, "#stokes pixel"]]


def normals_of(part: Part, stream: int) -> Normals:
    """A pixel's numbers depend only on its place in the map, however that is divided."""
    shape, drawn = part.inputs.data.shape, with_distributions(part)
    ends = np.cumsum([shape[0] * shape[1], *map(part.problem.width_of, drawn)])
    rows = _blocks(stream, part.first // _BLOCK, shape[2] // _BLOCK + 2, int(ends[-1]))
    if is_staged(part, rows):
        rows = jax.lax.dynamic_slice_in_dim(rows, part.first % _BLOCK, shape[2], 1).astype(float)
    else:
        rows = np.asarray(rows)[:, part.first % _BLOCK :][:, : shape[2]]
    priors = {str(u.name): rows[a:b] for u, a, b in zip(drawn, ends, ends[1:], strict=False)}
    return Normals(rows[: ends[0]].reshape(shape), priors)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _blocks(stream: int, first: int, count: int, rows: int) -> Float[Array, "row pixel"]:
    """Standard normal numbers, whose second moments are exact in each block.

    The bias is mostly quadratic in them. So their own scatter, which would shift the fits of all
    similar maps alike, nearly cancels.
    """
    groups = -(-rows // _WHITENED)

    def block(number: Array) -> Float[Array, "group row pixel"]:
        key = jax.random.fold_in(jax.random.key(stream, impl="threefry2x32"), number)
        return jax.random.normal(key, (groups, -(-rows // groups), _BLOCK), jnp.float32)

    z = jax.vmap(block)(first + jnp.arange(count))
    with jax.default_matmul_precision("highest"):
        # LAPACK would wake BLAS's threads, which then spin on the cores that the fits need.
        root = inverse_root(jnp.einsum("bgip,bgjp->ijbg", z, z).astype(float) / _BLOCK)[0]
        z = jnp.einsum("ijbg,bgjp->gibp", root.astype(z.dtype), z)
    return z.reshape(-1, count * _BLOCK)[:rows]


def with_distributions(part: Part) -> list[Unknown]:
    """A flat prior with bounds limits an unknown, and does not say how it scatters."""
    curved = [name for name, density in part.problem.densities.items() if not density.is_flat]
    return [u for u in part.local if u.prior == "normal" or u.name in curved]


class Spread(NamedTuple):
    """How fitted values scatter about their priors, by name, in units of the priors' variance."""

    surplus: dict[str, Float[AnyArray, "#stokes pixel"]]  # over what a true prior would give
    response: Scales  # of the surplus's sum to the true variance
    scales: Scales  # a first estimate of that variance

    @classmethod
    def of(cls, part: Part, pivots: Vector, values: Named, is_good: Good) -> "Spread":
        found = cls({}, {}, {})
        if not (drawn := with_distributions(part)):
            return found
        problem, inputs = part.about(pivots)
        own = without_inner_loop(problem), (inputs, values), is_good
        shares, squared = map_good_pixels(data_shares, *own)
        # The 2 is a prior on the scale, 1 +- 1, for a map of few pixels.
        xp, least = array_module(shares), 2 + _LEAST_RESPONSE * is_good.sum()
        for name in (str(unknown.name) for unknown in drawn):
            scores = xp.asarray(as_normal_scores(problem, inputs, name, values[name]))
            found.surplus[name] = xp.where(is_good[None], scores, 0) ** 2 - shares[name]
            found.response[name] = least + squared[name].sum(axis=1, keepdims=True)
            scale = 1 + found.surplus[name].sum(axis=1, keepdims=True) / found.response[name]
            most = 1 if name in problem.densities else _SCALES[1]  # skewness mimics a surplus
            found.scales[name] = xp.clip(scale, _SCALES[0], most)
        return found

    def matched(self, simulated: "Spread", is_good: Good) -> Scales:
        """The scales after one Newton step, given the spread in a simulation at the first ones."""
        xp, scales = array_module(self, simulated), {}
        for name, surplus in self.surplus.items():
            left = xp.where(is_good[None], surplus - simulated.surplus[name], 0)
            step = left.sum(axis=1, keepdims=True) / self.response[name]
            scales[name] = xp.clip(self.scales[name] + step, *_SCALES)
        return scales


def draws(part: Part, normals: Normals, scales: Scales) -> Named:
    """New values of the unknowns that have priors, with those variances in the priors' units."""
    xp, values = array_module(part, normals, scales), {}
    for unknown in with_distributions(part):
        name = str(unknown.name)
        scores = xp.sqrt(scales[name]) * normals.priors[name]
        both = xp.stack([scores, xp.zeros_like(scores)])
        value, median = xp.asarray(from_normal_scores(part.problem, part.inputs, name, both))
        if part.problem.variable(unknown).relative:
            value = xp.where((value - _SMALLEST * median) * median < 0, _SMALLEST * median, value)
        values[name] = value
    return values


def simulated(part: Part, values: Named, noise: Noise, is_good: Good) -> Part:
    """The part with new data, in which a pixel that is not good has none."""
    maps = part.inputs, values, noise, part.thresholds
    changed = map_good_pixels(simulate, part.in_pixels, maps, is_good, fill=np.nan)
    return part._replace(inputs=part.inputs._replace(**changed))
