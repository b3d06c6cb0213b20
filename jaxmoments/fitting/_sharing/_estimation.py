"""Shared parameters without bias, and their covariance.

The joint minimum is the start. From there, quasi-Newton steps find where the score equals its bias.
If `J` is Gauss-Newton's curvature, which is the score's variance, the score's slope is only
`H = J - E`: the excess `E` comes from the noise in the fitted amplitudes, and is most of `J` where
a component is faint. So the covariance is the sandwich `H^-1 (J + M) H^-1`, in which `M` is the
variance of the simulated bias, with that from any correlations between pixels.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmoments._core import InputError, is_traced, safe_divide, safe_sqrt
from jaxmoments._kernels import Progress
from jaxmoments.fitting._minima import STALLED_TOLERANCE, Estimates, GlobalSearch, Settings, moved
from jaxmoments.fitting._sharing._bias import (
    Information,
    Score,
    information,
    is_biased,
    scores,
    without_amplitude_priors,
)
from jaxmoments.fitting._sharing._colour import ScoreNoise
from jaxmoments.fitting._sharing._correlation import coloured_noise
from jaxmoments.fitting._sharing._pivots import (
    PerCell,
    Pivots,
    SharedPriors,
    Sums,
    as_pivots,
    find_pivots,
    in_each_cell,
    newton_step,
    repeat,
)
from jaxmoments.fitting._sharing._regions import Matrix, Regions, Vector
from jaxmoments.fitting._sharing._search import search_shared
from jaxmoments.fitting._sharing._shared import Part

# One pass over a map, which adds up a function's results for all of its parts.
Sweep = Callable[[Callable[[Part], PyTree]], PyTree]

_FEW_PIXELS = 10  # with fewer, the simulations add more noise than they remove bias
_MOST_STEPS = 12
_LEAST_SAMPLE = 1024  # pixels of each cell
# Squares of a remaining step, in units of the errors.
_ENOUGH = 1e-2  # for the largest map
_ALLOWED = 0.25  # where a pixel that jumps between minima, or across a limit, leaves no root
_MOST_NOISE = 2.0  # as a multiple of the stated variance. More than that is misfit, and not noise


def fit_shared(
    part: Part,
    search: GlobalSearch | None,
    settings: Settings,
    is_in_graph: bool,
    progress: Progress,
) -> tuple[Pivots, Estimates]:
    """The shared parameters of a map that is in memory, and each pixel's fit about them."""
    start = None
    if search is not None:
        part, best = search_shared(part, search, settings, is_in_graph, progress)
        start = best.values

    def sweep(function: Callable[[Part], PyTree]) -> PyTree:
        progress(part.inputs.pixels)
        return part.total(function)

    if is_in_graph:
        pivots = _estimate_in_graph(part.in_doubles(), settings, start)
    else:
        pivots = estimate_shared(part, part.inputs.pixels, sweep, settings, False, start)
    return pivots, part.estimates(pivots, settings)


@jax.jit
def _estimate_in_graph(part: Part, settings: Settings, start: Vector | None) -> Pivots:
    return estimate_shared(part, part.inputs.pixels, part.total, settings, True, start)


def estimate_shared(
    example: Part,
    pixels: int,
    sweep: Sweep,
    settings: Settings,
    is_in_graph: bool,
    start: Vector | None = None,
) -> Pivots:
    """The shared parameters of the map that `sweep` passes over.

    `example` is any part of the map, or all of it if the noise has a spectrum.
    """
    priors, stride = example.priors, stride_for(example.regions, pixels)

    def over_map(function: Callable[..., PyTree], values: Vector, *options: object) -> PyTree:
        return sweep(lambda p: function(as_estimated(p, settings), values, settings, *options))

    has_bias = needs_root(example, settings)
    # A start for the root need only be near compared with one pixel's error.
    rough = dataclasses.replace(settings, tolerance=pixels / len(example.regions))
    sums = functools.partial(over_map, Part.sums)
    minimum = find_pivots(priors, sums, rough if has_bias else settings, is_in_graph, start)
    if not settings.debias:
        return minimum
    root = _before_any_step(minimum)
    if has_bias:
        advance = functools.partial(_advance, priors, minimum.curvature, settings)
        whole = None
        if stride > 1:
            whole, sample = over_map(scores, root.values, (1, stride))
            root = advance(root, sample, whole)

        def step(root: _Root) -> _Root:
            return advance(root, *over_map(scores, root.values, (stride,)), whole)

        root = repeat(lambda root: root.is_running.any(), step, root, is_in_graph)
    found = over_map(information, root.values, stride)
    noise = coloured_noise(as_estimated(example, settings), root.values, settings)
    allowed = _ALLOWED if has_bias else STALLED_TOLERANCE
    return _conclude(priors, minimum.steps, root, found, noise, allowed)


def stride_for(regions: Regions, pixels: int) -> int:
    """One pixel in how many is enough for small corrections. A prime avoids the map's periods."""
    return next((n for n in (29, 13, 7, 3) if pixels >= n * _LEAST_SAMPLE * len(regions)), 1)


def checked_for_bias(part: Part, pivots: Pivots, settings: Settings) -> Pivots:
    """The pivots, as the start of a joint minimum. That is refused if it is far from them."""
    if not settings.debias:
        return pivots
    is_far = _distance(part.priors, pivots, part.sums(pivots.values, settings)) > _ALLOWED
    message = (
        "A penalty or a solver gives the joint minimum of all pixels, in which these shared "
        "parameters or gains are biased by over half of their error. Fit them first without it, "
        "and then fix them; or give `debias=False` to accept the joint minimum."
    )
    if is_traced(is_far):
        return eqx.error_if(pivots, is_far, message)
    if is_far:
        raise InputError(message)
    return pivots


@jax.jit
def _distance(priors: SharedPriors, pivots: Pivots, sums: Sums) -> Float[Array, ""]:
    """The largest square of a step to the joint minimum, in units of the errors."""
    sums, piece = priors.added_to(sums, pivots.values)
    step = newton_step(priors, pivots.values, sums, piece, 0 * pivots.values)
    return safe_divide(step**2, jnp.diagonal(pivots.covariance).T).max()


def needs_root(part: Part, settings: Settings) -> bool:
    """Whether the estimate is not the minimum, because the score has a bias to remove."""
    return settings.debias and is_biased(as_estimated(part, settings))


def as_estimated(part: Part, settings: Settings) -> Part:
    """The part as the estimate of the shared parameters sees it."""
    return without_amplitude_priors(part) if settings.debias else part


def _noise_level(regions: Regions, chi2: Float[Array, "2 cell"]) -> PerCell:
    """The variance of the data's noise over the stated one. Data without noise have no bias."""
    return jnp.minimum(safe_divide(*map(regions.over_groups, chi2)), _MOST_NOISE)


def scaled_bias(regions: Regions, found: Score) -> tuple[Vector, Matrix]:
    """The score's bias at the noise that the data have, and that estimate's variance."""
    level = _noise_level(regions, found.chi2)
    level /= 1 + safe_divide(_FEW_PIXELS, regions.over_groups(found.good)) ** 2
    return found.bias * level[None], found.scatter * level[None, None] ** 2


class _Root(NamedTuple):
    """The search for the root. What is not a vector is the same throughout a group of cells."""

    values: Vector
    change: Vector  # the step that led to them
    # At the point before that step:
    newton: Vector  # the step that Gauss-Newton's curvature gives
    descent: Vector
    decrement: PerCell
    bias: Vector
    scatter: Matrix
    first_sample: Vector  # the bias that the sample gave at the start
    steps: PerCell
    slow_steps: PerCell  # how many in a row have not halved the decrement
    is_running: Bool[Array, " cell"]


@jax.jit
def _before_any_step(minimum: Pivots) -> _Root:
    vector, matrix, cells = map(jnp.zeros_like, (minimum.values, minimum.curvature, minimum.good))
    before = vector, vector, cells, vector, matrix
    return _Root(minimum.values, vector, *before, vector, cells, cells, cells == 0)


@jax.jit
def _advance(
    priors: SharedPriors,
    curvature: Matrix,
    settings: Settings,
    old: _Root,
    found: Score,
    whole: Score | None,
) -> _Root:
    """One step of Anderson's method, with a memory of one. In one dimension it is the secant's.

    If the `whole` map's bias is known at the start, the sample in `found` gives only its change.
    """

    def dot(left: Vector, right: Vector) -> PerCell:
        return priors.regions.over_groups((left * right).sum(axis=0))

    first_sample = jnp.where(old.steps[None] == 0, found.bias, old.first_sample)
    if whole is not None:
        found = Score(*found[:2], whole.bias + found.bias - first_sample, *whole[3:])
    bias, scatter = scaled_bias(priors.regions, found)
    sums = Sums.empty(*bias.shape)._replace(good=found.good, descent=found.descent - bias)
    sums, piece = priors.added_to(sums, old.values)
    newton = newton_step(priors, old.values, sums._replace(curvature=curvature), piece, 0 * bias)
    decrement, turn = dot(newton, sums.descent), newton - old.newton
    mixing = safe_divide(dot(turn, sums.descent), dot(turn, sums.descent - old.descent))
    mixing = jnp.where(old.steps == 0, 0, jnp.clip(mixing, -9, 1))
    step = newton - mixing[None] * (old.change + turn)
    values, step = in_each_cell(functools.partial(moved, priors.problem), old.values, step, piece)

    # The last step is taken untested, and shrinks the decrement as the one before it did.
    rate = jnp.where(old.steps == 0, 1, jnp.minimum(safe_divide(decrement, old.decrement), 1))
    pixels = priors.regions.over_groups(found.good)
    # A small map is cheap, and goes on until finite differences agree with the gradient.
    is_done = decrement * rate <= jnp.minimum(settings.tolerance * pixels**2 / 1000, _ENOUGH)
    # One slow step is no stall: the simulations' scales link the groups, which misleads the secant.
    slow_steps = jnp.where((old.steps > 0) & (rate > 0.5), old.slow_steps + 1, 0)
    is_done |= (slow_steps > 1) & (decrement < _ENOUGH)
    is_done |= old.steps + 1 >= jnp.minimum(_MOST_STEPS, settings.max_steps)
    here = newton, sums.descent, decrement, bias, scatter
    new = _Root(values, step, *here, first_sample, old.steps + 1, slow_steps, ~is_done)
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(old.is_running, a.shape), a, b), new, old
    )


@jax.jit
def _conclude(
    priors: SharedPriors,
    steps: PerCell,
    root: _Root,
    found: Information,
    noise: ScoreNoise | None,
    allowed: float,
) -> Pivots:
    unbiased = found.sums._replace(descent=found.sums.descent - root.bias)
    sums, piece = priors.added_to(unbiased, root.values)
    pivots = as_pivots(priors, root.values, sums, piece, steps + root.steps, allowed)
    return pivots._replace(covariance=sandwich(priors, root.values, found, root.scatter, noise))


def sandwich(
    priors: SharedPriors,
    values: Vector,
    found: Information,
    scatter: Matrix,
    noise: ScoreNoise | None,
) -> Matrix:
    """The covariance `H^-1 (J + M) H^-1` within each cell, given the simulations' `scatter`."""
    regions, sums = priors.regions, priors.added_to(found.sums, values)[0]
    excess = found.excess * _noise_level(regions, found.chi2)[None, None]

    # N pixels measure the excess to about 1 / sqrt(N), so the slope keeps that share of `J`.
    pixels = regions.over_regions(jnp.broadcast_to(sums.good, values.shape))
    most, own = (regions.over_regions(jnp.diagonal(m).T) for m in (sums.curvature, excess))
    most *= 1 - jax.lax.rsqrt(1 + pixels)
    root = safe_sqrt(jnp.where(own > most, safe_divide(most, own), 1))
    excess *= root[:, None] * root[None]
    has_no_slope = regions.solve(sums.curvature - excess, sums.descent).is_singular
    excess *= regions.over_groups(has_no_slope.astype(float))[None, None] == 0

    slope, variance = sums.curvature - excess, excess + scatter + found.correlated
    variance += 0 if noise is None else noise.within_cells

    # The derivative of H^-1 along V is -H^-1 V H^-1, and keeps the elimination sparse.
    plain, change = jax.jvp(
        lambda matrix: regions.solve(matrix, sums.descent).covariance, (slope,), (variance,)
    )
    if noise is None:
        return plain - change
    shifts = jax.vmap(lambda score: regions.solve(slope, score).step)(noise.draws)
    return plain - change + jnp.einsum("kic,kjc->ijc", shifts, shifts)
