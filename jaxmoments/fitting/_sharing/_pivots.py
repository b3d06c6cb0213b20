"""Damped Gauss-Newton steps on the shared parameters, with all else fitted in each pixel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmoments._core import safe_divide
from jaxmoments.fitting._linearise import normal_prior, other_priors
from jaxmoments.fitting._newton import diagonal, without_held
from jaxmoments.fitting._objective import prior_pull, prior_terms
from jaxmoments.fitting._problem import STALLED_TOLERANCE, Inputs, Problem
from jaxmoments.fitting._sharing._regions import Matrix, Regions, Vector
from jaxmoments.fitting._status import Status
from jaxmoments.fitting._steps import bounds_of, first_reach, moved, next_damping, starting_values
from jaxmoments.fitting._triangular import multiply

PerCell = Float[Array, " cell"]

_FURTHER = 1e-4  # than a pixel, since residuals about shared parameters are large
_PIXEL_ERROR = 1e-10  # what each pixel's own fit leaves uncertain in the fall still to come


class Sums(NamedTuple):
    """What the pixels of each cell say of the shared parameters."""

    good: PerCell  # how many could be fitted
    objective: PerCell
    rounding: PerCell
    pull: Vector
    curvature: Matrix

    @classmethod
    def empty(cls, shared: int, cells: int) -> "Sums":
        """Those of no pixels."""
        shapes = (cells,), (cells,), (cells,), (shared, cells), (shared, shared, cells)
        return cls._make(map(jnp.zeros, shapes))


class Pivots(NamedTuple):
    """The shared parameters of each cell, and what its pixels need to know of them."""

    values: Vector
    covariance: Matrix
    prior_share: PerCell  # of each pixel, in the terms of its regions' priors
    steps: PerCell
    status: PerCell


class Priors(NamedTuple):
    """The shared parameters alone, as a problem whose pixels are the cells."""

    problem: Problem
    inputs: Inputs
    regions: Regions

    def shares(self, good: PerCell) -> Vector:
        """A region's prior counts once, so each of its pixels carries a share."""
        counts = jnp.broadcast_to(good, (len(self.regions.names), len(good)))
        return safe_divide(1, self.regions.over_regions(counts))

    def terms(self, values: Vector, good: PerCell) -> PerCell:
        """What the priors add to the objective of each pixel."""
        named = self.problem.split(values)
        terms = [
            prior_terms(self.problem.only([unknown]), self.inputs, named, len(good))
            for unknown in self.problem.unknowns
        ]
        return (jnp.stack(terms) * self.shares(good)).sum(axis=0)

    def pull(self, values: Vector, good: PerCell) -> Vector:
        """What they add to the pull of each cell."""
        pull = prior_pull(self.problem, self.inputs, self.problem.split(values), len(good))
        return self.problem.join(pull, len(good)) * self.shares(good) * good[None]

    def curvature(self, values: Vector, good: PerCell) -> Vector:
        """What they add to its curvature, which a heavy tail may lower."""
        problem, cells = self.problem, len(good)
        normal = {u.name: normal_prior(problem, u, self.inputs)[1] ** 2 for u in problem.unknowns}
        total = problem.join(normal, cells) + other_priors(problem, problem.split(values), cells)[2]
        return total * self.shares(good) * good[None]

    def added_to(self, sums: Sums, values: Vector) -> Sums:
        """The sums, with the priors' part in each."""
        curvature = jnp.maximum(self.curvature(values, sums.good), 0)
        return sums._replace(
            objective=sums.objective + self.terms(values, sums.good) * sums.good,
            pull=sums.pull + self.pull(values, sums.good),
            curvature=sums.curvature + diagonal(curvature),
        )


class _State(NamedTuple):
    """All but the vectors and the sums is the same throughout a group of cells."""

    values: Vector
    sums: Sums
    to_come: PerCell  # the fall that Gauss-Newton's full step promises
    trial: Vector
    promised: PerCell
    damping: PerCell
    steps: PerCell
    is_running: Bool[Array, " cell"]


def find_pivots(
    priors: Priors, sweep: Callable[[Vector], Sums], max_steps: int, is_in_graph: bool
) -> Pivots:
    """Minimise over the shared parameters. `sweep` fits every pixel at given values of them."""

    def step(state: _State) -> _State:
        return _advance(priors, state, sweep(state.trial), max_steps)

    state = _start(priors)
    if is_in_graph:
        state = jax.lax.while_loop(lambda state: state.is_running.any(), step, state)
    else:
        while state.is_running.any():
            state = step(state)
    return _conclude(priors, state)


@jax.jit
def _start(priors: Priors) -> _State:
    start = starting_values(priors.problem, priors.inputs, len(priors.regions))
    zero = jnp.zeros(len(priors.regions))
    return _State(start, Sums.empty(*start.shape), zero, start, zero, zero, zero, zero == 0)


def _held(priors: Priors, values: Vector, sums: Sums) -> Bool[Array, "shared cell"]:
    lower, upper = bounds_of(priors.problem)
    return jnp.where(priors.regions.over_regions(sums.pull) < 0, values <= lower, values >= upper)


def _step(priors: Priors, values: Vector, sums: Sums, stiffness: Vector) -> Vector:
    is_held = _held(priors, values, sums)
    matrix = without_held(sums.curvature + diagonal(stiffness), is_held)
    return jnp.nan_to_num(priors.regions.solve(matrix, jnp.where(is_held, 0, sums.pull)).step)


@jax.jit
def _advance(priors: Priors, state: _State, tried: Sums, max_steps: int) -> _State:
    """Keep the trial in each group that it improves, and choose the next one."""
    total, is_first = priors.regions.over_groups, state.steps == 0
    tried = priors.added_to(tried, state.trial)
    full = _step(priors, state.trial, tried, 0 * state.trial)
    to_come = total((full * tried.pull).sum(axis=0))
    noise = total(tried.rounding + _PIXEL_ERROR * tried.good)
    # A fall that is lost in the noise of the pixels' own fits still shows in the slope.
    gain = total(state.sums.objective - tried.objective)
    gain = jnp.where(jnp.abs(gain) < 100 * noise, state.to_come - to_come, gain)
    # A pixel that can no longer be fitted would seem to lower the sum, and the reverse.
    regained = total(tried.good - state.sums.good)
    gain = jnp.where(regained == 0, gain, jnp.where(regained > 0, state.promised, -jnp.inf))
    is_kept = state.is_running & (is_first | (gain >= 0))
    values, sums, to_come = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(is_kept, new.shape), new, old),
        (state.trial, tried, to_come),
        state[:3],
    )

    steps = state.steps + state.is_running
    damping = jnp.where(is_first, 0, next_damping(state.damping, state.promised, gain))
    # At first a weak pull towards the present values keeps faint regions from leaping.
    shares = priors.shares(sums.good) * sums.good[None]
    reach = (
        first_reach(priors.problem, priors.inputs, values) * 2 ** jnp.minimum(steps - 1, 40)[None]
    )
    step = _step(priors, values, sums, shares * (1 + damping)[None] / reach**2)
    trial, step = moved(priors.problem, values, step / (1 + damping)[None])
    promised = total((step * (2 * sums.pull - multiply(sums.curvature, step))).sum(axis=0))

    size = jnp.minimum(total(shares.sum(axis=0)), total(jnp.abs(sums.objective)))
    tolerance = _FURTHER * (priors.problem.tolerance * size + priors.problem.strictness * noise)
    is_stalled = (gain <= 0) & ~is_first & (to_come <= noise)
    is_done = (to_come <= tolerance) | is_stalled | (damping > 1e8) | (steps >= max_steps)
    is_running = state.is_running & ~is_done
    trial = jnp.where(is_running[None], trial, values)
    return _State(values, sums, to_come, trial, promised, damping, steps, is_running)


@jax.jit
def _conclude(priors: Priors, state: _State) -> Pivots:
    values, sums = state.values, state.sums
    _, covariance, is_singular = priors.regions.solve(sums.curvature, sums.pull)
    left = _step(priors, values, sums, 0 * values) ** 2 / jnp.diagonal(covariance).T
    noise = priors.regions.over_groups(sums.rounding + _PIXEL_ERROR * sums.good)
    status = jnp.where(_held(priors, values, sums).any(axis=0), Status.AT_BOUND.value, 0)
    status = jnp.where(
        left.max(axis=0) > STALLED_TOLERANCE + noise, Status.NOT_CONVERGED.value, status
    )
    status = jnp.where(is_singular, Status.DEGENERATE.value, status)
    return Pivots(values, covariance, priors.terms(values, sums.good), state.steps, status)
