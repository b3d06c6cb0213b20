"""The bias and the error of r by three routes from maps, on LiteBIRD skies with uniform SEDs.

The amplitudes are those of PySM's d1 and s1, on the 60% of the sky that Planck's mask keeps. The
ILC and the cross-spectra meet beams, a depth that varies by a factor of two, and 1/f noise with a
knee at l = 15. The patch fits have white noise and no beams, since a fit needs one beam for all.
"""

import argparse
import os
from pathlib import Path

import healpy
import jax
import numpy as np

import jaxmoments as jm
from jaxmoments import analysis

ROOT = Path(__file__).parent.parent
EE, LENSING, TENSOR = np.loadtxt(ROOT / "examples" / "cmb_spectra.txt")[:, 1:].T
LITEBIRD = jm.experiment("LiteBIRD")
MODEL = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.54, 20.0, nu0=353.0),
    sync=jm.Synchrotron(-3.0, nu0=30.0),
)


class Skies:
    def __init__(self, folder: Path, nside: int) -> None:
        """The foregrounds, like the CMB, end at l = 2 nside."""
        self.nside, self.foregrounds = nside, {}
        for label, file in ("dust", "d1.fits"), ("sync", "s1.fits"):
            modes = healpy.map2alm(healpy.read_map(folder / "pysm64" / file, (0, 1, 2)), 2 * nside)
            self.foregrounds[f"{label}.amplitude"] = healpy.alm2map(modes, nside)[1:]
        mask = (
            healpy.ud_grade(
                healpy.read_map(folder / "pysm64" / "galactic_masks.fits", 2, dtype=float), nside
            )
            == 1
        )
        self.white = LITEBIRD.sky_maps(
            "uK_CMB", nside=nside, pixel_window=False, fwhm=0.0, mask=mask
        )
        depth = (1 + healpy.pix2vec(nside, np.arange(12 * nside**2))[1] ** 2) * 0.75
        self.observed = self.white.replace(
            fwhm=LITEBIRD.fwhm,
            pixel_window=True,
            sigma=self.white.sigma[:, None, None] * depth,
            noise_spectra=LITEBIRD.noise_spectra(3 * nside, knee=15),
        )
        weights = analysis.apodise(mask, 640 / nside)
        self.bins = {"edges": range(10, 2 * nside + 1, 10), "weights": weights, "purify": True}

    def sky(self, like: jm.SkyMaps, r: float, rng: np.random.Generator) -> jm.SkyMaps:
        spectra = {"cmb.amplitude": np.array([EE, LENSING + r * TENSOR])[:, : 2 * self.nside + 1]}
        params = jm.sky.gaussian_sky(MODEL, spectra, nside=self.nside, seed=rng) | self.foregrounds
        return jm.sky.observe(like, MODEL.predict(like.channels, params), seed=rng)

    def band_powers(self, route: str, r: float, seed: int, simulations: int | None = None):
        rng = np.random.default_rng(seed)
        sky = self.sky(self.white if route == "patches" else self.observed, r, rng)
        if route == "cross-spectra":
            return MODEL, analysis.measure_band_powers(sky, **self.bins)
        if route == "patches":
            patches = jm.fitting.healpix_regions(self.nside, 2, nest=False)
            shared = dict.fromkeys(["dust.beta", "dust.temperature", "sync.beta"], patches)
            cleaned = analysis.clean(MODEL, sky, method="fit", shared=shared)
        else:
            cleaned = analysis.clean(MODEL, sky, method="needlet_ilc", lmax=2 * self.nside)
        return jm.Model(cmb=jm.CMB()), cleaned.band_powers(
            seed=rng, simulations=simulations, **self.bins
        )

    def fit(
        self, route: str, r: float, seed: int, simulations: int | None = None
    ) -> analysis.TensorFit:
        model, data = self.band_powers(route, r, seed, simulations)
        ends = np.arange(len(LENSING)) <= 2 * self.nside
        kind = analysis.TensorLikelihood if model is MODEL else analysis.PowerLawLikelihood
        return kind(model, data, lensing=LENSING * ends, tensor=TENSOR * ends).fit()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=["patches", "ilc", "cross-spectra"])
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXMOMENTS_TEST_DATA"))
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--skies", type=int, default=50)
    parser.add_argument("--simulations", type=int)
    parser.add_argument("--r", type=float, default=0.0)
    options = parser.parse_args()
    if options.data is None:
        parser.error("Give --data, the folder that holds pysm64.")
    skies = Skies(options.data, options.nside)
    for route in options.routes:
        fits = [
            skies.fit(route, options.r, seed, options.simulations) for seed in range(options.skies)
        ]
        r, error, chi2 = np.array([(f.params["r"], f.errors["r"], f.chi2) for f in fits]).T
        print(
            f"{route}: mean r {r.mean():.2e} +- {r.std(ddof=1) / len(r) ** 0.5:.1e}, "
            f"error {error.mean():.2e}, scatter {r.std(ddof=1):.2e}, "
            f"chi2 {chi2.mean():.1f} for {fits[0].dof}"
        )
