"""Simulations of a map's pixels from their fits, with fixed random numbers.

An unknown with a prior is drawn anew from it. Users' priors are often wider than the sky's scatter,
so the draws' variance is scaled until fits to the simulations scatter as those to the data do.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxmoments._core import AnyArray, array_module, is_staged
from jaxmoments._likelihood import (
    Named,
    Problem,
    Unknown,
    as_normal_scores,
    data_shares,
    from_normal_scores,
    inverse_root,
    map_good_pixels,
)
from jaxmoments.fitting._minima import Good, without_inner_loop
from jaxmoments.fitting._sharing._conditional import Conditional, Fitted, Noise, Simulation

_BLOCK = 256  # pixels whose random numbers come from one key
_RUN = 16 * _BLOCK
_WHITENED = 48  # rows of those numbers that are made uncorrelated at once
_LEAST_RESPONSE = 0.01  # of each pixel's fitted variance to the true one, which damps the scaling
_SCALES = 1e-4, 4.0  # the least and the most for the draws' variance, as a share of the prior's
_SMALLEST = 0.25  # a draw of a temperature or the like, as a share of its prior's median

Scales = dict[str, Float[AnyArray, "#stokes 1"]]


class Normals(NamedTuple):
    """The standard normal numbers of one simulation."""

    noise: Noise
    priors: dict[str, Float[AnyArray, "#stokes pixel"]]


def normals_of(given: Conditional, first: int, stream: int) -> Normals:
    """The numbers of the pixels from `first` on. They do not depend on how a map is divided."""
    shape, drawn = given.inputs.data.shape, with_distributions(given.problem)
    ends = np.cumsum([shape[0] * shape[1], *map(given.problem.width_of, drawn)])
    pixels, count = shape[2], int(ends[-1])
    if is_staged(given.inputs, first):
        rows = _blocks(stream, first // _BLOCK, pixels // _BLOCK + 2, count)
        rows = jax.lax.dynamic_slice_in_dim(rows, first % _BLOCK, pixels, 1)
    else:
        runs = range(first // _RUN, (first + pixels) // _RUN + 1)
        rows = np.hstack([_run(stream, run, count) for run in runs])
        rows = rows[:, first % _RUN :][:, :pixels]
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
        bits = jax.random.bits(key, (groups, -(-rows // groups), _BLOCK), jnp.uint32)
        return ndtri((bits.astype(float) + 0.5) / 2**32)

    z = jax.vmap(block)(first + jnp.arange(count))
    # LAPACK would wake BLAS's threads, which then spin on the cores that the fits need.
    root = inverse_root(jnp.einsum("bgip,bgjp->ijbg", z, z) / _BLOCK)[0]
    z = jnp.einsum("ijbg,bgjp->gibp", root, z)
    return z.reshape(-1, count * _BLOCK)[:rows]


@functools.lru_cache(maxsize=64)
def _run(stream: int, number: int, rows: int) -> Float[AnyArray, "row pixel"]:
    """A fixed count of blocks, so that one program serves any map. Each sweep needs them again."""
    return np.asarray(_blocks(stream, number * _RUN // _BLOCK, _RUN // _BLOCK, rows))


def with_distributions(problem: Problem) -> list[Unknown]:
    """The unknowns whose priors say how they scatter. A flat prior with bounds does not."""
    curved = [name for name, density in problem.densities.items() if not density.is_flat]
    return [u for u in problem.unknowns if u.prior == "normal" or u.name in curved]


class Spread(NamedTuple):
    """How fitted values scatter about their priors, by name, in units of the priors' variance."""

    surplus: dict[str, Float[AnyArray, "#stokes pixel"]]  # over what a true prior would give
    response: Scales  # of the surplus's sum to the true variance
    scales: Scales  # a first estimate of that variance

    @classmethod
    def of(cls, given: Conditional, fitted: Fitted) -> "Spread":
        """The spread of a fit to those pixels."""
        found, (problem, inputs, *_) = cls({}, {}, {}), given
        if not (drawn := with_distributions(problem)):
            return found
        values, is_good = fitted.values, fitted.is_good
        shares, squared = map_good_pixels(
            data_shares, without_inner_loop(problem), (inputs, values), is_good
        )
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


def antithetic(
    given: Conditional, fitted: Named, is_good: Good, normals: Normals, scales: Scales
) -> list[Simulation]:
    """Two simulations of the fitted sky, whose random numbers have opposite signs.

    The unknowns in `scales` are drawn anew from their priors, with the variances scaled by those.
    """
    problem, inputs = given[:2]
    xp, plus, minus = array_module(inputs, normals, scales), dict(fitted), dict(fitted)
    for unknown in (unknown for unknown in problem.unknowns if unknown.name in scales):
        name = str(unknown.name)
        scores = xp.sqrt(scales[name]) * normals.priors[name]
        scores = xp.stack([scores, -scores, xp.zeros_like(scores)])
        values = xp.asarray(from_normal_scores(problem, inputs, name, scores))
        if problem.variable(unknown).relative:
            least = _SMALLEST * values[2:]
            values = xp.where((values - least) * least < 0, least, values)
        plus[name], minus[name] = values[:2]
    return [Simulation(plus, normals.noise, is_good), Simulation(minus, -normals.noise, is_good)]
