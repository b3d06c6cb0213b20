"""What adapting a cleaned map's weights to the data does to its band-powers.

A simulation is cleaned anew, with the weights `W'`, and with those of the real maps, `W`. The
difference is its residual `rho`. With `x` for the field that `rho` may correlate with, and `n` for
noise, the map's power less that of its noise is biased by

    |x + rho|^2 - |x|^2 - (|W' n|^2 - |W n|^2).

The products of `rho` with the signal and the noise scatter as those of Gaussian fields do. Its own
power need not, since it may be a few random numbers times bright foregrounds, so that is sampled.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import Maps, mode_spectra
from jaxmoments.analysis._band_powers._decoupling import Bins, Decoupling
from jaxmoments.analysis._band_powers._measurement import Measurement
from jaxmoments.analysis._band_powers._splits import Noise, Residuals, variance_patterns
from jaxmoments.analysis._spectra import d_ell_factor
from jaxmoments.instrument import SkyMaps

_FAINTEST = 1e-3  # of a beam, beyond which a map's spectrum is not worth simulating


class Draw(NamedTuple):
    """One simulation: `x`, `rho`, `W n` and `W' n`."""

    kept: Maps
    residual: Maps
    noise: Maps
    new_noise: Maps


def with_residuals(
    measurement: Measurement, draws: Iterable[Draw], has_splits: bool
) -> Measurement:
    """The measurement of one channel, corrected. Without splits, the draws give its noise too."""
    (cut,), decouple = measurement.reader.cuts, measurement.decouple
    is_seen, spectra, squares = cut.weights > 0, [], 0.0
    for draw in draws:
        maps = np.nan_to_num(draw)  # a pixel that fails in a simulation adds nothing
        kept, residual, noise, new_noise = map(cut.modes, maps)
        own, of_noise = mode_spectra(residual), mode_spectra(noise)
        bias = (
            mode_spectra(kept + residual) - mode_spectra(kept) + of_noise - mode_spectra(new_noise)
        )
        spectra.append([bias, own, of_noise])
        squares += maps[1:3, :, is_seen] ** 2
    count, (bias, own, of_noise) = len(spectra), np.mean(spectra, axis=0)
    of_bias, of_own = (
        np.atleast_2d(np.cov([decouple(each[k]).ravel() for each in spectra], rowvar=False))
        for k in (0, 1)
    )
    residual, noise = (
        Noise(mean, variance_patterns([cut], [square]), count)
        for mean, square in zip((own, of_noise), squares, strict=True)  # type: ignore[call-overload]
    )
    covariance = (of_own + of_bias / count).reshape(2 * decouple.inverse.shape[:2])
    return measurement._replace(
        residuals=Residuals(bias, residual, covariance), noise=None if has_splits else noise
    )


def rough_spectra(measurement: Measurement, sky: SkyMaps) -> Float[np.ndarray, "field ell"]:
    """One channel's `C_l` in narrow bins at all multipoles, with its noise and without its beam."""
    rows, ell = measurement.decouple.rows, np.arange(len(measurement.decouple.bins.factor))
    ones, (cut,) = np.ones_like(rows.beams), measurement.reader.cuts
    plain = rows._replace(beams=ones, kept=ones, leaked=0 * ones, chosen=np.arange(len(ones)))
    factor = d_ell_factor(ell.clip(1)) if rows.fields == "T" else ones[0]
    bins = Bins.of(np.array([2, len(ell)]), factor).covering(cut.fraction)
    powers = Decoupling.of(plain, bins)(mode_spectra(measurement.reader.modes(sky, None)))[::2]
    is_seen = rows.beams > _FAINTEST
    return np.maximum(powers, 0) @ bins.shape * is_seen / np.where(is_seen, rows.beams, 1) ** 2
