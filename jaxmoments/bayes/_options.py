"""Checks of a sampler's options."""

import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from jaxmoments._core import InputError, Values, unknown_name

METHODS = ("nuts", "auto", "laplace", "svi")


def check_options(method: str, draws: int, chains: int, realisable: bool, stokes: str) -> None:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    check_counts(draws, chains)
    if realisable and (method not in ("nuts", "auto") or stokes != "I"):
        raise InputError(
            '`realisable` needs method="nuts" or "auto", and stokes="I": polarised emitters can '
            "cancel, so their moments have no such bounds."
        )


def check_counts(draws: int, chains: int) -> None:
    """Refuse too few of either."""
    for name, count, least in ("draws", draws, 20), ("chains", chains, 1):
        if not isinstance(count, numbers.Integral) or count < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")


def seed_words(key: Any) -> UInt32[Values, " word"]:
    """The same words for a seed, and for either kind of JAX key that is made from it."""
    if isinstance(key, numbers.Integral):
        key = jax.random.key(int(key))
    try:
        words: Values = jax.random.key_data(key)
    except TypeError:
        words = np.zeros(())
    if words.ndim != 1:
        raise InputError(f"`key` must be one JAX key, as jax.random.key(0) gives, not {key!r}.")
    return words
