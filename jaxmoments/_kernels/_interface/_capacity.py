"""How much work suits each kind of device."""

from typing import NamedTuple

import jax

from jaxmoments._core import cores


class Capacity(NamedTuple):
    """How to divide work for a device."""

    lanes: int  # how many pixels or chains a compiled loop should advance together
    threads: int  # how many such loops to run at once
    chunks: tuple[int, ...]  # the sizes of a direct call's parts. XLA compiles once for each
    needs_padding: bool  # whether a new number of pixels would be slow to compile


def capacity() -> Capacity:
    """The capacity of JAX's default device."""
    if jax.default_backend() == "cpu":
        return Capacity(128, cores(), (8, 1024), needs_padding=False)
    return Capacity(8192, 1, (8, 256, 2**13, 2**18), needs_padding=True)
