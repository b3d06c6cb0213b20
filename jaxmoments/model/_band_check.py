"""Whether the few nodes of each band serve a model's own SEDs, which may have narrow lines."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import (
    AccuracyWarning,
    Values,
    is_staged,
    is_traced,
    new_views,
    replaced,
    typical_value,
    warn,
)
from jaxmoments.instrument import Channels
from jaxmoments.model._component import Component

_ALLOWED = 1e-4  # of a channel's own signal, unless the bands' tolerance is looser
_NEGLIGIBLE = 1e-6  # of the brightest channel's


def check_bands(
    components: Mapping[str, Component], channels: Channels, values: Mapping[str, Values]
) -> None:
    """Warn if the whole tables would give another signal, at a typical value of each parameter."""
    stated = max((shape.error for shape in channels._shapes if shape), default=0)
    if not stated or is_staged(channels):
        return
    whole = replaced(channels, _shapes=tuple(s and s.in_full for s in channels._shapes))
    for label, component in components.items():
        given = [values[f"{label}.{name}"] for name in component.params]
        if is_traced(given, component):
            continue
        arguments = component, channels, whole, [typical_value(own, np.nan) for own in given]
        with jax.enable_x64(True):
            found, exact = map(np.asarray, _both_ways(*new_views(arguments)))
        size = np.nan_to_num(np.abs(exact))
        excess = np.abs(found - exact) - max(_ALLOWED, 10 * stated) * size
        if (bad := np.flatnonzero(excess > _NEGLIGIBLE * size.max())).size:
            warn(
                f"In the band at {channels.frequencies[bad[0]]:g} GHz, {label!r} varies too fast "
                f"for the band's nodes: they give {found[bad[0]]:.6g} in place of "
                f"{exact[bad[0]]:.6g}. Give that band a smaller `tolerance`, or 0.",
                AccuracyWarning,
            )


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
