"""The thermal SZ effect of hot electrons, from a Chebyshev fit to the scattering integral.

The fit is a sum of functions of frequency times functions of temperature. So all pixels share the
first, all channels share the second, and no derivative in temperature is singular at zero, where
the integral's own variable, the electrons' speed, is. `tools/fit_relativistic_sz.py` makes it.
"""

import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmoments.seds._planck import y_distortion
from jaxmoments.seds._units import H_OVER_K, T_CMB, TWO_H_OVER_C2, takes_quantities

HOTTEST = 100.0  # keV
COLDEST = -5.0  # keV. Down to here the fit still follows the power series in temperature
HIGHEST_X = 1e4  # of h nu / k T_CMB. Beyond it the spectrum is under 1e-20 of its peak
KNEE_X = 3.0  # the fit's variable is linear in x below this, and logarithmic above
TABLE = "_relativistic_sz.npz"
FORMAT = 1

_I0 = TWO_H_OVER_C2 * (T_CMB / H_OVER_K) ** 3  # Jy/sr


@takes_quantities
def relativistic_sz(
    nu: Float[ArrayLike, "..."], electron_temperature: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The thermal SZ effect of electrons at a temperature in keV, in Jy/sr per unit y.

    It is `I0 x^3 / theta * Integral P(s, theta) (n(x e^s) - n(x)) ds`, for one scattering by gas at
    rest. `P` is Wright's (1979) kernel averaged over relativistic thermal electrons, `n` the CMB's
    occupation number, `x = h nu / k T_CMB`, `theta = k Te / me c^2` and `y = tau theta`.

    From 0 to 100 keV it is good to 1e-11 of the spectrum's peak, at any frequency, and at 0 it is
    `y_distortion`. It continues smoothly to -5 keV, so that a fit to noisy data can cross zero.
    Beyond those ends it is NaN. The two arguments broadcast.

    Example:
        >>> cluster = 1e-4 * jm.seds.relativistic_sz(np.array([143.0, 353.0]), 10.0)  # y = 1e-4
        >>> print((cluster / 1e3).round(1), "kJy/sr")
        [-100.6  155. ] kJy/sr
    """
    return _spectrum(jnp.asarray(nu, dtype=float), jnp.asarray(electron_temperature, dtype=float))


def envelope(x: Array) -> Array:
    """The fit is to the spectrum over this, so that its error fades in both tails."""
    return x**2 / (1 + x / 8) ** 3


@jax.jit
def _spectrum(nu: Float[Array, "..."], temperature: Float[Array, "..."]) -> Float[Array, "..."]:
    rank = max(nu.ndim, temperature.ndim)
    nu, temperature = (
        jnp.expand_dims(part, tuple(range(rank - part.ndim))) for part in (nu, temperature)
    )
    of_frequency = _of_frequency(nu * (H_OVER_K / T_CMB))
    correction = (of_frequency * _of_temperature(temperature, of_frequency.shape[-1])).sum(axis=-1)
    # As a factor, the NaN reaches the derivatives too.
    is_known = (temperature >= COLDEST) & (temperature <= HOTTEST)
    return (y_distortion(nu) + correction) * jnp.where(is_known, 1.0, jnp.nan)


def _of_frequency(x: Float[Array, "*shape"]) -> Float[Array, "*shape degree"]:
    """What multiplies each function of temperature, in Jy/sr, by Clenshaw's recurrence."""
    is_fitted = x[..., None] < HIGHEST_X
    x = jnp.where(is_fitted, x[..., None], 0.0)  # where the envelope is zero
    u = jnp.log1p(x / KNEE_X) * float(2 / np.log1p(HIGHEST_X / KNEE_X)) - 1
    # A copy, since JAX would keep a float32 version of the table and use it in float64 too.
    table = jnp.expand_dims(np.array(_coefficients(), x.dtype), tuple(range(1, x.ndim)))

    def step(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        return (row + 2 * u * sums[0] - sums[1], sums[0]), None

    zero = jnp.zeros_like(u * table[0])
    (last, before), _ = jax.lax.scan(step, (zero, zero), table, reverse=True)
    return _I0 * envelope(x) * (last - u * before)


def _of_temperature(temperature: Float[Array, "*shape"], count: int) -> Float[Array, "*shape n"]:
    """Chebyshev's `T_n(t) - T_n(-1)` from n = 1, where t goes from -1 at 0 keV to 1 at the hottest.

    `T_(m + n) = 2 T_m T_n - T_(m - n)` doubles their number, so there are few operations to expand.
    """
    t = (3 * temperature / (temperature + HOTTEST / 2) - 1)[..., None]
    known = jnp.concatenate([jnp.ones_like(t), t], axis=-1)
    while (highest := known.shape[-1] - 1) < count:
        new = min(highest, count - highest)
        lower = jnp.flip(known[..., highest - new : highest], axis=-1)
        higher = 2 * known[..., highest:] * known[..., 1 : new + 1] - lower
        known = jnp.concatenate([known, higher], axis=-1)
    at_zero = np.array([(-1) ** n for n in range(1, count + 1)], t.dtype, ndmin=t.ndim)
    return known[..., 1:] - at_zero


@functools.cache
def _coefficients() -> Float[np.ndarray, "frequency_degree temperature_degree"]:
    with (resources.files(__package__) / TABLE).open("rb") as file, np.load(file) as table:
        assert table["format"] == FORMAT
        return np.asarray(table["coefficients"])
