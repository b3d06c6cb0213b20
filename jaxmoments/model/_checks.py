"""What a model's SEDs need of the channels: enough nodes in each band, and no kink."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import (
    Values,
    is_traced,
    new_views,
    replaced,
    typical_value,
)
from jaxmoments.instrument import Channels
from jaxmoments.model._component import Component
from jaxmoments.model._smoothness import check_smooth
from jaxmoments.moments import Snapshot

_ALLOWED = 1e-4  # of a channel's own signal, unless the bands' tolerance is looser
_NEGLIGIBLE = 1e-6  # of the brightest channel's


def suited_channels(
    components: Mapping[str, Component], channels: Channels, values: Mapping[str, Values]
) -> Channels:
    """The channels, with the whole table of any band whose few nodes miss a narrow feature.

    That is judged at a typical value of each parameter, where a user's SED must also be smooth.
    """
    has_nodes = any(shape and shape.error for shape in channels._shapes)
    chosen = {
        label: component
        for label, component in components.items()
        if has_nodes or (isinstance(component.sed, Snapshot) and component.moments)
    }
    if not chosen or is_traced(channels):
        return channels
    # What is known can be checked at once, even inside the caller's `jit`.
    with jax.core.eval_context(), jax.enable_x64(True):
        for label, component in chosen.items():
            given = [values[f"{label}.{name}"] for name in component.params]
            given = list(component.params.values()) if is_traced(given) else given
            if is_traced(given, component.sed, component.nu0):
                continue
            pivot = [typical_value(own, np.nan) for own in given]
            component = replaced(component, _pivot=tuple(pivot), amplitude=None)
            channels = _with_enough_nodes(component, channels, pivot) if has_nodes else channels
            if isinstance(component.sed, Snapshot):
                check_smooth(label, component, channels, pivot)
    return channels


def _with_enough_nodes(component: Component, channels: Channels, pivot: list[float]) -> Channels:
    shapes = channels._shapes
    whole = replaced(channels, _shapes=tuple(shape and shape.in_full for shape in shapes))
    found, exact = map(np.asarray, _both_ways(*new_views((component, channels, whole, pivot))))
    size = np.nan_to_num(np.abs(exact))
    allowed = max(_ALLOWED, *(10 * shape.error for shape in shapes if shape))
    misses = np.abs(found - exact) - allowed * size > _NEGLIGIBLE * size.max()
    if not misses.any():
        return channels
    pairs = zip(whole._shapes, shapes, misses, strict=True)
    return replaced(channels, _shapes=tuple(full if miss else few for full, few, miss in pairs))


@jax.jit
def _both_ways(
    component: Component, few: Channels, whole: Channels, pivot: list[Array]
) -> list[Float[Array, " channel"]]:
    def signal(channels: Channels) -> Array:
        spectrum = component._normalised(channels._nodes, pivot, pivot)
        # Beyond its table a template is not known, which says nothing of the nodes.
        spectrum = jnp.where(jnp.isfinite(spectrum), spectrum, 0)
        return channels._measure(spectrum, channels._unit_factors([component.nu0])[0])

    return [signal(few), signal(whole)]
