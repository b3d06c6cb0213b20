"""Units of brightness, as people and file headers spell them."""

import re
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments import seds
from jaxmoments._core import InputError, suggest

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
