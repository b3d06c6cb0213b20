"""`fit_sky` on simulated skies. benchmarks/whole_sky.py has the realistic ones."""

import functools
from pathlib import Path

import healpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.wcs import WCS
from scipy import integrate

import jaxmoments as jm
from jaxmoments.analysis import fit_sky
from jaxmoments.analysis._whole_sky import _solution

EE, LENSING, TENSOR = np.loadtxt(Path(__file__).parents[2] / "examples/cmb_spectra.txt")[:, 1:].T
SPECTRA = {"lensing": (EE, LENSING), "tensor": (0 * TENSOR, TENSOR)}
LITEBIRD = jm.experiment("LiteBIRD")


def model(order=2, beta=1.54, temperature=20.0, index=-3.0):
    return jm.Model(
        cmb=jm.CMB(),
        dust=jm.ModifiedBlackbody(beta, temperature, nu0=353.0, order=order),
        sync=jm.Synchrotron(index, nu0=30.0, order=order),
    )


def instrument(nside, **options):
    latitude = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    options = {"fwhm": 0.0, "mask": np.abs(latitude) > 15} | options
    return LITEBIRD.sky_maps("uK_CMB", nside=nside, pixel_window=False, **options)


def truth(nside, seed, r=0.0, variation=1.0):
    """Foregrounds as bright as at high latitudes, whose indices have an rms of about 0.1."""
    ell = np.arange(2 * nside + 1)
    red = (ell > 1) / np.maximum(ell, 1) ** 2.6
    spectra = {
        "cmb.amplitude": np.array([EE, LENSING + r * TENSOR])[:, : 3 * nside],
        "dust.amplitude": [3000 * red, 2000 * red],
        "sync.amplitude": [100 * red, 40 * red],
    }
    if variation:
        sizes = {"dust.beta": 0.03, "dust.temperature": 0.02, "sync.beta": 0.06}
        spectra |= {name: variation**2 * size * red for name, size in sizes.items()}
    return jm.sky.gaussian_sky(model(), spectra, nside=nside, seed=seed)


def observed(like, params, seed, **options):
    def signal(channels):
        return model(0).predict(channels, params)

    return jm.sky.observe(like, signal, seed=10_000 + seed, **options)


@functools.cache
def small():
    params = truth(8, 0, r=0.05)
    sky = observed(instrument(8), params, 0)
    return params, sky, fit_sky(model(), sky, **SPECTRA, draws=30)


def pulls(fit, params, name="cmb.amplitude"):
    found = (fit.maps[name] - params[name]) / fit.map_errors[name]
    return found[np.isfinite(found)]


def test_r_and_the_maps_are_found():
    params, sky, fit = small()
    assert abs(fit.params["r"] - 0.05) < 3 * fit.errors["r"] < 0.05
    assert fit.converged and not fit.warnings and fit.goodness.probability > 0.01
    for name in ("cmb.amplitude", "dust.amplitude", "sync.amplitude"):
        assert np.array_equal(np.isfinite(fit.maps[name][0]), sky.mask)
        assert 0.7 < pulls(fit, params, name).std() < 1.4
    assert "at 95%" in repr(fit) and "2 to 8" in repr(fit.goodness)


def test_the_maps_predict_the_data():
    _, sky, fit = small()
    residuals = (sky.maps - fit.model.predict(sky.channels, fit.maps)) / sky.sigma[:, None, None]
    assert np.nanmean(residuals**2) == pytest.approx(11.5 / 15, abs=0.06)


def test_draws_have_the_errors_of_the_maps():
    _, sky, fit = small()
    for name in ("cmb.amplitude", "sync.amplitude", "dust.coefficient_beta1"):
        scatter = (fit.draws[name] - fit.maps[name]) / fit.map_errors[name]
        assert fit.draws[name].shape == (30, 2, 768)
        assert scatter[..., sky.mask].std() == pytest.approx(1, abs=0.2)


def test_the_curve_peaks_at_r_and_gives_the_limit():
    fit = small()[2]
    r, error = fit.params["r"], fit.errors["r"]
    grid = r + error * np.linspace(-1, 1, 2001)
    assert abs(grid[fit.log_likelihood(grid).argmax()] - r) < 0.03 * error
    assert fit.log_likelihood(r + 3 * error) > -4.5 > fit.log_likelihood(r - 3 * error)

    def mass(end):
        return integrate.quad(lambda x: np.exp(fit.log_likelihood(x)), 0, end, points=[r])[0]

    assert mass(fit.upper_limit(0.95)) / mass(r + 50 * error) == pytest.approx(0.95, abs=1e-4)
    with pytest.raises(jm.InputError, match="between 0 and 1"):
        fit.upper_limit(95)


def test_a_saved_fit_opens_whole(tmp_path):
    _, sky, fit = small()
    jm.io.save(fit, tmp_path / "sky.jmz")
    loaded = jm.io.load(tmp_path / "sky.jmz")
    for before, after in zip(*map(jax.tree.leaves, (fit, loaded)), strict=True):
        np.testing.assert_array_equal(before, after)
    assert repr(loaded) == repr(fit)
    with pytest.raises(jm.InputError, match="loaded cannot be applied"):
        loaded.apply(sky)


def test_a_killed_fit_resumes_and_is_reproducible(tmp_path, monkeypatch):
    _, sky, whole = small()
    evaluated, calls = _solution.evaluated, []

    def dying(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return evaluated(*arguments)

    monkeypatch.setattr(_solution, "evaluated", dying)
    with pytest.raises(KeyboardInterrupt):
        fit_sky(model(), sky, **SPECTRA, checkpoint=tmp_path)
    monkeypatch.setattr(_solution, "sums_of", None)  # which must now come from the folder
    resumed = fit_sky(model(), sky, **SPECTRA, checkpoint=tmp_path)
    assert resumed.params["r"] == pytest.approx(whole.params["r"], rel=1e-9)
    np.testing.assert_allclose(resumed.maps["cmb.amplitude"], whole.maps["cmb.amplitude"], 1e-7)
    assert not list(tmp_path.iterdir())


def test_applying_a_fit_to_its_maps_gives_it_back():
    _, sky, fit = small()
    again = fit.apply(sky)
    assert abs(again.params["r"] - fit.params["r"]) < 0.05 * fit.errors["r"]
    np.testing.assert_allclose(again.maps["cmb.amplitude"], fit.maps["cmb.amplitude"], 1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": jm.Model(dust=jm.ModifiedBlackbody())}, "exactly one jm.CMB"),
        ({"sky": np.zeros(3)}, "must be a SkyMaps"),
        ({"lmax": 100}, "from 16 to 23"),
        ({"lmax": 16.0}, "whole number"),
        ({"lmin": 12}, "half of `lmax`"),
        ({"lensing": LENSING}, r"two rows \(EE, BB\)"),
        ({"lensing": (EE[:10], LENSING[:10])}, "to 16 or more"),
        ({"lensing": (EE, -LENSING)}, "not negative"),
        ({"lensing": (LENSING, EE)}, "with EE first"),
        ({"lensing": (1e-12 * EE, 1e-12 * LENSING)}, "in uK_CMB"),
        ({"lensing": None}, "need the CMB's"),
        ({"a_lens": -1}, "from 0 up"),
        ({"draws": 10**9}, "`draws` must be"),
        ({"key": "a"}, "`key` must be"),
        ({"stokes": "I"}, "hold QU"),
        ({"sigma": None}, "needs the maps' `sigma`"),
        ({"sigma": np.full((15, 2, 768), np.nan)}, "No pixel"),
        (
            {"transfer": np.linspace(0.5, 1, 15)[:, None, None, None] * np.eye(2)[..., None]},
            "differ in `transfer`",
        ),
        ({"mask": np.arange(768) < 4}, "too small"),
    ],
)
def test_bad_input_is_refused(changes, message):
    sky = observed(instrument(8), truth(8, 0), 0)
    of_sky = {key: value for key, value in changes.items() if key in ("sigma", "mask", "transfer")}
    arguments = {"model": model(), "sky": sky.replace(**of_sky)} | SPECTRA
    with pytest.raises(jm.InputError, match=message):
        fit_sky(**arguments | {k: v for k, v in changes.items() if k not in of_sky})


def test_components_that_the_channels_cannot_separate_are_refused():
    sky = observed(instrument(8), truth(8, 0), 0)
    twice = jm.Model(**model().components, again=jm.Synchrotron(-3.0))
    with pytest.raises(jm.fitting.DegenerateError, match=r"sync\.amplitude and again\.amplitude"):
        fit_sky(twice, sky)
    with pytest.raises(jm.InputError, match="outside jit"):
        jax.grad(lambda a: fit_sky(model(), sky, **SPECTRA, a_lens=a).params["r"])(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("r", [0.0, 0.02])
def test_r_is_unbiased_and_scatters_as_its_error_says(r):
    like, found = instrument(8), []
    for seed in range(60):
        fit = fit_sky(model(), observed(like, truth(8, seed, r), seed), **SPECTRA, key=seed)
        found.append((fit.params["r"], fit.errors["r"], fit.upper_limit(0.9) > r))
    values, errors, covers = np.array(found).T
    assert abs(values.mean() - r) < 0.4 * errors.mean()
    assert values.std() / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.3)
    assert covers.mean() > 0.8


@pytest.mark.slow
def test_pivots_units_and_precision_do_not_matter():
    _, sky, fit = small()
    elsewhere = fit_sky(model(2, 1.9, 13.0, -2.4), sky, **SPECTRA)
    factors = np.asarray(sky.channels.factor_to("MJy/sr"))
    converted = sky.replace(
        channels=LITEBIRD.channels("MJy/sr"),
        splits=sky.splits * factors[:, None, None],
        sigma=sky.sigma * factors,
    )
    with jax.enable_x64(False):
        other = fit_sky(model(), converted, **SPECTRA)
    assert abs(elsewhere.params["r"] - fit.params["r"]) < 0.1 * fit.errors["r"]
    assert abs(other.params["r"] - fit.params["r"]) < 0.1 * fit.errors["r"]


@pytest.mark.slow
def test_r_and_the_maps_have_gradients_along_the_data_the_noise_and_the_bands():
    _, sky, fit = small()
    direction = np.random.default_rng(0).normal(size=sky.maps.shape) * sky.sigma[:, None, None]
    maps, tilt = np.nan_to_num(sky.maps), np.linspace(-1, 1, 15)

    def outputs(x):
        channels = jm.Channels(sky.channels.frequencies * (1 + 1e-3 * x[2] * tilt**2), "uK_CMB")
        changed = sky.replace(
            channels=channels, maps=maps + x[0] * direction, sigma=sky.sigma * (1 + x[1] * tilt)
        )
        found = fit.apply(changed)
        cmb = found.maps["cmb.amplitude"][:, sky.mask]
        return found.params["r"], found.errors["r"], (cmb**2).mean()

    traced = jax.jit(lambda x: jnp.stack(outputs(x)))
    np.testing.assert_allclose(traced(jnp.zeros(3)), outputs(np.zeros(3)), rtol=1e-4)
    steps = [(traced(1e-4 * e) - traced(-1e-4 * e)) / 2e-4 for e in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(traced))(jnp.zeros(3)).T, steps, rtol=2e-4)
    np.testing.assert_allclose(jax.vmap(traced)(jnp.zeros((2, 3)))[1], traced(jnp.zeros(3)), 1e-6)


@pytest.mark.slow
def test_moments_that_the_sky_lacks_cost_little_and_those_left_out_are_noticed():
    like = instrument(16)
    plain = observed(like, truth(16, 1, variation=0), 1)
    without, allowed = (fit_sky(model(order), plain, **SPECTRA) for order in (0, 2))
    assert allowed.errors["r"] < 1.25 * without.errors["r"]
    with pytest.warns(jm.AccuracyWarning, match="does not describe the maps"):
        wrong = fit_sky(model(0), observed(like, truth(16, 1), 1), **SPECTRA)
    assert wrong.goodness.probability < 1e-10


@pytest.mark.slow
def test_the_learnt_spectra_are_the_skys():
    fit = fit_sky(model(), observed(instrument(16), truth(16, 2), 2), **SPECTRA)
    ell = np.arange(4, 24)
    for name, size in {"dust.omega_beta1": 0.03, "sync.omega_beta1": 0.06}.items():
        real, imaginary = (fit.spectra[name][:, ell] * ell**2.6).mean(axis=1)
        assert real == pytest.approx(size, rel=0.4) and imaginary < 0.1 * real


@pytest.mark.slow
def test_noise_that_is_stated_too_low_is_fitted():
    params = truth(16, 3)
    sky = observed(instrument(16), params, 3)
    with pytest.warns(jm.AccuracyWarning, match="does not describe the maps"):
        fit = fit_sky(model(), sky.replace(sigma=sky.sigma / 1.3), **SPECTRA)
    assert np.median(fit.noise_factors) == pytest.approx(1.3**2, rel=0.1)
    assert abs(fit.params["r"]) < 3 * fit.errors["r"] and 0.8 < pulls(fit, params).std() < 1.2


@pytest.mark.slow
def test_lensing_may_be_fitted_or_lowered():
    params = truth(32, 4)
    sky = observed(instrument(32), params, 4)
    fitted = fit_sky(model(), sky, lensing=(EE, LENSING / 2), a_lens=None)
    assert list(fitted.params) == ["a_lens"] and fitted.errors["a_lens"] < 0.2
    assert abs(fitted.params["a_lens"] - 2) < 3 * fitted.errors["a_lens"]
    _, sky, fit = small()
    halved = fit_sky(model(), sky, lensing=(EE, 2 * LENSING), tensor=(0 * EE, TENSOR), a_lens=0.5)
    assert halved.params["r"] == pytest.approx(fit.params["r"], rel=1e-6)


def beamed(nside):
    depth = 1 + healpy.pix2vec(nside, np.arange(12 * nside**2))[1] ** 2
    like = instrument(nside, fwhm=2 * np.array(LITEBIRD.fwhm))
    noise_spectra = LITEBIRD.noise_spectra(3 * nside, knee=15)
    sigma = like.sigma[:, None, None] * depth
    return like.replace(sigma=sigma, noise_spectra=noise_spectra, pixel_window=True)


def chromatic(nside):
    nu, ell = np.array(LITEBIRD.frequencies), np.arange(3 * nside)
    bands = [jm.Bandpass.top_hat(centre, fractional_width=0.25) for centre in nu]
    nodes = nu[:, None] * np.linspace(0.875, 1.125, 6)
    widths = np.radians(2 * np.array(LITEBIRD.fwhm) / 60)[:, None] / 2.355 * nu[:, None] / nodes
    tables = np.exp(-ell * (ell + 1) * widths[..., None] ** 2 / 2)
    channels = jm.Channels(bands, "uK_CMB")
    return instrument(nside).replace(channels=channels, beams=tables, beam_frequencies=nodes)


def filtered(nside):
    kept = 0.9 - 0.6 / (1 + (np.arange(3 * nside) / 15) ** 2)
    return instrument(nside, transfer=np.array([[kept, 0.01 * kept], [0.01 * kept, kept]]))


def on_car(nside):
    wcs, step = WCS(naxis=2), 60 / nside
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-step, step]
    wcs.wcs.crpix, wcs.array_shape = [nside * 1.5, nside * 1.2], (int(1.7 * nside), 4 * nside)
    like = instrument(nside)
    return jm.SkyMaps(like.channels, stokes="QU", pixel_window=False, sigma=like.sigma, wcs=wcs)


@pytest.mark.slow
@pytest.mark.parametrize("like", [beamed, chromatic, filtered, on_car])
def test_what_an_observation_does_is_undone(like):
    sky = observed(like(32), truth(32, 5, r=0.01), 5)
    fit = fit_sky(model(), sky, **SPECTRA, lmin=10 if like is filtered else 2, lmax=56)
    assert abs(fit.params["r"] - 0.01) < 3 * fit.errors["r"] < 0.015
    assert fit.goodness.probability > 1e-3
    assert fit.maps["cmb.amplitude"].shape == sky.maps.shape[1:]


@pytest.mark.slow
def test_intensity_helps_only_if_it_follows_polarisation():
    params, like = truth(16, 6), instrument(16)
    polarised, rng = observed(like, params, 6), np.random.default_rng(0)
    amplitudes = {
        f"{label}.amplitude": 8 * np.hypot(*params[f"{label}.amplitude"]) + mean
        for label, mean in {"cmb": 0, "dust": 200, "sync": 20}.items()
    }
    errors = {"alone": fit_sky(model(), polarised, **SPECTRA).errors["r"]}
    for kind, parameters in {"same": params, "unrelated": truth(16, 7)}.items():
        intensity = model(0).predict(like.channels, parameters | amplitudes)
        intensity = intensity + like.sigma[:, None] * rng.normal(size=intensity.shape)
        maps = np.concatenate([intensity[:, None], polarised.maps], axis=1)
        fit = fit_sky(model(), like.replace(maps=maps, stokes="IQU"), **SPECTRA)
        errors[kind] = fit.errors["r"]
        assert abs(fit.params["r"]) < 3 * fit.errors["r"] and fit.stokes == "QU"
    assert errors["same"] < 0.8 * errors["alone"]
    assert errors["unrelated"] == pytest.approx(errors["alone"], rel=0.25)
