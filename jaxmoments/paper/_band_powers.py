"""Section 7.2: the SED of each band-power, for dust whose index varies over the sky."""

from typing import NamedTuple

import healpy
import numpy as np

import jaxmoments as jm
from jaxmoments.paper._report import FREQUENCY, Report

NU = np.linspace(20, 353, 10)
_INDEX, _SCATTER = 1.6, 0.1
_DUST = jm.Model(dust=jm.ModifiedBlackbody(_INDEX, 19.0, nu0=353.0, order={"beta": 6}))


class BandSeds(NamedTuple):
    """Band-powers over their values at 353 GHz, as (frequency, bin)."""

    edges: np.ndarray
    simulated: np.ndarray  # the mean of the realisations
    scatter: np.ndarray  # between them
    moments: np.ndarray
    plain: np.ndarray


def _spectrum(values: np.ndarray, lmax: int) -> np.ndarray:
    return np.ravel(jm.analysis.measure_spectra(values[None], lmax=lmax, iterations=0))  # type: ignore[arg-type]


def band_seds(realisations: int) -> BandSeds:
    """The prediction takes the amplitude's spectrum as given, and the index's as measured."""
    rng, channels = np.random.default_rng(0), jm.Channels(NU, "Jy/sr")
    nside, lmax = 256, 400
    edges = np.linspace(2, lmax + 1, 8).round().astype(int)
    windows, ell = jm.analysis.band_windows(edges.tolist()), np.arange(2 * nside + 1)
    amplitude = {"dust.amplitude": (ell >= 2) * np.maximum(ell, 1.0) ** -2.7}
    powers, index_spectrum = [], np.zeros(len(ell))
    for _ in range(realisations):
        sky = jm.sky.gaussian_sky(_DUST, amplitude, nside=nside, seed=rng)
        offsets = healpy.ud_grade(rng.normal(0, _SCATTER, 12 * (nside // 4) ** 2), nside)
        maps = _DUST.with_order(0).predict(channels, sky | {"dust.beta": _INDEX + offsets})
        powers.append([windows @ _spectrum(row, lmax) for row in np.array(maps)])
        index_spectrum += _spectrum(offsets, ell[-1]) / realisations
    ratios = np.array(powers) / np.array(powers)[:, -1:]

    def predicted(spectra: dict[tuple[str, str], np.ndarray]) -> np.ndarray:
        autos = np.diagonal(jm.analysis.cross_spectra(_DUST, channels, spectra)).T @ windows.T
        return autos / autos[-1]

    fields, variances = amplitude | {"dust.beta": index_spectrum}, {"dust.beta": _SCATTER**2}
    moments = jm.analysis.gaussian_spectra(_DUST, fields, lmax=lmax, variances=variances)
    plain = jm.analysis.gaussian_spectra(_DUST, amplitude, lmax=lmax)
    mean, scatter = ratios.mean(axis=0), ratios.std(axis=0, ddof=1)
    return BandSeds(edges, mean, scatter, predicted(moments), predicted(plain))  # type: ignore[arg-type]


def varying_index(report: Report, realisations: int) -> None:
    found = band_seds(realisations)
    error = found.scatter[:-1] / np.sqrt(realisations)
    misses = {
        name: np.abs((prediction - found.simulated)[:-1] / error).max()
        for name, prediction in (("order 0", found.plain), ("moments", found.moments))
    }
    report.add(f"Our {realisations} dust skies, worst miss in errors of the mean", misses)

    title = f"Section 7.2: band-powers of dust with a varying index, in {realisations} realisations"
    seds, excess = report.figure("figure8_band_powers", title, 2)
    seds.semilogy(NU, found.plain[:, 0], "k", label="order 0")
    excess.axhline(0, color="k", label="order 0")
    for place, (low, high) in enumerate(zip(found.edges, found.edges[1:], strict=False)):
        mean, scatter, moments, plain = (rows[:, place] for rows in found[1:])
        (points,) = seds.semilogy(NU, mean, "o", ms=3, label=rf"$\ell$ = {low} to {high - 1}")
        shifted, colour = NU + 1.5 * (place - 3), points.get_color()
        excess.errorbar(shifted, mean / plain - 1, scatter / plain, fmt="o", ms=3, color=colour)
        excess.plot(shifted, moments / plain - 1, color=colour, lw=1)
    excess.plot([], [], color="grey", lw=1, label="moments, in closed form")
    seds.set(xlabel=FREQUENCY, ylabel=r"$D_\ell$ over its value at 353 GHz")
    excess.set(xlabel=FREQUENCY, ylabel="Over the mean SED, less 1; bars are the scatter")
