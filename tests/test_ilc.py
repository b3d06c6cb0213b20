"""The constrained ILC, against Lagrange's equations in 50 digits, simulations and WMAP."""

import healpy
import jax
import mpmath as mp
import numpy as np
import precise
import pytest
from hypothesis import given, strategies as st

import jaxmoments as jm
from jaxmoments import analysis

PICO = jm.experiment("PICO")
CHANNELS, SIGMA = PICO.channels("uK_CMB"), PICO.sigma("uK_CMB", pixel_arcmin=55)
MODEL = jm.Model(cmb=jm.CMB(), dust=jm.ModifiedBlackbody(order=2), sync=jm.Synchrotron(order=2))


def covariance_of(seed, rms=100):
    rng = np.random.default_rng(seed)
    sky = {f"{name}.amplitude": rng.normal(0, rms, 200) for name in MODEL.components}
    sky |= {"dust.beta": rng.normal(1.55, 0.1, 200), "sync.beta": rng.normal(-3, 0.1, 200)}
    return np.cov(MODEL.predict(CHANNELS, sky)) + np.diag(SIGMA**2)


@given(st.integers(0, 2**16))
def test_the_response_is_one_and_zero(seed):
    found = analysis.ilc_weights(MODEL, CHANNELS, covariance_of(seed))
    spectra = analysis.moment_spectra(MODEL, CHANNELS)
    assert list(found.response) == list(spectra) and len(spectra) == 10
    responses = [mp.fdot(found.weights.tolist(), row.tolist()) for row in spectra.values()]
    np.testing.assert_allclose(np.array(responses, float), np.eye(10)[0], atol=1e-8)


@pytest.mark.parametrize("rms", [3, 100])
def test_weights_and_penalties_solve_lagranges_equations(rms):
    covariance, remove = covariance_of(0, rms), ["dust.amplitude", "dust.omega_beta1"]
    found = analysis.ilc_weights(MODEL, CHANNELS, covariance, remove=remove, sigma=SIGMA)
    with mp.workdps(50):
        dust = [
            precise.modified_blackbody(mp.mpf(nu), 1.55, 20) / precise.cmb(nu)
            for nu in PICO.frequencies
        ]
        a = mp.matrix(
            [[1, d, d * mp.log(nu)] for d, nu in zip(dust, PICO.frequencies, strict=True)]
        )
        inverse = mp.matrix(covariance) ** -1
        ours, plain = (
            np.array((inverse * x * (x.T * inverse * x) ** -1).tolist(), float)[:, 0]
            for x in (a, a[:, 0])
        )
    # The bright sky's exact weights move by 2e-7 with the last bit of its covariance, but only in
    # directions that leave the map alone.
    error = found.weights - ours
    assert error @ covariance @ error < 1e-14 * (ours @ covariance @ ours)
    assert rms == 100 or np.abs(error).max() < 1e-8
    assert found.noise == pytest.approx(np.linalg.norm(ours * SIGMA))
    assert found.noise_penalty == pytest.approx(found.noise / np.linalg.norm(plain * SIGMA))
    assert found.rms_penalty**2 == pytest.approx(
        ours @ covariance @ ours / (plain @ covariance @ plain)
    )
    assert "noise penalty" in repr(found)


def test_the_gradient_along_the_noise():
    def variance(noise):
        return analysis.ilc_weights(MODEL, CHANNELS, jax.numpy.diag(noise)).variance

    weights = analysis.ilc_weights(MODEL, CHANNELS, np.diag(SIGMA**2)).weights
    np.testing.assert_allclose(jax.jit(jax.grad(variance))(SIGMA**2), weights**2, rtol=1e-6)


def simulated(stokes):
    ell = np.arange(16)
    rows = (ell > 1) * (np.ones(16) if stokes == "I" else np.array([np.ones(16), ell / 16]))
    fields = {f"{name}.amplitude": 50 * rows for name in MODEL.components}
    sky = jm.sky.gaussian_sky(MODEL, fields | {"dust.beta": 1e-4 * (ell < 5)}, nside=16, seed=1)
    signal = np.array(MODEL.predict(CHANNELS, sky))
    return sky["cmb.amplitude"], np.random.default_rng(2).normal(signal.T, SIGMA / 100).T


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_regions_have_their_own_weights_and_keep_their_gaps(stokes):
    cmb, maps = simulated(stokes)
    labels = np.repeat([7, 2, -1], 1024)
    maps[3, ..., 5] = healpy.UNSEEN
    found = analysis.ilc(MODEL, CHANNELS, maps, stokes=stokes, regions=labels)
    alone = analysis.ilc(MODEL, CHANNELS, maps, stokes=stokes, mask=labels == 7)
    np.testing.assert_allclose(found.weights[:, 1], alone.weights, rtol=1e-12)
    is_gap = (labels < 0) | (np.arange(3072) == 5)
    assert (np.isnan(found.map) == is_gap).all()
    assert np.nanstd(found.map - cmb) < 0.15 * cmb.std()  # chance correlations leave this much


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_bins_are_weighted_by_their_own_spectra(stokes):
    cmb, maps = simulated(stokes)
    found = analysis.ilc(MODEL, CHANNELS, maps, stokes=stokes, bins=[2, 12, 20])
    spectra = analysis.measure_spectra(maps, lmax=19)[..., 12:]
    covariance = np.average(spectra, -1, 2 * np.arange(12, 20) + 1)
    expected = analysis.ilc_weights(MODEL, CHANNELS, covariance)
    np.testing.assert_allclose(found.variance[..., 1], expected.variance, rtol=1e-4)
    kept = analysis.measure_spectra([found.map], lmax=19)[0, 0, ..., 12:]
    np.testing.assert_allclose(
        np.average(kept, -1, 2 * np.arange(12, 20) + 1), expected.variance, 1e-4
    )
    assert np.corrcoef(found.map.ravel(), cmb.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("options", [{}, {"bins": [0, 20, 50, 100, 200, 384]}])
def test_wmap_gives_smica(real_data, options):
    files = (f"wmap9/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in "K Ka Q V W".split())
    maps = [healpy.read_map(real_data / file, dtype=float) for file in files]
    smica = healpy.read_map(real_data / "planck2015" / "CMB_I_SMICA_128_R2.00.fits", dtype=float)
    smica = healpy.smoothing(smica, fwhm=np.radians(1))
    high = np.abs(healpy.pix2ang(128, np.arange(smica.size), lonlat=True)[1]) > 30
    model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron(order=1))
    channels = jm.Channels([22.8, 33.0, 40.7, 60.7, 93.5], "mK_CMB")
    found = analysis.ilc(model, channels, maps, **options)
    assert np.corrcoef(found.map[high], smica[high])[0, 1] > 0.98


AME = jm.Model(cmb=jm.CMB(), ame=jm.SpinningDust(order=2, variables={"width": "linear"}))


@pytest.mark.parametrize(
    ("model", "covariance", "options", "message"),
    [
        (MODEL.with_order(5), np.eye(21), {}, "28 constraints are more than 21 channels"),
        (AME, np.eye(21), {}, "not independent.*coefficient_width1"),
        (MODEL, np.ones((21, 21)), {}, "singular"),
        (MODEL, np.tri(21), {}, "symmetric"),
        (MODEL, np.eye(20), {}, r"\(21, 21\)"),
        (MODEL, np.eye(21), {"remove": ["dust.omega_beta3"]}, "matches nothing"),
        (MODEL, np.eye(21), {"keep": "CMB"}, "Did you mean 'cmb'"),
    ],
)
def test_refusals(model, covariance, options, message):
    with pytest.raises(jm.InputError, match=message):
        analysis.ilc_weights(model, CHANNELS, covariance, **options)
