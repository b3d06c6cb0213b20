"""Markov chains in lock step: NumPyro's NUTS, and between its moves a jump to anywhere.

The jumps come from one fixed, heavy-tailed distribution. So they cross between minima, and their
importance weights give the evidence.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
)

from jaxmoments._likelihood import Inputs, Named, Problem
from jaxmoments.bayes._realisable import is_realisable
from jaxmoments.bayes._target import Target, Variables, with_gradient
from jaxmoments.bayes._transport import Transport

SEGMENT = 50  # iterations in one call
DEEPEST = 7
_JUMP_DOF = 8
# Where only realisable moments count, their share is estimated from this many draws. That is
# unbiased, and so the chain is exact.
_TRIES = 32
_NONE_ALLOWED = -200.0  # in place of the logarithm of zero, so that a chain can still search

PerLane = Float[Array, " lane"]


class Controls(NamedTuple):
    """How to move. None of these causes a compilation."""

    first_iteration: int
    adapts: bool
    acceptance: float
    depth: Int[np.ndarray, " lane"]


class Record(NamedTuple):
    """What an iteration leaves behind: JAX's arrays at first, and NumPy's once they are joined."""

    values: Named
    x: Float[Any, "row lane"]
    is_allowed: Bool[Any, " lane"]
    diverged: Bool[Any, " lane"]
    log_weight: Float[Any, " lane"]  # of the jump that was proposed


class _Point(NamedTuple):
    z: Variables
    potential: PerLane
    gradient: Variables
    log_allowed: PerLane
    x: Variables
    values: Named


class Chains(NamedTuple):
    """The state between calls."""

    current: _Point
    candidate: Variables  # where NUTS ended
    step_size: Any  # the state of NumPyro's dual averaging


def start_chains(problem: Problem, start: Float[np.ndarray, "row lane"]) -> Chains:
    """Chains that take `start` at their first iteration."""
    z, zero = jnp.asarray(start), jnp.zeros(start.shape[-1])
    values = {str(u.name): jnp.zeros((problem.width_of(u), len(zero))) for u in problem.unknowns}
    nowhere = _Point(z, zero, z, jnp.full(len(zero), -jnp.inf, float), z, values)
    log_step = zero + math.log(0.5)
    return Chains(nowhere, z, (log_step, log_step, zero, jnp.zeros(len(zero), int), zero))


@functools.partial(jax.jit, static_argnames="realisable")
def run_segment(
    problem: Problem,
    inputs: Inputs,
    transport: Transport,
    chains: Chains,
    keys: PRNGKeyArray,
    controls: Controls,
    realisable: bool,
) -> tuple[Chains, Record]:
    """Advance every lane by `SEGMENT` iterations."""
    target, size = Target(problem, inputs, transport), len(chains.candidate)
    noise_shape = (2, _TRIES if realisable else 1, len(problem.rows_of(problem.linear)))

    def randomness(key: PRNGKeyArray, iteration: Array) -> tuple[Array, Array, Array, Array]:
        normal_key, uniform_key, tree_key = jax.random.split(jax.random.fold_in(key, iteration), 3)
        normal = jax.random.normal(normal_key, (size + _JUMP_DOF + math.prod(noise_shape),))
        direction, radial, noise = jnp.split(normal, [size, size + _JUMP_DOF])
        jump = direction * jax.lax.rsqrt((radial**2).mean())
        return (
            jump,
            noise.reshape(noise_shape),
            jnp.log(jax.random.uniform(uniform_key, (2,))),
            tree_key,
        )

    def iterate(chains: Chains, iteration: Array) -> tuple[Chains, Record]:
        draw = jax.vmap(randomness, (0, None), (-1, -1, -1, 0))
        jump, noise, log_uniform, tree_keys = draw(keys, iteration)
        visit = functools.partial(_visit, target, realisable)
        both = jax.lax.map(lambda pair: visit(*pair), (jnp.stack([chains.candidate, jump]), noise))
        arrived, jumped = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))

        gain = arrived.log_allowed - chains.current.log_allowed
        point = _choose(log_uniform[0] < gain, arrived, chains.current)
        point = _choose(log_uniform[1] < _log_weight(jumped) - _log_weight(point), jumped, point)

        log_step = jnp.where(controls.adapts, chains.step_size[0], chains.step_size[1])
        candidate, accepted, diverged = _nuts(target, point, jnp.exp(log_step), tree_keys, controls)
        adapted = dual_averaging(gamma=0.3)[1](controls.acceptance - accepted, chains.step_size)
        step_size = jax.tree.map(
            functools.partial(jnp.where, controls.adapts), adapted, chains.step_size
        )
        is_allowed = (point.log_allowed > _NONE_ALLOWED) & jnp.isfinite(point.potential)
        record = Record(point.values, point.x, is_allowed, diverged, _log_weight(jumped))
        return Chains(point, candidate, step_size), record

    return jax.lax.scan(iterate, chains, controls.first_iteration + jnp.arange(SEGMENT))


def _visit(target: Target, realisable: bool, z: Variables, noise: Array) -> _Point:
    position, gradient = with_gradient(target, z)
    tries = jax.vmap(lambda noise: target.completed(position, noise))(noise)
    allowed = jnp.ones((1, z.shape[-1]), bool)
    if realisable:
        allowed &= jax.vmap(functools.partial(is_realisable, target.problem, target.inputs))(tries)
    first = allowed.argmax(axis=0)[None, None]
    values = {name: jnp.take_along_axis(rows, first, axis=0)[0] for name, rows in tries.items()}
    log_allowed = jnp.maximum(jnp.log(allowed.astype(float).mean(axis=0)), _NONE_ALLOWED)
    return _Point(z, position.potential, gradient, log_allowed, position.x, values)


def _choose(condition: Bool[Array, " lane"], new: _Point, old: _Point) -> _Point:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), new, old
    )


def _log_weight(point: _Point) -> PerLane:
    """The density over that of the jumps, which is Student's."""
    size, half = len(point.z), _JUMP_DOF / 2
    peak = (
        math.lgamma(half + size / 2) - math.lgamma(half) - size / 2 * math.log(_JUMP_DOF * math.pi)
    )
    log_jump = peak - (half + size / 2) * jnp.log1p((point.z**2).sum(axis=0) / _JUMP_DOF)
    return point.log_allowed - point.potential - log_jump


def _nuts(
    target: Target, point: _Point, step_size: PerLane, keys: PRNGKeyArray, controls: Controls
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
        z: Array, potential: Array, gradient: Array, step: Array, key: Array, depth: Array
    ) -> Any:
        momentum_key, tree_key = jax.random.split(key)
        start = IntegratorState(z, jax.random.normal(momentum_key, (size,)), potential, gradient)
        arguments = leapfrog, euclidean_kinetic_energy, start, jnp.ones(size), step, tree_key
        tree = build_tree(*arguments, max_tree_depth=(depth, DEEPEST))
        accepted = tree.sum_accept_probs / jnp.maximum(tree.num_proposals, 1)
        return tree.z_proposal, jnp.nan_to_num(accepted), tree.diverging

    return jax.vmap(move, (1, 0, 1, 0, 0, 0), (1, 0, 0))(
        point.z, point.potential, point.gradient, step_size, keys, jnp.asarray(controls.depth)
    )


@jax.custom_batching.custom_vmap
def _in_own_lane(target: Target, z: Float[Array, " row"]) -> tuple[Array, Array]:
    """The potential and its gradient as NUTS sees them, for one chain.

    Only its shapes are used. Mapped over the chains, it becomes the rule below, which keeps lanes
    on the last axis, where the algebra is fast.
    """
    return jnp.full((), jnp.nan, z.dtype), jnp.full_like(z, jnp.nan)


@_in_own_lane.def_vmap
def _in_all_lanes(_: int, __: Any, target: Target, z: Float[Array, "lane row"]) -> Any:
    position, gradient = with_gradient(target, z.T)
    return (position.potential, gradient.T), (True, True)
