"""Units of brightness, as people, file headers and astropy's quantities spell them."""

import re
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments import seds
from jaxmoments._core import (
    InputError,
    Quantity,
    Values,
    as_values,
    converted,
    map_quantities,
    numbers_of,
    suggest,
)

if TYPE_CHECKING:
    from astropy.units import UnitBase


_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
# In lower case, without spaces or punctuation.
_SPELLINGS = {
    "K_CMB": ("kcmb", "kthermodynamic", "kthermo"),
    "K_RJ": ("krj", "kantenna", "krayleighjeans"),
    "Jy/sr": ("jy/sr", "jysr1"),
    "Jy": ("jy",),
}


class Unit(NamedTuple):
    """A prefix and one of K_CMB, K_RJ, Jy/sr and Jy."""

    prefix: str
    base: str

    def __str__(self) -> str:
        return self.prefix + self.base

    @property
    def is_flux(self) -> bool:
        """Whether it takes a solid angle to turn this unit into an intensity."""
        return self.base == "Jy"

    @property
    def scale(self) -> float:
        """What the prefix stands for."""
        return _PREFIXES[self.prefix]

    def intensity(self, nu: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """One of this unit in Jy/sr, or in Jy if it is a flux."""
        if self.base == "K_CMB":
            one = seds.cmb(nu)
        elif self.base == "K_RJ":
            one = seds.rayleigh_jeans(nu, 1.0)
        else:
            one = jnp.ones(jnp.shape(nu))
        return self.scale * one


def normal_spelling(text: object) -> str:
    """Without spaces or punctuation, and with u for micro."""
    spelt = re.sub(r"[\s_,^(){}\[\]$\\-]", "", str(text))
    return re.sub("^(\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU}|micro|mu|U)", "u", spelt)


def parse_unit(text: object) -> Unit:
    """The unit that `text` spells. A prefix keeps its case, since m and M differ."""
    spelt = normal_spelling(text)
    for prefix in _PREFIXES:
        if not spelt.startswith(prefix):
            continue
        rest = spelt.removeprefix(prefix).lower()
        if rest == "k":
            raise InputError(
                f"The unit {text!r} is ambiguous. Write '{prefix}K_CMB' for thermodynamic "
                f"temperature or '{prefix}K_RJ' for Rayleigh-Jeans temperature."
            )
        for base, spellings in _SPELLINGS.items():
            if rest in spellings and not (prefix in ("M", "G") and base.startswith("K")):
                return Unit(prefix, base)
    common = ["uK_CMB", "mK_CMB", "K_CMB", "uK_RJ", "mK_RJ", "K_RJ", "MJy/sr", "Jy/sr", "Jy"]
    raise InputError(f"Unknown unit {text!r}. {suggest(text, common)}")


def as_signal(value: object, what: str, unit: str, power: int = 1) -> Values:
    """A float array in the channels' `unit`, or in its square. Only the prefix is converted."""
    target = parse_unit(unit)
    spelt = target.prefix + ("K" if target.base.startswith("K") else target.base)

    def convert(quantity: Quantity) -> np.ndarray:
        from astropy import units

        if (numbers := converted(quantity, units.Unit(spelt) ** power)) is not None:
            return numbers
        if (own := _as_brightness(quantity.unit, power)) and own.base == target.base:
            return numbers_of(quantity) * (own.scale / target.scale) ** power
        wanted = f"{target}{f'^{power}' * (power != 1)}"
        raise InputError(
            f"{what} is in '{quantity.unit}', but must be in {wanted}, with any prefix, since the "
            f"channels are in {target}. Convert it; "
            "`Channels.factor_to` gives the factors between units of brightness."
        )

    return as_values(map_quantities(convert, value), what)


def _as_brightness(unit: "UnitBase", power: int) -> Unit | None:
    """Astropy has no K_CMB or K_RJ of its own, but PySM's quantities and FITS columns do."""
    try:
        return parse_unit(unit if power == 1 else unit ** (1 / power))
    except (TypeError, ValueError):
        return None
