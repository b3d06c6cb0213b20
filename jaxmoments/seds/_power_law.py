"""Power laws, straight and curved. That of spinning dust is a parabola in the logarithms."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments.seds._units import takes_quantities


@takes_quantities
def power_law(nu: Float[ArrayLike, "..."], alpha: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """`nu^alpha`, where `alpha` is the index in intensity. The arguments broadcast.

    Example:
        >>> print(jm.seds.power_law(np.array([1.0, 4.0]), -0.5))
        [1.  0.5]
    """
    return jnp.float_power(nu, alpha)


@takes_quantities
def synchrotron(nu: Float[ArrayLike, "..."], beta: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """`nu^(beta + 2)`, for an index `beta` in Rayleigh-Jeans temperature. The arguments broadcast.

    Example:
        >>> print(jm.seds.synchrotron(np.array([1.0, 4.0]), -3.0))
        [1.   0.25]
    """
    return power_law(nu, beta + 2)


@takes_quantities
def log_polynomial(
    nu: Float[ArrayLike, "..."],
    nu0: Float[ArrayLike, "..."],
    *coefficients: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """`exp(Sum_k c_k ln^k(nu / nu0) / k!)` from k = 1: the index, the curvature, and so on.

    The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.log_polynomial(60.0, 30.0, -1.0, 0.2):.4f}")
        0.5246
    """
    logarithm, exponent = jnp.log(nu / nu0), jnp.zeros(())
    for power, coefficient in reversed(list(enumerate(coefficients, start=1))):
        exponent = (exponent + coefficient) * (logarithm / power)
    return jnp.exp(exponent)


@takes_quantities
def spinning_dust(
    nu: Float[ArrayLike, "..."], peak: Float[ArrayLike, "..."], width: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`exp(-ln^2(nu / peak) / (2 width^2))`, with the peak in GHz. The arguments broadcast.

    Example:
        >>> print(jm.seds.spinning_dust(np.array([25.0, 50.0]), 25.0, 0.5).round(3))
        [1.    0.383]
    """
    return jnp.exp(-0.5 * ((jnp.log(nu) - jnp.log(peak)) / width) ** 2)
