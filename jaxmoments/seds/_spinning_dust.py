"""Anomalous microwave emission."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments.seds._arguments import takes_quantities


@takes_quantities
def spinning_dust(
    nu: Float[ArrayLike, "..."], peak: Float[ArrayLike, "..."], width: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`exp(-ln^2(nu / peak) / (2 width^2))`, with the peak in GHz."""
    return jnp.exp(-0.5 * ((jnp.log(nu) - jnp.log(peak)) / width) ** 2)
