"""The Planck function and the spectra built on it: dust, and the CMB with its distortions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import beyond_first_order
from jaxmoments.seds._units import H_OVER_K, T_CMB, TWO_H_OVER_C2, takes_quantities

_SERIES_BELOW = 0.1
# B_2n / (2n)!, highest first: five terms give full precision below _SERIES_BELOW.
_BERNOULLI = (1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12)

# 18 zeta(3) / pi^2: where a mu distortion that conserves the number of photons is zero.
_MU_NULL = 18 * 1.2020569031595942 / jnp.pi**2


def _occupation(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`1 / (exp(x) - 1)`, written so that its derivatives too are right in both tails.

    At large x, powers of `exp(x)` would overflow. At small x the function is nearly linear in
    the temperature, and higher derivatives would be lost to cancellation unless the linear part
    stands apart.
    """
    energy = H_OVER_K * jnp.asarray(nu)
    x = energy * (1 / jnp.asarray(temperature))
    small = beyond_first_order(jnp.abs(x) < _SERIES_BELOW)

    x_small = jnp.where(small, x, 0.0)
    series = jnp.asarray(_BERNOULLI[0])
    for coefficient in _BERNOULLI[1:]:
        series = series * x_small**2 + coefficient
    low_frequency = temperature * (1 / energy) - 0.5 + x_small * series

    exponent = -jnp.where(small, 1.0, x)
    boltzmann, has_series = jnp.exp(exponent), beyond_first_order(jnp.array(True))
    complement = jnp.where(has_series, 1 - boltzmann, -jnp.expm1(exponent))
    return jnp.where(small, low_frequency, boltzmann * (1 / complement))


@takes_quantities
def gray_body(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`nu^3 / (exp(x) - 1)`, with `x = h nu / k T`. The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.gray_body(100.0, 20.0):.4g}")
        3.687e+06
    """
    return jnp.asarray(nu, dtype=float) ** 3 * _occupation(nu, temperature)


@takes_quantities
def blackbody(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The Planck function `B = 2 h nu^3 / c^2 / (exp(x) - 1)`, with `x = h nu / k T`, in Jy/sr.

    The arguments of this and every other SED here broadcast against each other.

    Example:
        >>> print(f"{jm.seds.blackbody(160.0, jm.seds.T_CMB) / 1e6:.2f} MJy/sr")
        383.88 MJy/sr
    """
    return TWO_H_OVER_C2 * gray_body(nu, temperature)


@takes_quantities
def modified_blackbody(
    nu: Float[ArrayLike, "..."], beta: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`nu^beta nu^3 / (exp(x) - 1)`, with `x = h nu / k T`: thermal dust. The arguments broadcast.

    Example:
        >>> dust = jm.seds.modified_blackbody(np.array([150.0, 353.0]), 1.55, 20.0)
        >>> print(f"{dust[0] / dust[1]:.4f}")
        0.0626
    """
    return jnp.float_power(nu, beta) * gray_body(nu, temperature)


@takes_quantities
def rayleigh_jeans(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`2 k T nu^2 / c^2`, in Jy/sr. The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.rayleigh_jeans(100.0, 1.0) / 1e6:.1f} MJy/sr")
        307.2 MJy/sr
    """
    return jnp.asarray(nu, dtype=float) ** 2 * temperature * (TWO_H_OVER_C2 / H_OVER_K)


def _temperature_derivative(
    sed: Callable[..., Array], nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    temperature = jnp.asarray(temperature, dtype=float)
    return jax.jvp(lambda t: sed(nu, t), (temperature,), (jnp.ones_like(temperature),))[1]


@takes_quantities
def cmb(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`dB/dT`, the spectrum of the CMB's anisotropy, in Jy/sr per K. The arguments broadcast.

    Example:
        >>> print(f"{jm.seds.cmb(100.0) / 1e6:.1f} MJy/sr per K")
        238.8 MJy/sr per K
    """
    return _temperature_derivative(blackbody, nu, temperature)


@takes_quantities
def y_distortion(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`G (x coth(x/2) - 4)`, with `G = T dB/dT`, in Jy/sr per unit y. The arguments broadcast.

    Example:
        >>> print(np.sign(jm.seds.y_distortion(np.array([217.0, 218.0]))))  # its null
        [-1.  1.]
    """
    curvature = _temperature_derivative(cmb, nu, temperature)
    return (curvature * temperature - 2 * cmb(nu, temperature)) * temperature


@takes_quantities
def mu_distortion(
    nu: Float[ArrayLike, "..."], temperature: Float[ArrayLike, "..."] = T_CMB
) -> Float[Array, "..."]:
    """`G (1/2.1923 - 1/x)`, with `G = T dB/dT`, in Jy/sr per unit mu. The arguments broadcast.

    Example:
        >>> print(np.sign(jm.seds.mu_distortion(np.array([124.0, 125.0]))))  # its null
        [-1.  1.]
    """
    return temperature * cmb(nu, temperature) * (1 / _MU_NULL - temperature / (H_OVER_K * nu))
