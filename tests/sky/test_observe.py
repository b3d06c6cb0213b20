"""Simulated observations, against healpy's smoothing and the statistics that they must have."""

import healpy
import numpy as np
import pytest
from car import car_wcs
from test_manual import page

import jaxmoments as jm
from jaxmoments._sphere import Healpix, Sphere, mode_spectra, pixel_window, random_modes
from jaxmoments.sky import observe

CHANNELS = jm.Channels([90.0, 150.0], "uK_CMB")
SPHERE = Sphere(Healpix(16), 24, (1.0,) * 3)
MODES = random_modes(np.ones((3, 25)) * (np.arange(25) >= 2), np.random.default_rng(0))
SIGNAL = np.array([healpy.alm2map(MODES, 16)] * 2)


def instrument(**options):
    return jm.SkyMaps(CHANNELS, **{"nside": 16, "stokes": "IQU", "pixel_window": False} | options)


def test_without_any_response_the_signal_is_left_as_it_is():
    sky = observe(instrument(), SIGNAL, seed=0, splits=1)
    assert sky.splits is None
    np.testing.assert_array_equal(sky.maps, SIGNAL)


def test_beams_and_the_pixel_window_act_on_each_multipole():
    sky = observe(instrument(fwhm=[400, 200], pixel_window=True), SIGNAL, seed=0)
    windows = [pixel_window(Healpix(16), 24, spin) for spin in (0, 2, 2)]
    modes = [healpy.almxfl(*pair) for pair in zip(MODES, windows, strict=True)]
    for found, width in zip(sky.maps, (400, 200), strict=True):
        expected = healpy.alm2map(np.array(modes), 16, fwhm=np.radians(width / 60))
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.std())


def test_a_healpix_sky_can_be_seen_on_a_car_patch_or_in_larger_pixels():
    wcs = car_wcs(3.0, (50.0, -40.0))
    wcs.array_shape = 10, 20
    sky = observe(instrument(nside=None, wcs=wcs), SIGNAL, seed=0)
    expected = Sphere(sky._grid, 24).maps(MODES[1:], 2).reshape(2, 10, 20)
    np.testing.assert_allclose(sky.maps[0, 1:], expected, atol=1e-3)
    mixed = observe(instrument(nside=None, maps=[SIGNAL[0], np.zeros((3, 1200))]), SIGNAL, seed=0)
    np.testing.assert_allclose(mixed.maps[1], healpy.alm2map(MODES, 10), atol=1e-3)


def test_the_transfer_matrix_moves_power_and_makes_no_eb():
    transfer = np.array([[0.8, 0.0], [0.1, 0.5]])[..., None]
    only_e = np.array([SPHERE.maps(MODES[1:] * [[1], [0]], 2)] * 2)
    sky = observe(instrument(stokes="QU", transfer=transfer), only_e, seed=0)
    found, given = mode_spectra(SPHERE.modes(sky.maps[0], 2)), mode_spectra(MODES[1:2])
    np.testing.assert_allclose(found.sum(-1) / given.sum(), [[0.8, 0], [0, 0.1]], atol=5e-3)


def test_splits_are_independent_and_their_mean_has_the_noise():
    sigma = np.outer([1, 3], np.linspace(1, 2, 3072))[:, None]
    sigma[0, 0, 5], mask = np.inf, np.arange(3072) < 3000
    sky = observe(instrument(sigma=sigma, mask=mask), None, seed=0, splits=3)
    assert np.isnan(sky.splits[..., 3000:]).all() and np.isnan(sky.splits[:, 0, :, 5]).all()
    pulls = (sky.splits / sigma)[..., 6:3000].reshape(3, -1)
    np.testing.assert_allclose(np.cov(pulls), 3 * np.eye(3), atol=0.1)
    np.testing.assert_array_equal(observe(sky, None, seed=0, splits=3).splits, sky.splits)


def test_noise_may_be_correlated_between_channels():
    matrix = np.array([[1.0, 1.2], [1.2, 4.0]])
    sky = observe(instrument(sigma=jm.Covariance(matrix)), None, seed=0)
    np.testing.assert_allclose(np.cov(sky.maps.reshape(2, -1)), matrix, rtol=0.06)


def test_noise_has_its_spectra():
    ell = np.arange(25)
    spectra = np.array([1 + (knee / np.maximum(ell, 1)) ** 2 for knee in (30, 0, 10)])
    like, found = instrument(sigma=2.0, noise_spectra=[spectra] * 2), []
    for seed in range(20):
        found += [healpy.anafast(row, lmax=24)[:3] for row in observe(like, None, seed=seed).maps]
    ratios = np.mean(found, axis=0) / (spectra * 4 * 4 * np.pi / 3072)
    for rows, tolerance in (slice(2, 10), 0.08), (slice(10, 25), 0.03):
        np.testing.assert_allclose(np.average(ratios[:, rows], 1, ell[rows]), 1, atol=tolerance)


def test_a_filter_acts_on_signal_and_noise_in_place_of_the_transfer_matrix():
    like = instrument(sigma=1.0, mask=np.arange(3072) < 2000)
    filtered = observe(
        like.replace(transfer=np.eye(3)[..., None] / 4), SIGNAL, seed=0, filter=lambda m: m / 2
    )
    np.testing.assert_allclose(filtered.splits, observe(like, SIGNAL, seed=0).splits / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": CHANNELS}, "must be a SkyMaps"),
        ({"signal": SIGNAL[:, :2]}, r"Give \(2, 3, pixel\)"),
        ({"signal": SIGNAL[..., :100]}, "whole HEALPix"),
        ({"signal": SIGNAL * np.nan}, "has gaps"),
        ({"splits": 0}, "from 1 to 1,000"),
        ({"filter": np.ravel}, "keep a map's shape"),
        ({"like": instrument(beams=np.ones(20))}, "to 47 or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        observe(**{"like": instrument(), "signal": SIGNAL, "seed": 0} | options)


@pytest.mark.slow
def test_the_manuals_page():
    names = page("docs/sky-maps.md")
    assert names["observed"].splits.shape == (2, 15, 2, 12288) and names["weights"].max() == 1
