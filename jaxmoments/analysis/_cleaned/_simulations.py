"""Simulations of the maps, each cleaned anew, which show what adapting the weights does.

For a fit, a simulation is the best fit plus new noise. Its residual is the foregrounds times the
errors of their SEDs, which all splits share. For an ILC it is the real maps plus a new Gaussian
field with the cleaned map's spectra. Its residual cancels a part of that field, by chance
correlation with the rest: the ILC's loss of power. No model of the foregrounds enters.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxmoments._core import ABSURD
from jaxmoments._sphere import Sphere, pixel_window, random_modes
from jaxmoments.analysis._band_powers import Draw
from jaxmoments.analysis._cleaned._methods import Map, Method, Weighting
from jaxmoments.analysis._spectra import moment_spectra
from jaxmoments.instrument import SkyMaps
from jaxmoments.sky import observe


def draws_of_fit(
    method: Method, sky: SkyMaps, weighting: Weighting, rng: np.random.Generator
) -> Iterator[Draw]:
    """An endless series of simulations: the best fit plus new noise."""
    best = np.asarray(method.model.predict(sky.channels, weighting.result.params))  # type: ignore[union-attr]
    best = np.where(np.abs(np.ma.filled(sky._masked_maps(), np.nan)) < ABSURD, best, np.nan)
    signal = weighting.apply(sky.replace(maps=best))
    while True:
        halves = observe(sky, None, seed=rng).splits
        maps, noise = (
            sky.replace(maps=m) for m in (best + halves.mean(0), (halves[0] - halves[1]) / 2)
        )
        new, before = method(maps), weighting.apply(maps)
        yield Draw(
            before - signal, new.apply(maps) - before, weighting.apply(noise), new.apply(noise)
        )


def draws_of_ilc(
    method: Method,
    sky: SkyMaps,
    weighting: Weighting,
    cleaned: SkyMaps,
    spectra: Float[np.ndarray, "field ell"],
    rng: np.random.Generator,
) -> Iterator[Draw]:
    """An endless series of simulations: the maps plus a Gaussian field with these `spectra`."""
    lmax, spin, count = spectra.shape[1] - 1, 2 * (sky.stokes == "QU"), len(sky.channels)
    typical = {n: np.nanmedian(v) for n, v in _pivots(method).items()}
    response = np.asarray(
        moment_spectra(method.model, sky.channels, typical)[f"{method.keep}.amplitude"]
    )

    def through(modes: np.ndarray, like: SkyMaps, channel: int) -> Map:
        grid, beam = like._grids[channel], np.nan_to_num(like._beam_tables(lmax, spin)[channel, 0])
        beam[grid.lmax + 1 :] = 0
        if like.pixel_window:
            beam[: grid.lmax + 1] *= pixel_window(grid, min(lmax, grid.lmax), spin)
        return Sphere(grid, lmax).maps(Sphere(grid, lmax).filtered(modes, beam), spin)

    for noise, weighted in _noise_maps(sky, weighting, rng):
        modes = random_modes(spectra, rng)
        maps = [sky._map(k) + response[k] * through(modes, sky, k) for k in range(count)]
        both = sky.replace(maps=[row.reshape(sky._shape(k)) for k, row in enumerate(maps)])
        new, kept = method(both), through(modes, cleaned, 0)
        found = np.asarray(new.result.map).reshape(kept.shape)  # type: ignore[union-attr]
        yield Draw(kept, found - cleaned._map(0) - kept, weighted, new.apply(noise))


def _pivots(method: Method) -> dict[str, np.ndarray]:
    components = method.model.components.items()
    return {f"{label}.{n}": np.asarray(v) for label, c in components for n, v in c.params.items()}


def _noise_maps(
    sky: SkyMaps, weighting: Weighting, rng: np.random.Generator
) -> Iterator[tuple[SkyMaps, Map]]:
    """Noise like the maps', and its weighted sum. Splits give one sample, which must do for all."""
    if sky._split_count:
        rows = (
            (sky._map(k, 0) - sky._map(k, 1)).reshape(sky._shape(k)) / np.sqrt(2 * sky._split_count)
            for k in range(len(sky.channels))
        )
        noise = sky.replace(maps=list(rows))
        yield from itertools.repeat((noise, weighting.apply(noise)))
    while True:
        noise = observe(sky.replace(mask=None), None, seed=rng, splits=1)
        yield noise, weighting.apply(noise)
