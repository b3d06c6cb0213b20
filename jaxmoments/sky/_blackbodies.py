"""The y distortion that arises when blackbodies are averaged in intensity."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from jaxmoments import seds
from jaxmoments._core import MOST_MULTIPOLE, InputError, as_values, in_float64, is_missing
from jaxmoments._sphere import Healpix, Sphere, is_healpix, nside_of
from jaxmoments.instrument import Channels
from jaxmoments.model import check_channels


class MixedBlackbodies:
    """A sky with a blackbody in each direction, to second order in `Delta = T / Tbar - 1`.

    Args:
        temperature: The absolute temperature in K, in pixels of equal area. NaN is left out.

    Attributes:
        mean: `Tbar`.
        y_map: `Delta^2 / 2`, which multiplies the y distortion.
        shift_map: `Delta + Delta^2`, which multiplies `T dB/dT`.
        y: The distortion of the sky's average spectrum.
        temperature: That of the blackbody which it distorts, `Tbar (1 + 2 y)`.

    Example:
        >>> sky = jm.sky.MixedBlackbodies(2.7255 * np.array([0.999, 1.001]))
        >>> print(f"{sky.y:.1e}")
        5.0e-07
    """

    def __init__(self, temperature: Float[ArrayLike, " pixel"]) -> None:
        kelvin = np.asarray(as_values(temperature, "`temperature`", "K", absolute=True))
        seen = kelvin[~is_missing(kelvin)]
        if kelvin.ndim != 1 or not seen.size or not ((seen > 0) & (seen < np.inf)).all():
            raise InputError(
                "`temperature` must be a map of positive temperatures in K. To a map of "
                "anisotropies, add the monopole."
            )
        self.mean = float(seen.mean())
        delta = np.where(is_missing(kelvin), np.nan, kelvin / self.mean - 1)
        self.y_map, self.shift_map = delta**2 / 2, delta + delta**2
        self.y = float(np.nanmean(self.y_map))
        self.temperature = self.mean * (1 + 2 * self.y)

    def monopole(self, channels: Channels) -> Float[np.ndarray, " channel"]:
        """The sky's average spectrum, less the blackbody at `mean`."""
        shift, distortion = self._spectra(channels)
        return self.y * (2 * shift + distortion)

    def multipoles(
        self, channels: Channels, lmax: int, *, nest: bool = False
    ) -> Complex[np.ndarray, "channel alm"]:
        """That difference's harmonic coefficients, for a whole HEALPix map, as in healpy."""
        import healpy  # which is slow to load

        if not 0 <= lmax <= MOST_MULTIPOLE:
            raise InputError(f"`lmax` must be a multipole up to {MOST_MULTIPOLE:,}, not {lmax}.")
        if not is_healpix(self.y_map) or np.isnan(self.y_map).any():
            raise InputError("Multipoles need a whole HEALPix map. Fill the missing pixels.")
        maps = np.array([self.shift_map, self.y_map])
        rings = healpy.reorder(maps, n2r=True) if nest else maps
        sphere = Sphere(Healpix(nside_of(maps)), int(lmax), (1.0,) * 3)
        return self._spectra(channels).T @ sphere.modes(rings[:, None], 0)[:, 0]

    def _spectra(self, channels: Channels) -> Float[np.ndarray, "2 channel"]:
        def both(channels: Channels) -> list:
            (unit_factor,), nu = channels._unit_factors([None]), channels._nodes
            shapes = self.mean * seds.cmb(nu, self.mean), seds.y_distortion(nu, self.mean)
            return [channels._measure(shape, unit_factor) for shape in shapes]

        check_channels(channels)
        return np.array(in_float64("A spectrum", jax.jit(both), channels))
