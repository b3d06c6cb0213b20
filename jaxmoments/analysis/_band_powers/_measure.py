"""From maps of Q and U on a cut sky to the band-powers of B."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    Keywords,
    Numbers,
    Values,
    as_values,
    is_missing,
    is_quantity,
    is_traced,
    pair_numbers,
    unknown_name,
)
from jaxmoments._sphere import (
    Healpix,
    checked_widths,
    log_gaussians,
    nside_of,
    pixel_window as window_of,
)
from jaxmoments.analysis._band_powers._band_powers import LIKELIHOODS, BandPowers, pairs_of
from jaxmoments.analysis._band_powers._cut_sky import Bins, cut_sky, decoupling
from jaxmoments.analysis._band_powers._cut_sky_covariance import covariance_of_parts, parts_of
from jaxmoments.analysis._band_powers._smoothing import Cells
from jaxmoments.analysis._band_powers._splits import split_spectra, warn_of_leakage
from jaxmoments.analysis._spectra import bin_limits, d_ell_factor
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model import check_channels

_MOST_NSIDE = 2048
_MOST_BAND_POWERS = 12_000  # whose covariance takes 1.2 GB
_MOST_ITERATIONS = 20
_LEAST_RESPONSE = 1e-30
_BINNINGS = ("C_l", "D_l")


def measure_band_powers(
    channels: Channels,
    splits: Float[ArrayLike, "split channel 2 pixel"],
    *,
    edges: Sequence[int],
    weights: Float[ArrayLike, " pixel"] | None = None,
    fwhm: Float[ArrayLike, "*channel"] | None = None,
    purify: bool = False,
    beams: Float[ArrayLike, "*channel ell"] | None = None,
    pixel_window: bool = False,
    binning: str = "C_l",
    lmax: int | None = None,
    iterations: int = 3,
    likelihood: str = "gaussian",
    fiducial: Float[ArrayLike, "channel channel ell"] | None = None,
) -> BandPowers:
    """The band-powers of BB between all channels, from maps of a cut sky.

    They are the mean of the pseudo-spectra between different splits, so that noise leaves no bias,
    times the inverse of the binned coupling of modes, which includes the beams. The covariance is
    that of Gaussian fields, with smooth spectra that are fitted to each bin's neighbours.

    Args:
        splits: Two or more HEALPix maps of Q and U for each channel, in RING order and in the
            channels' unit, with the same sky and independent noise.
        edges: A bin runs from its edge to just below the next. The first is 2 or more.
        weights: One map for all, by default 1. Where it is zero the maps may have gaps.
        fwhm: The width of one Gaussian beam, or of each channel's, in arcmin.
        purify: Whether to keep E out of B, which needs weights that fall smoothly to zero.
        beams: Tabulated `b_l` from l = 0, which multiply the Gaussians.
        pixel_window: Whether each pixel holds the sky's mean over its area.
        binning: Which of "C_l" and "D_l" the band-powers are, and is taken as flat in a bin.
            The windows act on `C_l` in both cases.
        lmax: The reach of the transforms and the windows; by default `3 nside - 1`.
        iterations: Those of each transform, as in healpy.
        likelihood: "gaussian", or "hamimeche_lewis" with the noise of the splits' differences.
        fiducial: The sky's BB as `C_l`, without beams or noise, to use for the covariance.

    Example:
        >>> rng, pixels = np.random.default_rng(0), 12 * 16**2
        >>> splits = rng.normal(size=(2, pixels)) + 0.1 * rng.normal(size=(2, 1, 2, pixels))
        >>> channels = jm.Channels([150.0], "uK_CMB")
        >>> data = jm.analysis.measure_band_powers(channels, splits, edges=[2, 16, 32])
        >>> print((data.values * pixels / (4 * np.pi)).round(1))  # white, of unit variance
        [[[0.9 0.9]]]
    """
    check_channels(channels)
    if is_traced(channels, splits, weights, fwhm, beams, fiducial):
        raise InputError("Call `measure_band_powers` outside jit, vmap and grad.")
    if likelihood not in LIKELIHOODS:
        raise unknown_name("`likelihood`", likelihood, LIKELIHOODS)
    count = len(channels)
    maps, nside = _checked_splits(splits, channels)
    lmax = _whole(3 * nside - 1 if lmax is None else lmax, "`lmax`", 2, 3 * nside - 1)
    iterations = _whole(iterations, "`iterations`", 0, _MOST_ITERATIONS)
    bins = _checked_bins(edges, binning, lmax, count)
    response = _responses(fwhm, beams, count, lmax)
    if pixel_window:
        response = response * window_of(Healpix(nside), lmax, 2)
    _check_response(response, bins)
    given = None if fiducial is None else _checked_fiducial(fiducial, count, lmax)
    sky = cut_sky(_checked_weights(weights, nside), lmax, iterations, bool(purify))
    decouple = decoupling(sky, bins, pairs_of(response[:, None] * response))
    measured = split_spectra(sky, maps)

    cells = Cells.of(bins.edges, lmax, sky.fraction)
    parts = parts_of(sky, cells, measured, response, given)
    covariance = covariance_of_parts(parts, cells, decouple, nside)
    warn_of_leakage(sky, decouple, measured, np.sqrt(np.einsum("pbpb->pb", covariance)))
    total, noise = (
        decouple(pairs_of(each))[pair_numbers(count)] for each in (measured.total, measured.noise)
    )
    windows = decouple.windows[0] if (response == response[0]).all() else decouple.windows
    extra: Keywords = {}
    if likelihood != "gaussian":
        signal = np.tensordot(parts[0].spectra.sky, cells.mean > 0, (0, 0))
        extra = {"noise": noise, "fiducial": signal @ bins.mean.T}
    return BandPowers(
        channels, total - noise, windows, covariance=covariance, likelihood=likelihood, **extra
    )


def _checked_splits(splits: AnyArray, channels: Channels) -> tuple[Values, int]:
    """An array stays as it is, since a copy of all maps as doubles would be most of the memory."""
    is_plain = isinstance(splits, np.ndarray) and not is_quantity(splits)
    maps = splits if is_plain else as_signal(splits, "`splits`", channels.unit)
    nside = nside_of(maps) if maps.ndim else 0
    if maps.shape[1:] != (len(channels), 2, 12 * nside**2) or not nside:
        raise InputError(
            f"`splits` has the shape {maps.shape}, not (split, {len(channels)}, 2, pixel). Give "
            "whole HEALPix maps of Q and U, with NaN or zero where the weight is zero."
        )
    if len(maps) < 2:
        raise InputError(
            "`splits` must hold two or more splits of the data with independent noise, such as "
            "half-missions, since the noise would bias the spectra of one."
        )
    if nside > _MOST_NSIDE:
        raise InputError(f"The maps have nside {nside}. Degrade them to {_MOST_NSIDE} or less.")
    return maps, nside


def _whole(given: object, what: str, low: int, high: int) -> int:
    number = np.asarray(as_values(given, what))
    if number.ndim or not low <= number <= high or number % 1:
        raise InputError(f"{what} must be a whole number from {low} to {high} here, not {given}.")
    return int(number)


def _checked_bins(given: Sequence[int], binning: str, lmax: int, channels: int) -> Bins:
    if binning not in _BINNINGS:
        raise unknown_name("`binning`", binning, _BINNINGS)
    low, high = bin_limits(given)
    if low[0] < 2 or high[-1] > lmax + 1:
        raise InputError(
            f"The bins run from l = {low[0]} to {high[-1] - 1}, but must lie within 2 and {lmax}, "
            "which is `lmax` or 3 nside - 1. Change `edges`."
        )
    if (size := len(low) * math.comb(channels + 1, 2)) > _MOST_BAND_POWERS:
        raise InputError(
            f"That makes {size:,} band-powers, and a covariance may have {_MOST_BAND_POWERS:,}. "
            "Take fewer bins or channels."
        )
    ell = np.maximum(np.arange(lmax + 1), 1)
    factor = d_ell_factor(ell) if binning == "D_l" else np.ones(lmax + 1)
    return Bins.of(np.append(low, high[-1]), factor)


def _check_response(response: np.ndarray, bins: Bins) -> None:
    first, end = bins.edges[[0, -1]]
    if (lost := np.argwhere(response[:, first:end].T < _LEAST_RESPONSE)).size:
        raise InputError(
            f"The beam of channel {lost[0, 1]}, counting from 0, leaves nothing at l = "
            f"{first + lost[0, 0]}. Keep the bins clear of that, and give `fwhm` in arcmin."
        )


def _checked_weights(given: Numbers | None, nside: int) -> np.ndarray:
    if given is None:
        return np.ones(12 * nside**2)
    weights = np.asarray(as_values(given, "`weights`"))
    if weights.shape != (12 * nside**2,):
        raise InputError(
            f"`weights` has the shape {weights.shape}. Give one map of {12 * nside**2:,} pixels, "
            "as the splits have."
        )
    weights = np.where(is_missing(weights), 0, weights)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError("`weights` must be finite, nowhere negative, and somewhere positive.")
    return weights / weights.max()


def _checked_fiducial(given: Numbers, channels: int, lmax: int) -> np.ndarray:
    spectra = np.asarray(as_values(given, "`fiducial`"))
    if spectra.shape[:-1] != (channels, channels) or spectra.shape[-1] <= lmax:
        raise InputError(
            f"`fiducial` has the shape {spectra.shape}. Give `C_l` as ({channels}, {channels}, "
            f"ell), from l = 0 to {lmax} or more."
        )
    spectra = np.where(np.arange(lmax + 1) >= 2, spectra[..., : lmax + 1], 0)
    if np.isfinite(spectra).all() and np.allclose(spectra, spectra.swapaxes(0, 1), atol=0):
        values = np.linalg.eigvalsh(spectra.T)
        if (values[:, 0] >= -1e-6 * values[:, -1]).all():
            return spectra
    raise InputError(
        "`fiducial` must be finite, symmetric in the channels, and without negative eigenvalues. "
        "Give a model's spectra, such as those of `cross_spectra`."
    )


def _responses(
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
