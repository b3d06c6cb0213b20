"""Bringing maps to a wider Gaussian beam and to larger pixels."""

import math
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError
from jaxmoments._sphere import log_gaussians, smoothed
from jaxmoments.io.healpix._fits_table import set_aside
from jaxmoments.io.healpix._geometry import Geometry
from jaxmoments.io.healpix._sky_map import SkyMap

Rows = Float[np.ndarray, "column pixel"]

_FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
_MOST_IN_GAPS = 0.02  # of a smoothed pixel's weight
_LEAST_PIXELS_ACROSS = 2  # a beam, or the pixels could not hold it
_RINGS_BELOW = 2.0  # a sigma in pixels, under which harmonic smoothing rings around a peak
_WITHIN_NEIGHBOURS = 0.6  # the sigma that a pixel and its eight neighbours hold best
_LEAST_BYTES_A_PIXEL = 24  # that a change of resolution holds in memory


class Resolution(NamedTuple):
    """A change to this nside, after smoothing by a Gaussian of this FWHM in arcmin."""

    nside: int
    smoothing: float = 0.0

    @property
    def _width(self) -> float:
        return self.smoothing / _FWHM_IN_SIGMAS

    def changes(self, sky: SkyMap) -> bool:
        return bool(self.smoothing) or self.nside != sky.geometry.nside

    def of_signal(self, sky: SkyMap, rows: Rows, stokes: str) -> SkyMap:
        """The map of these nested values. Near a gap the beam would differ, so that is a gap."""
        if self.smoothing:
            rows = _smoothed(rows, self.smoothing, stokes)
        return self._stored(sky, rows, np.mean)

    def of_noise(self, sky: SkyMap, variances: Rows) -> SkyMap:
        """The mean variance under each new pixel's weights, which `variance_factor` scales."""
        if self.smoothing:  # variances add with the square of the kernel
            pixel = sky.geometry._replace(nside=self.nside).pixel_arcmin
            variances = variances.reshape(len(variances), 12 * self.nside**2, -1).mean(axis=-1)
            variances = np.stack([_blurred(row, self._width / pixel / 2**0.5) for row in variances])
        return self._stored(sky, variances, np.mean)

    def of_mask(self, sky: SkyMap) -> SkyMap:
        """A large pixel is kept only if all of its small ones are."""
        rows = sky.read(slice(None), nest=True)
        return self._stored(
            sky, rows.repeat(max(1, self.nside // sky.geometry.nside) ** 2, 1), np.min
        )

    def variance_factor(self, sky: SkyMap) -> float:
        """By how much white noise falls: the sum of squared weights, on a grid of squares."""
        across = sky.geometry.nside // self.nside
        if across == 1:  # on the sphere, where smoothing also drops the highest multipoles
            beam = np.exp(log_gaussians(np.array([self.smoothing]), 3 * self.nside - 1, 0)[0])
            return float((2 * np.arange(len(beam)) + 1) @ beam**2 / sky.geometry.pixels)
        wavenumber = np.linspace(-np.pi, np.pi, 2**16, endpoint=False)
        width = self._width / sky.geometry.pixel_arcmin
        box = np.sinc(across * wavenumber / (2 * np.pi)) / np.sinc(wavenumber / (2 * np.pi))
        return float(np.mean(box**2 * np.exp(-((wavenumber * width) ** 2))) ** 2)

    def _stored(self, sky: SkyMap, rows: Rows, combine: Callable[..., np.ndarray]) -> SkyMap:
        geometry = sky.geometry._replace(nside=self.nside, nest=True)
        columns = [
            set_aside(column, len(row), [(slice(None), row)])
            for column, row in zip(
                sky.columns,
                combine(rows.reshape(len(rows), geometry.pixels, -1), axis=-1),
                strict=True,
            )
        ]
        return sky._replace(geometry=geometry, columns=columns, coverage=())


def require_one_resolution(
    maps: Sequence[SkyMap], beams: Sequence[float | None], nside: int | None, fwhm: float | None
) -> None:
    """Refuse maps that would still differ in nside or beam once `nside` and `fwhm` are applied."""
    first = maps[0]
    stated = [(sky, beam) for sky, beam in zip(maps, beams, strict=True) if beam is not None]
    for sky, beam in zip(maps, beams, strict=True):
        if nside is None and sky.geometry.nside != first.geometry.nside:
            raise InputError(
                f"{sky.path} has {sky.geometry}, but {first.path} has {first.geometry.nside}. To "
                "bring them to one resolution, give `nside` under [data]."
            )
        if nside is not None and nside > sky.geometry.nside > 0:
            raise InputError(
                f"{sky.path} has {sky.geometry}. Ask for no higher `nside`, not {nside}."
            )
        if fwhm is None and beam is not None and beam != stated[0][1]:
            raise InputError(
                f"{sky.path} has a beam of {beam:g} arcmin, but {stated[0][0].path} of "
                f"{stated[0][1]:g}. To smooth them to one, give `fwhm` under [data]."
            )


def choose_resolution(
    sky: SkyMap, beam: float | None, nside: int | None, fwhm: float | None
) -> Resolution:
    """The change that takes a map with this beam to that `fwhm`, and to at most that `nside`."""
    if sky.geometry.car and (nside or fwhm not in (None, beam)):
        raise InputError(
            f"{sky.path} is a CAR map, but `nside` and `fwhm` under [data] act on HEALPix maps. "
            "Remove them, and bring the maps to one resolution beforehand."
        )
    nside = min(sky.geometry.nside, nside or sky.geometry.nside)
    check_change(sky, resolution := Resolution(nside, _smoothing(sky, beam, fwhm)))
    return resolution


def check_change(sky: SkyMap, resolution: Resolution) -> None:
    """Refuse a change of resolution that HEALPix cannot make, or that memory cannot hold."""
    if not resolution.changes(sky):
        return
    given, wanted = sky.geometry.nside, resolution.nside
    if given & (given - 1) or wanted & (wanted - 1):
        raise InputError(f"{sky.path} has nside {given}, and the fit {wanted}. Use powers of two.")
    if (needed := _LEAST_BYTES_A_PIXEL * sky.geometry.pixels) > _memory():
        raise InputError(
            f"{sky.path} has nside {given}. A change of its resolution needs over "
            f"{needed / 1e9:.0f} GB of memory, which this machine lacks. Check its NSIDE."
        )


def _memory() -> float:
    if not hasattr(os, "sysconf"):  # on Windows, where an allocation that is too large just fails
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _smoothing(sky: SkyMap, beam: float | None, fwhm: float | None) -> float:
    if fwhm is None or beam == fwhm:
        return 0.0
    if beam is None:
        raise InputError(f"To smooth {sky.path}, give its entry the `fwhm` that it has, in arcmin.")
    least = max(beam, _LEAST_PIXELS_ACROSS * sky.geometry.pixel_arcmin)
    if fwhm < least:
        raise InputError(
            f"{sky.path} has a beam of {beam:g} and pixels of {sky.geometry.pixel_arcmin:.3g} "
            f"arcmin. Under [data], ask for an `fwhm` of {math.ceil(least)} or more, not {fwhm:g}."
        )
    return math.sqrt(fwhm**2 - beam**2)


def _smoothed(rows: Rows, fwhm: float, stokes: str) -> Rows:
    import healpy

    rows = healpy.reorder(rows, n2r=True).reshape(rows.shape)
    is_seen = np.isfinite(rows)
    if stokes != "I":  # Q and U mix
        is_seen[-2:] = is_seen[-2:].all(axis=0)
    # A gap takes the mean intensity, so that its edge rings less.
    level = np.zeros((len(rows), 1))
    if stokes != "QU" and is_seen[0].any():
        level[0] = rows[0, is_seen[0]].mean()
    filled = np.where(is_seen, rows - level, 0)
    parts = [(filled[:1], 0)] * ("I" in stokes) + [(filled[-2:], 2)] * ("Q" in stokes)
    smooth = np.concatenate([smoothed(maps, fwhm, spin) for maps, spin in parts])
    for row, seen in zip(smooth, is_seen, strict=True):
        if not seen.all():
            weight = smoothed(seen[None].astype(float), fwhm, 0)[0]
            row /= np.where(seen & (weight > 1 - _MOST_IN_GAPS), weight, np.nan)
    return healpy.reorder(smooth + level, r2n=True).reshape(rows.shape)


def _blurred(row: np.ndarray, width: float) -> np.ndarray:
    """A nested map under a Gaussian whose sigma is `width` pixels. Bad pixels stay as they are."""
    import healpy

    nside, is_good = healpy.npix2nside(len(row)), np.isfinite(row)
    both = np.stack([np.where(is_good, row, 0), is_good])
    if width > _RINGS_BELOW:
        fwhm = width * healpy.nside2resol(nside, arcmin=True) * _FWHM_IN_SIGMAS
        rings = smoothed(healpy.reorder(both, n2r=True)[:, None], fwhm, 0)[:, 0]
        both = healpy.reorder(rings, r2n=True)
    else:
        steps = max(1, round((width / _WITHIN_NEIGHBOURS) ** 2))
        for _ in range(steps):
            both = _among_neighbours(both, nside, width / math.sqrt(steps))
    return np.divide(both[0], both[1], out=row.copy(), where=is_good)


def _among_neighbours(rows: Rows, nside: int, width: float) -> Rows:
    import healpy

    means = []
    for part in Geometry(nside, True, None).parts(2**16):
        own = np.arange(part.start, part.stop)
        near = np.vstack([own, healpy.get_all_neighbours(nside, own, nest=True)])  # -1 for none
        places = np.array(healpy.pix2vec(nside, np.maximum(near, 0), nest=True))
        apart = ((places - places[:, :1]) ** 2).sum(axis=0) / healpy.nside2pixarea(nside)
        weights = np.exp(-apart / (2 * width**2)) * (near >= 0)
        means.append((rows[:, near] * weights).sum(axis=1) / weights.sum(axis=0))
    return np.concatenate(means, axis=1)
