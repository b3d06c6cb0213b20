"""Errors of shared parameters under 1/f noise, against dense algebra and simulations."""

import healpy
import jax
import numpy as np
import pytest
from car import car_wcs
from shared import coloured_fits

import jaxmoments as jm

MODEL = jm.Model(s=jm.Synchrotron(-3.0, nu0=30.0))
CHANNELS = jm.Channels([20.0, 30.0, 44.0, 70.0], "uK_RJ")
NU, SIGMA = np.asarray(CHANNELS.frequencies), np.array([1.0, 0.5, 0.4, 0.3])
ELL = np.arange(7)
SPECTRA = 1 + (np.array([3, 4, 5, 6])[:, None] / ELL.clip(1)) ** 2
SHAPE = (NU / 30) ** -3.0


def sky_of(amplitude, spectra=SPECTRA, **options):
    maps = SHAPE.reshape(-1, *[1] * amplitude.ndim) * amplitude[None]
    options = {"pixel_window": False, "sigma": SIGMA, "noise_spectra": spectra} | options
    return jm.SkyMaps(CHANNELS, maps, **options)


def dense_error(amplitude, directions, areas):
    """That of the index, from each channel's covariance between all pixels."""
    cosines, weights = (directions.T @ directions).clip(-1, 1), (2 * ELL + 1) / (4 * np.pi)
    legendre = np.polynomial.legendre.legval
    rms = SIGMA[:, None] * np.sqrt(1 + np.outer((SPECTRA - 1) @ weights, areas))
    unit = SHAPE[:, None] / rms / np.linalg.norm(SHAPE[:, None] / rms, axis=0)
    slope = (SHAPE * np.log(NU / 30))[:, None] * amplitude / rms
    slope -= unit * (unit * slope).sum(axis=0)
    variance = 0
    for row, spectrum in zip(slope * SIGMA[:, None] / rms, SPECTRA, strict=True):
        root = np.eye(len(areas)) + legendre(cosines, weights * (spectrum**0.5 - 1)) * areas
        variance += ((row @ root) ** 2).sum()
    return variance**0.5 / (slope**2).sum()


def test_the_error_is_that_of_the_pixels_covariance():
    directions = np.array(healpy.pix2vec(4, np.arange(192)))
    amplitude, mask = 50 + 30 * directions[0], directions[2] > -0.4
    result = jm.fit(MODEL, sky_of(amplitude, mask=mask), shared={"s.beta": "sky"})
    expected = dense_error(amplitude * mask, directions, np.full(192, np.pi / 48))
    assert result.errors["s.beta"][0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_same_on_car_pixels():
    wcs = car_wcs(15.0, (0.0, -82.5))
    row, column = np.indices((12, 24)).reshape(2, -1)
    directions = healpy.ang2vec(-15.0 * column, 15.0 * row - 82.5, lonlat=True).T
    amplitude = 50 + 30 * directions[0] + 15 * directions[2]
    sky = sky_of(amplitude.reshape(12, 24), wcs=wcs)
    result = jm.fit(MODEL, sky, shared={"s.beta": "sky"})
    expected = dense_error(amplitude, directions, sky._grid.areas)
    assert result.errors["s.beta"][0, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_each_region_has_the_error_of_its_pixels_alone():
    directions = np.array(healpy.pix2vec(4, np.arange(192)))
    amplitude, labels = 50 + 30 * directions[0], jm.fitting.healpix_regions(4, 1, nest=False)
    errors = jm.fit(MODEL, sky_of(amplitude), shared={"s.beta": labels}).errors["s.beta"]
    ratios = [
        errors[labels == k][0]
        / dense_error(amplitude * (labels == k), directions, np.full(192, np.pi / 48))
        for k in range(12)
    ]
    np.testing.assert_allclose(ratios, 1, atol=0.15)  # 256 draws give each to 4%
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


@pytest.mark.slow
@pytest.mark.optimised
def test_pulls_with_the_simons_observatorys_knees():
    offsets, errors = coloured_fits(16, 60)
    pulls = offsets / errors
    assert abs(pulls.mean(axis=0)).max() < 3.5 / 60**0.5
    np.testing.assert_allclose((pulls**2).mean(axis=0) ** 0.5, 1, atol=3.5 / 120**0.5)


@pytest.mark.slow
@pytest.mark.optimised
def test_pulls_of_gains():
    like = sky_of(50 + 30 * healpy.pix2vec(4, np.arange(192))[0])
    model, rng, pulls = MODEL.with_pivots({"s.beta": -3.0}), np.random.default_rng(0), []
    for _ in range(150):
        gains = rng.normal(1, rms := np.array([0, 0.05, 0.05, 0]))
        sky = jm.sky.observe(like, like.maps * gains[:, None], seed=rng, splits=1)
        result = jm.fit(model, sky, calibration=rms)
        pulls.append((result.gains - gains)[1:3] / result.gain_errors[1:3])
    np.testing.assert_allclose(np.square(pulls).mean(axis=0) ** 0.5, 1, atol=3.5 / 300**0.5)


@pytest.mark.slow
def test_the_error_has_a_gradient_along_the_spectra():
    amplitude = 50 + 30 * healpy.pix2vec(4, np.arange(192))[0]

    def error(factor):
        sky = sky_of(amplitude, 1 + factor * (SPECTRA - 1))
        return jm.fit(MODEL, sky, shared={"s.beta": "sky"}).errors["s.beta"][0]

    expected = (error(1 + 1e-4) - error(1 - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(error))(1.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", [{"debias": False}, {"penalty": lambda params: 0.0}])
def test_a_joint_minimum_is_refused(options):
    with pytest.raises(jm.InputError, match="wrong errors"):
        jm.fit(MODEL, sky_of(np.ones(192)), shared={"s.beta": "sky"}, **options)
