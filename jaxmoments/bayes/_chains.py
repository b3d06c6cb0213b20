"""Markov chains in lock step: NumPyro's NUTS, and between its moves a jump to anywhere.

The jumps come from one fixed, heavy-tailed distribution. So they cross between minima, and their
importance weights give the evidence.
"""

import functools
import math
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
)

from jaxmoments._core import AnyArray, Values
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import Inputs, Marginal, Named, Problem, Vector
from jaxmoments.bayes._block import Block
from jaxmoments.bayes._coordinates import log_posterior, posterior_gradient
from jaxmoments.bayes._priors import is_realisable
from jaxmoments.bayes._proposals import log_student, student
from jaxmoments.bayes._starts import repeated
from jaxmoments.bayes._transport import Transport

Variables = Float[Values, "row lane"]

SEGMENT = 50  # iterations in one call
DEEPEST = 7
# Where only realisable moments count, their share is estimated from this many draws. That is
# unbiased, and so the chain is exact.
_TRIES = 32
_NONE_ALLOWED = -200.0  # in place of the logarithm of zero, so that a chain can still search

PerLane = Float[AnyArray, " lane"]


class Position(NamedTuple):
    """What is known at a point."""

    potential: Float[Array, "*lane"]  # minus the logarithm of the density
    gradient: Float[Array, "row *lane"]
    values: Named
    marginal: Marginal


class Target(NamedTuple):
    """All that the density depends on. Every array of the last two ends in the lanes."""

    problem: Problem
    inputs: Inputs
    transport: Transport

    @classmethod
    def of(cls, block: Block, transport: Transport) -> "Target":
        chains = block.settings.chains
        lanes = (np.moveaxis(own, 0, -1).repeat(chains, axis=-1) for own in transport)
        target = cls(block.settings.problem, repeated(block.inputs, chains), Transport(*lanes))
        return jax.device_put(target)

    def at(self, z: Variables) -> Position:
        return map_pixels(_position, self.problem, (z, self.inputs, self.transport))


def _position(problem: Problem, lane: tuple[Vector, Inputs, Transport]) -> Position:
    z, inputs, transport = lane
    (x, log_jacobian), pull_back = jax.vjp(lambda z: transport(z[:, None]), z)
    log_density, values, marginal = log_posterior(problem, inputs, x[:, 0])
    gradient_in_x = posterior_gradient(problem, inputs, x[:, 0], marginal)
    potential, (gradient,) = (
        -log_density - log_jacobian[0],
        pull_back((-gradient_in_x[:, None], -jnp.ones(1))),
    )
    potential = jnp.where(jnp.isfinite(potential), potential, jnp.inf)
    return Position(potential, gradient, values, marginal)


class Controls(NamedTuple):
    """How to move. None of these causes a compilation."""

    adapts: bool
    acceptance: float
    depth: Int[np.ndarray, " lane"]


class Randomness(NamedTuple):
    """That of each iteration. NumPy draws it, since XLA is slow to compile a generator."""

    jump: Float[Values, "*iteration row lane"]
    momentum: Float[Values, "*iteration row lane"]
    linear: Float[Values, "*iteration 2 tries linear lane"]
    log_uniform: Float[Values, "*iteration 2 lane"]
    tree_key: UInt32[AnyArray, "*iteration 2 lane"]

    @classmethod
    def of(cls, rng: np.random.Generator, problem: Problem, realisable: bool, lanes: int) -> Self:
        size = len(problem.rows)
        linear = 2, _TRIES if realisable else 1, problem.size - size
        return cls(
            student(rng, size, SEGMENT * lanes).reshape(size, SEGMENT, lanes).swapaxes(0, 1),
            rng.standard_normal((SEGMENT, size, lanes)),
            rng.standard_normal((SEGMENT, *linear, lanes)),
            -rng.standard_exponential((SEGMENT, 2, lanes)),
            rng.integers(2**32, size=(SEGMENT, 2, lanes), dtype=np.uint32),
        )


class Record(NamedTuple):
    """What each iteration leaves behind."""

    unknowns: Float[AnyArray, "*iteration unknown lane"]
    z: Float[Values, "*iteration row lane"]
    is_allowed: Bool[Values, "*iteration lane"]
    diverged: Bool[Values, "*iteration lane"]
    log_weight: Float[Values, "*iteration lane"]  # of the jump that was proposed


class _Point(NamedTuple):
    z: Variables
    potential: PerLane
    gradient: Variables
    log_allowed: PerLane
    unknowns: Float[Values, "unknown lane"]
    log_weight: PerLane  # the density over that of the jumps


class Chains(NamedTuple):
    """The state between calls."""

    current: _Point
    candidate: Variables  # where NUTS ended
    step_size: PyTree  # the state of NumPyro's dual averaging

    @classmethod
    def at(cls, problem: Problem, z: Float[np.ndarray, "row lane"]) -> Self:
        """Those that take this start at their first iteration."""
        zero = np.zeros(z.shape[-1])
        nowhere = _Point(z, zero, z, zero - np.inf, np.zeros((problem.size, len(zero))), zero)
        log_step = zero + math.log(0.5)
        return cls(nowhere, z, (log_step, log_step, zero, np.zeros(len(zero), int), zero))


@functools.partial(jax.jit, static_argnames="realisable")
def run_segment(
    target: Target, chains: Chains, randomness: Randomness, controls: Controls, realisable: bool
) -> tuple[Chains, Record]:
    """Advance every lane by `SEGMENT` iterations."""

    def visit(pair: tuple[Variables, Array]) -> _Point:
        z, noise = pair
        position = target.at(z)
        maps = z, noise, position.potential, position.values, position.marginal, target.inputs
        completed = map_pixels(_completed, target.problem, maps, realisable=realisable)
        return _Point(z, position.potential, position.gradient, *completed)

    def iterate(chains: Chains, own: Randomness) -> tuple[Chains, Record]:
        both = jax.lax.map(visit, (jnp.stack([chains.candidate, own.jump]), own.linear))
        lanes = own.log_uniform, chains.current, both
        point, is_allowed = map_pixels(_after_both, None, lanes)
        log_step = jnp.where(controls.adapts, chains.step_size[0], chains.step_size[1])
        candidate, accepted, diverged = _nuts(target, point, jnp.exp(log_step), own, controls)
        adapted = dual_averaging(gamma=0.3)[1](controls.acceptance - accepted, chains.step_size)
        step_size = jax.tree.map(
            functools.partial(jnp.where, controls.adapts), adapted, chains.step_size
        )
        record = Record(point.unknowns, point.z, is_allowed, diverged, both.log_weight[1])
        return Chains(point, candidate, step_size), record

    return jax.lax.scan(iterate, chains, randomness)


def _completed(
    problem: Problem, lane: tuple[Array, Array, Array, Named, Marginal, Inputs], realisable: bool
) -> tuple[Array, Array, Array]:
    """The rest of a point, with the first allowed try at the linear unknowns."""
    z, noise, potential, values, marginal, inputs = lane

    def attempt(noise: Array) -> tuple[Array, Array]:
        drawn = {**values, **marginal.draw(problem, noise)}
        is_allowed = is_realisable(problem, inputs, drawn)[0] if realisable else jnp.array(True)
        return problem.join(drawn, problem.unknowns), is_allowed

    tries, is_allowed = jax.vmap(attempt)(noise)
    log_allowed = jnp.maximum(jnp.log(is_allowed.mean(dtype=float)), _NONE_ALLOWED)
    log_weight = log_allowed - potential - log_student(z[:, None])[0]
    return log_allowed, tries[is_allowed.argmax()], log_weight


def _after_both(_: None, lane: tuple[Array, _Point, _Point]) -> tuple[_Point, Array]:
    """Metropolis's test of where NUTS ended, and then of the jump; and whether that is allowed."""
    log_uniform, point, both = lane
    for place, field in enumerate(["log_allowed", "log_weight"]):
        new = jax.tree.map(operator.itemgetter(place), both)
        is_taken = log_uniform[place] < getattr(new, field) - getattr(point, field)
        point = jax.tree.map(functools.partial(jax.lax.select, is_taken), new, point)
    return point, (point.log_allowed > _NONE_ALLOWED) & jnp.isfinite(point.potential)


def _nuts(
    target: Target, point: _Point, step_size: PerLane, own: Randomness, controls: Controls
) -> tuple[Variables, PerLane, Bool[Array, " lane"]]:
    """Where each lane's trajectory ends, its mean acceptance, and whether it diverged."""
    size = len(point.z)
    if not size:
        return point.z, jnp.ones_like(step_size), jnp.zeros(len(step_size), bool)

    def leapfrog(step: Array, _: Array, state: IntegratorState) -> IntegratorState:
        z, momentum, _, gradient = state
        momentum = momentum - 0.5 * step * gradient
        z = z + step * momentum
        potential, gradient = _in_own_lane(target, z)
        return IntegratorState(z, momentum - 0.5 * step * gradient, potential, gradient)

    def move(
        start: IntegratorState, step: Array, words: Array, depth: Array
    ) -> tuple[Array, Array, Array]:
        tree_key = jax.random.wrap_key_data(words, impl="threefry2x32")
        arguments = leapfrog, euclidean_kinetic_energy, start, jnp.ones(size), step, tree_key
        tree = build_tree(*arguments, max_tree_depth=(depth, DEEPEST))
        accepted = tree.sum_accept_probs / jnp.maximum(tree.num_proposals, 1)
        return tree.z_proposal, jnp.nan_to_num(accepted), tree.diverging

    start = IntegratorState(point.z, own.momentum, point.potential, point.gradient)
    return jax.vmap(move, -1, -1)(start, step_size, own.tree_key, jnp.asarray(controls.depth))


@jax.custom_batching.custom_vmap
def _in_own_lane(target: Target, z: Float[Array, " row"]) -> tuple[Array, Array]:
    """The potential and its gradient as NUTS sees them, for one chain.

    Only its shapes are used. Mapped over the chains, it becomes the rule below, which keeps lanes
    on the last axis, where the algebra is fast.
    """
    return jnp.full((), jnp.nan, z.dtype), jnp.full_like(z, jnp.nan)


@_in_own_lane.def_vmap
def _in_all_lanes(
    _: int, __: object, target: Target, z: Float[Array, "lane row"]
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    position = target.at(z.T)
    return (position.potential, position.gradient.T), (True, True)
