"""Shared parameters and common gains: their pulls in simulations, and what the correction costs.

A pull is the estimate less the truth, over the error. Each sky has new noise, and new values of the
pixels' parameters from their priors. The signal-to-noise is that of a typical pixel in a channel.
"""

import argparse
import contextlib
import io
import itertools
import json
import multiprocessing
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import healpy
import numpy as np
import numpyro.distributions as dist
from timing import in_turn, ratio

import jaxmoments as jm
from jaxmoments.cli import main as command

SMOOTHING = 4.0  # the FWHM in pixels, which correlates the noise of about 36


def beam(pixels: int, **options) -> np.ndarray:
    nside = healpy.npix2nside(pixels)
    return healpy.gauss_beam(SMOOTHING * healpy.nside2resol(nside), 2 * nside, **options)


def smoothed_noise() -> float:
    """The rms of white noise after smoothing, over that before."""
    window = beam(3072)
    return float(np.sqrt((2 * np.arange(len(window)) + 1) @ window**2 / 3072))


def as_smooth(values: np.ndarray) -> np.ndarray:
    """A map of independent values, smoothed and scaled back to their mean and their rms."""
    window = beam(len(values))
    smooth = healpy.smoothing(values - values.mean(), beam_window=window, lmax=len(window) - 1)
    return values.mean() + smooth / smoothed_noise()


def before_smoothing(rows: np.ndarray) -> np.ndarray:
    """The map of I, or of Q and U, that smoothing turns into this one."""
    windows = 1 / beam(rows.shape[-1], pol=True)[:, : 1 if rows.ndim == 1 else 3].T
    maps = rows if rows.ndim == 1 else [0 * rows[0], *rows]
    modes = np.atleast_2d(healpy.map2alm(maps, windows.shape[1] - 1, iter=5))
    modes = np.squeeze(list(map(healpy.almxfl, modes, windows)))
    maps = healpy.alm2map(modes, healpy.npix2nside(rows.shape[-1]))
    return maps if rows.ndim == 1 else maps[1:]


class Case(NamedTuple):
    """A model, and how its skies are drawn and fitted."""

    model: jm.Model
    components: str  # the same, in a run file
    channels: jm.Channels
    amplitudes: Callable  # of a generator and a number of pixels
    priors: dict  # the mean and the width of each pixel's parameters
    shared: dict  # the true values
    gain_rms: np.ndarray | None = None
    stokes: str = "I"

    def sky(self, pixels: int, rng: np.random.Generator, scatter=1.0, smooth=False) -> np.ndarray:
        """`scatter` is the true width of the pixels' parameters over that of their priors.

        With `smooth`, the model holds after smoothing, for maps that vary on the beam's scale.
        Smoothing a sky of rougher ones would mix spectra, which these models cannot describe.
        """
        truth = {
            n: rng.normal(mean, scatter * rms, pixels) for n, (mean, rms) in self.priors.items()
        }
        truth |= self.amplitudes(rng, pixels)
        if smooth:
            truth = {name: np.apply_along_axis(as_smooth, -1, own) for name, own in truth.items()}
            for name, (mean, _) in self.priors.items():  # whose mean is known to fewer beams
                truth[name] += (truth[name].mean() - mean) * (1 / smoothed_noise() - 1)
        signal = np.asarray(self.model.predict(self.channels, truth | self.shared))
        return np.array([before_smoothing(rows) for rows in signal]) if smooth else signal

    def sigma(self, signal_to_noise: float, smooth=False) -> np.ndarray:
        """The noise of a pixel before any smoothing, for that ratio after it."""
        rows = self.sky(3072, np.random.default_rng(0), scatter=0.0)
        typical = np.median(abs(rows).reshape(len(rows), -1), axis=1)
        return typical / signal_to_noise / (smoothed_noise() if smooth else 1)

    def gains(self, rng: np.random.Generator) -> np.ndarray:
        rms = np.zeros(len(self.channels)) if self.gain_rms is None else self.gain_rms
        return rng.normal(1.0, rms)

    def observe(self, pixels, sigma, rng, *options) -> tuple[np.ndarray, np.ndarray]:
        """Noisy data, and the true values of what is shared. The options are those of `sky`."""
        gains = self.gains(rng)
        data = rng.normal(self.sky(pixels, rng, *options).T * gains, sigma).T.copy()
        return data, self.truth(gains)

    def truth(self, gains: np.ndarray) -> np.ndarray:
        free = [] if self.gain_rms is None else gains[self.gain_rms > 0]
        return np.array([*self.shared.values(), *free])

    def fit(self, data: np.ndarray, sigma: np.ndarray, **options) -> jm.FitResult:
        options = {
            "priors": {name: dist.Normal(*moments) for name, moments in self.priors.items()},
            "shared": dict.fromkeys(self.shared, "sky"),
            "calibration": self.gain_rms,
            "keep_covariance": False,
        } | options
        return jm.fit(self.model, self.channels, data, sigma, stokes=self.stokes, **options)

    def estimates(self, result: jm.FitResult) -> tuple[np.ndarray, np.ndarray]:
        """The values of what is shared, and their errors."""
        pixel, found = np.argmin(result.status), []
        for named, gains in ((result.params, result.gains), (result.errors, result.gain_errors)):
            free = [] if gains is None else gains[self.gain_rms > 0]
            found.append(np.array([*(named[name][pixel] for name in self.shared), *free]))
        return found[0], found[1]

    @contextlib.contextmanager
    def run_file(self, data: np.ndarray, sigma: np.ndarray) -> Iterator[None]:
        """Work in a new folder, whose run file smooths each of these maps."""
        fwhm = SMOOTHING * healpy.nside2resol(healpy.npix2nside(data.shape[-1]), arcmin=True)
        rms = np.zeros(len(data)) if self.gain_rms is None else self.gain_rms
        lines = ["[data]", f'unit = "{self.channels.unit}"', f'stokes = "{self.stokes}"']
        lines += [f"fwhm = {fwhm}", f"calibration = {rms.tolist()}"]
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for place, (nu, rows) in enumerate(zip(self.channels.frequencies, data, strict=True)):
                rows = rows if self.stokes == "I" else [0 * rows[0], *rows]
                healpy.write_map(
                    f"{place}.fits", rows, column_units=self.channels.unit, dtype=float
                )
                lines += ["[[data.maps]]", f'file = "{place}.fits"', f"frequency = {nu}"]
                lines += ["fwhm = 0.0", f"sigma = {sigma[place]}"]
            lines += [self.components, "[priors]"]
            lines += [f'"{name}" = {{ normal = {list(own)} }}' for name, own in self.priors.items()]
            lines += ["[shared]", *(f'"{name}" = "sky"' for name in self.shared)]
            Path("run.toml").write_text("\n".join(lines))
            yield

    def fit_smoothed(self, data: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of what is shared and their errors, from `jaxmoments fit` with smoothing."""
        with self.run_file(data, sigma):
            run_fit()
            found = [healpy.read_map(f"out/maps/{name}.fits", None)[:, 0] for name in self.shared]
            if gains := json.loads(Path("out/summary.json").read_text()).get("gains"):
                found += list(np.transpose([gains["value"], gains["error"]])[self.gain_rms > 0])
        return tuple(np.transpose(found))


def run_fit() -> None:
    """`jaxmoments fit`, without its figures and its printing."""
    with (
        mock.patch.multiple("jaxmoments.plots", maps=mock.DEFAULT, spectrum=mock.DEFAULT),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        if command(["fit", "run.toml", "--out", "out", "--overwrite"]):
            raise RuntimeError("The run failed.")


CASES = {
    "dust": Case(
        jm.Model(dust=jm.ModifiedBlackbody(beta=1.5, temperature=20.0, nu0=353.0)),
        '[components]\ndust = { sed = "modified_blackbody", beta = 1.5, nu0 = 353.0 }',
        jm.Channels([143.0, 217.0, 353.0, 545.0, 857.0, 3000.0], "MJy/sr"),
        lambda rng, n: {"dust.amplitude": np.ones(n)},
        {"dust.temperature": (20.0, 2.0)},
        {"dust.beta": 1.55},
    ),
    "gains": Case(
        jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron(beta=-3.0, nu0=23.0)),
        '[components]\ncmb = { sed = "cmb" }\nsync = { sed = "synchrotron", nu0 = 23.0 }',
        jm.Channels([23.0, 33.0, 41.0, 61.0, 94.0, 143.0], "uK_CMB"),
        lambda rng, n: {
            "cmb.amplitude": rng.normal(0, 70, n),
            "sync.amplitude": rng.lognormal(np.log(700), 0.3, n),
        },
        {"sync.beta": (-3.0, 0.2)},
        {},
        np.array([0, 0.05, 0.05, 0.05, 0, 0]),
    ),
    "polarised": Case(
        jm.Model(
            cmb=jm.CMB(),
            dust=jm.ModifiedBlackbody(beta=1.55, temperature=19.0, nu0=353.0),
            sync=jm.Synchrotron(beta=-2.9, nu0=30.0),
        ),
        '[components]\ncmb = { sed = "cmb" }\ndust = { sed = "modified_blackbody", nu0 = 353.0 }\n'
        'sync = { sed = "synchrotron", nu0 = 30.0 }',
        jm.Channels([30.0, 45.0, 70.0, 100.0, 150.0, 220.0, 350.0, 550.0, 850.0], "uK_CMB"),
        lambda rng, n: {
            "cmb.amplitude": rng.normal(0, 1, (2, n)),
            "dust.amplitude": rng.normal(0, 50, (2, n)),
            "sync.amplitude": rng.normal(0, 10, (2, n)),
        },
        {"dust.beta": (1.55, 0.1)},
        {"dust.temperature": 20.0, "sync.beta": -3.0},
        stokes="QU",
    ),
}


def pulls(
    case: Case,
    pixels: int,
    signal_to_noise: float,
    skies: int,
    scatter=1.0,
    smooth=False,
    **options,
) -> np.ndarray:
    """As (sky, parameter). With `smooth`, from a run file that smooths the maps."""
    sigma, found = case.sigma(signal_to_noise, smooth), []
    for seed in range(skies):
        rng = np.random.default_rng([seed, pixels, int(signal_to_noise)])
        data, truth = case.observe(pixels, sigma, rng, scatter, smooth)
        if smooth:
            values, errors = case.fit_smoothed(data, sigma)
        else:
            values, errors = case.estimates(case.fit(data, sigma, **options))
        found.append((values - truth) / errors)
    return np.array(found)


SO_MODEL = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.5, 20.0, nu0=353.0, fixed="temperature"),
    sync=jm.Synchrotron(-3.1, nu0=23.0),
)
SO_TRUTH = {"dust.beta": 1.54, "sync.beta": -3.0}


def so_patch(nside: int, seed: int) -> "jm.SkyMaps":
    """A tenth of one sky in Q and U, with noise of the Simons Observatory's depths and knees."""
    ell = np.arange(3 * nside)
    shape = (ell >= 2) * 2 * np.pi * 80**0.5 / ell.clip(2) ** 2.5
    spectra = {
        "cmb.amplitude": [0.3 * shape, 0 * shape],
        "dust.amplitude": [56 * shape, 28 * shape],
        "sync.amplitude": [9 * shape, 1.6 * shape],
    }
    truth = jm.sky.gaussian_sky(SO_MODEL, spectra, nside=nside, seed=0) | SO_TRUTH
    mask = healpy.pix2vec(nside, np.arange(12 * nside**2))[0] > 0.8
    like = jm.experiment("SO").sky_maps(
        "uK_CMB", nside=nside, pixel_window=False, fwhm=0.0, mask=mask
    )
    return jm.sky.observe(like, SO_MODEL.predict(like.channels, truth), seed=seed, splits=1)


def coloured_fits(nside: int, skies: int, regions="sky", as_white=False) -> np.ndarray:
    """The offsets from the truth and their errors, as (2, sky, parameter), in one pixel's regions.

    `regions` are those of the dust's index. `as_white` leaves the noise's spectra unstated.
    """
    found, pixel = [], healpy.vec2pix(nside, 1, 0.1, 0.1)
    for seed in range(skies):
        sky = so_patch(nside, seed)
        sky = sky.replace(noise_spectra=None) if as_white else sky
        result = jm.fit(SO_MODEL, sky, shared={"dust.beta": regions, "sync.beta": "sky"})
        offsets = [result.params[name][pixel] - value for name, value in SO_TRUTH.items()]
        found.append([offsets, [result.errors[name][pixel] for name in SO_TRUTH]])
    return np.swapaxes(found, 0, 1)


def report_coloured(nside: int, skies: int) -> None:
    settings = {
        "as if white": ("sky", True),
        "whole patch": ("sky", False),
        "dust in regions of nside 2": (jm.fitting.healpix_regions(nside, 2, nest=False), False),
    }
    for name, options in settings.items():
        offsets, errors = coloured_fits(nside, skies, *options)
        sizes = f"scatter {offsets.std(axis=0).round(4)}, error {errors.mean(axis=0).round(4)}"
        print(f"{name}, {list(SO_TRUTH)}: {sizes}; pulls' {summary(offsets / errors)}", flush=True)


def summary(found: np.ndarray) -> str:
    with np.printoptions(precision=2, suppress=True, floatmode="fixed"):
        return f"mean {found.mean(axis=0)}, rms {np.sqrt((found**2).mean(axis=0))}"


def seconds(name: str, pixels: int, signal_to_noise: float, smooth: bool) -> np.ndarray:
    """The times of five fits, or of five runs with smoothing, after a first one."""
    case = CASES[name]
    sigma = case.sigma(signal_to_noise, smooth)
    data = case.observe(pixels, sigma, np.random.default_rng(0), 1.0, smooth)[0]
    with case.run_file(data, sigma) if smooth else contextlib.nullcontext():
        return in_turn({name: run_fit if smooth else lambda: case.fit(data, sigma)}, 5)[name]


def report_speed(settings: list[tuple[str, int, float]], against: Path | None) -> None:
    """A whole HEALPix map is also timed through a run file with smoothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        if against:  # the other process starts with this path, and so imports that version
            sys.path.insert(0, str(against.resolve()))
            print("Against", other.submit(version_folder).result())
            sys.path.pop(0)
        for name, pixels, level in settings:
            for smooth in (False, True)[: 1 + bool(healpy.isnpixok(pixels))]:
                ours = seconds(name, pixels, level, smooth)
                line = (
                    f"{label(name, pixels, level)} {'smoothed, ' * smooth}{np.median(ours):.3f} s"
                )
                if against:
                    theirs = other.submit(seconds, name, pixels, level, smooth).result()
                    line += f", {ratio(ours, theirs)} times the other's"
                print(line, flush=True)


def version_folder() -> Path:
    return Path(jm.__file__).parent


def label(name: str, pixels: int, signal_to_noise: float) -> str:
    return f"{name}, {pixels} pixels, signal-to-noise {signal_to_noise:g}:"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["pulls", "smoothed", "coloured", "speed"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--pixels", nargs="+", type=int, default=[3072, 100_000])
    parser.add_argument("--signal-to-noise", nargs="+", type=float, default=[2, 10, 100])
    parser.add_argument("--skies", type=int, default=60)
    parser.add_argument("--nside", type=int, default=32, help="for `coloured`")
    parser.add_argument("--against", type=Path, help="a checkout of another version, for `speed`")
    given = parser.parse_args()
    settings = list(itertools.product(given.cases, given.pixels, given.signal_to_noise))
    if given.what == "coloured":
        report_coloured(given.nside, given.skies)
        return
    if given.what == "speed":
        report_speed(settings, given.against)
        return
    for name, pixels, level in settings:
        case = CASES[name]
        line = summary(pulls(case, pixels, level, given.skies, smooth=given.what == "smoothed"))
        if given.what == "pulls":
            plain = pulls(case, pixels, level, 2, debias=False).mean(axis=0)
            line += f" (joint minimum {plain.round(1)})"
        print(label(name, pixels, level), line, flush=True)


if __name__ == "__main__":
    main()
