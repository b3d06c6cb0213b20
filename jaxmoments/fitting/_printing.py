"""The words and rows of a printed result: how probable its chi-square is, and its gains."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AnyArray, Values, is_traced
from jaxmoments.instrument import Channels

_POOR_BELOW = 1e-3
_NOTABLE_SHARE = 0.01  # of a map's pixels, which is ten times what chance gives
_POOR = "the fit is poor, so its errors do not hold: check the unit, sigma and the model"


def chi2_probability(chi2: Values, dof: Values) -> Float[Values, "*pixels"]:
    """The chance of a larger chi-square. NaN without degrees of freedom."""
    if is_traced(chi2, dof):
        return jnp.where(
            dof > 0, jax.scipy.special.gammaincc(jnp.maximum(dof, 1) / 2, chi2 / 2), jnp.nan
        )
    from scipy import special

    chi2, dof = np.asarray(chi2), np.asarray(dof)
    return np.where(dof > 0, special.chdtrc(np.maximum(dof, 1), chi2), np.nan)


def in_words(chi2: AnyArray, dof: AnyArray) -> str:
    """Such as "3.10 for 5 degrees of freedom, probability 0.68"."""
    chance = float(chi2_probability(chi2, dof))
    shown = "under 1e-99" if chance < 1e-99 else f"{chance:.2g}"
    return f"{chi2:.2f} for {dof:g} degrees of freedom" + f", probability {shown}" * (chance >= 0)


def is_poor(chi2: AnyArray, dof: AnyArray, held: AnyArray) -> Bool[AnyArray, "*pixels"]:
    """Whether chi-square is improbable, even if priors hold that many parameters.

    A parameter that its prior holds takes no degree of freedom.
    """
    return chi2_probability(chi2, np.maximum(dof + held, 1)) < _POOR_BELOW


def poor_fits(count: int, total: int, noun: str = "pixel") -> list[str]:
    """What to say if that many pixels are poor."""
    if count > total / 2:
        return [_POOR]
    if count > max(1, _NOTABLE_SHARE * total):
        return [f"the fit is poor in {count / total:.0%} of the {noun}s, whose errors do not hold"]
    return []


def remarks(
    chi2: AnyArray, objective: AnyArray, dof: AnyArray, parameters: int, noun: str = "pixel"
) -> list[str]:
    """On one spectrum, or on a map's pixels."""
    has_priors = abs(objective - chi2) > 1e-9 * chi2
    if said := poor_fits(is_poor(chi2, dof, parameters * has_priors).sum(), np.size(chi2), noun):
        return said
    if np.mean(chi2_probability(chi2, dof) < _POOR_BELOW) > 0.5:
        return ["the fit may be poor, unless the priors hold parameters that count as free here"]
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
