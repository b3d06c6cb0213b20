"""The words and rows of a printed result: how probable its chi-square is, and its gains."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AnyArray, Values, is_traced
from jaxmoments.instrument import Channels

_LEAST_DOF = 0.5
_POOR_BELOW = 1e-3
_NOTABLE_SHARE = 0.01  # of a map's pixels, which is ten times what chance gives
_POOR = "the fit is poor, so its errors do not hold: check the unit, sigma and the model"


def chi2_probability(chi2: Values, dof: Values) -> Float[Values, "*pixels"]:
    """The chance of a larger chi-square. NaN without degrees of freedom."""
    if is_traced(chi2, dof):
        chance = jax.scipy.special.gammaincc(jnp.maximum(dof, _LEAST_DOF) / 2, chi2 / 2)
        return jnp.where(dof >= _LEAST_DOF, chance, jnp.nan)
    from scipy import special

    chi2, dof = np.asarray(chi2), np.asarray(dof)
    return np.where(dof >= _LEAST_DOF, special.chdtrc(np.maximum(dof, _LEAST_DOF), chi2), np.nan)


def in_words(chi2: AnyArray, dof: AnyArray) -> str:
    """Such as "3.10 for 5 degrees of freedom, probability 0.68"."""
    chance = float(chi2_probability(chi2, dof))
    words = f"{chi2:.2f} for {round(float(dof), 1):g} degrees of freedom"
    if np.isnan(chance):
        return words
    return f"{words}, probability {'under 1e-99' if chance < 1e-99 else f'{chance:.2g}'}"


def is_poor(chi2: AnyArray, dof: AnyArray) -> Bool[AnyArray, "*pixels"]:
    """Whether chi-square is improbable. A fit without degrees of freedom is judged as with one."""
    return chi2_probability(chi2, np.maximum(dof, 1)) < _POOR_BELOW


def poor_fits(count: int, total: int, noun: str = "pixel") -> list[str]:
    """What to say if that many pixels are poor."""
    if count > total / 2:
        return [_POOR]
    if count > max(1, _NOTABLE_SHARE * total):
        return [f"the fit is poor in {count / total:.0%} of the {noun}s, whose errors do not hold"]
    return []


def gain_rows(
    kind: str, values: Values | None, errors: Values | None, channels: Channels | None, stokes: str
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The label and the index of each that was fitted. Channels that share one have one row."""
    if values is None:
        return
    values, errors = np.asarray(values), np.asarray(errors)
    for place in np.ndindex(values.shape[1:]):
        sharing: dict[str, list[int]] = {}
        for channel in np.flatnonzero(errors[:, *place] > 0).tolist():
            key = f"{values[channel, *place]:.9g} {errors[channel, *place]:.6g}"
            sharing.setdefault(key, []).append(channel)
        for own in sharing.values():
            label = f"{kind}[{stokes[place[0]]}]" if place else kind
            yield f"{label} {_where(own, channels)}", (own[0], *place)


def _where(own: list[int], channels: Channels | None) -> str:
    if channels is None:
        return f"of channel {own[0]}" + f" and {len(own) - 1} more" * (len(own) > 1)
    every = np.asarray(channels.frequencies)
    nu = every[own]
    which = f" (channel {own[0]})" if np.count_nonzero(np.isclose(every, nu[0], 1e-4)) > 1 else ""
    if len(own) == 1:
        return f"at {nu[0]:.5g} GHz{which}"
    return f"of {len(own)} channels, {nu.min():.5g} to {nu.max():.5g} GHz{which}"
