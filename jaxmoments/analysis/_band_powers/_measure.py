"""From maps of a cut sky to the band-powers of T, E and B."""

from collections.abc import Iterable, Iterator, Sequence

from jaxtyping import ArrayLike, Float

from jaxmoments._core import (
    AnyArray,
    InputError,
    in_float64,
    is_traced,
)
from jaxmoments.analysis._band_powers._band_powers import BandPowers
from jaxmoments.analysis._band_powers._measurement import Measurement
from jaxmoments.analysis._band_powers._set_up import (
    checked_modes,
)
from jaxmoments.analysis._band_powers._splits import (
    simulated_noise,
)
from jaxmoments.instrument import UNSTATED, Channels, SkyMaps, as_sky_maps
from jaxmoments.model import check_channels


def measure_band_powers(
    channels: Channels | SkyMaps,
    splits: Float[ArrayLike, "split channel 2 pixel"] | None = None,
    *,
    edges: Sequence[int],
    weights: Float[ArrayLike, "*channel pixel"] | None = None,
    modes: str | None = None,
    purify: bool = False,
    masked: bool = False,
    noise_simulations: Iterable[ArrayLike | SkyMaps] | None = None,
    fwhm: Float[ArrayLike, "*channel"] | None = None,
    beams: Float[ArrayLike, "*channel ell"] | None = None,
    pixel_window: bool | None = None,
    binning: str = "C_l",
    lmax: int | None = None,
    iterations: int = 3,
    likelihood: str = "gaussian",
    fiducial: Float[ArrayLike, "channel channel ell"] | None = None,
) -> BandPowers:
    """The band-powers of T, E or B between all channels, from maps of a cut sky.

    They are the mean of the pseudo-spectra between different splits, so that noise leaves no bias,
    times the inverse of the binned coupling of modes, which includes the beams, the pixel window
    and any transfer matrix. The covariance is that of Gaussian fields, with smooth spectra that
    are fitted to each bin's neighbours. The maps may be traced: the values then have derivatives,
    and the covariance counts as a constant.

    Args:
        channels: A `SkyMaps`. Or the channels, with `splits` of Q and U in HEALPix's RING order,
            `fwhm`, `beams` and `pixel_window`, as a short way to build one. With a beam,
            `pixel_window` must be stated.
        edges: A bin runs from its edge to just below the next. The first is 2 or more.
        weights: One map for all, or one for each channel. By default the mask, or else 1. Where it
            is zero the maps may have gaps.
        modes: Any of "TEB"; by default "B", or "T" for maps of intensity. With several, the result
            lists each channel once for each, as in `modes="EBEB"`.
        purify: Whether to keep E out of B, which needs weights that fall smoothly to zero.
        masked: Whether the maps, and any simulations, have been multiplied by `weights` already.
        noise_simulations: Maps of noise alone, each shaped like the mean map. Their mean spectra
            are subtracted, so that no splits are needed. They are read one at a time.
        binning: Which of "C_l" and "D_l" the band-powers are, and is taken as flat in a bin.
            The windows act on `C_l` in both cases.
        lmax: The reach of the transforms and the windows; by default `3 nside - 1`.
        iterations: Those of each transform, as in healpy.
        likelihood: "gaussian", or "hamimeche_lewis" with the noise of the splits' differences.
        fiducial: The sky's `C_l`, without beams or noise, to use for the covariance.

    Example:
        >>> rng, pixels = np.random.default_rng(0), 12 * 16**2
        >>> splits = rng.normal(size=(2, pixels)) + 0.1 * rng.normal(size=(2, 1, 2, pixels))
        >>> channels = jm.Channels([150.0], "uK_CMB")
        >>> sky = jm.SkyMaps(channels, splits=splits, stokes="QU", pixel_window=False)
        >>> data = jm.analysis.measure_band_powers(sky, edges=[2, 16, 32])
        >>> print((data.values * pixels / (4 * np.pi)).round(1))  # white, of unit variance
        [[[0.9 0.9]]]
    """
    given = _as_sky(channels, splits, fwhm=fwhm, beams=beams, pixel_window=pixel_window)
    description = given.channels, given.fwhm, given._beams, given.transfer, given.mask
    if is_traced(description, weights, fiducial):
        raise InputError(
            "Only the maps of `measure_band_powers` may be traced. Build the SkyMaps inside your "
            "function, as with `sky.replace(splits=...)`, and give the rest as NumPy arrays."
        )
    if masked and weights is None:
        raise InputError("`masked` says that the maps carry `weights` already. Give those too.")
    if noise_simulations is None and not given._split_count:
        raise InputError(
            "The noise would bias the spectra of one map. Give the SkyMaps `splits`, or give "
            "`noise_simulations`, which jm.sky.observe can make from its `sigma`."
        )
    modes, stokes = checked_modes(modes, given.stokes)
    sky, options = given._of_stokes(stokes), (binning, lmax, iterations, likelihood, fiducial)
    measurement = Measurement.of(sky, modes, edges, weights, purify, masked, *options)
    if noise_simulations is not None:
        simulations = _simulations(noise_simulations, given, stokes)
        measurement = measurement._replace(noise=simulated_noise(measurement.reader, simulations))
    if is_traced(sky._maps, sky._splits):
        return in_float64("Band-powers", measurement.traced, sky)
    return measurement(sky)


def _as_sky(channels: Channels | SkyMaps, splits: AnyArray, **given: AnyArray) -> SkyMaps:
    if (sky := as_sky_maps(channels, splits=splits, **given)) is None:
        check_channels(channels)
        stated = given | ({"pixel_window": UNSTATED} if given["pixel_window"] is None else {})
        sky = SkyMaps(channels, splits=splits, stokes="QU", **stated)  # type: ignore[arg-type]
        has_beam = sky._beams is not None or is_traced(sky.fwhm) or sky.fwhm.any()
        if given["pixel_window"] is None and not has_beam:  # the spectra of the maps as they are
            sky = sky.replace(pixel_window=False)
    sky._check_maps()
    sky._check_achromatic("measure_band_powers")
    sky._check_one_grid("measure_band_powers")
    return sky


def _simulations(given: Iterable[AnyArray], like: SkyMaps, stokes: str) -> Iterator[SkyMaps]:
    if not isinstance(given, Iterable):
        raise InputError("`noise_simulations` must be a list, an array or an iterator of maps.")
    for maps in given:
        if is_traced(maps):
            raise InputError("`noise_simulations` cannot be traced. Give them as NumPy arrays.")
        try:
            sky = like.replace(maps=maps.maps if isinstance(maps, SkyMaps) else maps)
        except InputError as error:
            raise InputError(
                f"Each of `noise_simulations` must be like the maps. {error}"
            ) from None
        if sky._grids != like._grids:
            raise InputError(f"`noise_simulations` have {sky._grid}, but the maps {like._grid}.")
        yield sky._of_stokes(stokes)
