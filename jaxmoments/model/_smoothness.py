"""Whether a user's SED is smooth enough along its parameters for its moments to mean anything.

Derivatives at the pivot cannot see a kink, a break or the next cell of a table, so the expansion
would be wrong with no sign of it. But each derivative of a smooth SED adds up, over a finite step,
to the change in the one before it. That is tested for every order that has a moment.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmoments._core import InputError, new_views
from jaxmoments.instrument import Channels
from jaxmoments.model._component import Component
from jaxmoments.moments import expansion_terms

_REACH = 0.4  # of the step to each side, as a share of the pivot's size
_NEAR = 4  # nodes from the pivot, within which even the end of a table is a kink
_NODES = 65
_ALLOWED = 0.01  # of a derivative's change over the whole step
_NEGLIGIBLE = 1e-6  # of the brightest channel's signal
_ZOOMS = 3

Derivatives = Float[np.ndarray, "order channel node"]


def check_smooth(label: str, component: Component, channels: Channels, pivot: list[float]) -> None:
    """Refuse a component whose moments need a derivative of something that jumps near the pivot."""
    for axis, name in enumerate(component.params):
        order = max(index[axis] for index in component._terms)
        if order and (jump := _jump(component, channels, pivot, axis, order)):
            level, channel, place = jump
            what = (
                "the SED"
                if level == 0
                else "its slope"
                if level == 1
                else f"its derivative {level}"
            )
            raise InputError(
                f"The moments of {label!r} along {name!r} would be wrong: at "
                f"{channels.frequencies[channel]:g} GHz, {what} jumps near {name} = {place:.4g}. "
                f"Lower its order to {level}, or write it smoothly. Interpolate a table by a "
                f"spline or a polynomial of degree {order + 1} or more. Give a break a width, as "
                "in x**a * (1 + x**s) ** ((b - a) / s)."
            )


def _jump(
    component: Component, channels: Channels, pivot: list[float], axis: int, order: int
) -> tuple[int, int, float] | None:
    """The lowest derivative that jumps, with the channel and the parameter's value there."""

    def derivatives(nodes: np.ndarray) -> Derivatives:
        arguments = new_views((component, channels, pivot, nodes))
        return np.asarray(_derivatives(*arguments, axis, order))

    size = abs(pivot[axis]) or 1.0
    nodes = pivot[axis] + _REACH * size * np.linspace(-1, 1, _NODES)
    found = derivatives(nodes)
    is_used = _in_domain(found)
    misses, changes = (np.where(is_used, rows, 0) for rows in _misses(found, nodes))
    brightest = np.nan_to_num(abs(found[0, :, _NODES // 2])).max()
    least = _NEGLIGIBLE * brightest / size ** np.arange(order)[:, None]
    suspects = misses.sum(axis=2) > _ALLOWED * changes.sum(axis=2) + least
    for level in np.flatnonzero(suspects.any(axis=1)):
        # A narrow but smooth feature is resolved as the nodes close in on it, and a jump never is.
        channel = int(np.where(suspects[level], misses[level].sum(axis=1), 0).argmax())
        near, miss = nodes, misses[level, channel]
        for _ in range(_ZOOMS):
            near = np.linspace(near[miss.argmax()], near[miss.argmax() + 1], _NODES)
            miss, change = (rows[level, channel] for rows in _misses(derivatives(near), near))
        worst = miss.argmax()
        if miss[worst] > max(0.1 * change[worst], 1e-7 * misses[level, channel].max()):
            return int(level), channel, float(near[worst])
    return None


def _misses(found: Derivatives, nodes: np.ndarray) -> tuple[Derivatives, Derivatives]:
    """Between nodes, how far each derivative's change is from the next one's integral; and both."""
    with np.errstate(all="ignore"):
        change = np.diff(found[:-1])
        integral = (found[1:, :, 1:] + found[1:, :, :-1]) / 2 * np.diff(nodes)
        both = abs(change - integral), abs(change) + abs(integral)
    is_finite = np.isfinite(both[1])
    return np.where(is_finite, both[0], 0), np.where(is_finite, both[1], 0)


def _in_domain(found: Derivatives) -> Bool[np.ndarray, " interval"]:
    """Which intervals lie within a table, beyond whose ends the SED is constant or not finite."""
    middle = _NODES // 2
    is_beyond = ~np.isfinite(found).all(axis=(0, 1))
    for outwards in (np.arange(middle, _NODES), np.arange(middle, -1, -1)):
        is_constant = (found[0][:, outwards] == found[0][:, outwards[-1:]]).all(axis=0)
        if is_constant[-2] and not is_constant[_NEAR] and found[1, :, middle].any():
            is_beyond[outwards] |= is_constant
    return ~(is_beyond[1:] | is_beyond[:-1])


@functools.partial(jax.jit, static_argnums=(4, 5))
def _derivatives(
    component: Component,
    channels: Channels,
    pivot: Sequence[Array],
    nodes: Float[Array, " node"],
    axis: int,
    order: int,
) -> Float[Array, "order channel node"]:
    """The signal and its derivatives where one parameter has each of those values."""
    unit_factor = channels._unit_factors([component.nu0])[0]
    centre = [jnp.full_like(nodes, value) for value in pivot]

    def measured(value: Array) -> Array:
        values = [*centre[:axis], value, *centre[axis + 1 :]]
        spectrum = component._normalised(channels._nodes, values, centre)
        return channels._measure(spectrum, unit_factor)

    indices = tuple((power,) for power in range(order + 1))
    terms = expansion_terms(measured, [nodes], ["linear"], indices, in_a_loop=True)
    return jnp.stack([math.factorial(power) * term for power, term in enumerate(terms)])
