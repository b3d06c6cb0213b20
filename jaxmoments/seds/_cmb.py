"""The CMB's anisotropy and its distortions: all are derivatives of the Planck function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments.seds._arguments import takes_quantities
from jaxmoments.seds._constants import H_OVER_K, T_CMB
from jaxmoments.seds._planck import blackbody

# 18 zeta(3) / pi^2: where a mu distortion that conserves the number of photons is zero.
_MU_NULL = 18 * 1.2020569031595942 / jnp.pi**2


def _temperature_slope(
    sed: Callable[..., Array], nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    temperature = jnp.asarray(temperature, dtype=float)
    return jax.jvp(lambda t: sed(nu, t), (temperature,), (jnp.ones_like(temperature),))[1]


@takes_quantities
def cmb(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`dB/dT`, in Jy/sr per K."""
    return _temperature_slope(blackbody, nu, temperature)


@takes_quantities
def y_distortion(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`G (x coth(x/2) - 4)`, with `G = T dB/dT`, in Jy/sr per unit y."""
    curvature = _temperature_slope(cmb, nu, temperature)
    return (curvature * temperature - 2 * cmb(nu, temperature)) * temperature


@takes_quantities
def mu_distortion(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`G (1/2.1923 - 1/x)`, with `G = T dB/dT`, in Jy/sr per unit mu."""
    return temperature * cmb(nu, temperature) * (1 / _MU_NULL - temperature / (H_OVER_K * nu))
