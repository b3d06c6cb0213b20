"""A `SkyMaps` as the arrays of a fit, pixel by pixel."""

import numpy as np

from jaxmoments._core import AnyArray, InputError, append_axes, array_module
from jaxmoments._likelihood import Noise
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
        joins_pixels: Whether anything is fitted to several pixels at once. Its error would then
            depend on how the noise is correlated between them.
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
            "would get the wrong errors. Fit each pixel alone, or use measure_band_powers."
        )
    noise = sky.sigma if sky.noise_spectra is None else _total_sigma(sky)
    return sky.channels, sky._masked_maps(), noise, sky.stokes  # type: ignore[return-value]


def _total_sigma(sky: SkyMaps) -> AnyArray:
    """The rms of a pixel, to which each mode adds its power beyond that of white noise."""
    grid, spectra, sigma = sky._grid, sky.noise_spectra, sky.sigma
    assert spectra is not None
    xp, excess = array_module(spectra, sigma), spectra[..., : grid.lmax + 1] - 1
    excess = excess @ (2 * np.arange(excess.shape[-1]) + 1.0) / (4 * np.pi)
    if sky.stokes != "I":  # Q and U each have half of E and half of B
        shared = excess[:, -2:].mean(axis=1, keepdims=True)
        excess = xp.concatenate([excess[:, :-2], shared, shared], axis=1)
    areas = np.reshape(grid.areas, grid.shape if np.ndim(grid.areas) else 1)[..., :1]
    factor = xp.sqrt(1 + append_axes(excess, 2 + areas.ndim) * areas[None, None])
    factor = factor[:, 0] if sky.stokes == "I" else factor
    return append_axes(sigma, factor.ndim) * factor
