"""The pseudo-spectra of the maps and of their noise, from data splits or from simulations."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import ABSURD, AnyArray, InputError, array_module, is_traced, warn
from jaxmoments._sphere import Maps, Modes, mode_spectra
from jaxmoments.analysis._band_powers._cut_sky import CutSky
from jaxmoments.instrument import SkyMaps

PseudoSpectra = Float[AnyArray, "row row ell"]


class Reader(NamedTuple):
    """Takes maps to pseudo-modes, a channel at a time.

    Attributes:
        applied: The weights that each channel's maps already carry, if they do.
    """

    cuts: list[CutSky]
    applied: Float[np.ndarray, "channel pixel"] | None

    def maps(self, sky: SkyMaps, channel: int, split: int | None, what: str = "") -> Maps:
        """One channel's map, with zeros in its gaps. A gap that has weight is refused."""
        values, has_weight = sky._map(channel, split), self.cuts[channel].weights > 0
        xp = array_module(values)
        is_gap = ~(xp.abs(values) < ABSURD)
        if not is_traced(values) and (is_bad := is_gap.any(axis=0) & has_weight).any():
            what = what or ("The map" if split is None else f"Split {split}")
            raise InputError(
                f"{what} of channel {channel} "
                f"is NaN, infinite or UNSEEN in {is_bad.sum():,} pixels that have weight, such as "
                f"pixel {is_bad.argmax()}; all count from 0. Give `weights` that fall smoothly to "
                "zero wherever any map has a gap, such as those of jm.analysis.apodise."
            )
        if sky.mask is not None:
            is_gap = is_gap | ~np.ravel(sky.mask)[None]
        if self.applied is not None:
            values, is_gap = values / np.where(has_weight, self.applied[channel], 1)[None], True
        return xp.where(is_gap & ~has_weight[None], 0, values)

    def modes(self, sky: SkyMaps, split: int | None) -> Modes:
        """The pseudo-modes of every field of every channel."""
        rows = [cut.modes(self.maps(sky, k, split)) for k, cut in enumerate(self.cuts)]
        return array_module(rows).concatenate(rows)


class Noise(NamedTuple):
    """The noise of the maps, estimated from `draws` independent samples.

    Attributes:
        variances: For each weight map, in proportion to that of the weighted noise in each pixel.
    """

    spectra: PseudoSpectra
    variances: dict[CutSky, Float[np.ndarray, " pixel"]]
    draws: int


class Residuals(NamedTuple):
    """What adapting a cleaned map's weights has added to it.

    Attributes:
        bias: What that does to the pseudo-spectra.
        field: The spectra and pattern of the added field.
        covariance: The covariance of this field's band-powers, and of the estimate of the bias.
        is_proportional: Whether the bias is a share of the map's power, so that correcting it
            also scales the errors.
    """

    bias: PseudoSpectra
    field: Noise
    covariance: Float[np.ndarray, "pair bin pair bin"]
    is_proportional: bool


def split_spectra(reader: Reader, sky: SkyMaps) -> tuple[PseudoSpectra, PseudoSpectra]:
    """The pseudo-spectra of the splits' mean and of its noise, which differ by the cross-spectrum.

    Welford's running sums hold the modes of two splits at a time, however many there are.
    """
    count, mean = sky._split_count, reader.modes(sky, 0)
    squares: AnyArray = 0
    for number in range(1, count):
        change = reader.modes(sky, number)
        change -= mean
        squares += mode_spectra(change) * (number / (number + 1))
        change /= number + 1
        mean += change
    return mode_spectra(mean), squares / (count * (count - 1))


def split_variances(reader: Reader, sky: SkyMaps) -> dict[CutSky, np.ndarray]:
    """The noise's pattern on the sky, from the splits' scatter. This also checks every map."""

    def scatters() -> Iterator[Maps]:
        for channel, cut in enumerate(reader.cuts):
            seen = np.flatnonzero(cut.weights)
            first, total, squares = reader.maps(sky, channel, 0)[:, seen], 0.0, 0.0
            for split in range(1, sky._split_count):
                change = reader.maps(sky, channel, split)[:, seen] - first
                total, squares = total + change, squares + change**2
            if not np.any(squares):
                check_not_blank(first, channel)
                warn(
                    f"All splits of channel {channel}, counting from 0, are the same map, so any "
                    "noise in it counts as signal. Give splits with independent noise."
                )
            yield squares - total**2 / sky._split_count

    return variance_patterns(reader.cuts, scatters())


def check_not_blank(maps: Maps, channel: int) -> None:
    """A map of zeros has no covariance."""
    if not maps.any():
        raise InputError(f"Channel {channel}, counting from 0, is zero throughout. Leave it out.")


def simulated_noise(reader: Reader, simulations: Iterable[SkyMaps]) -> Noise:
    """The mean over simulations of the maps' noise, which are read one at a time."""
    spectra, count = 0.0, 0
    squares: list[AnyArray] = [0.0] * len(reader.cuts)
    for count, simulation in enumerate(simulations, 1):
        for channel, cut in enumerate(reader.cuts):
            maps = reader.maps(simulation, channel, None, f"Noise simulation {count - 1}")
            squares[channel] += maps[:, cut.weights > 0] ** 2
        spectra += mode_spectra(reader.modes(simulation, None))
    if not count:
        raise InputError("`noise_simulations` is empty. Give one or more maps of noise alone.")
    return Noise(spectra / count, variance_patterns(reader.cuts, squares), count)


def variance_patterns(cuts: list[CutSky], scatters: Iterable[Maps]) -> dict[CutSky, np.ndarray]:
    """The mean in patches of 16 pixels or more, over the channels of each weight map."""
    sums: dict[CutSky, AnyArray] = dict.fromkeys(cuts, 0.0)
    for cut, scatter in zip(cuts, scatters, strict=True):
        weighted = scatter * cut.weights[cut.weights > 0] ** 2
        sums[cut] += (weighted / np.maximum(weighted.sum(axis=1), 1e-300)[:, None]).sum(axis=0)
    patterns = {}
    for cut, total in sums.items():
        patterns[cut], seen = cut.weights**2, np.flatnonzero(cut.weights)
        if total.any():
            patch, squared = cut.sphere.grid.patches(seen), patterns[cut][seen]
            means = np.bincount(patch, total) / np.maximum(np.bincount(patch, squared), 1e-300)
            patterns[cut][seen] *= means[patch]
    return patterns
