"""Tapers, against distances between all pairs of pixels."""

import healpy
import numpy as np
import pytest
from astropy import units
from car import car_wcs

import jaxmoments as jm
from jaxmoments.analysis import apodise


def tapered(vectors, is_used, degrees):
    cosines = (vectors @ vectors[~is_used].T).max(axis=1).clip(max=1)
    x = np.sqrt((1 - cosines) / (1 - np.cos(np.radians(degrees)))).clip(max=1)
    return is_used * (x - np.sin(2 * np.pi * x) / (2 * np.pi))


def test_healpix_with_holes():
    vectors = np.transpose(healpy.pix2vec(16, np.arange(3072)))
    mask = (vectors[:, 0] > -0.3) & (np.random.default_rng(0).random(3072) > 0.01)
    expected = tapered(vectors, mask, 20)
    np.testing.assert_allclose(apodise(mask, 20.0), expected, atol=1e-12)
    maps = np.where(vectors[:, 0] > -0.3, 1.0, np.nan)[None]
    sky = jm.SkyMaps(
        jm.Channels([90.0], "K_CMB"), maps, pixel_window=True, mask=mask | np.isnan(maps[0])
    )
    np.testing.assert_allclose(apodise(sky, 1200 * units.arcmin), expected, atol=1e-12)
    assert (apodise(np.ones(48), 10.0) == 1).all()


@pytest.mark.parametrize("shape", [(12, 20), (12, 72), (36, 72)])
def test_the_border_of_a_car_patch_is_an_edge(shape):
    wcs, whole = car_wcs(5.0, (100.0, -87.5)), np.zeros((36, 72), bool)
    whole[: shape[0], : shape[1]] = True
    whole[6, 0] = False
    row, column = np.divmod(np.arange(whole.size), 72)
    vectors = healpy.ang2vec(100.0 - 5 * column, 5 * row - 87.5, lonlat=True)
    expected = tapered(vectors, whole.ravel(), 15).reshape(36, 72)[: shape[0], : shape[1]]
    found = apodise(whole[: shape[0], : shape[1]], 15.0, wcs=wcs)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("mask", "degrees", "message"),
    [
        (np.ones(50), 5, "whole HEALPix"),
        (np.full(48, 0.5), 5, "True or 1"),
        (np.ones(48), 0, "above 0"),
    ],
)
def test_bad_input(mask, degrees, message):
    with pytest.raises(jm.InputError, match=message):
        apodise(mask, degrees)
