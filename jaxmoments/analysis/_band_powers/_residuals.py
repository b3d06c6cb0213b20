"""What adapting a cleaned map's weights to the data does to its band-powers.

A simulation is cleaned anew, with the weights `W'`, and with those of the real maps, `W`. The
difference is its residual `rho`. With `x` for the field that `rho` may correlate with, and `n` for
noise, the map's power less that of its noise is biased by

    |x + rho|^2 - |x|^2 - (|W' n|^2 - |W n|^2).

The products of `rho` with the signal and the noise scatter as those of Gaussian fields do. The
power of `rho` itself need not, since it may be a few random numbers times bright foregrounds, so
its scatter is sampled.

An ILC's `rho` is linear in `x`, because the combinations of channels that it subtracts hold no
signal. So its bias is proportional to the power before the loss, which is unknown. The simulations
are therefore rescaled in each bin until `|x + rho|^2` equals the power of the real cleaned map.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import Maps, mode_spectra
from jaxmoments.analysis._band_powers._decoupling import Bins, Decoupling
from jaxmoments.analysis._band_powers._measurement import Measurement
from jaxmoments.analysis._band_powers._splits import (
    Noise,
    PseudoSpectra,
    Residuals,
    variance_patterns,
)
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
    measurement: Measurement, draws: Iterable[Draw], sky: SkyMaps, is_ilc: bool
) -> Measurement:
    """The measurement of a cleaned map, corrected. Without splits, the draws give its noise too."""
    (cut,), decouple = measurement.reader.cuts, measurement.decouple
    is_seen, spectra, squares = cut.weights > 0, [], 0.0
    for draw in draws:
        maps = np.nan_to_num(draw)  # a pixel that fails in a simulation adds nothing
        kept, residual, noise, new_noise = map(cut.modes, maps)
        fields = kept + residual, kept, residual, noise, new_noise
        spectra.append(list(map(mode_spectra, fields)))
        squares += maps[1:3, :, is_seen] ** 2
    after, before, of_residual, of_noise, of_new_noise = np.swapaxes(spectra, 0, 1)
    count, bias = len(spectra), after - before + of_noise - of_new_noise
    if is_ilc:
        real = mode_spectra(measurement.reader.modes(sky, None))
        scale = _ratio(real, after.mean(axis=0), decouple.bins.covering(cut.fraction))
        bias, of_residual = bias * scale, of_residual * scale
    bias_scatter, residual_scatter = (
        np.atleast_2d(np.cov([decouple(each).ravel() for each in draws], rowvar=False))
        for draws in (bias, of_residual)
    )
    residual, noise = (
        Noise(each.mean(axis=0), variance_patterns([cut], [square]), count)
        for each, square in zip((of_residual, of_noise), squares, strict=True)  # type: ignore[call-overload]
    )
    covariance = (residual_scatter + bias_scatter / count).reshape(2 * decouple.inverse.shape[:2])
    residuals = Residuals(bias.mean(axis=0), residual, covariance, is_ilc)
    return measurement._replace(residuals=residuals, noise=None if sky._split_count else noise)


def _ratio(wanted: PseudoSpectra, found: PseudoSpectra, bins: Bins) -> PseudoSpectra:
    """The factor on spectra that gives each field the wanted power in each bin."""
    numerator, denominator = (np.diagonal(each).T @ bins.mean.T for each in (wanted, found))
    amplitudes = np.sqrt(numerator / np.where(denominator > 0, denominator, np.inf)) @ (
        bins.mean > 0
    )
    return amplitudes[:, None] * amplitudes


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
