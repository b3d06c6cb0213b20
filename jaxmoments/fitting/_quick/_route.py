"""The steps of the quick route, and which pixels it may keep.

It takes the solver's own undamped steps, by normal equations, and the first few in float32. A pixel
is kept only if float64 then shows it to be converged and well conditioned. Any other is handed
over, and the solver fits it from the start.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmoments._core import ABSURD, Values, as_float64
from jaxmoments.fitting._blocks import Bookmark, Outcome, block_of, has_bad_value, with_block
from jaxmoments.fitting._columns import Signal
from jaxmoments.fitting._compiler._barrier import stored
from jaxmoments.fitting._compiler._float32 import in_float32
from jaxmoments.fitting._descent import fall_after_last_step, share_of_tolerance, tolerated_fall
from jaxmoments.fitting._estimates import Estimates
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._quick._cholesky import Entries
from jaxmoments.fitting._quick._normal_equations import Projection, project
from jaxmoments.fitting._quick._report import estimate_quickly, standing_of
from jaxmoments.fitting._status import HANDED_OVER, RUNNING, Status
from jaxmoments.fitting._steps import (
    PerPixel,
    Vector,
    first_reach,
    moved,
    needs_no_test,
    starting_values,
)

_MOST_UNKNOWNS = 16  # compile time grows as their square
_MOST_STEPS = 30
_ROUGH_STEPS = 3
_ROUGH_FALL = 1e-2  # a smaller one may be float32's rounding
_MOST_INFLATION = 1e7  # of a variance by degeneracy, so that rounding leaves it eight digits
_MOST_ROUNDING = 1e-4  # of the tolerance


def is_plain(problem: Problem) -> bool:
    """Whether it has a free amplitude for each component, spectral parameters, and no more."""
    return (
        not (problem.moments or problem.other_priors or problem.correlated)
        and problem.residuals == "absolute"
        and len(problem.linear) == len(problem.model.components)
        and len(problem.linear) < len(problem.unknowns)
        and problem.size <= _MOST_UNKNOWNS
    )


def with_common_noise(inputs: Mapping[str, Values]) -> Mapping[str, Values]:
    """With one row of sigma for all Stokes parameters, if theirs are alike."""
    sigma = inputs["sigma"]
    is_common = sigma.shape[-1] == 1 and (as_float64(sigma) == as_float64(sigma[:, :1])).all()
    return {**inputs, "sigma": sigma[:, :1]} if is_common else inputs


class _Place(NamedTuple):
    """The rows of a bookmark."""

    searched: Vector
    amplitudes: Entries  # the best ones before the step that led here
    promised: PerPixel  # by that step
    steps: PerPixel

    @classmethod
    def at(cls, problem: Problem, bookmark: Bookmark) -> "_Place":
        searched, amplitudes = jnp.split(bookmark[:-2], [len(problem.searched)])
        return cls(searched, jnp.split(amplitudes, len(problem.linear)), *bookmark[-2:])

    def bookmark(self) -> Bookmark:
        return jnp.vstack(jax.tree.leaves(self))

    def where(self, condition: Array, other: "_Place") -> "_Place":
        def chosen(mine: Array, theirs: Array) -> Array:
            return jnp.where(jnp.broadcast_to(condition, mine.shape), mine, theirs)

        return jax.tree.map(chosen, self, other)


def fit_chunk_quickly(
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
    """As `fit_chunk`, for pixels that are all at the start or all past it."""
    is_fresh, with_covariance = bookmark[-1, 0] == 0, into[0].covariance is not None
    most_steps = jnp.minimum(max_steps, _MOST_STEPS)

    def fit_block(number: Array, whole: Outcome) -> Outcome:
        first = number * block
        inputs = {**shared, **block_of(maps, first, block)}
        data, weight = _whitened(inputs)
        is_wanted = (first + jnp.arange(block) < pixels) & ~has_bad_value(inputs)

        def step(carry: tuple[_Place, Array, Any]) -> tuple[_Place, Array, Any]:
            place, _, whole = carry
            found, ahead = _judged(problem, inputs, data, weight, place, with_covariance)
            status = jnp.where(is_wanted & (place.steps < most_steps), found.status, HANDED_OVER)
            running = stored(status) == RUNNING
            # The others stay where they are, so that no neighbour changes a digit of them.
            place = stored(ahead.where(running, place))
            done = found._replace(status=status.astype(jnp.int8)), place.bookmark()
            return place, running.sum(), with_block(whole, done, first)

        place = jax.lax.cond(
            is_fresh,
            lambda: _rough_start(problem, inputs, data, weight),
            lambda: _Place.at(problem, block_of(bookmark, first, block)),
        )
        start = place, jnp.array(block + 1), whole
        return jax.lax.while_loop(lambda carry: carry[1] > left_over, step, start)[-1]

    return jax.lax.fori_loop(0, -(-pixels // block), fit_block, into)


def _whitened(inputs: Inputs) -> tuple[Signal, Signal]:
    """The data over the noise, and one over the noise. Gaps become NaN, which passes no test."""
    sigma, data = inputs["sigma"], inputs["data"]
    weight = stored(jnp.where((sigma > 0) & (sigma < jnp.inf), 1 / sigma, jnp.nan))
    return stored(jnp.where(jnp.abs(data) < ABSURD, data * weight, jnp.nan)), weight


def _after_step(problem: Problem, inputs: Inputs, place: _Place, point: Projection) -> _Place:
    """What it promises is NaN once a step has promised more than the one before."""
    steps = place.steps + 1
    reach = first_reach(problem, inputs, place.searched) * steps[None]
    searched, _ = moved(problem, place.searched, jnp.clip(point.step, -reach, reach))
    fall, limit = jnp.abs(point.fall), jnp.maximum(place.promised, _ROUGH_FALL)
    is_steady = fall < jnp.where(place.steps == 0, jnp.inf, limit)
    return _Place(searched, point.amplitudes, jnp.where(is_steady, fall, jnp.nan), steps)


def _rough_start(problem: Problem, inputs: Inputs, data: Signal, weight: Signal) -> _Place:
    """A place near the minimum; or the start, where float32 does not lead steadily there."""
    zero = jnp.zeros(data.shape[-1])
    no_amplitudes = [jnp.zeros(data.shape[1:])] * len(problem.linear)
    start = _Place(starting_values(problem, inputs, len(zero)), no_amplitudes, zero, zero)

    def first_step(data: Signal, place: _Place) -> _Place:
        """Where pixels share their start and their noise, they share most of this too."""
        width = max(inputs[f"value {unknown.name}"].shape[-1] for unknown in problem.spectral)
        common = starting_values(problem, inputs, width)
        point = project(problem, inputs, data, weight, common, None)
        return _after_step(problem, inputs, place, point)

    def step(data: Signal, place: _Place) -> _Place:
        point = project(problem, inputs, data, weight, place.searched, place.amplitudes)
        return _after_step(problem, inputs, place, point)

    coarse = stored(jnp.float32(data))
    second = in_float32(first_step, coarse, jax.tree.map(jnp.float32, start))
    end = jax.lax.fori_loop(1, _ROUGH_STEPS, lambda _, at: in_float32(step, coarse, at), second)
    return end.where(jnp.isfinite(end.promised), start)


def _judged(
    problem: Problem,
    inputs: Inputs,
    data: Signal,
    weight: Signal,
    place: _Place,
    with_covariance: bool,
) -> tuple[Estimates, _Place]:
    """The estimates after one more step, with a status that says if they stand; and its end."""
    point = project(problem, inputs, data, weight, place.searched, place.amplitudes)
    ahead = _after_step(problem, inputs, place, point)
    here = standing_of(point, place.searched)
    found, inflation = estimate_quickly(
        problem, inputs, point, here, ahead.searched, with_covariance
    )

    tolerated, eps = tolerated_fall(problem, here), jnp.finfo(inflation.dtype).eps
    # Rounding in the residuals stays. That from a poor guess at the amplitudes goes with a step.
    lasting, passing = eps**2 * here.size, eps * point.gain
    lasting, passing = (part * inflation / _MOST_ROUNDING for part in (lasting, passing))
    is_sound = (inflation < _MOST_INFLATION) & (lasting < tolerated)
    left = fall_after_last_step(point.fall, place.promised) + passing
    is_near = left <= tolerated * share_of_tolerance(problem, here, found.dof + problem.freedom)
    is_done = is_near & needs_no_test(problem, inputs, here, point.step, point.fall)
    status = jnp.where(is_done, Status.CONVERGED.value, RUNNING)
    status = jnp.where(is_sound & jnp.isfinite(ahead.promised), status, HANDED_OVER)
    return found._replace(steps=ahead.steps.astype(jnp.int32), status=status), ahead
