"""Fitting a chunk of pixels, one block at a time, so that the work stays in the cache."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._descent import State, advance, settling_steps
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._linearise import linearise
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._report import estimate
from jaxmoments.fitting._status import RUNNING, Status
from jaxmoments.fitting._steps import starting_values
from jaxmoments.fitting._whitening import whiten

# The searched values, room for the linear ones, the damping, and the count of steps. All zero, it
# means the start.
Bookmark = Float[Array, "unknown+2 pixel"]
Outcome = tuple[Estimates, Bookmark]


def fit_chunk(
    problem: Problem,
    shared: Inputs,
    maps: Inputs,
    bookmark: Bookmark,
    into: Outcome,
    pixels: int | Array,
    left_over: int | Array,
    max_steps: int | Array,
    block: int,
) -> Outcome:
    """Fit the first `pixels` of the maps, whose length is a multiple of `block`, into `into`.

    A block stops once at most `left_over` of its pixels are running. From their bookmarks these
    can go on later in other company, along the very path that they would have taken.
    """

    def fit_block(number: Array, whole: Outcome) -> Outcome:
        first = number * block
        own, resumed = block_of((maps, bookmark), first, block)
        inputs = {**shared, **stored(own)}
        data = stored(whiten(problem, inputs))
        is_empty = (data.observed == 0) & ~data.is_bad | (first + jnp.arange(block) >= pixels)
        status = jnp.where(data.is_bad | has_bad_value(inputs), Status.BAD_INPUT.value, RUNNING)
        status = jnp.where(is_empty, Status.NO_DATA.value, status)

        try_point = jax.jit(linearise)  # traced once, for its shapes and for the loop
        damping, steps = resumed[-2:]
        start = starting_values(problem, inputs, block)
        trial = jnp.where(steps[None] == 0, start, resumed[: len(start)])
        shapes = jax.eval_shape(try_point, problem, inputs, data, trial, steps < 0)
        best = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
        zero = jnp.zeros(block)
        state = State(best, trial, zero, damping, steps, status.astype(float), jnp.array(True))

        settling = settling_steps(problem)

        def goes_on(state: State) -> Array:
            running = state.status == RUNNING
            cannot_wait = (running & (state.is_first | (state.steps <= settling))).any()
            return cannot_wait | (running.sum() > left_over)

        def step(state: State) -> State:
            tried = try_point(problem, inputs, data, state.trial, state.steps < settling)
            return advance(problem, inputs, state, tried, data.observed, max_steps)

        state = jax.lax.while_loop(goes_on, step, state)
        reached = jnp.vstack(
            [state.best.searched, resumed[len(start) : -2], state.damping, state.steps]
        )
        estimates = estimate(problem, inputs, state, data.observed, into[0].covariance is not None)
        return with_block(whole, (estimates, reached), first)

    return jax.lax.fori_loop(0, -(-pixels // block), fit_block, into)


def block_of(whole: Any, first: Array, block: int) -> Any:
    """That many pixels of each array."""
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, block, axis=-1), whole)


def with_block(whole: Any, part: Any, first: Array) -> Any:
    """The arrays, with those pixels written into them."""
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
    return jax.tree.map(write, whole, stored(part))


def has_bad_value(inputs: Inputs) -> Array:
    """Where a pivot or a prior cannot be used."""
    is_bad = jnp.zeros(1, bool)
    for key, array in inputs.items():
        if key.startswith(("value", "mean")):
            is_bad |= ~(jnp.abs(array) < 1e30).all(axis=0)  # NaN, infinite or UNSEEN
        elif key.startswith("width"):
            is_bad |= ~(array > 0).all(axis=0)
    return is_bad
