"""The pseudo-spectra of data splits: of their mean, of its noise, and of the E left in B."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import (
    ABSURD,
    AccuracyWarning,
    AnyArray,
    InputError,
    Values,
    as_values,
    is_missing,
    pair_numbers,
    warn,
)
from jaxmoments._sphere import Maps, mode_spectra
from jaxmoments.analysis._band_powers._cut_sky import CutSky, Decoupling

PseudoSpectra = Float[np.ndarray, "channel channel field ell"]  # B, and then E

_SHARPENINGS = 10
_MOST_ERRORS = 1.0  # the estimate itself scatters by a few tenths


class SplitSpectra(NamedTuple):
    """`total - noise` is the mean of the cross-spectra between different splits."""

    total: PseudoSpectra
    noise: PseudoSpectra
    noise_pattern: Float[np.ndarray, " pixel"]  # as the variance of the weighted noise
    has_data: Bool[np.ndarray, "channel pixel"]
    splits: int


def split_spectra(sky: CutSky, splits: Values) -> SplitSpectra:
    """Welford's running sums hold the modes of two splits at a time, however many there are."""
    pattern, count = _noise_pattern(sky, splits), len(splits)  # which checks all before the work
    mean: AnyArray = 0
    squares: AnyArray = 0
    for number, split in enumerate(splits):
        change = np.stack([sky.modes(_filled(stokes)) for stokes in split], axis=1)
        change -= mean
        if number:
            squares += mode_spectra(change) * (number / (number + 1))
        change /= number + 1
        mean += change
    total, noise = mode_spectra(mean), squares / (count * (count - 1))
    has_data = np.array([_filled(stokes).any(axis=0) | (sky.weights > 0) for stokes in splits[0]])
    return SplitSpectra(
        np.moveaxis(total, 0, 2), np.moveaxis(noise, 0, 2), pattern, has_data, count
    )


def _is_gap(maps: Values) -> np.ndarray:
    return is_missing(maps) | (np.abs(maps) > ABSURD)


def _filled(stokes: Values) -> Maps:
    maps = as_values(stokes, "`splits`")
    return np.where(_is_gap(maps), 0, maps)


def _noise_pattern(sky: CutSky, splits: Values) -> np.ndarray:
    """From the splits' scatter in patches of 16 pixels or more, with each channel alike."""
    squared, variance = sky.weights**2, np.zeros(len(sky.weights))
    for channel in range(len(splits[0])):
        maps = np.where(sky.weights > 0, as_values(splits[:, channel], "`splits`"), 0)
        _check_observed(maps, channel)
        scatter = maps.var(axis=0).sum(axis=0) * squared
        if not np.ptp(maps, axis=0).any():
            warn(
                f"All splits of channel {channel}, counting from 0, are the same map, so any noise "
                "in it counts as signal. Give splits with independent noise."
            )
        variance += scatter / (scatter.sum() or 1)
    seen = np.flatnonzero(squared)
    patch = sky.sphere.grid.patches(seen)
    sums = [np.bincount(patch, each[seen])[patch] for each in (variance, squared)]
    variance[seen] = squared[seen] * sums[0] / sums[1]
    return variance if variance.any() else squared


def _check_observed(maps: Float[np.ndarray, "split 2 pixel"], channel: int) -> None:
    is_bad = _is_gap(maps[:, 0]) | _is_gap(maps[:, 1])
    if is_bad.any():
        split, pixel = np.argwhere(is_bad)[0]
        raise InputError(
            f"Split {split} of channel {channel} is NaN, infinite or UNSEEN in "
            f"{is_bad[split].sum():,} pixels that have weight, such as pixel {pixel}; all count "
            "from 0. Give `weights` that fall smoothly to zero wherever any map has a gap."
        )
    if not maps.any():
        raise InputError(f"Channel {channel}, counting from 0, is zero throughout. Leave it out.")


def warn_of_leakage(
    sky: CutSky,
    decouple: Decoupling,
    measured: SplitSpectra,
    errors: Float[np.ndarray, "pair bin"],
) -> None:
    """It is judged in the channel where E most outshines B."""
    total, noise = (
        np.diagonal(each).transpose(2, 0, 1) for each in (measured.total, measured.noise)
    )
    signal, mean = total[:, 1] - noise[:, 1], decouple.bins.mean
    channel = int(np.argmax((signal @ mean.T / (total[:, 0] @ mean.T)).mean(axis=1)))
    pair = pair_numbers(len(total))[channel, channel]
    if sky.leaked is None:
        pseudo = _impurity(
            sky, signal[channel] / np.mean(sky.weights**2), measured.has_data[channel]
        )
        remedy = "Let `weights` fall smoothly to zero over more pixels, or do not purify."
    else:
        spectrum = _sharpened(sky.kept, total[channel, 1]) - _sharpened(sky.kept, noise[channel, 1])
        pseudo = np.array([sky.leaked @ spectrum, sky.kept @ spectrum])
        remedy = "Use `purify=True` with weights that fall smoothly to zero, or narrower bins."
    bias = np.abs(decouple(np.broadcast_to(pseudo, (len(errors), *pseudo.shape))) / errors)[pair]
    if bias.max() > _MOST_ERRORS:
        warn(
            f"E leaks into B by about {bias.max():.1f} errors, in channel {channel}, counting "
            f"from 0, and the bin from l = {decouple.bins.edges[bias.argmax()]}. {remedy}",
            AccuracyWarning,
        )


def _sharpened(
    coupling: np.ndarray, pseudo: Float[np.ndarray, " ell"]
) -> Float[np.ndarray, " ell"]:
    """The spectrum before the coupling, by Richardson and Lucy's iteration."""
    spectrum, tiny = np.ones_like(pseudo), np.finfo(float).tiny
    for _ in range(_SHARPENINGS):
        ratio = pseudo / np.maximum(coupling @ spectrum, tiny)
        spectrum = spectrum * (ratio @ coupling) / np.maximum(coupling.sum(axis=0), tiny)
    return spectrum


def _impurity(
    sky: CutSky, spectrum: Float[np.ndarray, " ell"], has_data: Bool[np.ndarray, " pixel"]
) -> Float[np.ndarray, "field ell"]:
    """Only the pixels spoil pure B, so this takes a sky of E alone through the same steps."""
    ell = sky.sphere.ell
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(ell)))
    modes = np.sqrt(np.maximum(spectrum, 0))[ell] * phases
    stokes = sky.sphere.maps(np.array([modes, 0 * modes]), 2) * has_data
    return mode_spectra(sky.modes(stokes)[:, None])[:, 0, 0]
