"""Optically thin free-free emission (Chluba, Hill & Abitbol 2017, Sect. 4)."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments.seds._units import H_OVER_K, T_CMB, takes_quantities

_GAUNT_SLOPE = math.sqrt(3) / math.pi
_NU_FF_AT_1000_K = 255.33  # GHz


@takes_quantities
def free_free_frequency(
    temperature: Float[ArrayLike, "..."], charge: Float[ArrayLike, "..."] = 1.0
) -> Float[Array, "..."]:
    """`nu_ff = 255.33 GHz (T / 1000 K)^(3/2) / Z`, where the Gaunt factor turns over.

    The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.free_free_frequency(4000.0):.2f} GHz")
        2042.64 GHz
    """
    return _NU_FF_AT_1000_K * jnp.float_power(temperature / 1e3, 1.5) / charge


@takes_quantities
def electron_temperature(
    nu_ff: Float[ArrayLike, "..."], charge: Float[ArrayLike, "..."] = 1.0
) -> Float[Array, "..."]:
    """`1000 K (Z nu_ff / 255.33 GHz)^(2/3)`, the reverse of `free_free_frequency`.

    The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.electron_temperature(2042.64):.1f} K")
        4000.0 K
    """
    return 1e3 * jnp.float_power(nu_ff / free_free_frequency(1e3, charge), 2 / 3)


@takes_quantities
def gaunt_factor(
    nu: Float[ArrayLike, "..."], nu_ff: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`1 + ln(1 + (nu_ff / nu)^(sqrt(3) / pi))`. The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.gaunt_factor(30.0, 30.0):.4f}")  # 1 + ln 2
        1.6931
    """
    return 1 + jnp.log1p(jnp.float_power(nu_ff, _GAUNT_SLOPE) * jnp.float_power(nu, -_GAUNT_SLOPE))


def suppression(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`(exp(x - x_e) - 1) / (exp(x) - 1)`: absorption and stimulated emission of CMB photons.

    `x` is `h nu / k T_CMB`, and `x_e` the same at the electrons' temperature.
    """
    energy = H_OVER_K * nu
    return 1 - jnp.expm1(-energy / temperature) / jnp.expm1(-energy / T_CMB)


@takes_quantities
def free_free(
    nu: Float[ArrayLike, "..."],
    temperature: Float[ArrayLike, "..."],
    charge: Float[ArrayLike, "..."] = 1.0,
    *,
    suppressed: bool = True,
) -> Float[Array, "..."]:
    """The Gaunt factor, times `(exp(x - x_e) - 1) / (exp(x) - 1)` unless `suppressed` is off.

    `x` is `h nu / k T_CMB`, and `x_e` the same at the electrons' temperature. The arguments
    broadcast.

    Example:
        >>> print(jm.seds.free_free(np.array([1.0, 100.0]), 7000.0).round(3))
        [5.672 3.236]
    """
    gaunt = gaunt_factor(nu, free_free_frequency(temperature, charge))
    return gaunt * suppression(nu, temperature) if suppressed else gaunt
