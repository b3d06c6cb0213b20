"""The bias and the error of r on simulated skies with r = 0, with and without truncation."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxmoments as jm
from jaxmoments import analysis

NSIDE, LMAX = 64, 127
WINDOWS = analysis.band_windows([2, 10, 20, 30, 40, 55, 70, 90, 110, LMAX + 1])
ELL = np.arange(LMAX + 1)
_TABLE = Path(__file__).parent.parent / "examples" / "cmb_spectra.txt"
CMB_EE, LENSING, TENSOR = np.loadtxt(_TABLE)[: LMAX + 1, 1:].T
LITEBIRD = jm.experiment("LiteBIRD")
CHANNELS = LITEBIRD.channels("uK_CMB")
NOISE = np.diag(np.radians(np.array(LITEBIRD.polarisation_depth) / 60) ** 2)[..., None]
SKY = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.55, 20.0, nu0=353.0, fixed="temperature"),
    sync=jm.Synchrotron(-3.0, nu0=30.0),
)


def power_law(at_80: float, slope: float) -> np.ndarray:
    """`C_l`, from `D_l` at l = 80 and its slope."""
    ell = np.maximum(ELL, 2)
    return (ELL >= 2) * at_80 * (ell / 80) ** slope * 2 * np.pi / (ell * (ell + 1))


def field(rms: float, slope: float = -0.5) -> np.ndarray:
    shape = power_law(1.0, slope)
    return shape * rms**2 / ((2 * ELL + 1) @ shape / (4 * np.pi))


SPECTRA = {
    "cmb.amplitude": [CMB_EE, LENSING],
    "dust.amplitude": [power_law(200.0, -0.4), power_law(100.0, -0.4)],
    "dust.beta": field(0.1),
    "dust.temperature": field(0.07),
    "sync.amplitude": [power_law(8.0, -0.8), power_law(2.0, -0.8)],
}


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


# The dust index's offset over its rms, from a Gaussian field and the dust's polarised intensity.
INDICES = {
    "gaussian": lambda normal, _: normal,
    "skewed": lambda normal, _: _standard(np.exp(0.4 * normal)),
    "two-valued": lambda normal, _: np.sign(normal),
    "correlated": lambda normal, intensity: (normal + _standard(intensity)) / 2**0.5,
}


def observe(seed: int, index: str = "gaussian") -> np.ndarray:
    """The B-mode band-powers of one sky, less the noise's bias."""
    rng = np.random.default_rng(seed)
    sky = jm.sky.gaussian_sky(SKY, SPECTRA, nside=NSIDE, seed=rng)
    offset = INDICES[index]((sky["dust.beta"] - 1.55) / 0.1, np.hypot(*sky["dust.amplitude"]))
    signal = SKY.predict(CHANNELS, sky | {"dust.beta": 1.55 + 0.1 * offset})
    sigma = np.sqrt(np.diagonal(NOISE)[0] * signal.shape[-1] / (4 * np.pi))
    maps = rng.normal(signal, sigma[:, None, None])
    return (analysis.measure_spectra(maps, lmax=LMAX, iterations=1)[:, :, 1] - NOISE) @ WINDOWS.T


def fit(data: analysis.BandPowers, model: jm.Model = SKY, **options: bool) -> analysis.TensorFit:
    return analysis.TensorLikelihood(model, data, lensing=LENSING, tensor=TENSOR, **options).fit()


def about(plain: analysis.TensorFit, order: int) -> jm.Model:
    """The dust at that order, about the pivots of a fit at order 0."""
    return SKY.with_order({"dust": order}).with_pivots(plain.params)


def spectra_from(foregrounds: np.ndarray) -> np.ndarray:
    """`C_l` with the noise, from band-powers of the foregrounds less any negative part."""
    scale = np.outer(*2 * [LITEBIRD.polarisation_depth])
    powers, modes = np.linalg.eigh(foregrounds.T / scale)
    positive = (modes * powers.clip(0)[:, None] @ modes.mT * scale).T
    return positive @ (WINDOWS > 0) * power_law(1.0, 0.0) + LENSING + NOISE


def with_own_covariance(values: np.ndarray) -> tuple[analysis.BandPowers, analysis.TensorFit]:
    """Band-powers whose covariance comes from a first fit to them, and the fit of the pivots."""
    measured = spectra_from(values - WINDOWS @ LENSING)
    rough = analysis.BandPowers(CHANNELS, values, WINDOWS, expected=measured)
    model = about(plain := fit(rough), 4)
    fitted = analysis.cross_spectra(model, CHANNELS, fit(rough, model, tied=True).spectra)
    expected = spectra_from(np.asarray(fitted))
    return analysis.BandPowers(CHANNELS, values, WINDOWS, expected=expected), plain


def fit_skies(count: int, index: str = "gaussian") -> dict[str, list[analysis.TensorFit]]:
    """The fits of each sky, by their setting."""
    fits: dict[str, list[analysis.TensorFit]] = {}
    for seed in range(count):
        data, plain = with_own_covariance(observe(seed, index))
        found = {
            "order 0": fit(data),
            "order 2, truncated": fit(data, about(plain, 2), truncated=True),
            "order 2": fit(data, about(plain, 2)),
            "order 4, tied": fit(data, about(plain, 4), tied=True),
        }
        for setting, own in found.items():
            fits.setdefault(setting, []).append(own)
    return fits


# Changes to the Gaussian sky that strain the two shapes, or the expansion itself.
STRAINS = {
    "nothing varies": {"dust.beta": field(0.0), "dust.temperature": field(0.0)},
    "none": {},
    "index varies by 0.15": {"dust.beta": field(0.15)},
    "index varies by 0.2": {"dust.beta": field(0.2)},
    "index of slope -2": {"dust.beta": field(0.1, -2.0)},
    "index of slope 1": {"dust.beta": field(0.1, 1.0)},
    "temperature of slope -2": {"dust.temperature": field(0.07, -2.0)},
    "temperature of slope 1": {"dust.temperature": field(0.07, 1.0)},
    "synchrotron's index varies by 0.15": {"sync.beta": field(0.15)},
}


def strained(change: dict[str, np.ndarray]) -> analysis.BandPowers:
    """The expected band-powers of the Gaussian sky with that change, so that r is the bias."""
    truth = SKY.with_order({"dust": 8, "sync": 6})
    moments = analysis.gaussian_spectra(truth, SPECTRA | {"sync.beta": field(0.0)} | change)
    signal = analysis.cross_spectra(truth, CHANNELS, moments)[:, :, 1]
    return analysis.BandPowers(CHANNELS, signal @ WINDOWS.T, WINDOWS, expected=signal + NOISE)


def report_expected(
    name: str, data: analysis.BandPowers, model: jm.Model, **templates: np.ndarray
) -> None:
    """Both likelihoods of a model of order 2. Free spectra take their pivots from order 0."""
    plain = analysis.TensorLikelihood(model.with_order(0), data, **templates).fit()
    fixed = model.with_pivots(plain.params)
    higher = {
        label: {name: 2 * order for name, order in zip(own.params, own._orders, strict=True)}
        for label, own in model.components.items()
    }
    likelihoods = {
        "free, truncated": analysis.TensorLikelihood(fixed, data, truncated=True, **templates),
        "free": analysis.TensorLikelihood(fixed, data, **templates),
        "tied": analysis.TensorLikelihood(fixed.with_order(higher), data, tied=True, **templates),
        "power laws, truncated": analysis.PowerLawLikelihood(
            indices_of(model), data, truncated=True, **templates
        ),
        "power laws": analysis.PowerLawLikelihood(indices_of(model), data, **templates),
    }
    fits = {setting: likelihood.fit() for setting, likelihood in likelihoods.items()}
    figures = (
        f"{k} {1e3 * f.params['r']:.2f} +- {1e3 * f.errors['r']:.2f}" for k, f in fits.items()
    )
    print(f"{name}: 1e3 r is", "; ".join(figures), flush=True)


def indices_of(model: jm.Model) -> jm.Model:
    """The model in which no parameter but an index varies."""
    varying = [label for label, own in model.components.items() if own.moments]
    return model.with_order({label: {"beta": 2} for label in varying})


def report_strains() -> None:
    model = SKY.with_order({"dust": 2})
    for name, change in STRAINS.items():
        report_expected(name, strained(change), model, lensing=LENSING, tensor=TENSOR)


SO_SKY = jm.Model(
    dust=jm.ModifiedBlackbody(1.55, 19.6, nu0=353.0, fixed="temperature", order={"beta": 2}),
    sync=jm.Synchrotron(-3.0, nu0=23.0),
)
# The small telescopes' frequencies, beams, baseline depths, and the knees and slopes of the noise.
_SO = np.array([
    [27, 39, 93, 145, 225, 280], [91, 63, 30, 17, 11, 9], [46, 28, 3.5, 4.4, 8.4, 21],
    [15, 15, 25, 25, 35, 40], [-2.4, -2.4, -2.5, -3, -3, -3],
])  # fmt: skip


def so_challenge(folder: Path, sky: str) -> tuple[analysis.BandPowers, dict, np.ndarray]:
    """The mean of one sky's simulations by Wolz et al., the templates, and each simulation.

    The files hold errors for the Gaussian sky, and no covariance. This one is Knox's for that sky
    on a tenth of the sphere, with each channel's noise scaled to those errors.
    """
    stored, gaussian = (np.load(folder / f"dells_coadded_{name}.npz") for name in (sky, "gauss"))
    values, fiducial = (
        (own["dl"] + np.triu(own["dl"], 1).swapaxes(-1, -2)).transpose(0, 3, 2, 1)
        for own in (stored, gaussian)
    )
    (nu, fwhm, depth, knee, slope), centres = _SO[..., None], stored["l"][None]
    beams = np.exp(centres * (centres + 1) * np.radians(fwhm / 60) ** 2 / np.log(256))
    noise = (1 + (centres / knee) ** slope) * beams * centres * (centres + 1) * depth**2
    totals = np.diagonal(stored["el"].T).T * np.sqrt(centres + 0.5)
    scales = (totals - np.diagonal(fiducial.mean(axis=0)).T) / noise
    noise = noise * np.median(scales[:, 12:], axis=1, keepdims=True)
    windows, ell = analysis.band_windows(range(32, 303, 10)), np.arange(302).clip(1)
    to_c_ell = 2 * np.pi / (ell * (ell + 1))
    expected = (fiducial.mean(axis=0) + np.eye(6)[..., None] * noise[None]) @ (
        (windows > 0) * to_c_ell[None]
    )
    lensing, both = (
        np.append(0, np.loadtxt(folder / f"camb_lens_{name}_nico.dat")[:301, 3]) * to_c_ell
        for name in ("nobb", "r1")
    )
    channels, mean = jm.Channels(nu[:, 0], "uK_CMB"), values.mean(axis=0)
    data = analysis.BandPowers(channels, mean, windows, expected=expected, sky_fraction=0.1)
    return data, {"lensing": lensing, "tensor": both - lensing}, values


def report_so_challenge(folder: Path) -> None:
    for sky in ("gauss", "d1s1", "d10s5"):
        data, templates, simulations = so_challenge(folder, sky)
        report_expected(sky, data, SO_SKY, **templates)
        plain = analysis.TensorLikelihood(SO_SKY.with_order(0), data, **templates).fit()
        model = SO_SKY.with_pivots(plain.params)
        for truncated in (True, False):
            likelihoods = (
                analysis.TensorLikelihood(
                    model, data.with_values(v), truncated=truncated, **templates
                )
                for v in simulations
            )
            summarise(f"{sky}, each simulation, {truncated=}", [own.fit() for own in likelihoods])


def summarise(name: str, fits: list[analysis.TensorFit]) -> None:
    r, error, chi2, dof = np.transpose(
        [(f.params["r"], f.errors["r"], f.chi2, f.dof) for f in fits]
    )
    print(
        f"{name}: mean r {r.mean():.2e} +- {r.std(ddof=1) / len(r) ** 0.5:.1e}, "
        f"error {error.mean():.2e}, scatter {r.std(ddof=1):.2e}, "
        f"chi2 {chi2.mean():.0f} for {dof.mean():.0f}",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # of order 0 and of truncation, as is expected
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["expected", "maps", "so"], help="or else all")
    parser.add_argument("--skies", type=int, default=50)
    parser.add_argument("--index", nargs="+", choices=INDICES, default=list(INDICES))
    arguments = parser.parse_args()
    if arguments.part in (None, "expected"):
        report_strains()
    for index in arguments.index if arguments.part in (None, "maps") else ():
        for setting, fits in fit_skies(arguments.skies, index).items():
            summarise(f"{index} index, {setting}", fits)
    if arguments.part in (None, "so"):
        from workloads import DATA

        report_so_challenge(DATA / "so_challenge")
