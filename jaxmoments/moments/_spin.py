"""Polarised moments, whose weights `Q + iU` are complex.

Arrays have the rows (Q, U) or (I, Q, U) on their first axis. Intensity stays a real number.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._core import safe_divide

Rows = Float[Array, "stokes *pixels"]


def spin_product(left: Rows, right: Rows) -> Rows:
    """`Q + iU` times `Q + iU`, and I times I."""
    (*own, a, b), (*other, c, d) = left, right
    intensity = [x * y for x, y in zip(own, other, strict=True)]
    return jnp.stack([*intensity, a * c - b * d, a * d + b * c])


def spin_quotient(left: Rows, right: Rows) -> Rows:
    """The reverse of the product. It is zero where `right` is."""
    *own, q, u = right
    power = q * q + u * u
    inverse = [*(safe_divide(1, x) for x in own), safe_divide(q, power), safe_divide(-u, power)]
    return spin_product(left, jnp.stack(inverse))


def direction(rows: Float[Array, "2 *pixels"]) -> Float[Array, "2 *pixels"]:
    """`Q + iU` over its modulus. It is zero where that is."""
    power = (rows * rows).sum(axis=0, keepdims=True)
    return jnp.where(power == 0, 0, rows / jnp.sqrt(jnp.where(power == 0, 1, power)))
