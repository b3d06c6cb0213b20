"""A measurement of band-powers: its set-up, and what it makes of known or traced maps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    AnyArray,
    Keywords,
    Numbers,
    is_traced,
    pair_numbers,
    replaced,
    stop_gradients,
    unknown_name,
)
from jaxmoments._sphere import mode_spectra, on_host
from jaxmoments.analysis._band_powers._band_powers import LIKELIHOODS, BandPowers
from jaxmoments.analysis._band_powers._cut_sky import cut_skies
from jaxmoments.analysis._band_powers._cut_sky_covariance import (
    check_size,
    covariance_of_parts,
    parts_of,
)
from jaxmoments.analysis._band_powers._decoupling import Decoupling
from jaxmoments.analysis._band_powers._leakage import allow_for_leakage
from jaxmoments.analysis._band_powers._set_up import (
    MOST_ITERATIONS,
    checked_bins,
    checked_fiducial,
    checked_lmax,
    checked_weights,
    rows_of,
    whole,
)
from jaxmoments.analysis._band_powers._smoothing import Cells
from jaxmoments.analysis._band_powers._splits import (
    Noise,
    PseudoSpectra,
    Reader,
    Residuals,
    check_not_blank,
    split_spectra,
    split_variances,
)
from jaxmoments.instrument import Channels, SkyMaps


class Measurement(NamedTuple):
    """The parts of a measurement that do not depend on the maps. `noise` is from simulations."""

    reader: Reader
    decouple: Decoupling
    noise: Noise | None
    fiducial: np.ndarray | None
    likelihood: str
    modes: str
    residuals: Residuals | None = None

    @classmethod
    def of(
        cls,
        sky: SkyMaps,
        modes: str,
        edges: Sequence[int],
        weights: Numbers | None,
        purify: bool,
        masked: bool = False,
        binning: str = "C_l",
        lmax: int | None = None,
        iterations: int = 3,
        likelihood: str = "gaussian",
        fiducial: Numbers | None = None,
    ) -> "Measurement":
        """Check the arguments of `measure_band_powers`, and compute the coupling of modes."""
        if likelihood not in LIKELIHOODS:
            raise unknown_name("`likelihood`", likelihood, LIKELIHOODS)
        lmax, count = checked_lmax(sky, lmax), len(sky.channels)
        iterations = whole(iterations, "`iterations`", 0, MOST_ITERATIONS)
        bins = checked_bins(edges, binning, lmax, count * len(modes))
        model = None if fiducial is None else checked_fiducial(fiducial, count * len(modes), lmax)
        maps = checked_weights(weights, sky, purify)
        check_size(len({row.tobytes() for row in maps}), bins.edges[-1])
        each = count, maps.shape[1]
        scaled = np.broadcast_to(maps / maps.max(axis=1, keepdims=True), each)
        cuts = cut_skies(scaled, sky._grid, lmax, iterations, bool(purify) and "B" in modes)
        reader = Reader(cuts, np.broadcast_to(maps, each) if masked else None)
        decouple = Decoupling.of(rows_of(sky, cuts, modes, bins), bins)
        return cls(reader, decouple, None, model, likelihood, modes)

    def __call__(self, sky: SkyMaps) -> BandPowers:
        rows, bins = self.decouple.rows, self.decouple.bins
        if (noise := self.noise) is None:
            variances = split_variances(self.reader, sky)
            total, scatter = self.spectra(sky)
            noise = Noise(scatter, variances, sky._split_count - 1)
        else:
            for channel in range(len(sky.channels)):
                check_not_blank(self.reader.maps(sky, channel, None), channel)
            total = self.spectra(sky)[0]
        cells = Cells.of(bins.edges, len(bins.factor) - 1, rows.fraction)
        excess, field, scatter, is_proportional = self.residuals or (0.0, None, 0.0, False)
        power = total - excess if is_proportional else total
        parts = parts_of(rows, cells, power, noise, self.fiducial, field)
        covariance = covariance_of_parts(parts, cells, self.decouple) + scatter
        allow_for_leakage(covariance, self.decouple, total, noise.spectra, self.reader, sky)
        signal = np.tensordot(parts[0].spectra.sky, cells.mean > 0, (0, 0)) @ bins.mean.T
        values, bias = self.values(total - noise.spectra - excess), self.values(noise.spectra)
        return self._band_powers(sky.channels, values, covariance, bias, signal)

    def traced(self, sky: SkyMaps) -> BandPowers:
        """Band-powers of traced maps. All but the values are computed on the host."""
        total, noise = self.spectra(sky)
        maps = stop_gradients((sky._maps, sky._splits))

        def measured(maps: AnyArray) -> BandPowers:
            return self(replaced(sky, _maps=maps[0], _splits=maps[1]))

        result = (
            _from_host(measured, maps, self._blank(sky.channels))
            if is_traced(maps)
            else measured(maps)
        )
        return result.with_values(self.values(total - noise))

    def spectra(self, sky: SkyMaps) -> tuple[PseudoSpectra, PseudoSpectra]:
        """The pseudo-spectra of the map and of its noise."""
        if self.noise is None:
            return split_spectra(self.reader, sky)
        return mode_spectra(self.reader.modes(sky, None)), self.noise.spectra

    def values(self, pseudo: PseudoSpectra) -> Float[AnyArray, "row row bin"]:
        """The band-powers of any pseudo-spectra."""
        return self.decouple(pseudo)[pair_numbers(len(self.decouple.rows.chosen))]

    def _blank(self, channels: Channels) -> BandPowers:
        """Band-powers whose arrays have the shapes of the real ones."""
        rows, (pairs, bins, _) = len(self.decouple.rows.chosen), self.decouple.windows.shape
        ones = np.eye(rows)[..., None].repeat(bins, axis=-1)
        covariance = (np.eye(pairs * bins) + 0.1).reshape(pairs, bins, pairs, bins)
        return self._band_powers(channels, ones, covariance, ones, ones)

    def _band_powers(
        self,
        channels: Channels,
        values: np.ndarray,
        covariance: np.ndarray,
        noise: np.ndarray,
        signal: np.ndarray,
    ) -> BandPowers:
        windows, count = self.decouple.windows, len(channels)
        extra: Keywords = (
            {} if self.likelihood == "gaussian" else {"noise": noise, "fiducial": signal}
        )
        if len(self.modes) > 1:
            extra["names"] = [f"band{k + 1}_{mode}" for k in range(count) for mode in self.modes]
        return BandPowers(
            channels._take(np.arange(count).repeat(len(self.modes))),
            values,
            windows[0] if (windows == windows[0]).all() else windows,
            covariance=covariance,
            likelihood=self.likelihood,
            modes=self.modes * count,
            **extra,
        )


def _from_host(
    measure: Callable[[AnyArray], BandPowers], maps: AnyArray, blank: BandPowers
) -> BandPowers:
    """Call `measure` on the host. A compiled program drops the call if its result is unused."""
    (arrays, of_maps), (leaves, of_result) = jax.tree.flatten(maps), jax.tree.flatten(blank)

    def fill(given: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> None:
        found = jax.tree.leaves(measure(jax.tree.unflatten(of_maps, given)))
        for target, leaf in zip(targets, found, strict=True):
            target[...] = leaf

    results = [jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves]
    result = jax.tree.unflatten(of_result, on_host(fill, results, *arrays))
    return replaced(result, channels=blank.channels, windows=blank.windows, _seen=blank._seen)
