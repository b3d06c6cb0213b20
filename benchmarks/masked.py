"""The bias and the error of r over simulated skies of the Simons Observatory, from maps."""

import argparse
import functools
from pathlib import Path

import healpy
import jax
import numpy as np
from scipy import sparse

import jaxmoments as jm
from jaxmoments import analysis

NSIDE, EDGES = 64, range(30, 131, 10)
ELL = np.arange(3 * NSIDE)
_TABLE = Path(__file__).parent.parent / "examples" / "cmb_spectra.txt"
CMB_EE, LENSING, TENSOR = np.loadtxt(_TABLE)[ELL, 1:].T
SO = jm.experiment("SO")
SKY = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.55, 20.0, nu0=353.0, fixed="temperature"),
    sync=jm.Synchrotron(-3.0, nu0=23.0),
)
COSINE = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]  # of the angle to the patch's centre
PATCH = SO.sky_maps(
    "uK_CMB", nside=NSIDE, pixel_window=True, mask=COSINE > 0.8
)  # a tenth of the sky
HITS = 1 + np.clip(COSINE - 0.8, 0, None) / 0.2 * 3  # the centre is twice as deep as the edge
PATCH = PATCH.replace(sigma=PATCH.sigma[:, None, None] * np.sqrt(2.5 / HITS))
WEIGHTS = analysis.apodise(PATCH, 10.0)


def power_law(at_80: float, slope: float) -> np.ndarray:
    """`C_l`, from `D_l` at l = 80 and its slope."""
    ell = np.maximum(ELL, 2)
    return (ELL >= 2) * at_80 * (ell / 80) ** slope * 2 * np.pi / (ell * (ell + 1))


def signal(r: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian CMB, dust and synchrotron, of which the last two correlate by 0.3."""
    ell, m = healpy.Alm.getlm(ELL[-1])
    real, imaginary = rng.normal(size=(2, 3, 2, len(m)))
    white = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)
    white[2] = 0.3 * white[1] + np.sqrt(1 - 0.3**2) * white[2]
    spectra = [
        [CMB_EE, LENSING + r * TENSOR],
        [power_law(56.0, -0.3), power_law(28.0, -0.2)],
        [power_law(9.0, -0.7), power_law(1.6, -0.9)],
    ]
    maps = [
        healpy.alm2map_spin(own, NSIDE, 2, ELL[-1]) for own in white * np.sqrt(spectra)[..., ell]
    ]
    names = "cmb.amplitude", "dust.amplitude", "sync.amplitude"
    return np.asarray(SKY.predict(PATCH.channels, dict(zip(names, np.array(maps), strict=True))))


@functools.cache
def cubics() -> sparse.csr_array:
    """Orthonormal cubics along each scan, which is a ring of pixels within the patch."""
    pixels = np.flatnonzero(PATCH.mask)
    colatitude, longitude = healpy.pix2ang(NSIDE, pixels)
    scans = np.split(np.sin(longitude), 1 + np.flatnonzero(np.diff(colatitude)))
    basis = sparse.block_diag([np.linalg.qr(np.vander(np.arcsin(x), 4))[0] for x in scans])
    return sparse.eye_array(len(COSINE), format="csc")[:, pixels] @ basis


def without_cubics(maps: np.ndarray) -> np.ndarray:
    return maps - maps @ cubics() @ cubics().T


@functools.cache
def transfer(purify: bool) -> np.ndarray:
    options = {"edges": EDGES, "weights": WEIGHTS, "purify": purify, "simulations": 200}
    return analysis.measure_transfer(
        without_cubics, PATCH, spectra=[CMB_EE, LENSING], seed=0, **options
    )


def measure(r: float, seed: int, purify: bool, is_filtered: bool = False) -> analysis.BandPowers:
    rng = np.random.default_rng([seed, round(1e6 * r)])
    like = PATCH.replace(transfer=transfer(purify)) if is_filtered else PATCH
    sky = jm.sky.observe(
        like, signal(r, rng), seed=rng, filter=without_cubics if is_filtered else None
    )
    return analysis.measure_band_powers(sky, edges=EDGES, weights=WEIGHTS, purify=purify)


def fit(data: analysis.BandPowers) -> analysis.TensorFit:
    """With both indices free, and the foregrounds' three spectra free in each bin."""
    return analysis.TensorLikelihood(SKY, data, lensing=LENSING, tensor=TENSOR).fit()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--purify", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--filtered", action="store_true", help="remove a cubic from each scan")
    parser.add_argument("--r", type=float, nargs="+", default=[0.0, 0.01])
    options = parser.parse_args()
    for truth in options.r:
        fits = [
            fit(measure(truth, seed, options.purify, options.filtered))
            for seed in range(options.skies)
        ]
        r, error, chi2 = np.array([(f.params["r"], f.errors["r"], f.chi2) for f in fits]).T
        print(
            f"r = {truth}: mean {r.mean():.2e} +- {r.std(ddof=1) / len(r) ** 0.5:.1e}, "
            f"error {error.mean():.2e}, scatter {r.std(ddof=1):.2e}, "
            f"chi2 {chi2.mean():.0f} for {fits[0].dof}"
        )
