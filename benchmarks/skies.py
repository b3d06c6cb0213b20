"""Skies on which the routes to r are compared, from PySM's d1 and s1 at nside 64.

The foregrounds' SEDs are written here in NumPy, so they owe nothing to the package. Each `g` is a
new Gaussian field of unit rms whose `C_l` falls as `l^-2.6`.

- uniform: dust at 1.54 and 20 K, and synchrotron at -3.
- d1s1: PySM's parameters.
- rough: `1.54 + 0.08 g`, `20 + 1.5 g` K and `-3 + 0.12 g`.
- layers: s1, and four layers of dust with other angles, indices and temperatures.
- observed: layers, with LiteBIRD's beams, a depth that varies by a factor of two, and 1/f noise.
- strained: two kinds of grain, an index of rms 0.15, synchrotron whose curvature varies, and
  polarised spinning dust whose peak varies.
- so: PySM's d1, s1, a1 and f1 on the Simons Observatory's patch, with its beams, hits and knees.
"""

from pathlib import Path

import healpy
import numpy as np

import jaxmoments as jm

EE, LENSING, TENSOR = np.loadtxt(Path(__file__).parent.parent / "examples/cmb_spectra.txt")[:, 1:].T
SPECTRA = {"lensing": (EE, LENSING), "tensor": (0 * TENSOR, TENSOR)}
LITEBIRD, SO = jm.experiment("LiteBIRD"), jm.experiment("SO")
MODEL = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.54, 20.0, nu0=353.0, order=2),
    sync=jm.Synchrotron(-3.0, nu0=30.0, order=2),
)
NAMES = "uniform", "d1s1", "rough", "layers", "observed", "strained", "so"
KELVIN_PER_GHZ = 0.04799243


def from_rayleigh_jeans(nu, nu0):
    x, x0 = KELVIN_PER_GHZ * nu / 2.7255, KELVIN_PER_GHZ * nu0 / 2.7255
    return (np.sinh(x / 2) / x / (np.sinh(x0 / 2) / x0)) ** 2


def dust(nu, beta, temperature):
    planck = np.expm1(KELVIN_PER_GHZ * 353 / temperature) / np.expm1(
        KELVIN_PER_GHZ * nu / temperature
    )
    return (nu / 353) ** (beta + 1) * planck * from_rayleigh_jeans(nu, 353.0)


def synchrotron(nu, beta, curvature=0.0):
    return (nu / 30) ** (beta + curvature * np.log(nu / 30)) * from_rayleigh_jeans(nu, 30.0)


def spinning_dust(nu, peak):
    shape = np.exp((np.log(30 / peak) ** 2 - np.log(nu / peak) ** 2) / (2 * 0.5**2))
    return shape * (30 / nu) ** 2 * from_rayleigh_jeans(nu, 30.0)


def gaussian_modes(spectrum, rng):
    ell, m = healpy.Alm.getlm(len(spectrum) - 1)
    real, imaginary = rng.normal(size=(2, len(ell)))
    return np.sqrt(spectrum[ell]) * np.where(m, (real + 1j * imaginary) / 2**0.5, real)


class Skies:
    def __init__(self, folder: Path, nside: int = 64) -> None:
        """At another nside, the foregrounds are resampled, and gain no finer structure."""
        self.folder, self.nside = Path(folder), nside
        self.d1, self.s1 = (self._resampled(f"{name}.fits") for name in ("d1", "s1"))
        mask = healpy.read_map(self.folder / "pysm64/galactic_masks.fits", 2, dtype=float)
        self.white = LITEBIRD.sky_maps(
            "uK_CMB",
            nside=nside,
            pixel_window=False,
            fwhm=0.0,
            mask=healpy.ud_grade(mask, nside) == 1,
        )
        depth = (1 + healpy.pix2vec(nside, np.arange(12 * nside**2))[1] ** 2) * 0.75
        self.observed = self.white.replace(
            fwhm=LITEBIRD.fwhm,
            sigma=self.white.sigma[:, None, None] * depth,
            noise_spectra=LITEBIRD.noise_spectra(3 * nside, knee=15),
        )

    def _resampled(self, file):
        return healpy.ud_grade(
            healpy.read_map(self.folder / "pysm64" / file, None, float), self.nside
        )

    def emitters(self, name, rng):
        """Each one's SED, its (I, Q, U) at the SED's frequency, and its parameters."""

        def g():
            ell = np.arange(3.0 * self.nside)
            field = healpy.alm2map(gaussian_modes((ell > 0) * ell.clip(1) ** -2.6, rng), self.nside)
            return field / field.std()

        def times(share, stokes):
            polarised = share * (stokes[1] + 1j * stokes[2])
            return np.array([np.abs(share) * stokes[0], polarised.real, polarised.imag])

        thermal, (beta, temperature), radio = self.d1[:3], self.d1[3:], self.s1[:3]
        if name == "uniform":
            return [(dust, thermal, 1.54, 20.0), (synchrotron, radio, -3.0)]
        if name == "d1s1":
            return [(dust, thermal, beta, temperature), (synchrotron, radio, self.s1[3])]
        if name == "rough":
            return [
                (dust, thermal, 1.54 + 0.08 * g(), 20 + 1.5 * g()),
                (synchrotron, radio, -3 + 0.12 * g()),
            ]
        if name == "strained":
            cold = 0.35 * np.exp(0.3 * g() + 0.3j * g())
            return [
                (dust, times(cold, thermal), 1.6, 9.5),
                (dust, times(1 - cold, thermal), 2.0 + 0.15 * g(), 16 + 1.5 * g()),
                (spinning_dust, 0.01 * np.exp(0.3 * g()) * thermal, 22 * np.exp(0.15 * g())),
                (synchrotron, radio, -3 + 0.2 * g(), -0.05 + 0.03 * g()),
            ]
        shares = np.array([np.exp(0.5 * g() + 0.6j * g()) for _ in range(4)])
        layers = [
            (dust, times(share, thermal), beta + 0.1 * g(), temperature * np.exp(0.08 * g()))
            for share in shares / np.abs(shares.sum(axis=0)).mean()
        ]
        return [*layers, (synchrotron, radio, self.s1[3])]

    def simons_observatory(self):
        """Its instrument and foregrounds. The depths hold at the hits' mean, weighted by hits."""
        folder = self.folder / "so_sat"
        files = (f"map_d1s1_equ_{nu:03.0f}ghz_r7_uKcmb_qu.fits" for nu in SO.frequencies)
        foregrounds = np.array([healpy.read_map(folder / file, (0, 1), float) for file in files])
        hits = healpy.read_map(folder / "nhits_SAT_r7.fits", dtype=float)
        mask = healpy.read_map(folder / "mask_apodized_r7.fits", dtype=float) > 0
        mask &= hits > 0.01 * hits.max()
        depths = np.array([46, 28, 3.5, 4.4, 8.4, 21]) / healpy.nside2resol(128, arcmin=True)
        sigma = depths[:, None, None] * np.sqrt(
            (hits @ hits) / hits.sum() / np.where(mask, hits, 1)
        )
        return SO.sky_maps(
            "uK_CMB", nside=128, pixel_window=False, sigma=sigma, mask=mask
        ), foregrounds

    def sky(self, name, seed, r=0.0, with_intensity=False):
        """The observed maps in two splits, the CMB's modes of E and B, and the emitters."""
        rng, emitters = np.random.default_rng([seed, NAMES.index(name)]), []
        if name == "so":
            like, signal = self.simons_observatory()
        else:
            like, emitters = (
                self.observed if name == "observed" else self.white,
                self.emitters(name, rng),
            )
            nu = np.array(LITEBIRD.frequencies)[:, None, None]
            whole = sum(amplitude * sed(nu, *params) for sed, amplitude, *params in emitters)
            signal = whole[:, 1:]
        lmax = 3 * like.nside - 1
        spectra = (np.pad(c, (0, 3 * like.nside))[: lmax + 1] for c in (EE, LENSING + r * TENSOR))
        modes = [gaussian_modes(spectrum, rng) for spectrum in spectra]
        cmb = np.array(healpy.alm2map_spin(modes, like.nside, 2, lmax))
        sky = jm.sky.observe(like, signal + cmb, seed=rng)
        if with_intensity:  # with a CMB of the right size, and noise lower by the root of 2
            ell = np.arange(lmax + 1.0)
            temperature = gaussian_modes((ell > 1) * 6e3 / ell.clip(1) ** 2 * (1 + ell / 50), rng)
            alone = like.replace(stokes="I", sigma=None, noise_spectra=None)
            colour = None if like.noise_spectra is None else like.noise_spectra[:, 0]
            sigma = like.sigma.reshape(len(nu), 1, -1) * np.array([0.5**0.5, 1, 1])[:, None]
            signal = whole[:, 0] + healpy.alm2map(temperature, like.nside)
            intensity = jm.sky.observe(
                alone.replace(sigma=sigma[:, 0], noise_spectra=colour), signal, seed=rng
            )
            splits = np.concatenate([intensity.splits[:, :, None], sky.splits], axis=2)
            sky = sky.replace(splits=splits, stokes="IQU", sigma=sigma, noise_spectra=colour)
        return sky, modes, emitters
