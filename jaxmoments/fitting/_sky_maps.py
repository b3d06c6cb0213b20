"""A `SkyMaps` as the arrays of a fit, pixel by pixel."""

from jaxmoments._core import AnyArray, InputError, append_axes
from jaxmoments._likelihood import Noise
from jaxmoments.fitting._sharing import Colour
from jaxmoments.instrument import Channels, SkyMaps, as_sky_maps


def as_arrays(
    channels: Channels | SkyMaps,
    data: AnyArray,
    sigma: Noise | None,
    stokes: str | None,
    *,
    joins_pixels: bool,
) -> tuple[Channels, AnyArray, Noise, str]:
    """The channels, data, noise and Stokes parameters, however they were given.

    Args:
        joins_pixels: Whether anything is fitted to several pixels at once, by a method that takes
            their noise to be independent.
    """
    if (sky := as_sky_maps(channels, data=data, sigma=sigma)) is None:
        if data is None or sigma is None:
            raise InputError(
                "Give `data` and `sigma` after the channels, or a SkyMaps for all three."
            )
        return channels, data, sigma, "I" if stokes is None else stokes  # type: ignore[return-value]
    sky = sky._of_stokes(stokes)
    sky._check_one_beam(
        "a fit", "Bring them to one beam, or use needlet_ilc or measure_band_powers."
    )
    if sky.sigma is None:
        raise InputError("A fit needs the maps' noise. Give the SkyMaps `sigma`.")
    if joins_pixels and (sky.noise_spectra is not None or sky.transfer is not None):
        raise InputError(
            "Noise spectra and filtering correlate the noise between pixels, so what pixels share "
            "would get the wrong errors here. jm.fit allows for that, unless it is given a "
            "penalty, a solver or `debias=False`."
        )
    noise = sky.sigma if sky.noise_spectra is None else _total_sigma(sky)
    return sky.channels, sky._masked_maps(), noise, sky.stokes  # type: ignore[return-value]


def _total_sigma(sky: SkyMaps) -> AnyArray:
    """The rms of a pixel, to which each mode adds its power beyond that of white noise."""
    colour = Colour.of(sky)
    assert colour is not None
    factor = append_axes(colour.rms, 2 + len(colour.grid.shape))
    factor = factor[:, 0] if sky.stokes == "I" else factor
    return append_axes(sky.sigma, factor.ndim) * factor
