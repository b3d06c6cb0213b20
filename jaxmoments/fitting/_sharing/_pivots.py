"""Damped Gauss-Newton steps on the shared parameters, with all else fitted in each pixel.

The prior of a shared parameter counts once for a whole region.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmoments._core import Values, safe_divide
from jaxmoments._likelihood import (
    Inputs,
    Piece,
    Problem,
    bounds_of,
    multiply,
    normal_priors,
    prior_terms,
    smooth_piece,
)
from jaxmoments.fitting._minima import (
    FIRST_TRUST_RADIUS,
    STALLED_TOLERANCE,
    Settings,
    Status,
    diagonal,
    moved,
    next_damping,
    sizes,
    starting_values,
    without_active,
)
from jaxmoments.fitting._sharing._regions import Matrix, Regions, Vector

PerCell = Float[Array, " cell"]

_FURTHER = 1e-4  # than a pixel, since residuals about shared parameters are large
_PIXEL_ERROR = 1e-10  # what each pixel's own fit leaves uncertain in the decrement

State = TypeVar("State")


class Sums(NamedTuple):
    """What the pixels of each cell say of the shared parameters."""

    good: PerCell  # how many could be fitted
    objective: PerCell
    rounding: PerCell
    descent: Vector  # minus half the gradient
    curvature: Matrix

    @classmethod
    def empty(cls, shared: int, cells: int) -> "Sums":
        """Zeros of the shapes for that many shared parameters and cells."""
        shapes = (cells,), (cells,), (cells,), (shared, cells), (shared, shared, cells)
        return cls._make(map(jnp.zeros, shapes))


def in_each_cell(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return jax.vmap(function, -1, -1)(*arguments)


class SharedPriors(NamedTuple):
    """The shared parameters alone, as a problem whose pixels are the cells."""

    problem: Problem
    inputs: Inputs
    regions: Regions
    # If only converged pixels count, the share of them that a step may lose or gain by chance.
    turnover: float | None = None

    @property
    def bounds(self) -> tuple[Float[Array, "shared 1"], Float[Array, "shared 1"]]:
        lower, upper = bounds_of(self.problem, self.inputs)
        return lower[:, None], upper[:, None]

    def shares(self, good: PerCell) -> Vector:
        """Each pixel's part in its regions' priors."""
        counts = jnp.broadcast_to(good, (len(self.regions.names), len(good)))
        return safe_divide(1, self.regions.over_regions(counts))

    def terms(self, values: Vector, good: PerCell) -> PerCell:
        """What the priors add to the objective of each pixel."""

        def each(x: Array) -> Array:
            problems = [self.problem.only([unknown]) for unknown in self.problem.of_model]
            terms = [prior_terms(own, self.inputs, self.problem.split(x)) for own in problems]
            return (
                jnp.hstack([*terms, x[len(terms) :] ** 2])
                if self.regions.common
                else jnp.stack(terms)
            )

        return (in_each_cell(each, values) * self.shares(good)).sum(axis=0)

    def in_chi2(self, values: Vector, good: PerCell) -> Array:
        """The part of that which comes from gains and offsets, and so counts in chi-square."""
        modes = values[len(self.problem.of_model) :, 0]
        return (modes**2).sum() / (good.sum() + (good.sum() == 0))

    def piece(self, values: Vector, sums: Sums) -> Piece:
        """Each cell's share of the priors' gradient and curvature, and their smooth range."""
        descent = self.regions.over_regions(sums.descent)
        piece = in_each_cell(
            lambda *own: smooth_piece(self.problem, self.inputs, *own), values, descent
        )
        means, weights = (
            row[:, None] for row in normal_priors(self.problem, self.inputs, self.problem.unknowns)
        )
        share = self.shares(sums.good) * sums.good[None]
        return piece._replace(
            gradient=(piece.gradient + (values - means) * weights**2) * share,
            curvature=(piece.curvature + weights**2) * share,
        )

    def added_to(self, sums: Sums, values: Vector) -> tuple[Sums, Piece]:
        """The sums with the priors' part in each, and the piece in which that holds."""
        piece = self.piece(values, sums)
        total = sums._replace(
            objective=sums.objective + self.terms(values, sums.good) * sums.good,
            descent=sums.descent - piece.gradient,
            curvature=sums.curvature + diagonal(jnp.maximum(piece.curvature, 0)),
        )
        return total, piece


class Pivots(NamedTuple):
    """The shared parameters of each cell, and what its pixels need to know of them."""

    values: Vector
    covariance: Matrix
    curvature: Matrix  # Gauss-Newton's, with the priors'
    prior_share: PerCell  # of each pixel, in the terms of its regions' priors
    steps: PerCell
    status: PerCell
    good: PerCell  # how many pixels could be fitted
    objective: PerCell


class _State(NamedTuple):
    """The state of the minimisation. Its scalars are equal throughout a group of cells."""

    values: Vector
    sums: Sums
    piece: Piece
    decrement: PerCell  # the decrease that is predicted for Gauss-Newton's full step
    trial: Vector
    predicted: PerCell
    damping: PerCell
    steps: PerCell
    is_running: Bool[Array, " cell"]


def repeat(
    goes_on: Callable[[State], Values],
    step: Callable[[State], State],
    state: State,
    is_in_graph: bool,
) -> State:
    """A direct call loops in Python, so that its steps can read files and be interrupted."""
    if is_in_graph:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def find_pivots(
    priors: SharedPriors,
    sweep: Callable[[Vector], Sums],
    settings: Settings,
    is_in_graph: bool,
    start: Vector | None = None,
) -> Pivots:
    """Minimise over the shared parameters. `sweep` fits every pixel at given values of them."""

    def step(state: _State) -> _State:
        return _advance(priors, state, sweep(state.trial), settings)

    state = repeat(lambda state: state.is_running.any(), step, _start(priors, start), is_in_graph)
    return as_pivots(priors, *state[:3], state.steps, STALLED_TOLERANCE)


@jax.jit
def _start(priors: SharedPriors, start: Vector | None) -> _State:
    zero = jnp.zeros(len(priors.regions))
    if start is None:
        start = starting_values(priors.problem, priors.inputs)[:, None] + zero[None]
    nothing = Sums.empty(*start.shape), Piece(start, start, start, start)
    return _State(start, *nothing, zero, start, zero, zero, zero, zero == 0)


def _active_set(
    priors: SharedPriors, values: Vector, sums: Sums, piece: Piece
) -> Bool[Array, "shared cell"]:
    return piece.active_set(values, priors.regions.over_regions(sums.descent))


def newton_step(
    priors: SharedPriors, values: Vector, sums: Sums, piece: Piece, stiffness: Vector
) -> Vector:
    """The step that the sums ask for, with `stiffness` added to the curvature's diagonal."""
    is_active = _active_set(priors, values, sums, piece)
    matrix = without_active(sums.curvature + diagonal(stiffness), is_active)
    return jnp.nan_to_num(priors.regions.solve(matrix, jnp.where(is_active, 0, sums.descent)).step)


@jax.jit
def _advance(priors: SharedPriors, state: _State, tried: Sums, settings: Settings) -> _State:
    """Keep the trial in each group that it improves, and choose the next one."""
    total, is_first = priors.regions.over_groups, state.steps == 0
    tried, piece = priors.added_to(tried, state.trial)
    full = newton_step(priors, state.trial, tried, piece, 0 * state.trial)
    decrement = total((full * tried.descent).sum(axis=0))
    noise = total(tried.rounding + _PIXEL_ERROR * tried.good)
    # A decrease that is lost in the noise of the pixels' own fits still shows in the gradient.
    decrease = total(state.sums.objective - tried.objective)
    decrease = jnp.where(jnp.abs(decrease) < 100 * noise, state.decrement - decrement, decrease)
    # A pixel that can no longer be fitted would seem to lower the sum, and the reverse.
    regained = total(tried.good - state.sums.good)
    decrease = jnp.where(
        regained == 0, decrease, jnp.where(regained > 0, state.predicted, -jnp.inf)
    )
    if priors.turnover is not None:  # the sums cannot be compared, but their gradients can
        is_chance = (regained != 0) & (jnp.abs(regained) <= priors.turnover * total(tried.good))
        decrease = jnp.where(is_chance, state.decrement - decrement, decrease)
    is_kept = state.is_running & (is_first | (decrease >= 0))
    values, sums, piece, decrement = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(is_kept, new.shape), new, old),
        (state.trial, tried, piece, decrement),
        state[:4],
    )
    steps = state.steps + state.is_running
    damping = jnp.where(is_first, 0, next_damping(state.damping, state.predicted, decrease))

    # At first a weak spring towards the present values keeps faint regions from leaping.
    shares = priors.shares(sums.good) * sums.good[None]
    trust_radius = FIRST_TRUST_RADIUS * in_each_cell(
        functools.partial(sizes, priors.problem, priors.inputs), values
    )
    trust_radius *= 2 ** jnp.minimum(steps - 1, 40)[None]
    step = newton_step(priors, values, sums, piece, shares * (1 + damping)[None] / trust_radius**2)
    move = functools.partial(moved, priors.problem)
    trial, step = in_each_cell(move, values, step / (1 + damping)[None], piece)
    predicted = total((step * (2 * sums.descent - multiply(sums.curvature, step))).sum(axis=0))

    size = jnp.minimum(total(shares.sum(axis=0)), total(jnp.abs(sums.objective)))
    tolerance = _FURTHER * (settings.tolerance * size + settings.strictness * noise)
    is_stalled = (decrease <= 0) & ~is_first & (decrement <= noise)
    is_done = (
        (decrement <= tolerance) | is_stalled | (damping > 1e8) | (steps >= settings.max_steps)
    )
    is_running = state.is_running & ~is_done
    trial = jnp.where(is_running[None], trial, values)
    return _State(values, sums, piece, decrement, trial, predicted, damping, steps, is_running)


@jax.jit
def as_pivots(
    priors: SharedPriors, values: Vector, sums: Sums, piece: Piece, steps: PerCell, allowed: float
) -> Pivots:
    """The result at these values, which have converged if a further step is small enough.

    `sums` include the priors, and `allowed` is that step's square in units of the errors.
    """
    _, covariance, is_singular = priors.regions.solve(sums.curvature, sums.descent)
    left = newton_step(priors, values, sums, piece, 0 * values) ** 2 / jnp.diagonal(covariance).T
    noise = priors.regions.over_groups(sums.rounding + _PIXEL_ERROR * sums.good)
    lower, upper = priors.bounds
    is_on_bound = _active_set(priors, values, sums, piece) & ((values <= lower) | (values >= upper))
    status = jnp.where(is_on_bound.any(axis=0), Status.AT_BOUND.value, Status.CONVERGED.value)
    status = jnp.where(left.max(axis=0) > allowed + noise, Status.NOT_CONVERGED.value, status)
    status = jnp.where(is_singular, Status.DEGENERATE.value, status)
    share = priors.terms(values, sums.good)
    return Pivots(values, covariance, sums.curvature, share, steps, status, *sums[:2])
