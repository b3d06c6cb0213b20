"""The saved results of each format, and the numbers that each must give. Run, it makes the newest.

Once a format is released its files are never made again: a new format gets a folder of its own.
"""

import dataclasses
import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxmoments as jm
from jaxmoments.io import save
from jaxmoments.io.saved._archive import FORMAT

ODD_NAME = "/poussière/\"塵\" 'b'\\[Q]"
NU = np.array([10.0, 15.0, 22.0, 30.0, 44.0, 70.0, 100.0, 143.0])


def aged(nu, slope, cutoff):
    return nu**slope * jnp.exp(-nu / cutoff)


def with_bands(unit):
    """Every kind of band and option, among single frequencies."""
    nu = np.linspace(0.9, 1.1, 41)
    transmission = 1.2 - (10 * (nu - 1.01)) ** 2 / 2
    bands = {
        1: jm.Bandpass.top_hat(15.0, fractional_width=0.25, shift=0.2, gain=1.03),
        3: jm.Bandpass(30.0 * nu, transmission, "rayleigh_jeans", frequency=30.0),
        4: jm.Bandpass(44.0 * nu[::4], transmission[::4], tolerance=0),
        6: jm.Bandpass.gaussian(100.0, fractional_width=0.1, tolerance=1e-3),
    }
    return jm.Channels([bands.get(*entry) for entry in enumerate(NU)], unit, convention="flat")


def spectrum():
    """One bump fitted to two, so that there are two minima."""
    model = jm.Model(ame=jm.SpinningDust(20.0, 0.3, fixed="width"))
    channels = jm.Channels(NU, "Jy", solid_angle=1e-3)
    data = np.array([2.0, 5.0, 2.0, 0.3, 1.0, 4.0, 2.0, 0.2])
    priors = {"ame.peak": dist.Uniform(10.0, 120.0)}
    return jm.fit(model, channels, data, 0.2, priors=priors, search="global")


def polarised_map():
    """With a map of pivots, a user's SED and a pixel that was not observed."""
    rng = np.random.default_rng(0)
    dust = jm.ModifiedBlackbody(np.array([1.4, 1.5, 1.6]), fixed=("beta", "temperature"))
    own = jm.Component(aged, {"slope": -1.0, "cutoff": 90.0}, nu0=30.0, fixed="cutoff")
    model = jm.Model(**{ODD_NAME: dust, "aged": own}).with_order({"aged": {"slope": 1}})
    channels = with_bands("uK_RJ")
    truth = {f"{label}.amplitude": rng.normal(30, 5, (2, 3)) for label in model.components}
    data = rng.normal(model.predict(channels, truth), 0.1)
    data[..., 1] = np.nan
    priors = {"aged.omega_*": dist.Normal(0.0, 0.1)}
    return jm.fit(model, channels, data, 0.1, stokes="QU", priors=priors)


def shared_map():
    """With correlated noise, and a pixel that is in no region."""
    model, channels = jm.Model(sync=jm.Synchrotron(order=2)), jm.Channels(NU[:5], "K_RJ")
    truth = {"sync.amplitude": np.array([[3.0, 4.0], [5.0, 6.0]]), "sync.omega_beta2": 0.03}
    data = np.random.default_rng(1).normal(model.predict(channels, truth), 0.01)
    noise = jm.Covariance(1e-4 * (0.7 * np.eye(5) + 0.3))
    return jm.fit(model, channels, data, noise, shared={"sync.beta": np.array([[0, 0], [1, -1]])})


def linear_map():
    """Its pixels have one covariance, which is of coefficients and not of omegas."""
    model = jm.Model(sync=jm.Synchrotron(order=1, fixed="beta"))
    channels = jm.Channels(NU[:4], "K_RJ")
    truth = {"sync.amplitude": np.array([3.0, 4.0, 5.0]), "sync.omega_beta1": 0.1}
    data = np.random.default_rng(3).normal(model.predict(channels, truth), 0.01)
    fit = jm.fit(model, channels, data, 0.01)
    # The view that a fit of thousands of pixels returns, in a file that stays small.
    return dataclasses.replace(fit, _triangle=np.broadcast_to(fit._triangle[:1], (3, 3)))


def posterior():
    band = jm.Bandpass.top_hat(30.0, fractional_width=0.2)
    channels = jm.Channels([*NU[:3], band], "mK_CMB", convention="planck")
    model = jm.Model(sync=jm.Synchrotron())
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):  # too few draws
        return jm.sample(model, channels, [54.0, 16.3, 5.1, 2.0], 0.2, key=0, draws=20, chains=2)


def approximate():
    """Polarised, without draws, and in a unit that depends on the convention."""
    bands = [jm.Bandpass.top_hat(nu, fractional_width=0.2) for nu in (30.0, 44.0)]
    channels = jm.Channels([15.0, *bands], "MJy/sr", convention="planck")
    model = jm.Model(sync=jm.Synchrotron())
    truth = {"sync.amplitude": np.array([[3.0, 4.0], [-2.0, 1.0]])}
    data = np.random.default_rng(2).normal(model.predict(channels, truth), 0.05)
    options = {"stokes": "QU", "method": "laplace", "keep_draws": False}
    return jm.sample(model, channels, data, 0.05, key=0, **options)


def catalogue():
    """Every built-in component, with every option."""
    table = np.geomspace(5, 200, 12)
    bump = np.exp(-(np.log(table / 30) ** 2) / 2)
    closed = jm.model.GaussianScatter(jm.Synchrotron(order=2), {"beta": 0.2}, fixed="scatter_beta")
    components = [
        jm.Blackbody(order=1, fixed="temperature"),
        jm.CMB(amplitude=2.0, fixed="amplitude"),
        jm.YDistortion(),
        jm.MuDistortion(nu0=50.0),
        jm.PowerLaw(-0.7, order=2, variables={"alpha": "fractional"}),
        jm.Synchrotron(-3.1, nu0=23.0),
        jm.SpinningDust(26.0, 0.6),
        jm.FreeFree(8000.0),
        jm.FreeFree(suppressed=False, nu0=None),
        jm.GrayBody(19.0),
        jm.GrayBody(19.0, weight="number"),
        jm.ModifiedBlackbody(order={"beta": 2}),
        jm.ModifiedBlackbody(weight="number"),
        jm.ModifiedBlackbody(weight="emissivity", nu0=545.0),
        jm.ModifiedBlackbody(weight="emissivity", nu0="thermal"),
        jm.model.CurvedPowerLaw(-1.0, 0.1, nu0=20.0),
        jm.model.LogPolynomial(-1.0, degree=3, nu0=40.0),
        jm.model.IonicFreeFree(3e5, 2.0),
        jm.model.IonicFreeFree(3e5, rho_order=1),
        jm.Template(table, bump, 1.1, nu0=30.0, unit="K_RJ", extrapolate=True),
        jm.Template(table, bump - 0.3, nu0=30.0, tolerance=1e-2),
        jm.Component(jm.seds.power_law, {"alpha": 2.0}, nu0=None),
        closed,
        jm.model.RelativisticSZ(8.0, order=2),
    ]
    model = jm.Model(**{f"c{place}": entry for place, entry in enumerate(components)})
    return model._with_first_moments({"c4.alpha"})


def stand_in(fit, model):
    """Only the model of this one matters: no data could tell its components apart."""
    names = model.parameters
    coefficients = [name.replace(".omega_", ".coefficient_") for name in names]
    ones = dict.fromkeys([*names, *coefficients], np.ones(()))
    changes = {"covariance_names": names, "_packed_names": names, "_triangle": None}
    return dataclasses.replace(
        fit, model=model, params=ones, errors=ones, other_minima=(), **changes
    )


def numbers(result):
    """What a user can read from a result, through its public names alone."""
    if isinstance(result, jm.FitResult):
        names = "params errors chi2 objective dof steps status covariance covariance_names unit"
        found = {name: getattr(result, name) for name in f"{names} residuals".split()}
        found["other_minima"] = [[other.chi2, other.params] for other in result.other_minima]
        found["prediction"] = result.model.predict(result.channels, result.params)
    else:
        names = "mean std percentiles r_hat ess divergences pareto_k flags flat method"
        names += " log_evidence log_evidence_error"
        found = {name: getattr(result, name) for name in names.split()}
        found["samples"] = getattr(result, "samples", None)
        found["prediction"] = result.model.predict(result.channels, result.mean)
    found["stokes"], found["parameters"] = result.stokes, result.model.parameters
    found["channels"] = result.channels.frequencies, result.channels.factor_to("Jy/sr")
    found["convention"] = result.channels.convention
    found["bands"] = [
        band and [band.frequency, band.shift, band.gain, band.nodes, band.error]
        for band in result.channels.bandpasses
    ]
    return plain(found)


def spectra(model):
    """Of each component, with every amplitude and moment at one."""
    free = [name for name in model.parameters if ".amplitude" in name or ".omega_" in name]
    channels = jm.Channels([12.0, 150.0], "Jy/sr")
    return plain(model.predict_components(channels, dict.fromkeys(free, 1.0)))


def plain(tree):
    return json.loads(json.dumps(tree, default=lambda array: np.asarray(array).tolist()))


def calibrated():
    """With an upper limit, gains, offsets and the best fit's chi-square."""
    model, channels = jm.Model(sync=jm.Synchrotron()), jm.Channels(NU[:5], "K_RJ")
    data = [54.0, 16.3, 5.1, 2.0, 0.9]
    photometry = {"upper_limits": NU[:5] > 40, "calibration": 0.02, "offsets": 0.05}
    return model, channels, data, 0.2, photometry


def calibrated_fit():
    *arguments, photometry = calibrated()
    return jm.fit(*arguments, **photometry)


def calibrated_posterior():
    *arguments, photometry = calibrated()
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):  # too few draws
        return jm.sample(*arguments, **photometry, key=0, method="auto", draws=20, chains=2)


def small_maps():
    return np.random.default_rng(4).normal(size=(3, 2, 12 * 4**2))


def needlet_ilc():
    arguments = jm.Model(cmb=jm.CMB()), jm.Channels(NU[-3:], "uK_CMB"), small_maps()
    with warnings.catch_warnings(action="ignore"):  # too few modes
        return jm.analysis.needlet_ilc(*arguments, stokes="QU", fwhm=[900.0, 800.0, 700.0])


def band_power_likelihood():
    """Its best r is below zero, where the prior ends."""
    channels, windows = jm.Channels(NU[-3:], "uK_CMB"), jm.analysis.band_windows([30, 40, 50])
    model = jm.Model(**{ODD_NAME: jm.ModifiedBlackbody(fixed=["beta", "temperature"])})
    lensing = np.full(50, 2e-6)
    dust = {(f"{ODD_NAME}.amplitude",) * 2: np.full(50, 1e-2)}
    sky = jm.analysis.cross_spectra(model, channels, dust) + 0.9 * lensing[None, None]
    noisy = sky + 1e-6 * np.eye(3)[..., None]
    data = jm.analysis.BandPowers(channels, sky @ windows.T, windows, expected=noisy)
    return jm.analysis.TensorLikelihood(model, data, lensing=lensing, tensor=100 * lensing)


def tensor_fit():
    return band_power_likelihood().fit(priors={"r": dist.Uniform(0, 1)})


def tensor_posterior():
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):  # too few draws
        return band_power_likelihood().sample(key=0, draws=20, chains=2)


def sky_fit():
    """With r and one draw, on half of the sky."""
    model = jm.Model(cmb=jm.CMB(), **{ODD_NAME: jm.ModifiedBlackbody(order={"beta": 1})})
    like = jm.SkyMaps(
        jm.Channels([70.0, 100.0, 143.0, 353.0], "uK_CMB"),
        nside=6,
        stokes="QU",
        pixel_window=False,
        sigma=0.01,
        mask=np.arange(432) < 300,
    )
    flat = np.full(18, 2e-6)
    spectra = {"cmb.amplitude": [10 * flat, flat], f"{ODD_NAME}.amplitude": [1e6 * flat] * 2}
    signal = model.predict(like.channels, jm.sky.gaussian_sky(model, spectra, nside=6, seed=0))
    templates = {"lensing": (10 * flat, flat), "tensor": (0 * flat, 50 * flat)}
    return jm.analysis.fit_sky(model, jm.sky.observe(like, signal, seed=1), **templates, draws=1)


def sky_fit_numbers(fit):
    """A few of each kind, since its maps would make a long file."""
    kinds = ("maps", "map_errors", "draws", "spectra")
    sums = {kind: {k: np.nansum(v) for k, v in getattr(fit, kind).items()} for kind in kinds}
    sums |= {k: getattr(fit, k).sum() for k in ("beam", "residual_spectrum", "noise_factors")}
    return plain(sums | {"params": fit.params, "errors": fit.errors, "text": repr(fit)})


def attributes(result):
    """All public ones that hold numbers or text."""
    if isinstance(result, jm.analysis.NeedletILC):
        more = {"weights": result.weights(0, nside=1), "applied": result.apply(small_maps()[::-1])}
    elif isinstance(result, jm.analysis.TensorFit):
        more = {"spectra": list(result.spectra.items())}
    elif isinstance(result, jm.bayes.Posterior):
        more = {name: getattr(result, name) for name in ("gain_samples", "offsets", "methods")}
    else:
        more = {}
    names = {field.name for field in dataclasses.fields(result) if field.name[0] != "_"}
    return plain(
        {name: getattr(result, name) for name in sorted(names - {"model", "channels"})} | more
    )


FORMAT_2 = calibrated_fit, calibrated_posterior, needlet_ilc, tensor_fit, tensor_posterior

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(__file__).parent / f"format{FORMAT}").mkdir()
    save(result := sky_fit(), folder / "sky_fit.jmz")
    (folder / "sky_fit.json").write_text(json.dumps(sky_fit_numbers(result)) + "\n")
