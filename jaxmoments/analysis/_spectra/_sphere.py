"""HEALPix maps in harmonic space: transforms, the coupling of modes, beams and pixel windows."""

import functools
import math

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxmoments._core import (
    AccuracyWarning,
    AnyArray,
    InputError,
    Keywords,
    Numbers,
    as_values,
    cores,
    warn,
)

Maps = Float[np.ndarray, "component pixel"]  # one component at spin 0, and otherwise two
Modes = Complex[np.ndarray, "component mode"]  # in healpy's order

_NARROWEST, _WIDEST = 0.2, 3600.0  # arcmin


def nside_of(values: Array | np.ndarray) -> int:
    return math.isqrt(values.shape[-1] // 12)


def multipoles(lmax: int) -> Int[np.ndarray, " mode"]:
    """That of each mode."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


class Sphere:
    """The transforms at one resolution, with as many of Jacobi's iterations as healpy takes."""

    def __init__(self, nside: int, lmax: int, iterations: int) -> None:
        import ducc0

        self.nside, self.lmax, self.iterations = nside, lmax, iterations
        self._rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()

    @functools.cached_property
    def ell(self) -> np.ndarray:
        """The multipole of each mode."""
        return multipoles(self.lmax).astype(int)  # wide enough for its powers

    def maps(self, modes: Modes, spin: int) -> Maps:
        import ducc0

        return ducc0.sht.synthesis(alm=modes, **self._options(spin))

    def modes(self, maps: Maps, spin: int) -> Modes:
        import ducc0

        def summed(values: Maps) -> Modes:
            area = 4 * np.pi / values.shape[-1]
            return area * ducc0.sht.adjoint_synthesis(map=values, **self._options(spin))

        modes = summed(maps)
        for _ in range(self.iterations):
            modes += summed(maps - self.maps(modes, spin))
        return modes

    def spectra(
        self, modes: Complex[np.ndarray, "*field map mode"]
    ) -> Float[np.ndarray, "*field map map ell"]:
        return mode_spectra(modes, self.lmax)

    def _options(self, spin: int) -> Keywords:
        return {"lmax": self.lmax, "spin": spin, "nthreads": cores(), **self._rings}


def mode_spectra(
    modes: Complex[np.ndarray, "*field map mode"], lmax: int
) -> Float[np.ndarray, "*field map map ell"]:
    """`C_l` between each pair of maps."""
    m = np.arange(lmax + 1)
    starts, spectra = m * (2 * lmax + 1 - m) // 2, []
    for ell in range(lmax + 1):
        row = modes.take(starts[: ell + 1] + ell, axis=-1)
        row[..., 0] /= np.sqrt(2)  # the others stand for -m as well
        parts = row.view(float)
        spectra.append(parts @ parts.swapaxes(-1, -2) / (ell + 0.5))
    return np.stack(spectra, axis=-1)


def coupling(
    spectrum: Float[np.ndarray, " any_ell"], lmax: int, spin: int
) -> Float[np.ndarray, "parity ell ell"]:
    """`Sum_L (2 L + 1) W_L (l l' L; s -s 0)^2 / (4 pi)`, over even `l + l' + L` and then odd.

    At spin 0 there are only even terms.
    """
    import ducc0

    padded = np.zeros((1, 2 * lmax + 1))
    padded[0, : len(spectrum)] = spectrum[: 2 * lmax + 1]
    matrices = np.zeros((2 if spin else 1, lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect(padded, [4 if spin else 0], matrices, cores())
    matrices[:, :spin] = matrices[:, :, :spin] = 0
    return matrices


def checked_widths(given: AnyArray, what: str, count: int) -> Float[np.ndarray, " channel"]:
    widths = np.asarray(as_values(given, what, "arcmin"))
    if widths.shape not in ((), (1,), (count,)) or not ((widths >= 0) & (widths <= _WIDEST)).all():
        many = f", or one for each of the {count} channels" * (count > 1)
        raise InputError(
            f"{what} must be one width from 0 to {_WIDEST:,.0f} arcmin{many}, not {given}."
        )
    if 0 < widths.max() < _NARROWEST:
        warn(
            f"{what} is in arcmin, but {widths.max():.3g} is less than any pixel. If that is in "
            "radians, multiply it by 3,437.75.",
            AccuracyWarning,
        )
    return np.broadcast_to(widths, count)


def log_gaussians(fwhm: np.ndarray, lmax: int, spin: int) -> Float[np.ndarray, "beam ell"]:
    ell, variance = np.arange(lmax + 1), np.radians(fwhm / 60) ** 2 / (8 * np.log(2))
    return -np.outer(variance, np.maximum(ell * (ell + 1) - spin**2, 0)) / 2


def responses(
    fwhm: Numbers | None, beams: Numbers | None, channels: int, lmax: int
) -> Float[np.ndarray, "channel ell"]:
    """Gaussian beams for spin 2, times tabulated ones."""
    widths, ell = (
        checked_widths(0.0 if fwhm is None else fwhm, "`fwhm`", channels),
        np.arange(lmax + 1),
    )
    gaussian = np.exp(log_gaussians(widths, lmax, 2))
    if beams is None:
        return gaussian
    table = np.atleast_1d(np.asarray(as_values(beams, "`beams`")))
    is_shaped = table.shape[:-1] in ((), (channels,)) and table.shape[-1] > lmax
    if not (is_shaped and np.isfinite(table[..., 2 : lmax + 1]).all()):
        raise InputError(
            f"`beams` has the shape {table.shape}. Give finite `b_l` as (ell,) or "
            f"({channels}, ell), from l = 0 to {lmax} or more, or lower `lmax`."
        )
    return gaussian * np.where(ell >= 2, table[..., : lmax + 1], 0)


def pixel_response(nside: int, lmax: int) -> Float[np.ndarray, " ell"]:
    """Its square is the mean of `P_l` between two points of one pixel, over a sample of pixels."""
    import ducc0

    pixels, parts = 12 * nside**2, 8
    coarse, fine = (ducc0.healpix.Healpix_Base(n, "RING") for n in (nside, parts * nside))
    sample = (np.arange(1, 401) * (np.sqrt(5) - 1) / 2 % 1 * pixels).astype(np.int64)
    x, y, face = (each[:, None] for each in coarse.pix2xyf(sample).T)
    right, up = np.divmod(np.arange(parts**2), parts)
    places = np.stack(np.broadcast_arrays(parts * x + right, parts * y + up, face), axis=-1)
    points = fine.pix2vec(fine.xyf2pix(places))
    distances = (1 - points @ points.swapaxes(1, 2)).ravel()
    counts, edges = np.histogram(distances, 500)
    cosines = 1 - np.histogram(distances, edges, weights=distances)[0] / np.maximum(counts, 1)
    squares = counts @ np.polynomial.legendre.legvander(cosines, lmax) / counts.sum()
    # The points lack the spread within each part, which is a pixel `parts` times smaller.
    ell = np.arange(lmax + 1)
    return np.sqrt(squares * squares[1] ** (ell * (ell + 1) / 2 / (parts**2 - 1)))
